"""Letting a cluster's workers write their own chunks of a result, so that those need not pass through one machine."""

from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
from dask.array.core import slices_from_chunks
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from napari_blurkit._core.typing import Array


@dataclass(frozen=True, eq=False)
class FolderTarget:
    """An array that is stored as a file for each chunk, as Zarr's is. Any process may write whole chunks of it."""

    array: Any
    folder: Path
    """It must have a name that no other machine has by chance, as a draft does."""
    chunk_shape: tuple[int, ...]

    def __setitem__(self, index: tuple[slice, ...], chunk: Array) -> None:
        self.array[index] = chunk


def written_by_workers(array: da.Array, target: object) -> da.Array:
    """Follow each chunk with a task that writes it, and gives None in its place, if that can see a `FolderTarget`."""
    if not isinstance(target, FolderTarget):
        return array
    array = array.rechunk(tuple(map(_in_whole_files, array.chunks, target.chunk_shape)))
    name = f"write-{uuid4().hex}"
    tasks: dict[Any, Task] = {}
    for key, index in zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True):
        tasks[name, *key[1:]] = Task((name, *key[1:]), _write_if_in_sight, target, index, TaskRef(key))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])  # type: ignore[list-item]
    return da.Array(graph, name, array.chunks, dtype=array.dtype)


def _in_whole_files(sizes: tuple[int, ...], file_size: int) -> tuple[int, ...] | int:
    """Keep an axis's chunks if no two of them share a file, and else take the files'."""
    is_aligned = all(edge % file_size == 0 for edge in accumulate(sizes[:-1]))
    return sizes if is_aligned else file_size


def _write_if_in_sight(target: FolderTarget, index: tuple[slice, ...], chunk: Array) -> Array | None:
    # The folder is also gone once the write has failed or been cancelled.
    if not target.folder.is_dir():
        return chunk
    target[index] = chunk
    return None

"""A part of a lazy array that one task takes along, to read for itself where it runs."""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode


@dataclass(frozen=True, eq=False)
class Subgraph:
    """Some chunks of an array, and the tasks that make them. To the scheduler, it is a plain value."""

    tasks: dict[Any, Any]
    shared_keys: list[Any]
    """Of what those tasks need and do not make, such as an open file."""
    chunk_keys: list[Any]
    """In C order."""
    chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype[Any]

    def to_array(self, *shared_values: object) -> da.Array:
        """Make the lazy array, given the value of each of `shared_keys`."""
        name = f"part-{uuid4().hex}"
        tasks = dict(self.tasks)
        for key, value in zip(self.shared_keys, shared_values, strict=True):
            tasks[key] = DataNode(key, value)
        indices = np.ndindex(*map(len, self.chunks))
        for index, key in zip(indices, self.chunk_keys, strict=True):
            tasks[name, *index] = Alias((name, *index), key)
        return da.Array(tasks, name, self.chunks, dtype=self.dtype)

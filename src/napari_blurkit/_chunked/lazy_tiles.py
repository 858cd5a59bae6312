"""The tiles of a result that is yet to be computed, and the steps that can follow on them in the same graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.chunks import ChunkExtent, ChunkView
from napari_blurkit._chunked.graph import Index, StackGraph
from napari_blurkit._chunked.stack import Item
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.typing import Array


@dataclass(frozen=True)
class HaloTile:
    """A tile of some planes, with its halo. Each plane is put together only when it is asked for."""

    view: ChunkView
    tile: Box
    padded: Box
    """The tile with its halo. Both are in the stack's pixels."""
    binning: int

    def plane(self, number: int) -> Array:
        """Return all of `padded` in one plane, binned."""
        return self.view.read(number, self.padded.binned(self.binning))[..., 0]


@dataclass(frozen=True)
class LazyTiles:
    """A task for each tile of each item."""

    graph: StackGraph
    tiling: Tiling
    tasks: dict[Index, TaskRef]
    """By item, and then by the tile's row and column."""

    def map(self, function: Callable[..., object], *others: "LazyTiles | Mapping[Item, TaskRef]") -> "LazyTiles":
        """Call `function` on each tile. Of the `others`, it is given the same tile, or the value for the same item."""
        tasks = {}
        for index, tile in self.tasks.items():
            args = [other.tasks[index] if isinstance(other, LazyTiles) else other[index[:-2]] for other in others]
            tasks[index] = self.graph.call(function, tile, *args)
        return replace(self, tasks=tasks)

    def with_halo(self, tiling: Tiling, depth: int, binning: int) -> "LazyTiles":
        """Regroup tiles that are (planes, Y / binning, X / binning) into a `HaloTile` for each tile of `tiling`."""
        tasks = {}
        for item in dict.fromkeys(index[:-2] for index in self.tasks):
            for cell, tile in tiling.touching().items():
                padded = tile.grown(depth) & self.graph.plane
                near = self.tiling.touching(padded)
                parts = [self.tasks[*item, *other] for other in near]
                tasks[*item, *cell] = self.graph.call(_halo_tile, parts, list(near.values()), tile, padded, binning)
        return LazyTiles(self.graph, tiling, tasks)

    def to_array(self, name: str, dtype: DTypeLike, samples: int | None = None) -> da.Array:
        """Gather tiles that are (Y, X), or (Y, X, samples) if that is given. Do this after all other steps."""
        if samples is None:
            return self.graph.array(name, self.tasks, self.tiling.chunks, dtype)
        tasks = {(*index, 0): tile for index, tile in self.tasks.items()}
        return self.graph.array(name, tasks, (*self.tiling.chunks, (samples,)), dtype)


def _halo_tile(parts: list[Array], boxes: list[Box], tile: Box, padded: Box, binning: int) -> HaloTile:
    extents = [ChunkExtent(range(len(parts[0])), box.binned(binning), range(1)) for box in boxes]
    view = ChunkView(extents, (), *(part[..., np.newaxis] for part in parts))
    return HaloTile(view, tile, padded, binning)

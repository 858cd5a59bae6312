"""Finding how far a Zarr time-lapse was written. Its array has its planned shape from the start."""

from bisect import bisect_left
from itertools import islice, product
from pathlib import Path
from typing import Any

import zarr

from napari_blurkit._arrays.box import ceil_div

_MAX_TILES_TRIED = 256
"""A plane counts as absent if its first so many chunks are. More is surer, and slower on a huge one."""
_MAX_PLANES_TRIED = 4096


def count_written_time_points(store: Path, array: "zarr.Array[Any]") -> int:
    """Count the leading time points that have a chunk in every plane, if those after them are missing."""
    file_shape = array.shards or array.chunks
    steps, *grid = (ceil_div(size, side) for size, side in zip(array.shape, file_shape, strict=True))
    stack_grid, plane_grid = grid[:-2], grid[-2:]

    def has_plane(step: int, plane: tuple[int, ...]) -> bool:
        tiles = islice(product(*map(range, plane_grid)), _MAX_TILES_TRIED)
        keys = (array.metadata.encode_chunk_key((step, *plane, *tile)) for tile in tiles)
        return any((store / array.path / key).is_file() for key in keys)

    def lacks_a_plane(step: int) -> bool:
        planes = islice(product(*map(range, stack_grid)), _MAX_PLANES_TRIED)
        return not all(has_plane(step, plane) for plane in planes)

    if has_plane(steps - 1, tuple(size - 1 for size in stack_grid)):
        return array.shape[0]
    whole_steps = bisect_left(range(steps), True, key=lacks_a_plane)
    # Only the time point at which the run stopped can have been begun. Anything later means that the data is sparse.
    first_plane = (0,) * len(stack_grid)
    is_sparse = any(has_plane(step, first_plane) for step in (whole_steps + 1, steps - 1) if step > whole_steps)
    return array.shape[0] if is_sparse else whole_steps * file_shape[0]

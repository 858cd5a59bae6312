"""What every measure is: sums over tiles, and a formula on the totals. So several can share one reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_blurkit._chunked.planes import as_planes, sum_over_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile, brightness


def ratio(total: Array, count: Array) -> Array:
    """Divide, and let nothing out of nothing be 0."""
    return np.divide(total, count, out=np.zeros_like(total), where=count > 0)


@dataclass(frozen=True)
class Score:
    """One number for a plane."""

    tally: Callable[[NormalizedTile], tuple[float, float]]
    """Two sums over a tile, which may be of any size."""
    finish: Callable[[Array, Array], Array] = ratio
    least: int = 8
    """The shortest side of a plane that it makes sense for."""

    def of(self, image: Any, axes: str | None, display_range: DisplayRange = None) -> Any:
        """Score each plane of a caller's image."""
        planes = as_planes(image, axes, self.least)
        return planes.wrap_numbers(scores_of(planes, [self], display_range)[0])


def scores_of(planes: Stack, scores: Sequence[Score], display_range: DisplayRange = None) -> list[Array]:
    """Read each plane once, for all `scores`. A plane that is all NaN scores NaN."""
    sums = sum_over_tiles(partial(_tally_all, [score.tally for score in scores]), planes, display_range)
    known, *totals = np.moveaxis(sums, -1, 0)
    pairs = zip(scores, totals[::2], totals[1::2], strict=True)
    return [np.where(known > 0, score.finish(np.asarray(a), np.asarray(b)), np.nan) for score, a, b in pairs]


def paired(planes: Stack, reference: Any) -> Stack:
    """Make planes of two samples: the brightness of `reference`, and that of `planes` in the place of its alpha."""
    has_all_axes = np.ndim(reference) == planes.source.array.ndim
    first = as_planes(reference, planes.source.axes if has_all_axes else None, 1).data
    if first.shape[:-1] not in (planes.data.shape[:-1], planes.data.shape[-3:-1]):
        shapes = f"{np.shape(reference)}, and the image's is {planes.source.array.shape}"
        raise InputError(f"The reference must be the size of the image or of one plane, but its shape is {shapes}.")
    greys = [
        data.astype(float).rechunk({-1: -1}).map_blocks(brightness, drop_axis=data.ndim - 1, dtype=float)
        for data in (first, planes.data)
    ]
    return planes.with_data(da.stack(da.broadcast_arrays(*greys), -1))


def blocks_of(plane: Array, side: int) -> Array:
    """View a plane as (rows, columns, side, side), leaving out what does not fill a block."""
    rows, cols = plane.shape[0] // side, plane.shape[1] // side
    return plane[: rows * side, : cols * side].reshape(rows, side, cols, side).swapaxes(1, 2)


def _tally_all(
    tallies: Sequence[Callable[[NormalizedTile], tuple[float, float]]], picture: NormalizedTile
) -> list[float]:
    return [picture.known.sum(), *(total for tally in tallies for total in tally(picture))]

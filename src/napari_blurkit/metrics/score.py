"""The form that every measure takes: sums over each tile, and a formula on their totals.

Sums add up over the tiles of a mosaic, and several measures can share one reading of the image.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._chunked.planes import as_planes, sum_over_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Mask, Numbers
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile, brightness

TileSums = Callable[[NormalizedTile], Sequence[float] | Array]


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


@dataclass(frozen=True)
class Score:
    """A measure that gives one number for a plane."""

    tile_sums: TileSums
    """Computes some sums over a tile, which may be of any size. They are often a total and a count."""
    from_sums: Callable[..., Array] = divide_or_zero
    """Turns those sums, added over a plane's tiles, into the score."""
    min_side: int = 8
    """The shortest side of a plane that it makes sense for, in pixels."""
    sum_count: int = 2

    def of(self, image: ArrayLike, axes: str | None, display_range: DisplayRange = None) -> Numbers:
        """Score each plane of a caller's image."""
        planes = as_planes(image, axes, self.min_side)
        (values,) = compute_scores(planes, [self], display_range)
        return planes.wrap_numbers(values)


def compute_scores(planes: Stack, scores: Sequence[Score], display_range: DisplayRange = None) -> list[Array]:
    """Compute all `scores` in one reading of each plane. A plane that is all NaN scores NaN."""
    on_tile = partial(_all_tile_sums, [score.tile_sums for score in scores])
    totals = sum_over_tiles(on_tile, planes, display_range)
    has_pixels = totals[..., 0] > 0
    results = []
    sums = iter(np.moveaxis(totals[..., 1:], -1, 0))
    for score in scores:
        values = score.from_sums(*islice(sums, score.sum_count))
        results.append(np.where(has_pixels, values, np.nan))
    return results


def _all_tile_sums(functions: Sequence[TileSums], tile: NormalizedTile) -> list[float]:
    """Return the number of pixels that are not NaN, and then each function's sums."""
    sums = [float(tile.known.sum())]
    for function in functions:
        sums.extend(function(tile))
    return sums


def pair_with_reference(planes: Stack, reference: ArrayLike) -> Stack:
    """Make planes of two samples: the brightness of `reference`, and then that of `planes`.

    The second is in the place of an alpha channel, so a tile's `grey` and its normalization are the reference's.
    """
    reference_grey = _lazy_brightness(_arrange_reference(reference, planes))
    image_grey = _lazy_brightness(planes.data)
    pair = da.broadcast_arrays(reference_grey, image_grey)
    return planes.with_data(da.stack(pair, -1))


def _arrange_reference(reference: ArrayLike, planes: Stack) -> da.Array:
    """Return a reference as (..., Y, X, samples), if it has one plane for all of `planes`, or one for each."""
    image = planes.source
    wrong_size = InputError(
        f"reference= must be the size of the image or of one plane, but its shape is {np.shape(reference)}, "
        f"and the image's is {image.array.shape}."
    )
    has_all_axes = np.ndim(reference) == image.array.ndim
    try:
        data = as_planes(reference, image.axes if has_all_axes else None, min_side=1).data
    except InputError:
        # The usual advice is to name the axes, but `axes` names only the image's.
        if not has_all_axes and np.ndim(reference) > 3:
            raise wrong_size from None
        raise
    if data.shape[:-1] not in (planes.data.shape[:-1], planes.plane.shape):
        raise wrong_size
    return data


def _lazy_brightness(data: da.Array) -> da.Array:
    """Turn (..., Y, X, samples) into (..., Y, X)."""
    whole_pixels = data.astype(float).rechunk({-1: -1})
    grey: da.Array = whole_pixels.map_blocks(brightness, drop_axis=data.ndim - 1, dtype=float)
    return grey


def view_as_blocks(plane: Array, side: int) -> Array:
    """View a plane as (rows, columns, side, side), leaving out what does not fill a block."""
    rows = plane.shape[0] // side
    cols = plane.shape[1] // side
    cropped = plane[: rows * side, : cols * side]
    return cropped.reshape(rows, side, cols, side).swapaxes(1, 2)


def block_means(plane: Array, side: int) -> Array:
    """Average each of the `view_as_blocks` a plane."""
    means: Array = view_as_blocks(plane, side).mean((2, 3))
    return means


def known_blocks(tile: NormalizedTile, side: int) -> Mask:
    """Mark those of the `view_as_blocks` a tile that have no NaN."""
    return np.asarray(view_as_blocks(tile.known, side).all((2, 3)))

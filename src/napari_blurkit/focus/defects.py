"""Hot and dead pixels, which stay with the sensor, and which alignment would draw out into trails.

A defect is a small spot that stands out from a median filter at the same pixel in slices from all along the stack,
although the scene there has moved. It is replaced by Shepard's inverse-distance mean of the sound pixels around it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._chunked.threads import threaded_map
from napari_blurkit._chunked.tiling import is_mosaic, sample_indices, split_by_size
from napari_blurkit._core.progress import quietly
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._image.inpainting import shepard_means
from napari_blurkit._register.dust import sort_pixelwise
from napari_blurkit.focus.samples import as_native, to_planes
from napari_blurkit.focus.thumbnails import sampled_slices

REPAIR_RADIUS = 3
"""How far a repair looks for sound pixels. Wider mends larger specks, and takes longer."""

_LEAST_SLICES = 3
_MEDIAN_SIDE = 5
"""A defect must fill less than half of this window. A wider one takes more of the scene's detail for defects."""
_PEAK_DEVIATIONS = 4
_SKIRT_DEVIATIONS = 1.5
"""How far a defect, and the pixels that it has spread to, stand out in each slice. Less repairs noise too."""
_SKIRT_RADIUS = 2
_RING_RADIUS = 3
_ISOLATION = 0.3
"""A defect rises above all of a ring around it by this share of its height. A line of the scene crosses the ring."""
_STRIP_PIXELS = 1 << 18
_LEAST_STRIP_ROWS = 48
"""Thinner strips fit a smaller cache, and waste more on their halos."""
_STRIP_HALO = _SKIRT_RADIUS + _RING_RADIUS
_SAMPLED_STRIPS = 8
"""In which the noise is measured. More are steadier, and take longer."""
_LEAST_TRAVEL = 3.0
"""In pixels. Where the scene moves less, a spot that stays put may be real, and would leave no trail anyway."""


@dataclass(frozen=True)
class Defects:
    """The defective pixels of a sensor."""

    plane: Box
    places: Array
    """(N, 3): the sample, the row and the column of each."""

    def read_repaired(self, read: Callable[[Box], Array], box: Box) -> Array:
        """Return `box` of a slice with its defects repaired. `read` gives any part of it as (samples, Y, X)."""
        padded = box.grown(REPAIR_RADIUS) & self.plane
        places = self.places - (0, *padded.corner)
        inside = ((places[:, 1:] >= 0) & (places[:, 1:] < padded.shape)).all(axis=1)
        if not inside.any():
            return read(box)
        planes = read(padded).copy()
        for sample, plane in enumerate(planes):
            repair(plane, places[inside & (places[:, 0] == sample), 1:])
        return np.ascontiguousarray(planes[:, *box.within(padded)])


def repair(plane: Array, places: Array) -> None:
    """Replace the pixels of a plane at the (N, 2) `places` by the mean of the sound ones nearby, if there are any."""
    if not len(places):
        return
    holes = np.zeros(plane.shape, bool)
    holes[*places.T] = True
    values = np.ascontiguousarray(as_native(plane))
    means = shepard_means(values, holes, np.ascontiguousarray(places), REPAIR_RADIUS)
    mendable = np.isfinite(means)
    plane[*places[mendable].T] = as_dtype(means[mendable], plane.dtype)


def slices_to_search(plane: Box, slice_count: int) -> list[int]:
    """Choose the slices that defects are looked for in. Too short a stack has none, and a mosaic's cannot be held."""
    slices = sampled_slices(slice_count)
    return [] if len(slices) < _LEAST_SLICES or is_mosaic(plane) else slices


def find_defects(
    motions: Array | None, plane: Box, slices: list[int], readers: list[Callable[[], Array]]
) -> Defects | None:
    """Look for defects in some `slices`, which the `readers` give. None means that there are none, or nothing moves."""
    if motions is None:
        return None
    corners = np.array([(row, col) for row in (0, plane.shape[0]) for col in (0, plane.shape[1])])
    if not _has_moved(corners, motions[slices]).any():
        return None
    search = _Search([read() for read in readers], motions[slices])
    strips = split_by_size(plane.shape[0], max(_STRIP_PIXELS // plane.shape[1], _LEAST_STRIP_ROWS))
    sampled = [strips[n] for n in sample_indices(len(strips), _SAMPLED_STRIPS)]
    deviations = np.mean([search.deviations(strip) for strip in sampled], axis=0)
    with quietly():
        places = np.concatenate(list(threaded_map(partial(search.places, deviations), strips, len(strips))))
    return Defects(plane, places) if len(places) else None


class _Search:
    """Some slices, which are searched in strips of rows that fit the cache."""

    def __init__(self, slices: list[Array], motions: Array) -> None:
        self._slices = slices
        self._motions = motions
        dtype = slices[0].dtype
        self._ranges = None if dtype.kind != "f" and dtype.itemsize <= 2 else _sample_ranges(slices)

    def deviations(self, rows: range) -> Array:
        """Return the standard deviation of each sample's finest detail in a strip."""
        details = [[_detail(view)[::3, ::3] for view in views] for views in self._views(rows)]
        # The mean of absolute values is not zero even where most pixels are clipped or rounded alike.
        deviations: Array = np.sqrt(np.pi / 2) * np.abs(details).mean(axis=(1, 2, 3))
        return deviations

    def places(self, deviations: Array, rows: range) -> Array:
        """Return the sample, the row and the column of each defect in a strip."""
        top = max(rows.start - _STRIP_HALO, 0)
        motions = translation_matrices(np.array([-top, 0])) @ self._motions
        found = []
        for sample, views in enumerate(self._views(range(top, rows.stop + _STRIP_HALO))):
            places = _defects_of(views, deviations[sample], motions) + np.array([top, 0])
            is_own = (rows.start <= places[:, 0]) & (places[:, 0] < rows.stop)
            found.append(np.insert(places[is_own], 0, sample, axis=1))
        return np.concatenate(found)

    def _views(self, rows: range) -> Array:
        """Return (sample, slice, Y, X). Large numbers are put on a scale that fits float32, and missing ones at 0."""
        views = np.stack([to_planes(pixels[rows.start : rows.stop]) for pixels in self._slices], axis=1)
        if self._ranges is None:
            return views.astype(np.int16) if views.dtype == np.int8 else views
        low, span = self._ranges[..., np.newaxis, np.newaxis, np.newaxis]
        with np.errstate(over="ignore", invalid="ignore"):
            scaled: Floats = ((views - low) / span).astype(np.float32)
        return np.nan_to_num(scaled, nan=0, posinf=0, neginf=0)


def _sample_ranges(slices: list[Array]) -> Array:
    """Return (2, sample): a low value of each sample, and the span from there to a high one."""
    ranges = []
    for sample in range(slices[0].shape[2]):
        values = np.concatenate([pixels[::3, ::3, sample].ravel() for pixels in slices]).astype(np.float64)
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 1)
        ranges.append((low, high - low or abs(low) or 1))
    return np.transpose(ranges)


def _detail(view: Array) -> Array:
    signed = np.int16 if view.itemsize == 1 else np.float32
    detail: Array = np.subtract(view, cv2.medianBlur(view, _MEDIAN_SIDE), dtype=signed)
    return detail


def _spare(count: int) -> int:
    """Say in how many of `count` slices a defect may be hidden, by the scene's own detail or by a spoilt frame."""
    return int(count > _LEAST_SLICES)


def _defects_of(views: Array, deviation: float, motions: Array) -> Array:
    """Return the (N, 2) places of the defects in one sample's (slice, Y, X)."""
    details = sort_pixelwise([_detail(view) for view in views])
    spare = _spare(len(views))
    defective = np.zeros(views[0].shape, bool)
    for sign, excess in ((1, details[spare]), (-1, -details[-1 - spare])):
        peaks = _places_of(excess > np.float32(_PEAK_DEVIATIONS * deviation))
        is_isolated = _is_isolated(views, peaks, sign, excess[*peaks.T])
        peaks = peaks[is_isolated & _has_moved(peaks, motions)]
        if len(peaks):
            defective |= _around(peaks, defective.shape) & (excess > _SKIRT_DEVIATIONS * deviation)
    return _places_of(defective)


def _places_of(mask: Mask) -> Array:
    """Do as `np.argwhere` does, which is many times slower on a plane than on a line."""
    return np.stack(np.unravel_index(np.flatnonzero(mask), mask.shape), axis=1)


def _is_isolated(views: Array, peaks: Array, sign: int, heights: Array) -> Mask:
    """Say which peaks stand above a whole ring around them, in most of the views."""
    offsets = np.argwhere(np.ones((2 * _RING_RADIUS + 1,) * 2)) - _RING_RADIUS
    ring = offsets[np.abs(offsets).max(axis=1) == _RING_RADIUS]
    # Beyond the border, the ring's far side stands in.
    around = peaks[:, np.newaxis] + ring
    outside = (around < 0) | (around >= views[0].shape)
    around = np.where(outside, peaks[:, np.newaxis] - ring, around)
    margins = []
    for view in views:
        highest_around = (np.float32(sign) * view[around[..., 0], around[..., 1]]).max(axis=1)
        margins.append(np.float32(sign) * view[*peaks.T] - highest_around)
    return np.median(margins, axis=0) > _ISOLATION * heights


def _has_moved(places: Array, motions: Array) -> Mask:
    """Say at which (N, 2) places of the sensor the scene has moved, whichever slices a spot there was seen in."""
    seen = np.linalg.inv(motions)[:, :2] @ np.insert(places, 2, 1, axis=1).T
    apart = np.linalg.norm(seen[:, np.newaxis] - seen, axis=2) > _LEAST_TRAVEL
    if not _spare(len(motions)):
        return np.asarray(apart.any(axis=(0, 1)))
    pairs_without_each = apart.sum(axis=(0, 1)) - 2 * apart.sum(axis=1)
    return np.asarray((pairs_without_each > 0).all(axis=0))


def _around(places: Array, shape: tuple[int, ...]) -> Mask:
    marks = np.zeros(shape, np.uint8)
    marks[*places.T] = 1
    return cv2.dilate(marks, np.ones((2 * _SKIRT_RADIUS + 1,) * 2, np.uint8)).view(bool)

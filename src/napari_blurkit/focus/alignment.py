"""Finding one motion for each slice, which all its channels share.

Thumbnails are registered in pairs as the first pass reads them (`_register/pairs.py`), and one fit over all the pairs
gives the motions (`_register/series.py`). With "auto", they are used only if `_register/verdict.py` believes them.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import is_mosaic, sample_boxes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import unbin_motion
from napari_blurkit._image.inpainting import shepard_means
from napari_blurkit._register.dust import find_dust, standardize
from napari_blurkit._register.pairs import LEAST_SIDE, Pyramid, register_pair, screen_pair
from napari_blurkit._register.series import Drift, Link, Links, accumulate_steps, fit_steps, reference_slice
from napari_blurkit._register.verdict import Verdict, classify_motion
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.thumbnails import binning_factor

_GREATEST_MOSAIC_DRIFT = 1024
_GREATEST_BULKY_DRIFT = 64
"""In pixels. Allowing more makes each tile wait for more chunks."""
_RESAMPLING_MARGIN = 8
"""How far interpolation and the repair of defects read beyond the place that a pixel moves to."""
RUN = 7
"""The pairs in one task. More share more of their preparation, and hold more thumbnails."""
_INPAINTING_RADIUS = 6
"""In pixels of a thumbnail. It reaches the middle of the largest speck."""
_BARELY_MEASURED = 1
_WELL_MEASURED = 10
"""In good blocks. A slice that barely matches the one before it may be spoilt, and is bridged."""
_CLEAR_MOTION = 0.3
"""In pixels. A stack that moves this much in a step will probably be aligned, and is worth measuring twice."""
_REFERENCE_TOLERANCE = 1.0
"""In pixels: how unsure the reference slice's place may be."""
_NEGLIGIBLE = 0.02
"""In pixels. Resampling would cost more than such a motion does."""


@dataclass(frozen=True)
class Geometry:
    """The stack whose thumbnails are registered."""

    plane: Box
    slice_count: int
    factor: int
    """The side of a thumbnail's bins."""
    greatest_drift: int


class Dust(NamedTuple):
    """The specks in one channel's thumbnails."""

    mask: Mask
    places: Array
    """(N, 2): the row and the column of each pixel in the mask."""


def greatest_drift(plane: Box, align: str, is_bulky: bool) -> int:
    """Say how far alignment may move a pixel. On a mosaic it is bounded, so that a tile needs only its neighbours."""
    side = max(plane.shape)
    if align == "none" or is_only_tested(plane, align):
        return 0
    if align == "auto" and is_bulky:
        return _GREATEST_BULKY_DRIFT
    return side if side <= 8 * _GREATEST_MOSAIC_DRIFT else _GREATEST_MOSAIC_DRIFT


def is_only_tested(plane: Box, align: str) -> bool:
    """Say whether motion is only warned of. Aligning a mosaic means reading all of it first."""
    return align == "auto" and is_mosaic(plane)


def boxes_to_register(plane: Box, slice_count: int, align: str) -> list[Box]:
    """Choose what is compared from slice to slice: the whole plane, a few windows of a mosaic, or nothing."""
    boxes = [plane]
    if is_only_tested(plane, align):
        windows = sample_boxes(plane)
        boxes = list(dict.fromkeys([windows[len(windows) // 3], windows[2 * len(windows) // 3]]))
    is_too_small = min(boxes[0].shape) // binning_factor(boxes[0]) < LEAST_SIDE
    return [] if align == "none" or slice_count < 2 or is_too_small else boxes


def locate_dust(thumbnails_by_channel: list[list[Array]]) -> list[Dust | None]:
    """Find each channel's specks, in the thumbnails of a few slices."""
    masks = [find_dust(thumbnails) for thumbnails in thumbnails_by_channel]
    return [None if mask is None else Dust(mask, np.argwhere(mask)) for mask in masks]


def register_run(align: str, factor: int, first: int, slices: list[list[Array]], dust: list[Dust | None]) -> list[Link]:
    """Link each of up to `RUN` slices to the next, and to the one after that where it may help.

    `slices` holds the thumbnail of each channel, for each slice from number `first` on.
    """

    @cache
    def pyramids(n: int) -> list[Pyramid]:
        return [_pyramid_of(view, specks) for view, specks in zip(slices[n], dust, strict=True)]

    unknowns = 2 if align == "shift" else 4
    if align == "auto":
        register = partial(screen_pair, unknowns=unknowns, pixel=factor)
    else:
        register = partial(register_pair, unknowns=unknowns)
    steps = [register(pyramids(n), pyramids(n + 1)) for n in range(min(RUN, len(slices) - 1))]
    links = [Link(first + n, 1, step) for n, step in enumerate(steps)]
    for n, step in enumerate(steps[: len(slices) - 2]):
        is_moving = step.support >= _WELL_MEASURED and factor * np.abs(step.parameters).max() > _CLEAR_MOTION
        if align != "auto" or is_moving or step.support < _BARELY_MEASURED:
            links.append(Link(first + n, 2, register(pyramids(n), pyramids(n + 2))))
    return links


def _pyramid_of(pixels: Array, dust: Dust | None) -> Pyramid:
    view = _normalised(pixels)
    if dust is not None:
        view[*dust.places.T] = shepard_means(view, dust.mask, dust.places, _INPAINTING_RADIUS)
    return Pyramid(view)


def _normalised(pixels: Array) -> Floats:
    """Return a copy with a mean of 0 and a deviation of 1, and NaN where it is missing."""
    if pixels.dtype == np.float32:
        mean, deviation = (float(value.item()) for value in cv2.meanStdDev(pixels))
        if 0 < deviation < np.inf:
            return np.asarray(cv2.addWeighted(pixels, 1 / deviation, pixels, 0, -mean / deviation))
    with np.errstate(over="ignore", invalid="ignore"):
        view = standardize(pixels)
    view[~np.isfinite(pixels)] = np.nan
    return view


def _mostly_sectioned(links: Links, optics: list[Optics]) -> bool:
    """Say whether most of what is known about the motion comes from sectioned channels."""
    sectioned_shares = links.shares @ np.array([kind == "confocal" for kind in optics], float)
    return bool(np.average(sectioned_shares, weights=links.support) > 0.5)


def fit_motions(geometry: Geometry, align: str, optics: list[Optics], runs: list[list[Link]]) -> Array | None:
    """Return, for each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in that one.

    None means that the stack is left as it is. `optics` are those of each channel.
    """
    links = Links.of(list(chain(*runs)), geometry.factor)
    if links is None:
        return None
    drift = Drift.of(links)
    factor = geometry.factor
    if align == "auto":
        is_sectioned = _mostly_sectioned(links, optics)
        verdict = classify_motion(links, drift, geometry.slice_count, factor, is_sectioned)
        if verdict is Verdict.DOUBTFUL:
            warn(
                f"The image moves by about {factor * np.linalg.norm(drift.mean):.1f} px from one slice to the next. "
                "That may be due to the lighting or the specimen, so the slices were left as they are. "
                'If the result shows double edges, use align="similarity".'
            )
        if verdict is not Verdict.MOVING:
            return None
        if is_sectioned:
            drift = drift.shift_only()

    shape = [side // factor for side in geometry.plane.shape]
    steps, variance = fit_steps(links, drift, geometry.slice_count, max(shape) / 2)
    if align == "shift":
        steps[:, 2:] = 0
    reference = reference_slice(links, variance, _REFERENCE_TOLERANCE / factor)
    motions = unbin_motion(accumulate_steps(steps, reference, shape), factor)
    motions[reference] = np.eye(3)
    return motions if _is_worth_moving(motions, geometry, align) else None


def corner_displacements(motions: Array, plane: Box) -> Array:
    """Return how far each motion moves each corner of the plane, as (motion, row or column, corner)."""
    rows, cols = plane.shape
    corners = np.array([(row, col, 1) for row in (0, rows) for col in (0, cols)]).T
    displacements: Array = motions @ corners - corners
    return displacements[:, :2]


def _is_worth_moving(motions: Array, geometry: Geometry, align: str) -> bool:
    """Say whether the motions matter, and complain if they go further than the tiles can read."""
    travel = float(np.abs(corner_displacements(motions, geometry.plane)).max())
    limit = geometry.greatest_drift
    if limit >= max(geometry.plane.shape) or travel <= limit - _RESAMPLING_MARGIN:
        return travel > _NEGLIGIBLE
    if align != "auto":
        raise InputError(f"The slices drift by {travel:.0f} px, and at most {limit} px can be aligned in a mosaic.")
    warn(f'The slices drift by {travel:.0f} px, and were left as they are to save memory. Use align="similarity".')
    return False


def warn_if_moving(geometry: Geometry, optics: list[Optics], runs_by_window: list[list[list[Link]]]) -> None:
    """Tell the user if any of a mosaic's windows is out of register."""
    for runs in runs_by_window:
        links = Links.of(list(chain(*runs)), geometry.factor)
        if links is None:
            continue
        is_sectioned = _mostly_sectioned(links, optics)
        verdict = classify_motion(links, Drift.of(links), geometry.slice_count, geometry.factor, is_sectioned)
        if verdict is not Verdict.STILL:
            warn(
                "The slices of this mosaic are out of register. Aligning it means reading all of it first, so that "
                'is done only on request: use align="shift" or align="similarity".'
            )
            return

"""The tasks that find one motion for each slice, which all its channels share.

Thumbnails are registered in pairs as the first pass reads them (`_register/pairs.py`), and one fit over all the pairs
gives the motions (`_register/series.py`). With "auto", they are used only if `_register/verdict.py` believes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np
from dask.task_spec import List, TaskRef

from napari_blurkit._chunked.graph import Item, StackGraph
from napari_blurkit._chunked.tiling import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.noise import sample_boxes
from napari_blurkit._register.dust import find_dust, shepard_means, standardised
from napari_blurkit._register.pairs import LEAST_SIDE, Pyramid, register_pair, screen_pair
from napari_blurkit._register.series import Drift, Link, Links, accumulate_steps, fit_steps, reference_slice
from napari_blurkit._register.similarity import unbin_motion
from napari_blurkit._register.verdict import Verdict, classify_motion
from napari_blurkit.focus.thumbnails import Thumbnail, Thumbnails, is_bulky, is_mosaic, sampled_slices

_GREATEST_MOSAIC_DRIFT = 1024
_GREATEST_BULKY_DRIFT = 64
_RESAMPLING_MARGIN = 8
"""How far interpolation and the repair of defects read beyond the place that a pixel moves to."""
_RUN = 7
"""The pairs in one task. More share more of their preparation, and hold more thumbnails."""
_RUNS_IN_FLIGHT = 2
"""Reading goes this far ahead of registration. More keeps more threads busy, and holds more thumbnails."""
_INPAINTING_RADIUS = 6
_BARELY_MEASURED, _WELL_MEASURED = 1, 10
"""In good blocks. A slice that barely matches the one before it may be spoilt, and is bridged."""
_CLEAR_MOTION = 0.3
"""In pixels. A stack that moves this much in a step will probably be aligned, and is worth measuring twice."""
_REFERENCE_TOLERANCE = 1.0
"""In pixels: how unsure the reference slice's place may be."""
_NEGLIGIBLE = 0.02
"""In pixels. Resampling would cost more than such a motion does."""


def greatest_drift(graph: StackGraph, align: str) -> int:
    """Say how far alignment may move a pixel. On a mosaic it is bounded, so that a tile needs only its neighbours."""
    side = max(graph.plane.shape)
    if align == "none" or (align == "auto" and is_mosaic(graph.plane)):
        return 0
    if align == "auto" and is_bulky(graph):
        return _GREATEST_BULKY_DRIFT
    return side if side <= 8 * _GREATEST_MOSAIC_DRIFT else _GREATEST_MOSAIC_DRIFT


@dataclass(frozen=True)
class Registration:
    """The tasks that compare the slices of one time point or position."""

    thumbnails: Thumbnails
    align: str
    runs: list[list[TaskRef]]
    """For the whole plane, or for each window in which a mosaic is tested, the tasks that give its links."""


def add_registration_tasks(thumbnails: Thumbnails, items: Sequence[Item], align: str) -> Registration:
    """Compare the slices of `items`, which are channels that share one motion.

    Call this before anything else reads every slice. It makes the reading of each slice wait until those well before
    it have been compared, which is what keeps the thumbnails from piling up.
    """
    graph = thumbnails.graph
    views = [thumbnails]
    if align == "auto" and is_mosaic(graph.plane):
        boxes = sample_boxes(graph.plane)
        tested = dict.fromkeys([boxes[len(boxes) // 3], boxes[2 * len(boxes) // 3]])
        views = [Thumbnails(graph, thumbnails.reading, thumbnails.channels, box) for box in tested]
    if align == "none" or graph.depth < 2 or min(views[0].box.shape) // views[0].factor < LEAST_SIDE:
        views = []
    return Registration(views[0] if views else thumbnails, align, [_add_runs(view, items, align) for view in views])


def _add_runs(thumbnails: Thumbnails, items: Sequence[Item], align: str) -> list[TaskRef]:
    graph, reading = thumbnails.graph, thumbnails.reading
    sampled = [List(*(thumbnails.of(item, z) for z in sampled_slices(graph.depth))) for item in items]
    dust = graph.add("dust", _find_dust, *sampled)
    start = reading.after
    runs: list[TaskRef] = []
    for n, first in enumerate(range(0, graph.depth - 1, _RUN)):
        reading.after = runs[n - _RUNS_IN_FLIGHT] if n >= _RUNS_IN_FLIGHT else dust
        slices = range(first, min(first + _RUN + 2, graph.depth))
        views = [List(*(thumbnails.of(item, z) for item in items)) for z in slices]
        runs.append(graph.add("register", _register_run, first, align, thumbnails.factor, dust, *views))
    reading.after = start
    return runs


def add_motions_task(registration: Registration, sectioned: Sequence[TaskRef | bool]) -> TaskRef | None:
    """Fit the motions. `sectioned` says of each item whether it is optically sectioned.

    The task gives, for each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in that
    one. It gives None, or there is no task, where the stack is left as it is.
    """
    if not registration.runs:
        return None
    thumbnails, align = registration.thumbnails, registration.align
    graph = thumbnails.graph
    runs = [List(*tasks) for tasks in registration.runs]
    if align == "auto" and is_mosaic(graph.plane):
        return graph.add("motions", _warn_if_moving, graph.depth, thumbnails.factor, List(*sectioned), *runs)
    geometry = _Geometry(graph.plane, graph.depth, thumbnails.factor, greatest_drift(graph, align))
    return graph.add("motions", _fit_motions, geometry, align, List(*sectioned), runs[0])


class _Dust(NamedTuple):
    mask: Mask
    places: Array


def _find_dust(*channels: list[Thumbnail]) -> list[_Dust | None]:
    masks = [find_dust([view.pixels for view in views]) for views in channels]
    return [None if mask is None else _Dust(mask, np.column_stack(np.nonzero(mask))) for mask in masks]


def _register_run(
    first: int, align: str, factor: int, dust: list[_Dust | None], *slices: list[Thumbnail]
) -> list[Link]:
    """Link each of up to `_RUN` slices to the next, and to the one after that where it may help."""

    @cache
    def pyramids(n: int) -> list[Pyramid]:
        return [_pyramid_of(view.pixels, specks) for view, specks in zip(slices[n], dust, strict=True)]

    unknowns = 2 if align == "shift" else 4
    if align == "auto":
        register = partial(screen_pair, unknowns=unknowns, pixel=factor)
    else:
        register = partial(register_pair, unknowns=unknowns)
    steps = [register(pyramids(n), pyramids(n + 1)) for n in range(min(_RUN, len(slices) - 1))]
    links = [Link(first + n, 1, step) for n, step in enumerate(steps)]
    for n, step in enumerate(steps[: len(slices) - 2]):
        is_moving = step.support >= _WELL_MEASURED and factor * np.abs(step.parameters).max() > _CLEAR_MOTION
        if align != "auto" or is_moving or step.support < _BARELY_MEASURED:
            links.append(Link(first + n, 2, register(pyramids(n), pyramids(n + 2))))
    return links


def _pyramid_of(pixels: Array, dust: _Dust | None) -> Pyramid:
    view = _normalised(pixels)
    if dust is not None:
        view[*dust.places.T] = shepard_means(view, dust.mask, dust.places, _INPAINTING_RADIUS)
    return Pyramid(view)


def _normalised(pixels: Array) -> Floats:
    """Return a copy with a mean of 0 and a deviation of 1, and NaN where it is missing."""
    if pixels.dtype == np.float32:
        mean, deviation = (float(value.item()) for value in cv2.meanStdDev(pixels))
        if 0 < deviation < np.inf:
            return cv2.addWeighted(pixels, 1 / deviation, pixels, 0, -mean / deviation)  # type: ignore[return-value]
    with np.errstate(over="ignore", invalid="ignore"):
        view = standardised(pixels)
    view[~np.isfinite(pixels)] = np.nan
    return view


@dataclass(frozen=True)
class _Geometry:
    plane: Box
    depth: int
    factor: int
    greatest_drift: int


def _is_sectioned(links: Links, sectioned: list[bool]) -> bool:
    """Say whether most of what is known about the motion comes from sectioned channels."""
    return bool(np.average(links.shares @ np.array(sectioned, float), weights=links.support) > 0.5)


def _fit_motions(geometry: _Geometry, align: str, sectioned: list[bool], runs: list[list[Link]]) -> Array | None:
    links = Links.of(list(chain(*runs)), geometry.factor)
    if links is None:
        return None
    drift = Drift.of(links)
    factor = geometry.factor
    if align == "auto":
        is_sectioned = _is_sectioned(links, sectioned)
        verdict = classify_motion(links, drift, geometry.depth, factor, is_sectioned)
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
    steps, variance = fit_steps(links, drift, geometry.depth, max(shape) / 2)
    if align == "shift":
        steps[:, 2:] = 0
    reference = reference_slice(links, variance, _REFERENCE_TOLERANCE / factor)
    motions = unbin_motion(accumulate_steps(steps, reference, shape), factor)
    motions[reference] = np.eye(3)
    return motions if _is_worth_moving(motions, geometry, align) else None


def _is_worth_moving(motions: Array, geometry: _Geometry, align: str) -> bool:
    """Say whether the motions matter, and complain if they go further than the tiles can read."""
    rows, cols = geometry.plane.shape
    corners = np.array([(row, col, 1) for row in (0, rows) for col in (0, cols)]).T
    travel = float(np.abs(motions @ corners - corners).max())
    limit = geometry.greatest_drift
    if limit >= max(rows, cols) or travel <= limit - _RESAMPLING_MARGIN:
        return travel > _NEGLIGIBLE
    if align != "auto":
        raise InputError(f"The slices drift by {travel:.0f} px, and at most {limit} px can be aligned in a mosaic.")
    warn(f'The slices drift by {travel:.0f} px, and were left as they are to save memory. Use align="similarity".')
    return False


def _warn_if_moving(depth: int, factor: int, sectioned: list[bool], *windows: list[list[Link]]) -> None:
    for runs in windows:
        links = Links.of(list(chain(*runs)), factor)
        if (
            links
            and classify_motion(links, Drift.of(links), depth, factor, _is_sectioned(links, sectioned))
            is not Verdict.STILL
        ):
            warn(
                "The slices of this mosaic are out of register. Aligning it means reading all of it first, so that "
                'is done only on request: use align="shift" or align="similarity".'
            )
            return

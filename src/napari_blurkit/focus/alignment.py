"""The tasks that find one motion for each slice, which all its channels share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.graph import Item, StackGraph
from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import Array
from napari_blurkit._register import similarity
from napari_blurkit._register.dust import find_dust
from napari_blurkit.focus.thumbnails import Thumbnail, Thumbnails, is_mosaic

_GREATEST_MOSAIC_DRIFT = 1024
_SLICES_IN_FLIGHT = 12
"""Reading runs this far ahead of registration. More keeps more threads busy, and holds more thumbnails."""


def greatest_drift(graph: StackGraph, align: str) -> int:
    """Say how far alignment may move a pixel. On a mosaic it is bounded, so that a tile needs only its neighbours."""
    plane = graph.plane
    if align == "none" or (align == "auto" and is_mosaic(plane)):
        return 0
    return max(plane.shape) if max(plane.shape) <= 8 * _GREATEST_MOSAIC_DRIFT else _GREATEST_MOSAIC_DRIFT


def sampled_slices(depth: int) -> list[int]:
    """Choose up to five slices from end to end. They are symmetric, so that reversing Z changes nothing."""
    half = {0, (depth - 1) // 4, *([depth // 2] if depth % 2 else [])}
    return sorted(half | {depth - 1 - z for z in half})


@dataclass(frozen=True)
class Registration:
    """The tasks that compare the slices of the channels of one time point or position."""

    thumbnails: Thumbnails
    align: str
    pairs: list[TaskRef]


def add_registration_tasks(thumbnails: Thumbnails, items: Sequence[Item], align: str) -> Registration:
    """Compare the slices of `items`, which are channels that share one motion.

    Call this before anything else reads every slice. It makes the reading of each slice wait until those well before
    it have been compared, which is what keeps the thumbnails from piling up.
    """
    graph, reading = thumbnails.graph, thumbnails.reading
    pairs: list[TaskRef] = []
    if align in ("shift", "similarity"):
        dust = graph.add("dust", _dust, *(thumbnails.of(items[0], z) for z in sampled_slices(graph.depth)))
        start = reading.after
        for z in range(graph.depth - 1):
            reading.after = pairs[z - _SLICES_IN_FLIGHT] if z >= _SLICES_IN_FLIGHT else dust
            views = [thumbnails.of(items[0], n) for n in (z, z + 1)]
            pairs.append(graph.add("register", _register, align, dust, *views))
        reading.after = start
    return Registration(thumbnails, align, pairs)


def add_motions_task(registration: Registration, sectioned: Sequence[TaskRef | bool]) -> TaskRef | None:
    """Fit the motions. `sectioned` says of each item whether it is optically sectioned.

    The task gives, for each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in that
    one. It gives None, or there is no task, where the stack is left as it is.
    """
    if not registration.pairs:
        return None
    thumbnails = registration.thumbnails
    graph = thumbnails.graph
    limit = greatest_drift(graph, registration.align)
    return graph.add("motions", _motions, List(*registration.pairs), thumbnails.factor, graph.plane, limit)


def _dust(*views: Thumbnail) -> Any:
    return find_dust(*(view.pixels for view in views))


def _register(align: str, dust: Any, *views: Thumbnail) -> Array:
    fixed, moving = (similarity.pyramid_of(view.pixels, dust) for view in views)
    return similarity.register(fixed, moving, align)


def _motions(steps: list[Array], factor: int, plane: Box, limit: int) -> Array:
    middle = (len(steps) + 1) // 2
    motions = np.tile(np.eye(3), (len(steps) + 1, 1, 1))
    for z in range(middle, len(steps)):
        motions[z + 1] = similarity.enlarged(steps[z], factor) @ motions[z]
    for z in reversed(range(middle)):
        motions[z] = np.linalg.inv(similarity.enlarged(steps[z], factor)) @ motions[z + 1]
    corners = np.array([(row, col, 1) for row in (0, plane.shape[0]) for col in (0, plane.shape[1])]).T
    drift = np.abs(motions @ corners - corners).max()
    if limit < max(plane.shape) and drift > limit - 8:
        raise InputError(f"The slices drift by {drift:.0f} px, and at most {limit} px can be aligned in a mosaic.")
    return motions

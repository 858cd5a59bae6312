"""The first pass over a stack, for what every tile must agree on: the noise, the alignment and the exposure."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.graph import Item, Reading, StackGraph
from napari_blurkit._core.matting import shrunk
from napari_blurkit._core.noise import Noise, fit_noise, patch_statistics, sample_boxes
from napari_blurkit._core.tiles import Box, Tiling, Window
from napari_blurkit._core.typing import Array
from napari_blurkit._register import similarity
from napari_blurkit._register.dust import find_dust
from napari_blurkit.focus.stack import Channels

_SAMPLED_SLICES = 6
_THUMBNAIL_SIDE = 1024
_GREATEST_MOSAIC_DRIFT = 1024


@dataclass(frozen=True)
class Survey:
    """What is known about a whole stack before its tiles are fused."""

    plane: Box
    channels: Channels
    dtype: np.dtype[Any]
    noise: Noise
    motions: Array | None
    """For each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in this one."""
    gains: Array | None
    """For each slice, the factor that evens out its exposure."""


def greatest_drift(plane: Box, align: str) -> int:
    """Say how far alignment may move a pixel. On a mosaic it is bounded, so that a tile needs only its neighbours."""
    if align == "none":
        return 0
    return max(plane.shape) if max(plane.shape) <= 8 * _GREATEST_MOSAIC_DRIFT else _GREATEST_MOSAIC_DRIFT


def add_survey_tasks(
    graph: StackGraph, group: list[Item], channels: Channels, align: str, deflicker: bool
) -> dict[Item, TaskRef]:
    """Add the tasks that end in a `Survey` of each item. The noise needs only a few slices; the rest reads all."""
    reading, boxes = graph.reading(), sample_boxes(graph.plane)
    # Symmetric, so that reversing Z changes nothing.
    half = np.linspace(0, graph.depth - 1, _SAMPLED_SLICES)[: _SAMPLED_SLICES // 2].round().astype(int).tolist()
    sampled = sorted({*half, *(graph.depth - 1 - z for z in half)})
    factor = -(-max(graph.plane.shape) // _THUMBNAIL_SIDE)
    factor = min(factor, *graph.plane.shape)
    surveys = {}
    for item in group:
        patches = []
        for z in sampled:
            # A mosaic's windows lie in different chunks, which need not all be in memory at once.
            for some in [boxes] if graph.stack.numblocks[-3:-1] == (1, 1) else [[box] for box in boxes]:
                windows = [graph.window(reading, item, range(z, z + 1), box) for box in some]
                patches.append(graph.add("patches", _patches, channels, z, some, *windows))
        noise = graph.add("noise", fit_noise, *patches)

        motions = gains = None
        if align != "none" or deflicker:
            small = [_add_thumbnail_tasks(graph, reading, item, channels, z, factor) for z in range(graph.depth)]
            if deflicker:
                gains = graph.add("gains", _gains, *(graph.add("exposure", _exposure, view) for view in small))
            if align != "none":
                dust = graph.add("dust", find_dust, *(small[z] for z in sampled))
                pyramids = [graph.add("pyramid", similarity.pyramid_of, view, dust) for view in small]
                steps = [graph.add("align", similarity.register, *pair, align) for pair in pairwise(pyramids)]
                limit = greatest_drift(graph.plane, align)
                motions = graph.add("motions", _motions, List(*steps), factor, graph.plane, limit)
        surveys[item] = graph.add("survey", Survey, graph.plane, channels, graph.stack.dtype, noise, motions, gains)
    return surveys


def _patches(channels: Channels, z: int, boxes: list[Box], *windows: Window) -> Array:
    planes = (channels.brightness(window.read(z, box), np.float64) for box, window in zip(boxes, windows, strict=True))
    return np.concatenate([patch_statistics(plane) for plane in planes], axis=1)


def _add_thumbnail_tasks(
    graph: StackGraph, reading: Reading, item: Item, channels: Channels, z: int, factor: int
) -> TaskRef:
    rows, cols = (side // factor * factor for side in graph.plane.shape)
    tiling = Tiling((rows, cols), 2048 // factor * factor)
    parts = [
        graph.add("bin", _binned, channels, graph.window(reading, item, range(z, z + 1), box), z, box, factor)
        for box in tiling.touching().values()
    ]
    return graph.add("thumbnail", _joined, len(tiling.chunks[1]), *parts)


def _binned(channels: Channels, window: Window, z: int, box: Box, factor: int) -> Array:
    pixels = window.read(z, box)
    return shrunk(channels.brightness(pixels, np.result_type(pixels, np.float32)), factor)


def _joined(per_row: int, *parts: Array) -> Array:
    return np.block([list(parts[n : n + per_row]) for n in range(0, len(parts), per_row)])


def _exposure(thumbnail: Array) -> float:
    """Return the mean brightness, which defocus leaves as it is."""
    known = thumbnail[np.isfinite(thumbnail)]
    return float(known.mean()) if known.size else 0.0


def _gains(*exposures: float) -> Array:
    means = np.array(exposures)
    gains, lit = np.ones(len(means)), means > 0
    if lit.any():
        gains[lit] = np.median(means[lit]) / means[lit]
    return gains


def _motions(steps: list[Array], factor: int, plane: Box, limit: int) -> Array:
    """Chain the motions between neighbouring thumbnails outward from the middle, so a bad end harms only itself."""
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

"""The first pass over a stack, for what every tile must agree on: the noise, the alignment and the exposure."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._core.graph import Item, Reading, StackGraph
from napari_blurkit._core.noise import Noise, fit_noise, patch_statistics, sample_boxes
from napari_blurkit._core.tiles import Box, Window
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.alignment import add_motions_task, add_registration_tasks
from napari_blurkit.focus.defects import Defects, add_defects_task
from napari_blurkit.focus.stack import Channels, FocusStack
from napari_blurkit.focus.thumbnails import Thumbnail, Thumbnails

_SAMPLED_SLICES = 6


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
    defects: Defects | None
    """The pixels that must be repaired before a slice is moved."""


def add_survey_tasks(graph: StackGraph, source: FocusStack, align: str, deflicker: bool) -> dict[Item, TaskRef]:
    """Add the tasks that end in a `Survey` of each item."""
    channels = source.channels
    surveys = {}
    for acquisitions in _acquisitions_by_reading(graph, source):
        reading = graph.reading()
        thumbnails = Thumbnails(graph, reading, channels)
        for items in acquisitions:
            registration = add_registration_tasks(thumbnails, items, align)
            motions = add_motions_task(registration, sectioned=[False for _ in items])
            for item in items:
                noise = _add_noise_tasks(graph, reading, item, channels)
                gains = _add_gain_tasks(thumbnails, item) if deflicker else None
                defects = add_defects_task(thumbnails, item, motions)
                surveys[item] = graph.add(
                    "survey", Survey, graph.plane, channels, graph.stack.dtype, noise, motions, gains, defects
                )
    return surveys


def _acquisitions_by_reading(graph: StackGraph, source: FocusStack) -> list[list[list[Item]]]:
    """Gather the channels of each time point or position, and then those acquisitions that share chunks."""

    def without_channel(item: Item) -> Item:
        return tuple(index for axis, index in zip(source.mapped, item, strict=True) if axis != "C")

    readings: dict[Item, dict[Item, list[Item]]] = defaultdict(lambda: defaultdict(list))
    for group in graph.groups():
        for item in group:
            readings[without_channel(group[0])][without_channel(item)].append(item)
    return [list(acquisitions.values()) for acquisitions in readings.values()]


def _add_noise_tasks(graph: StackGraph, reading: Reading, item: Item, channels: Channels) -> TaskRef:
    boxes = sample_boxes(graph.plane)
    # Symmetric, so that reversing Z changes nothing.
    half = np.linspace(0, graph.depth - 1, _SAMPLED_SLICES)[: _SAMPLED_SLICES // 2].round().astype(int).tolist()
    patches = []
    for z in sorted({*half, *(graph.depth - 1 - z for z in half)}):
        # A mosaic's windows lie in different chunks, which need not all be in memory at once.
        for some in [boxes] if graph.stack.numblocks[-3:-1] == (1, 1) else [[box] for box in boxes]:
            windows = [graph.window(reading, item, range(z, z + 1), box) for box in some]
            patches.append(graph.add("patches", _patches, channels, z, some, *windows))
    return graph.add("noise", fit_noise, *patches)


def _patches(channels: Channels, z: int, boxes: list[Box], *windows: Window) -> Array:
    planes = (channels.brightness(window.read(z, box), np.float64) for box, window in zip(boxes, windows, strict=True))
    return np.concatenate([patch_statistics(plane) for plane in planes], axis=1)


def _add_gain_tasks(thumbnails: Thumbnails, item: Item) -> TaskRef:
    graph = thumbnails.graph
    exposures = [graph.add("exposure", _exposure, thumbnails.of(item, z)) for z in range(graph.depth)]
    return graph.add("gains", _gains, *exposures)


def _exposure(thumbnail: Thumbnail) -> float:
    """Return the mean brightness, which defocus leaves as it is."""
    known = thumbnail.pixels[np.isfinite(thumbnail.pixels)]
    return float(known.mean()) if known.size else 0.0


def _gains(*exposures: float) -> Array:
    means = np.array(exposures)
    gains, lit = np.ones(len(means)), means > 0
    if lit.any():
        gains[lit] = np.median(means[lit]) / means[lit]
    return gains

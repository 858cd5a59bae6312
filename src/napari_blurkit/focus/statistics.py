"""The first pass over a stack, for what every tile must agree on: the optics, noise, alignment and exposure."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.graph import Item, ReadPass, StackGraph
from napari_blurkit._chunked.tiling import Box
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit.focus.alignment import Registration, add_motions_task, add_registration_tasks
from napari_blurkit.focus.channels import Channels, FocusStack
from napari_blurkit.focus.defects import Defects, add_defects_task
from napari_blurkit.focus.exposure import Exposures, find_spoilt, fit_exposures
from napari_blurkit.focus.optics import Optics, recognise_optics
from napari_blurkit.focus.overview import Overview, add_overview_tasks
from napari_blurkit.focus.thumbnails import Thumbnails
from napari_blurkit.focus.weights import Weights, weights_for

Acquisition = list[Item]
"""The channels of one time point or position."""


@dataclass(frozen=True)
class FusionOptions:
    """The options of `fuse` that the first pass follows."""

    optics: Sequence[Optics] | None = None
    """One for each channel that is fused on its own, or None to recognise them."""
    align: str = "none"
    deflicker: bool = False
    resamples: bool = True
    """Whether the method may interpolate and rescale slices."""
    prefer: str = "sharpest"


@dataclass(frozen=True)
class StackStatistics:
    """What is known about a whole stack before its tiles are fused."""

    plane: Box
    depth: int
    channels: Channels
    dtype: np.dtype[Any]
    optics: Optics
    noise: NoiseModel
    """Of the lead channel's brightness."""
    sample_noises: list[NoiseModel]
    """Of each sample, if the stack is sectioned."""
    weights: Weights
    """Of the focus measures, if it is not."""
    exposures: Exposures
    motions: Array | None
    """For each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in this one."""
    defects: Defects | None
    """The pixels that must be repaired before a slice is moved."""


class Surveys:
    """The tasks of the first pass."""

    def __init__(self, graph: StackGraph, source: FocusStack, settings: FusionOptions) -> None:
        """Add them to `graph`.

        The optics are recognised once for each channel, from the first, the middle and the last acquisition, so that
        a series cannot flicker. The other acquisitions wait for that, since they would hold slices meanwhile.
        """
        self._graph = graph
        self._source = source
        self._settings = settings
        self._pending: list[tuple[Acquisition, Registration, Thumbnails]] = []
        self._overviews: dict[Item, TaskRef] = {}

        readings = _acquisitions_by_reading(graph, source)
        acquisitions = {place: items for reading in readings for place, items in reading.items()}
        places = source.witness_places()
        witnesses = [acquisitions[place] for place in places]
        early = [reading for reading in readings if any(place in reading for place in places)]
        for reading in early:
            self._read(reading, graph.reading())
        self.optics: list[TaskRef | Optics] = list(settings.optics or ()) or [
            graph.add("optics", _recognised, *(self._overviews[item] for item in channel))
            for channel in zip(*witnesses, strict=True)
        ]
        """The optics of each channel that is fused on its own."""
        decided = graph.reading(after=[task for task in self.optics if isinstance(task, TaskRef)]).after
        for reading in readings:
            if reading not in early:
                self._read(reading, ReadPass(decided))

        self.tasks: dict[Item, TaskRef] = {}
        """The task that gives each item's `StackStatistics`."""
        sectioned = [graph.add("sectioned", _is_sectioned, optics) for optics in self.optics]
        for items, registration, thumbnails in self._pending:
            motions = add_motions_task(registration, sectioned)
            for item, optics in zip(items, self.optics, strict=True):
                defects = add_defects_task(thumbnails, item, motions)
                layout = graph.plane, source.channels, graph.stack.dtype, source.place_of(item)
                self.tasks[item] = graph.add(
                    "survey", _survey, settings, layout, self._overviews[item], optics, motions, defects
                )

    def _read(self, acquisitions: dict[Item, Acquisition], reading: ReadPass) -> None:
        thumbnails = Thumbnails(self._graph, reading, self._source.channels)
        for items in acquisitions.values():
            registration = add_registration_tasks(thumbnails, items, self._settings.align)
            self._pending.append((items, registration, thumbnails))
            for item in items:
                self._overviews[item] = add_overview_tasks(thumbnails, item, self._settings.deflicker)


def _acquisitions_by_reading(graph: StackGraph, source: FocusStack) -> list[dict[Item, Acquisition]]:
    """Gather the channels of each time point or position, and then those acquisitions that share chunks."""

    def without_channel(item: Item) -> Item:
        return tuple(index for axis, index in zip(source.mapped, item, strict=True) if axis != "C")

    readings: dict[Item, dict[Item, Acquisition]] = defaultdict(lambda: defaultdict(list))
    for group in graph.groups():
        for item in group:
            readings[without_channel(group[0])][without_channel(item)].append(item)
    return list(readings.values())


def _recognised(*overviews: Overview) -> Optics:
    """Go by the stack that shows the most, since the first well may be empty and the last time point bleached."""
    clearest = max(overviews, key=Overview.signal_to_noise)
    return recognise_optics(clearest.pixels, clearest.noise)


def _is_sectioned(optics: Optics) -> bool:
    return optics == "confocal"


def _survey(
    settings: FusionOptions,
    layout: tuple[Box, Channels, np.dtype[Any], str],
    overview: Overview,
    optics: Optics,
    motions: Array | None,
    defects: Defects | None,
) -> StackStatistics:
    plane, channels, dtype, place = layout
    depth = len(overview.present)
    is_sectioned = optics == "confocal"
    spoilt = find_spoilt(overview.pixels)
    # In a sectioned stack one bright slice may be the specimen, whichever optics it is fused for.
    if spoilt.any() and (is_sectioned or _is_sectioned(_recognised(overview))):
        spoilt[:] = False
    exposures = fit_exposures(overview.pixels, overview.present, spoilt, settings.deflicker, settings.resamples)
    if warning := exposures.warning():
        warn(f"At {place}: {warning}" if place else warning)
    if is_sectioned and settings.prefer != "sharpest":
        warn("A preference for the first or the last slices has no effect on a confocal stack: the brightest counts.")
    noise, sample_noises = overview.sectioned_noises(channels) if is_sectioned else (overview.noise, [])
    weights = weights_for(optics, overview.is_soft)
    return StackStatistics(
        plane, depth, channels, dtype, optics, noise, sample_noises, weights, exposures, motions, defects
    )

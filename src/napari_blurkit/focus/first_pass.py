"""The first pass over a stack: what is measured on which slices, and how that becomes its `StackStatistics`.

Each slice is binned into a thumbnail. Neighbouring thumbnails give the motion, and tinier views of them the optics and
the exposure. Small windows at full size give the noise and the scale of detail.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.graph import Lazy, StackGraph
from napari_blurkit._chunked.scan import Scan, is_bulky, scan_acquisitions
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import is_mosaic, sample_boxes
from napari_blurkit.focus import alignment, defects, overview
from napari_blurkit.focus.channels import Channels
from napari_blurkit.focus.detail_scale import WINDOW_SIDE
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.statistics import FusionOptions, decide_optics, stack_statistics
from napari_blurkit.focus.thumbnails import binning_factor, sampled_slices, thumbnail


class FirstPass(NamedTuple):
    """Its lazy results."""

    statistics: dict[Item, TaskRef]
    """The `StackStatistics` of each item."""
    optics: Sequence[TaskRef | Optics]
    """Of each channel that is fused on its own. They hold for every time point and position."""


def first_pass(graph: StackGraph, options: FusionOptions) -> FirstPass:
    """Measure each stack in `graph`."""

    def optics_of(representatives: list[_Acquisition]) -> Sequence[TaskRef | Optics]:
        by_channel = zip(*(acquisition.overviews for acquisition in representatives), strict=True)
        return options.optics or [graph.call(decide_optics, list(overviews)) for overviews in by_channel]

    acquisitions, optics = scan_acquisitions(graph, partial(_Acquisition, options), optics_of)
    statistics: dict[Item, TaskRef] = {}
    for acquisition in acquisitions:
        statistics |= acquisition.statistics(list(optics))
    return FirstPass(statistics, optics)


def measure_overviews(stack: Stack) -> list[overview.Overview]:
    """Look over each channel of one acquisition now, as `first_pass` does to recognise its optics."""
    graph = StackGraph(stack, "overviews")
    (acquisition,), _ = scan_acquisitions(graph, partial(_Acquisition, FusionOptions()), lambda _: ())
    return list(read(graph.objects("overviews", acquisition.overviews)))


class _Acquisition:
    """The lazy measurements of one time point or position. Its channels share one stage, and so one motion."""

    def __init__(self, options: FusionOptions, scan: Scan, items: list[Item]) -> None:
        self._options = options
        self._scan = scan
        self._graph = graph = scan.graph
        self._items = items
        self._channels = Channels.of(graph.stack)
        self._make_thumbnail = partial(thumbnail, self._channels.lead_colours)

        self._registered = alignment.boxes_to_register(graph.plane, graph.slice_count, options.align)
        self._links = [self._register(box) for box in self._registered]
        self.overviews = [self._overview(item) for item in items]

    def statistics(self, optics: list[TaskRef | Optics]) -> dict[Item, TaskRef]:
        """Finish each channel's statistics, given its optics."""
        graph = self._graph
        motions = self._motions(optics)
        settle = partial(stack_statistics, self._options, graph.plane, self._channels, graph.data.dtype)
        statistics = {}
        for item, own_overview, own_optics in zip(self._items, self.overviews, optics, strict=True):
            place = ", ".join(f"{axis}={index}" for axis, index in graph.stack.place_of(item).items())
            own_defects = self._defects(item, motions)
            statistics[item] = graph.call(settle, place, own_overview, own_optics, motions, own_defects)
        return statistics

    def _thumbnail(self, item: Item, z: int, box: Box) -> TaskRef:
        return self._scan.map_binned(self._make_thumbnail, item, z, box, binning_factor(box))

    def _register(self, box: Box) -> list[Lazy]:
        """Link the slices to their neighbours, by what they show in `box`."""

        def thumbnails_at(z: int) -> list[TaskRef]:
            return [self._thumbnail(item, z, box) for item in self._items]

        slices = sampled_slices(self._graph.slice_count)
        sampled = [[self._thumbnail(item, z, box) for z in slices] for item in self._items]
        dust = self._graph.call(alignment.locate_dust, sampled)
        register = partial(alignment.register_run, self._options.align, binning_factor(box))
        return self._scan.map_runs(register, thumbnails_at, dust, length=alignment.RUN, overlap=2)

    def _motions(self, optics: list[TaskRef | Optics]) -> TaskRef | None:
        if not self._registered:
            return None
        graph = self._graph
        align = self._options.align
        greatest_drift = alignment.greatest_drift(graph.plane, align, is_bulky(graph))
        factor = binning_factor(self._registered[0])
        geometry = alignment.Geometry(graph.plane, graph.slice_count, factor, greatest_drift)
        if alignment.is_only_tested(graph.plane, align):
            return graph.call(alignment.warn_if_moving, geometry, optics, self._links)
        return graph.call(alignment.fit_motions, geometry, align, optics, self._links[0])

    def _defects(self, item: Item, motions: TaskRef | None) -> TaskRef | None:
        graph = self._graph
        slices = defects.slices_to_search(graph.plane, graph.slice_count)
        if motions is None or not slices:
            return None
        readers = [self._scan.keep_slice(item, z) for z in slices]
        return graph.call(defects.find_defects, motions, graph.plane, slices, readers)

    def _overview(self, item: Item) -> TaskRef:
        graph = self._graph
        colours = self._channels.lead_colours
        detail_boxes = sample_boxes(graph.plane, WINDOW_SIDE)
        noise_boxes = sample_boxes(graph.plane)
        views = []
        energies = []
        for z in range(graph.slice_count):
            views.append(self._tiny_view(item, z, noise_boxes))
            energies += self._scan.map_windows(partial(overview.window_energies, colours), item, z, detail_boxes)
        samples = []
        for z in overview.noise_slices(graph.slice_count):
            samples += self._scan.map_windows(partial(overview.sample_noise, z, colours), item, z, noise_boxes)
        return graph.call(overview.summarize, colours, views, energies, samples)

    def _tiny_view(self, item: Item, z: int, windows: list[Box]) -> TaskRef:
        """See a mosaic through a few `windows`, unless its exposure must be measured exactly."""
        graph = self._graph
        if self._options.deflicker or not is_mosaic(graph.plane):
            return graph.call(overview.tiny_view, self._thumbnail(item, z, graph.plane))
        shrink = partial(overview.window_views, self._channels.lead_colours)
        per_row = len({window.cols for window in windows})
        return graph.call(overview.contact_sheet, self._scan.map_windows(shrink, item, z, windows), per_row)

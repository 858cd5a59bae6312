"""The two graphs of a fusion: a fine one of slices and tiles, and a coarse one that runs it on each acquisition."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.parts import Parts, is_better_in_parts
from napari_blurkit._chunked.reduction import reduce_along_z
from napari_blurkit._chunked.scan import is_bulky
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.alignment import greatest_drift
from napari_blurkit.focus.channels import Channels
from napari_blurkit.focus.findings import Observed
from napari_blurkit.focus.first_pass import first_pass, measure_overviews
from napari_blurkit.focus.height_fill import fill_heights
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.overview import Overview
from napari_blurkit.focus.statistics import FusionOptions, decide_optics
from napari_blurkit.focus.tile import METHODS, TileFusion


class LazyFusion(NamedTuple):
    """The results, with the stack's mapped axes first."""

    image: da.Array
    height: da.Array
    confidence: da.Array
    optics: da.Array
    """Of each channel that is fused on its own."""


def lazy_fusion(
    stack: Stack, method: str, positions: Array | None, options: FusionOptions, observed: Observed
) -> LazyFusion:
    """Build whichever graph suits the stack. Its tasks note what they find in `observed`."""
    build = _fuse_by_parts if is_better_in_parts(stack) else _fuse_by_tiles
    return build(stack, method, positions, options, observed)


def _fuse_by_tiles(
    stack: Stack, method: str, positions: Array | None, options: FusionOptions, observed: Observed
) -> LazyFusion:
    merger = METHODS[method]
    graph = StackGraph(stack, Channels.of(stack), positions, method, options, may_hold=True)
    measured = first_pass(graph, options)
    statistics = {
        item: graph.call(observed.record, stack.place_of(item).get("C", 0), own)
        for item, own in measured.statistics.items()
    }
    tiles = reduce_along_z(
        partial(TileFusion, merger, options.prefer != "sharpest"),
        graph,
        statistics=statistics,
        depth=merger.halo + greatest_drift(graph.plane, options.align, is_bulky(graph)),
        backwards=options.prefer == "last",
    )
    images = tiles.map(itemgetter(0))
    heights, confidences = fill_heights(tiles.map(itemgetter(1)), statistics, positions)
    return LazyFusion(
        image=images.to_array("fused", stack.data.dtype, samples=stack.data.shape[-1]),
        height=heights.to_array("height", np.float32),
        confidence=confidences.to_array("confidence", np.float32),
        optics=graph.objects("optics", measured.optics),
    )


def _fuse_by_parts(
    stack: Stack, method: str, positions: Array | None, options: FusionOptions, observed: Observed
) -> LazyFusion:
    graph = StackGraph(stack, Channels.of(stack), positions, method, options, "parts")
    parts = Parts(graph)
    optics: list[Optics | TaskRef] = list(options.optics or ())
    if not optics:
        overviews = parts.map_representatives(measure_overviews)
        optics = [graph.call(_optics_of, channel, overviews) for channel in range(len(stack.channel_names))]
    # A lone part finds the same optics by itself, without being read twice.
    settled_optics = optics if len(parts) > 1 else options.optics
    fused = parts.map(partial(_fuse_part, method, positions, options, observed), settled_optics)
    plane = stack.plane.shape
    return LazyFusion(
        image=parts.to_array("fused", fused, 0, (*plane, stack.data.shape[-1]), stack.data.dtype),
        height=parts.to_array("height", fused, 1, plane, np.float32),
        confidence=parts.to_array("confidence", fused, 2, plane, np.float32),
        optics=graph.objects("optics", optics),
    )


def _optics_of(channel: int, overviews: list[list[Overview]]) -> Optics:
    return decide_optics([by_channel[channel] for by_channel in overviews])


def _fuse_part(
    method: str,
    positions: Array | None,
    options: FusionOptions,
    observed: Observed,
    part: Stack,
    optics: list[Optics] | None,
) -> list[Array]:
    lazy = _fuse_by_tiles(part, method, positions, replace(options, optics=optics), observed)
    return compute(lazy.image, lazy.height, lazy.confidence, local=True)

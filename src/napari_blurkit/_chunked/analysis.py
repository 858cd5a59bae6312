"""Lazy results of videos.

What is found in a video is kept, and shared by the images, the table and each new frame's task.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box, intersection
from napari_blurkit._arrays.tables import place_columns, table_of
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.output import wrap_output, wrap_outputs
from napari_blurkit._chunked.passes import Passes, Plan
from napari_blurkit._chunked.scheduler import compute, is_persisted
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.threads import Once
from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array, Numbers

R = TypeVar("R")

_ANALYSIS_SHARE = 0.3
"""Of the progress bar, where new frames are made after the analysis."""


def analyze_in_passes(plan: Plan, videos: Stack) -> "LazyAnalysis[Any]":
    """Arrange for a plan to be carried out on each video, when something that follows from it is first wanted."""
    return _InPasses(videos, plan, {item: _Kept() for item in np.ndindex(videos.mapped_shape)})


def analyze(function: Callable[[Clip], R], videos: Stack) -> "LazyAnalysis[R]":
    """Do the same with a function that makes its own passes. It is one task, so it cannot spread over a cluster."""
    jobs = {item: Once(partial(function, Clip.of(videos, item))) for item in np.ndindex(videos.mapped_shape)}
    analysis = _InOneTask(videos, jobs)
    if is_persisted(videos.data):
        analysis.results()
    return analysis


@dataclass(frozen=True, eq=False)
class LazyAnalysis(ABC, Generic[R]):
    """What is to be found in each video, and the images, videos and tables that follow from it."""

    videos: Stack

    @abstractmethod
    def results(self) -> list[R]:
        """Do the work now, if it is not done yet."""

    @abstractmethod
    def _add_result(self, graph: StackGraph, item: Item) -> TaskRef:
        """Add the tasks that give one video's result."""

    def _new_graph(self) -> StackGraph:
        return StackGraph(self.videos, uuid4().hex)

    @cached_property
    def _blank_clip(self) -> Clip:
        return Clip.of(self.videos, (0,) * len(self.videos.mapped)).without_pixels()

    def images(self, *fields: str, factor: int = 1) -> list[Any]:
        """Give back the float32 (Y, X, samples) in these fields of the results, as the kind of array that came in.

        Their pixels are `factor` times as fine as the frames'.
        """
        videos = self.videos
        rows, cols = (factor * side for side in videos.plane.shape)
        shape = (rows, cols, videos.data.shape[-1])
        places = None
        if factor != 1:
            places = {axis: (np.arange(side) + 0.5) / factor - 0.5 for axis, side in (("Y", rows), ("X", cols))}
        if videos.source.in_memory:
            self.results()
        graph = self._new_graph()
        results = {item: self._add_result(graph, item) for item in np.ndindex(videos.mapped_shape)}
        images = []
        for field in fields:
            planes = {(*item, 0, 0, 0): graph.call(getattr, result, field) for item, result in results.items()}
            data = graph.array(field, planes, [(side,) for side in shape], np.float32)
            images.append(videos.label(data, drop_axes=videos.along, places=places))
        return wrap_outputs(videos.source, *images)

    def video(
        self, function: Callable[[Clip, R, Mapping[int, Array], int], Array], depth: int, dtype: DTypeLike
    ) -> Any:
        """Make a video. `function` is given the clip, its result, the frames within `depth` of one, and its number."""
        videos = self.videos
        with stage(0, _ANALYSIS_SHARE):
            if videos.source.in_memory:
                self.results()
        graph = self._new_graph()
        make_frame = partial(function, self._blank_clip)
        frames = {}
        for group in graph.groups():
            results = {item: self._add_result(graph, item) for item in group}
            read_pass = graph.read_pass(after=results.values())
            for n in range(graph.slice_count):
                near = intersection(range(n - depth, n + depth + 1), range(graph.slice_count))
                for item, result in results.items():
                    view = graph.view(read_pass, item, near, graph.plane)
                    frames[*item, n, 0, 0, 0] = graph.call(_frame, make_frame, result, view, near, graph.plane, n)
        chunks = [(1,) * graph.slice_count, *((side,) for side in videos.data.shape[-3:])]
        data = graph.array("video", frames, chunks, dtype)
        with stage(_ANALYSIS_SHARE, 1):
            return wrap_output(videos.source, videos.label(data))

    def numbers(self, pick: Callable[[R], float]) -> Numbers:
        """Give back a number of the results: a float for one video, or else an array."""
        values = [pick(result) for result in self.results()]
        return self.videos.wrap_numbers(np.reshape(values, self.videos.mapped_shape))

    def table(self, columns: Callable[[R], Mapping[str, Array]]) -> pd.DataFrame:
        """List columns of the results. The column "frame" says which frame a row is about."""
        videos = self.videos
        array = videos.source.array
        places = table_of(array, videos.mapped, {})
        parts = []
        for n, result in enumerate(self.results()):
            measured = dict(columns(result))
            place = {name: places[name][n] for name in places}
            times = place_columns(array, videos.along, measured.pop("frame"))
            times[videos.along] = times[videos.along] + videos.first
            parts.append(pd.DataFrame(place | times | measured))
        table = pd.concat(parts, ignore_index=True)
        table.attrs = places.attrs
        return table


@dataclass(frozen=True, eq=False)
class _InOneTask(LazyAnalysis[R]):
    jobs: dict[Item, Once[R]]

    def results(self) -> list[R]:
        results = []
        for n, job in enumerate(self.jobs.values()):
            with stage(n / len(self.jobs), (n + 1) / len(self.jobs)):
                results.append(job())
        return results

    def _add_result(self, graph: StackGraph, item: Item) -> TaskRef:
        return graph.call(self.jobs[item])


class _Kept:
    """The result of a plan, once it has been carried out. A worker has only a copy of this."""

    result: Any = None

    def is_known(self) -> bool:
        return self.result is not None

    def settle(self, result: Any = None) -> Any:
        """Keep `result` unless there is one already, and return the one that is kept."""
        if self.result is None:
            self.result = result
        return self.result


@dataclass(frozen=True, eq=False)
class _InPasses(LazyAnalysis[Any]):
    plan: Plan
    kept: dict[Item, _Kept]

    def results(self) -> list[Any]:
        if missing := [item for item, kept in self.kept.items() if not kept.is_known()]:
            graph = self._new_graph()
            lazy = graph.objects("results", [self._add_result(graph, item) for item in missing])
            (results,) = compute(lazy, local=self.videos.source.in_memory)
            for item, result in zip(missing, results, strict=True):
                self.kept[item].settle(result)
        return [kept.result for kept in self.kept.values()]

    def _add_result(self, graph: StackGraph, item: Item) -> TaskRef:
        kept = self.kept[item]
        if kept.is_known():
            return graph.call(kept.settle)
        # The result may become known between now and when the graph is run.
        passes = Passes(graph, item, self._blank_clip, skip=graph.call(kept.is_known))
        return graph.call(kept.settle, self.plan(passes))


def _frame(
    function: Callable[[R, Mapping[int, Array], int], Array],
    result: R,
    view: ChunkView,
    near: range,
    plane: Box,
    number: int,
) -> Array:
    checkpoint()
    frames = {n: view.read(n, plane) for n in near}
    with quietly():
        return function(result, frames, number)[np.newaxis]

"""Lazy results of videos.

Tracking is sequential and each pass needs the one before, so one task streams through a whole video, in threads of
its own. Its result is kept, and shared by the images, the table and each new frame's task.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box, intersection
from napari_blurkit._arrays.tables import place_columns, table_of
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.frames import Clip, grey_weights
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.output import wrap_output, wrap_outputs
from napari_blurkit._chunked.scheduler import is_persisted
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.threads import Once
from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array, Numbers

R = TypeVar("R")

_ANALYSIS_SHARE = 0.3
"""Of the progress bar, where new frames are made after the analysis."""


def analyze(function: Callable[[Clip], R], videos: Stack) -> "LazyAnalysis[R]":
    """Arrange for `function` to be run on each video, when something that follows from it is first wanted."""
    jobs = {item: Once(partial(function, Clip.of(videos, item))) for item in np.ndindex(videos.mapped_shape)}
    analysis = LazyAnalysis(videos, jobs, f"analysis-{uuid4().hex}")
    if is_persisted(videos.data):
        analysis.results()
    return analysis


@dataclass(frozen=True, eq=False)
class LazyAnalysis(Generic[R]):
    """What is to be found in each video, and the images, videos and tables that follow from it."""

    videos: Stack
    jobs: dict[Item, Once[R]]
    name: str

    def results(self) -> list[R]:
        """Do the work here and now, if it is not done yet."""
        results = []
        for n, job in enumerate(self.jobs.values()):
            with stage(n / len(self.jobs), (n + 1) / len(self.jobs)):
                results.append(job())
        return results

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
        tasks = [
            delayed(job, f"{self.name}-job-{n}")(dask_key_name=f"{self.name}-{n}")
            for n, job in enumerate(self.jobs.values())
        ]
        images = []
        for field in fields:
            planes = [da.from_delayed(delayed(getattr)(task, field), shape, np.float32) for task in tasks]
            data = da.stack(planes).reshape(*videos.mapped_shape, *shape)
            images.append(videos.label(data, drop_axes=videos.along, places=places))
        if videos.source.in_memory:
            self.results()
        return wrap_outputs(videos.source, *images)

    def video(
        self, function: Callable[[Clip, R, Mapping[int, Array], int], Array], depth: int, dtype: DTypeLike
    ) -> Any:
        """Make a video. `function` is given the clip, its result, the frames within `depth` of one, and its number."""
        videos = self.videos
        graph = StackGraph(videos, self.name)
        # A task is sent to a cluster for each frame, and must not carry the whole video's graph along.
        blank_data = da.zeros(videos.data.shape[-4:], dtype=videos.data.dtype)
        make_frame = partial(function, Clip(blank_data, grey_weights(videos), videos.first))
        frames = {}
        for group in graph.groups():
            results = {item: graph.call(self.jobs[item]) for item in group}
            read_pass = graph.read_pass(after=results.values())
            for n in range(graph.slice_count):
                near = intersection(range(n - depth, n + depth + 1), range(graph.slice_count))
                for item, result in results.items():
                    view = graph.view(read_pass, item, near, graph.plane)
                    frames[*item, n, 0, 0, 0] = graph.call(_frame, make_frame, result, view, near, graph.plane, n)
        chunks = [(1,) * graph.slice_count, *((side,) for side in videos.data.shape[-3:])]
        data = graph.array("video", frames, chunks, dtype)
        with stage(0, _ANALYSIS_SHARE):
            if videos.source.in_memory:
                self.results()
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

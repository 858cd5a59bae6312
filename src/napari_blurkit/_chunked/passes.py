"""Passes over one video, as a graph with a task for each group of frames.

A *plan* is a function that adds such passes to a graph, and returns the lazy result. Groups follow from the video's
length alone and are joined in their order, so neither the scheduler nor the chunks can change a result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from operator import getitem
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import concatenate3
from dask.core import flatten
from dask.local import get_sync
from dask.task_spec import Task, TaskRef

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.allocator import reuse_freed_memory
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.graph import Lazy, StackGraph, wait
from napari_blurkit._chunked.opencv_threads import serial_opencv
from napari_blurkit._chunked.scheduler import compute, is_persisted
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array

Frames: TypeAlias = Iterator[tuple[int, Array]]
"""The number and the pixels of each wanted frame of a group, of which there is at least one."""

Plan: TypeAlias = Callable[["Passes"], TaskRef]

_LEAST_GROUPS = 8
"""More keep more cores busy on a short video, and spend longer on joining."""
_MOST_GROUP_FRAMES = 16
"""More make a smaller graph and decode fewer chunks twice, but hold more of what is measured in each frame."""
_MOST_UNJOINED = 64
"""The groups of a sum that may be under way at once. More can use more workers, and hold more if one of them lags."""


class Passes:
    """Adds the tasks of one video to a graph. Any argument may be lazy, and no function may change one."""

    def __init__(self, graph: StackGraph, item: Item, clip: Clip, skip: TaskRef | bool = False) -> None:
        """Work on the video at `item`, which `clip` describes. If `skip` turns out true, every task does nothing."""
        self.clip = clip
        """Without its pixels."""
        self.title = ""
        """What the tasks that are added from now on show beside the progress bar."""
        self._graph = graph
        self._skip = skip
        self._groups = {frames: _lazy_pixels(graph, item, frames) for frames in _cut_into_groups(len(clip))}

    def call(self, function: Callable[..., Any], *args: object) -> TaskRef:
        """Add one task."""
        return self._graph.call(_Step(function, self.title), self._skip, *args)

    def map(self, function: Callable[..., Any], numbers: Lazy | Array, *args: object) -> TaskRef:
        """List ``function(*args, number, pixels)`` for the frames with these `numbers`, which rise."""
        lists = [self._on_group(_FrameStep, function, frames, numbers, None, args) for frames in self._groups]
        return self.call(_concatenate, lists)

    def sum(self, function: Callable[..., Any], numbers: Lazy | Array, *args: object) -> TaskRef:
        """Add up, with ``+``, ``function(*args, frames)`` for each group that holds some of these `numbers`."""
        totals: list[TaskRef] = []
        for n, frames in enumerate(self._groups):
            after = self._graph.call(wait, totals[n - _MOST_UNJOINED]) if n >= _MOST_UNJOINED else None
            part = self._on_group(_GroupStep, function, frames, numbers, after, args)
            totals.append(self._graph.call(_add, totals[-1], part) if totals else part)
        return totals[-1]

    def scan(
        self, function: Callable[..., Any], *args: object, step: Callable[..., Any], state: object, ahead: int
    ) -> TaskRef:
        """Measure all frames in parallel, with ``function(*args, number, pixels)``, and then follow them in order.

        ``step(state, measurements)`` takes those of one group, and returns the next state and a list. The result is
        all these lists, end to end. The measurements of up to `ahead` groups are held at a time.
        """
        lists: list[TaskRef] = []
        for n, frames in enumerate(self._groups):
            after = lists[n - ahead] if n >= ahead else None
            measurements = self._on_group(_FrameStep, function, frames, np.array(frames), after, args)
            pair = self.call(step, state, measurements)
            state = Task(None, _Step(getitem, ""), self._skip, pair, 0)
            lists.append(self.call(getitem, pair, 1))
        return self.call(_concatenate, lists)

    def _on_group(
        self,
        kind: type["_GroupStep"],
        function: Callable[..., Any],
        frames: range,
        numbers: Lazy | Array,
        after: TaskRef | None,
        args: tuple[object, ...],
    ) -> TaskRef:
        step = kind(function, self.title, self.clip, frames)
        return self._graph.call(step, self._skip, after, self._groups[frames], numbers, *args)


def run_passes(plan: Plan, clip: Clip) -> Any:
    """Carry out a plan at once, for a caller that is not itself a plan."""
    source = InputArray(xr.DataArray(clip.data), in_memory=False, own_dims=None)
    graph = StackGraph(Stack(clip.data, source, mapped="", along="T", together="S"), uuid4().hex)
    result = plan(Passes(graph, (), clip.without_pixels()))
    (results,) = compute(graph.objects("result", [result]), local=not is_persisted(clip.data))
    return results[0]


@dataclass(frozen=True)
class _Step:
    """A task of a plan."""

    func: Callable[..., Any]
    """The task is named after it."""
    title: str

    def __call__(self, skip: bool, *args: Any) -> Any:
        if skip:
            return None
        reuse_freed_memory()
        checkpoint()
        with serial_opencv(), quietly(), stage(0, 1, self.title):
            return self.run(*args)

    def run(self, *args: Any) -> Any:
        return self.func(*args)


@dataclass(frozen=True)
class _GroupStep(_Step):
    """A task that reads the wanted frames of one group. If there are none, it reads nothing and gives None."""

    clip: Clip
    frames: range

    def run(self, *args: Any) -> Any:
        _after, pixels, numbers, *others = args
        wanted = [number for number in self.frames if number in numbers]
        return self.on_frames(others, self._read(pixels, wanted)) if wanted else None

    def on_frames(self, args: list[Any], frames: Frames) -> Any:
        return self.func(*args, frames)

    def _read(self, pixels: Array | da.Array, numbers: list[int]) -> Frames:
        places = [number - self.frames.start for number in numbers]
        if isinstance(pixels, da.Array):
            frames = replace(self.clip, data=pixels).frames(places, _read_in_this_thread)
        else:
            frames = ((place, pixels[place]) for place in places)
        for place, frame in frames:
            checkpoint()
            yield self.frames[place], frame


class _FrameStep(_GroupStep):
    """A task that calls its function on each frame."""

    def on_frames(self, args: list[Any], frames: Frames) -> list[Any]:
        return [self.func(*args, number, pixels) for number, pixels in frames]


def _cut_into_groups(frame_count: int) -> list[range]:
    """Cut a video into groups of nearly equal length."""
    count = max(min(_LEAST_GROUPS, frame_count), ceil_div(frame_count, _MOST_GROUP_FRAMES))
    edges = [n * frame_count // count for n in range(count + 1)]
    return [range(start, stop) for start, stop in pairwise(edges)]


def _lazy_pixels(graph: StackGraph, item: Item, frames: range) -> Task:
    """Make the argument that becomes a group's (T, Y, X, samples): a view if they are in memory, or else lazy."""
    if graph.stack.source.in_memory and graph.data.npartitions == 1:
        (whole,) = graph.chunks_of(graph.data).values()
        return Task(None, getitem, whole, (*item, slice(frames.start, frames.stop)))
    part = graph.subarray([*(range(index, index + 1) for index in item), frames])
    return Task(None, getitem, part, (0,) * len(item))


def _read_in_this_thread(array: da.Array) -> Array:
    keys: list[Any] = array.__dask_keys__()
    tasks = dict(array.dask.cull(set(flatten(keys))))
    pixels: Array = concatenate3(get_sync(tasks, keys, callbacks=()))
    return pixels


def _add(total: Any, part: Any) -> Any:
    if total is None or part is None:
        return part if total is None else total
    return total + part


def _concatenate(lists: list[list[Any] | None]) -> list[Any]:
    return list(chain.from_iterable(filter(None, lists)))

"""Videos: reading their frames as a stream, and making lazy results of what is found in them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Generic, TypeVar
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import InputArray, as_input, channel_index
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._arrays.tables import place_columns, table_of
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.scheduler import is_persisted, read
from napari_blurkit._chunked.threads import Once, threaded_map
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Box, ChunkView
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array, Floats

R = TypeVar("R")

LEAST_SIDE = 16
_SLAB_BYTES, _SLAB_FRAMES = 48 << 20, 64


@dataclass(frozen=True, eq=False)
class Clip:
    """One video."""

    data: da.Array
    """(T, Y, X, samples). The samples are all that moves together, such as colours and channels."""
    shares: Array
    """How much each sample counts in the grey picture that motion is judged by."""
    first: int
    """The number of its first frame in the caller's video."""

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, int]:
        """A frame's height and width."""
        return self.data.shape[1:3]  # type: ignore[no-any-return]

    def within(self, box: Box) -> "Clip":
        """Crop each frame."""
        return replace(self, data=self.data[:, *box.slices])

    def grey(self, pixels: Array) -> tuple[Floats, float, float]:
        """Return a frame's brightness with a mean of 0 and a deviation of 1, and the two that it had. NaN stays."""
        real = np.float32 if pixels.itemsize <= 2 else np.float64
        with np.errstate(invalid="ignore"):
            grey: Any = sum(real(share) * pixels[..., k] for k, share in enumerate(self.shares) if share)
            values = grey if (known := np.isfinite(grey)).all() else grey[known]
            level, spread = (values.mean(dtype=float), values.std()) if values.size else (0, 0)
            spread *= bool(values.size and values.min() < values.max())
            standard = np.where(known, (grey - real(level)) / real(spread or np.inf), np.nan)
        return standard.astype(np.float32, copy=False), float(level), float(spread)

    def each(self, work: Callable[[int, Array], R], numbers: Sequence[int] | Array | None = None) -> Iterator[R]:
        """Yield `work` on the number and the pixels of each frame, or of some, whose `numbers` rise."""
        wanted = range(len(self)) if numbers is None else [*map(int, numbers)]
        return threaded_map(lambda frame: work(*frame), self._read(wanted), len(wanted))

    def _read(self, numbers: Sequence[int]) -> Iterator[tuple[int, Array]]:
        most = int(np.clip(_SLAB_BYTES * len(self) // self.data.nbytes, 1, _SLAB_FRAMES))
        # A slab ends with a chunk if it can, or that chunk would be decoded twice.
        ends, stops = np.cumsum(self.data.chunks[0]), [0]
        while (start := stops[-1]) < len(self):
            whole = ends[(start < ends) & (ends <= start + most)]
            stops.append(whole[-1] if len(whole) else start + most)
        for _, group in groupby(numbers, lambda n: np.searchsorted(stops, n, "right")):
            slab = list(group)
            frames = read(self.data[slab[0] : slab[-1] + 1])
            yield from ((n, frames[n - slab[0]]) for n in slab)


@dataclass(frozen=True, eq=False)
class Clips:
    """A caller's video, as a lazy array with the axes (..., T, Y, X, samples)."""

    data: da.Array
    source: InputArray
    """Cut to the frames and the box in use."""
    mapped: str
    t: str
    together: str
    """The axes that the samples come from."""
    shares: Array
    first: int

    @classmethod
    def of(cls, frames: Any, axes: str | None, least: int, *options: Any, **more: Any) -> "Clips":
        """Check a video that must have at `least` so many frames. The other options are those of `along`."""
        source = as_input(frames, axes, "T")
        return cls.along(source, stack_axis(source.axes, source.array.shape, "T"), least, *options, **more)

    @classmethod
    def along(
        cls,
        source: InputArray,
        t: str,
        least: int,
        first: int = 0,
        last: int | None = None,
        shapes: Any = None,
        channel: int | str | None = None,
        together: str = "CS",
    ) -> "Clips":
        """Take the axis `t` for time, and cut out the part that is wanted."""
        sizes = source.array.sizes
        if first >= sizes[t] or (last is not None and last < first):
            raise InputError(
                f"first={first} and last={last} leave no frames. The video has frames 0 to {sizes[t] - 1}."
            )
        if min(plane := (sizes["Y"], sizes["X"])) < LEAST_SIDE:
            raise InputError(f"This needs frames of at least {LEAST_SIDE} x {LEAST_SIDE} pixels, not {plane}.")
        rows, cols = (box := last_box(shapes, Box.of(plane), LEAST_SIDE)).slices
        if box.area > LARGEST_PLANE:
            raise InputError(f"Frames of {box.shape} pixels are too large to hold. Work on a part of them.")
        array = source.array.isel({t: slice(first, None if last is None else last + 1), "Y": rows, "X": cols})
        if array.sizes[t] < least:
            raise InputError(f"There are too few frames: {array.sizes[t]}, and this needs at least {least}.")
        together = "".join(axis for axis in together if axis in source.axes)
        mapped = "".join(axis for axis in source.axes if axis not in f"{t}YX{together}")
        data = array.transpose(*mapped, t, "Y", "X", *together).data
        data = data.rechunk({-1 - n: -1 for n in range(len(together))}) if len(together) > 1 else data
        data = data.reshape(*data.shape[: len(mapped) + 3], -1) if together else data[..., np.newaxis]
        shares = _shares(
            {axis: sizes[axis] for axis in together}, None if channel is None else channel_index(array, channel)
        )
        return cls(data, replace(source, array=array), mapped, t, together, shares, first)

    def study(self, work: Callable[[Clip], R]) -> "LazyAnalysis[R]":
        """Arrange for `work` to be done on each video, when something that follows from it is first wanted."""
        items = np.ndindex(self.data.shape[:-4])
        studies = LazyAnalysis(self, [Once(partial(work, self.clip(item))) for item in items], f"study-{uuid4().hex}")
        if is_persisted(self.data):
            studies.found()
        return studies

    def clip(self, item: tuple[int, ...]) -> Clip:
        """Return the video at an index on the mapped axes."""
        return Clip(self.data[item], self.shares, self.first)

    def labelled(self, data: da.Array, t: str = "", places: Sequence[Any] | None = None) -> xr.DataArray:
        """Label (..., Y, X, samples), with a `t` axis before Y or none. It may have other rows and columns."""
        array = self.source.array
        data = data.reshape(*data.shape[:-1], *(array.sizes[axis] for axis in self.together))
        source = self.source if places is None else self.source.regridded(dict(zip("YX", places, strict=True)))
        return source.result(data, f"{self.mapped}{t}YX{self.together}", array.attrs)


@dataclass(frozen=True, eq=False)
class LazyAnalysis(Generic[R]):
    """What is to be found in each video. Each is one task, which streams through the frames in its own threads."""

    clips: Clips
    jobs: list[Once[R]]
    name: str

    def found(self) -> list[R]:
        """Do the work here and now, if it is not done yet."""
        for n, job in enumerate(self.jobs):
            with stage(n / len(self.jobs), (n + 1) / len(self.jobs)):
                job()
        return [job() for job in self.jobs]

    def images(self, *fields: str, factor: int = 1) -> list[Any]:
        """Give back the float32 (Y, X, samples) in these fields of the findings, as the kind of array that came in."""
        clips, (*items, _, rows, cols, samples) = self.clips, self.clips.data.shape
        shape, results = (factor * rows, factor * cols, samples), []
        places = None if factor == 1 else [(np.arange(side) + 0.5) / factor - 0.5 for side in shape[:2]]
        tasks = [
            delayed(job, f"{self.name}-job-{n}")(dask_key_name=f"{self.name}-{n}") for n, job in enumerate(self.jobs)
        ]
        for field in fields:
            data = da.stack([da.from_delayed(delayed(getattr)(task, field), shape, np.float32) for task in tasks])
            results.append(clips.labelled(data.reshape(*items, *shape), places=places))
        if clips.source.in_memory:
            self.found()
        return clips.source.give_back(*results)

    def video(self, work: Callable[[Clip, R, Mapping[int, Array], int], Array], reach: int, dtype: Any) -> Any:
        """Make a video. `work` is given the clip, the findings, the frames within `reach` of one, and its number."""
        clips, graph, tiles = self.clips, StackGraph(self.clips.data, self.name), {}
        # A task is sent to a cluster for each frame, and must not carry the whole video's graph along.
        blank = Clip(da.zeros(clips.data.shape[-4:], dtype=clips.data.dtype), clips.shares, clips.first)
        jobs = dict(zip(np.ndindex(clips.data.shape[:-4]), self.jobs, strict=True))
        for group in graph.groups():
            findings = {item: graph.add("study", jobs[item]) for item in group}
            reading = graph.reading(after=findings.values())
            for n in range(graph.depth):
                near = range(max(0, n - reach), min(graph.depth, n + reach + 1))
                for item, found in findings.items():
                    window = graph.window(reading, item, near, graph.plane)
                    tiles[*item, n, 0, 0, 0] = graph.add(
                        "frame", _frame, partial(work, blank), found, window, near, graph.plane, n
                    )
        data = graph.array("video", tiles, [(1,) * graph.depth, *((side,) for side in clips.data.shape[-3:])], dtype)
        with stage(0, 0.3):
            if clips.source.in_memory:
                self.found()
        with stage(0.3, 1):
            return clips.source.give_back(clips.labelled(data, clips.t))[0]

    def numbers(self, pick: Callable[[R], float]) -> Any:
        """Give back a number of the findings: a float for one video, or else an array."""
        values = np.reshape([pick(found) for found in self.found()], self.clips.data.shape[:-4])
        return self.clips.source.numbers(values, self.clips.mapped)

    def table(self, columns: Callable[[R], Mapping[str, Array]]) -> pd.DataFrame:
        """List columns of the findings. The column "frame" says which frame a row is about."""
        clips, array = self.clips, self.clips.source.array
        places, parts = table_of(array, clips.mapped, {}), []
        for n, found in enumerate(self.found()):
            own = dict(columns(found))
            when = place_columns(array, clips.t, own.pop("frame"))
            when[clips.t] = when[clips.t] + clips.first
            parts.append(pd.DataFrame({name: places[name][n] for name in places} | when | own))
        table = pd.concat(parts, ignore_index=True)
        table.attrs = places.attrs
        return table


def _frame(work: Callable[..., Array], found: Any, window: ChunkView, near: range, plane: Box, number: int) -> Array:
    checkpoint()
    with quietly():
        return work(found, {n: window.read(n, plane) for n in near}, number)[np.newaxis]


def _shares(sizes: Mapping[str, int], channel: int | None) -> Array:
    shares = xr.DataArray(np.ones(tuple(sizes.values())), dims=tuple(sizes))
    if channel is not None and "C" in sizes:
        shares[{"C": np.arange(sizes["C"]) != channel}] = 0
    if sizes.get("S") in (2, 4):
        shares[{"S": -1}] = 0
    return np.ravel(shares / shares.sum())

"""Videos, and passes over their frames. A pass holds only a few frames at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.threads import threaded_map
from napari_blurkit._chunked.tiling import is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, jit_sum

R = TypeVar("R")

LEAST_SIDE = 16
_SLAB_BYTES = 48 << 20
_SLAB_FRAMES = 64
"""The most that is read in one go. More spends less time on scheduling, and holds more frames."""


def as_videos(
    frames: object,
    axes: str | None,
    min_frames: int,
    first: int = 0,
    last: int | None = None,
    shapes: object = None,
    channel: int | str | None = None,
    together: str = "CS",
) -> Stack:
    """Arrange a caller's video as (..., T, Y, X, samples), cut to the frames and the drawn box that are wanted."""
    source = as_input(frames, axes, "T")
    t = stack_axis(source.axes, source.array.shape, "T")
    sizes = source.array.sizes
    if first >= sizes[t] or (last is not None and last < first):
        raise InputError(f"first={first} and last={last} leave no frames. The video has frames 0 to {sizes[t] - 1}.")
    plane = Box.of((sizes["Y"], sizes["X"]))
    # A frame that is too small is refused as such, and not for the box drawn on it.
    box = last_box(shapes, plane, LEAST_SIDE) if min(plane.shape) >= LEAST_SIDE else plane
    check_frame_size(box)
    rows, cols = box.slices
    stop = None if last is None else last + 1
    wanted = source.array.isel({t: slice(first, stop), "Y": rows, "X": cols})
    if wanted.sizes[t] < min_frames:
        raise InputError(f"There are too few frames: {wanted.sizes[t]}, and this needs at least {min_frames}.")
    videos = Stack.of(replace(source, array=wanted), t, together, channel)
    return replace(videos, first=first)


def check_frame_size(frame: Box) -> None:
    """Refuse frames that are too small to register, or too large to hold."""
    if min(frame.shape) < LEAST_SIDE:
        raise InputError(f"This needs frames of at least {LEAST_SIDE} x {LEAST_SIDE} pixels, not {frame.shape}.")
    if is_mosaic(frame):
        raise InputError(f"Frames of {frame.shape} pixels are too large to hold. Work on a part of them.")


@dataclass(frozen=True, eq=False)
class Clip:
    """One video."""

    data: da.Array
    """(T, Y, X, samples). The samples are all that moves together, such as colours and channels."""
    grey_weights: Array
    """How much each sample counts in the grey picture that motion is judged by."""
    first: int
    """The number of its first frame in the caller's video."""

    @classmethod
    def of(cls, videos: Stack, item: Item) -> "Clip":
        """Take the video at an index on the mapped axes."""
        return cls(videos.data[item], grey_weights(videos), videos.first)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, int]:
        """A frame's height and width."""
        _, rows, cols, _ = self.data.shape
        return rows, cols

    def within(self, box: Box) -> "Clip":
        """Crop each frame."""
        return replace(self, data=self.data[:, *box.slices])

    def without_pixels(self) -> "Clip":
        """Keep only the shape, so that a task does not carry the whole video's graph along."""
        return replace(self, data=da.zeros(self.data.shape, dtype=self.data.dtype, chunks=-1))

    def grey(self, pixels: Array) -> tuple[Floats, float, float]:
        """Return a frame's brightness with a mean of 0 and a deviation of 1, and the two that it had. NaN stays."""
        real = np.float32 if pixels.itemsize <= 2 else np.float64
        with np.errstate(invalid="ignore"):
            terms = (real(weight) * pixels[..., k] for k, weight in enumerate(self.grey_weights) if weight)
            grey = np.ascontiguousarray(reduce(np.add, terms))
        standardised, mean, deviation = _standardise(grey.ravel())
        return standardised.reshape(grey.shape), mean, deviation

    def map_frames(
        self, function: Callable[[int, Array], R], numbers: Sequence[int] | Array | None = None
    ) -> Iterator[R]:
        """Yield `function` on the number and the pixels of each frame, or of some, whose `numbers` rise."""
        wanted = range(len(self)) if numbers is None else [int(number) for number in numbers]
        return threaded_map(lambda frame: function(*frame), self.frames(wanted), len(wanted))

    def frames(self, numbers: Sequence[int], read: Callable[[da.Array], Array] = read) -> Iterator[tuple[int, Array]]:
        """Yield the number and the pixels of some frames, whose `numbers` rise. `read` computes a slab of them."""
        edges = self._slab_edges()
        for _, group in groupby(numbers, lambda number: np.searchsorted(edges, number, "right")):
            slab = list(group)
            frames = read(self.data[slab[0] : slab[-1] + 1])
            for number in slab:
                yield number, frames[number - slab[0]]

    def _slab_edges(self) -> list[int]:
        """Cut the video into slabs. Each ends with a chunk if it can, or that chunk would be decoded twice."""
        longest = int(np.clip(_SLAB_BYTES * len(self) // self.data.nbytes, 1, _SLAB_FRAMES))
        chunk_ends = np.cumsum(self.data.chunks[0])
        edges = [0]
        while edges[-1] < len(self):
            start = edges[-1]
            within_reach = chunk_ends[(start < chunk_ends) & (chunk_ends <= start + longest)]
            edges.append(within_reach[-1] if len(within_reach) else start + longest)
        return edges


@jit_sum
def _standardise(values: Array) -> tuple[Floats, float, float]:
    """Return the z-scores of some values, and the mean and the deviation of the finite ones. The others become NaN."""
    # Measured from one of the values, a large offset costs no precision, and a blank frame has no deviation at all.
    origin = 0.0
    for value in values:
        if abs(value) < np.inf:
            origin = value
            break
    count = total = squares = 0.0
    for n in range(len(values)):
        is_known = abs(values[n]) < np.inf
        difference = values[n] - origin if is_known else 0.0
        count += 1.0 if is_known else 0.0
        total += difference
        squares += difference * difference
    shift = total / max(count, 1.0)
    deviation = np.sqrt(max(squares / max(count, 1.0) - shift * shift, 0.0))
    mean = origin + shift
    gain = 1 / deviation if deviation else 0.0
    scores = np.empty(len(values), np.float32)
    for n in range(len(values)):
        scores[n] = f32((values[n] - mean) * gain) if abs(values[n]) < np.inf else f32(np.nan)
    return scores, mean, deviation


def grey_weights(videos: Stack) -> Array:
    """Weigh the samples alike, but for alpha and for the channels that follow another."""
    sizes = {axis: videos.size_of(axis) for axis in videos.together}
    weights = xr.DataArray(np.ones(tuple(sizes.values())), dims=tuple(sizes))
    if videos.lead_channel is not None and "C" in sizes:
        weights[{"C": np.arange(sizes["C"]) != videos.lead_channel}] = 0
    if sizes.get("S") in (2, 4):
        weights[{"S": -1}] = 0
    return np.ravel(weights / weights.sum())

"""Remaking an image in overlapping blocks, plane by plane or volume by volume, each colour on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.graph import Item, StackGraph
from napari_blurkit._chunked.tiling import Box, ChunkView
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import sample_boxes

LARGEST_BLOCK = 12 << 20
"""In voxels, with the halo, unless the halo itself needs more. A solver holds about twenty copies of it."""
_LARGEST_SIDE = 2048
_QUICK_SIDE, _QUICK_HALOS = 512, 16
"""A block is worked on in parts of about this size, which fit a core's cache, unless their halos would cost more."""
_SAMPLED_SIDE, _SAMPLED_SLICES = 192, 32


@dataclass(frozen=True, eq=False)
class Block:
    """A part of a plane or a volume."""

    pixels: Array
    """(Y, X) or (Z, Y, X), as the image has them. Do not write to them."""
    box: Box
    """Where it lies in the plane."""
    place: dict[str, int]
    """Its index on the other axes."""
    companion: Array | None = None

    def cropped(self, box: Box) -> "Block":
        """Cut out what lies in a smaller box of the plane."""
        index = ..., *box.within(self.box)
        return Block(self.pixels[index], box, self.place, None if self.companion is None else self.companion[index])


@dataclass(frozen=True)
class Volumes:
    """A caller's image, as a lazy array with the axes (..., Z, Y, X, 1), whose Z has one slice if it is not used."""

    data: da.Array
    source: InputArray
    mapped: str
    z: str

    @classmethod
    def of(cls, source: InputArray, z: str = "") -> "Volumes":
        """Arrange `source`, to be worked on together along the axis `z`, if any."""
        mapped = "".join(letter for letter in source.axes if letter not in f"{z}YX")
        data = source.array.transpose(*mapped, *z, "Y", "X").data[..., np.newaxis]
        return cls(data if z else data[..., np.newaxis, :, :, :], source, mapped, z)

    def beside(self, companion: Any) -> "Volumes":
        """Have blocks carry their part of another lettered array, which is repeated along the axes that it lacks."""
        other = companion.variable.set_dims(dict(self.source.array.sizes)).transpose(*self.mapped, *self.z, "Y", "X")
        other = da.asarray(other.data)[..., np.newaxis]
        other = other if self.z else other[..., np.newaxis, :, :, :]
        return replace(self, data=da.concatenate([self.data, other], -1))

    def remake(
        self, survey: Callable[[Sequence[Block]], Any], work: Callable[[Block, Any], Array], halo: Sequence[int]
    ) -> Any:
        """Return a float32 image of the kind that came in.

        `survey` sees a plane or volume, or samples of a large one, and its result goes to `work` with each block.
        Blocks depend on the shape alone, and reach `halo` voxels along (Z, Y, X) beyond what is kept of them.
        """
        return self._made(survey, work, halo, reduces=False)

    def reduce(
        self, survey: Callable[[Sequence[Block]], Any], work: Callable[[Block, Any], Array], halo: Sequence[int]
    ) -> Any:
        """Do the same where `work` makes one plane of all slices. The `halo` is along (Y, X)."""
        return self._made(survey, work, (self.data.shape[-4], *halo), reduces=True)

    def _made(self, survey: Any, work: Any, halo: Sequence[int], reduces: bool) -> Any:
        graph, shape = StackGraph(self.data, survey, work, halo), self.data.shape[-4:-1]
        spans, results = _cut(shape, halo), dict[Any, TaskRef]()
        parts = [[[span] for span in spans[0]], *([_split(span, halo[n]) for span in spans[n]] for n in (1, 2))]
        places = [{part: n for n, part in enumerate(chain(*one))} for one in parts]
        count = int(np.prod([*self.data.shape[:-4], *map(len, places)]))
        is_whole = all(len(one) == 1 for one in spans)
        for group in graph.groups():
            reading = graph.reading()
            surveys = {item: self._add_survey(graph, reading, item, survey, is_whole) for item in group}
            for cell in product(*parts):
                outer = _with_halo([range(one[0].start, one[-1].stop) for one in cell], halo, shape)
                # Each block reads for itself. Sharing chunks would keep a whole layer of them waiting in memory.
                own = reading if is_whole else graph.reading(after=surveys.values())
                for item, surveyed in surveys.items():
                    block = self._add_block(graph, own, item, outer[0], Box(*outer[1:]))
                    for kept in product(*cell):
                        wide, turn = _with_halo(kept, halo, shape), (len(results), count)
                        results[*item, *map(dict.get, places, kept)] = graph.add(
                            "restore", _restored, work, block, surveyed, Box(*wide[1:]), _within(kept, wide), turn
                        )
        chunks, z = [tuple(map(len, one)) for one in places], "" if reduces else self.z
        data = graph.array("restored", results, chunks if z else [(1,), *chunks[1:]], np.float32)
        result = self.source.result(data if z else data[..., 0, :, :], f"{self.mapped}{z}YX", self.source.array.attrs)
        return self.source.give_back(result)[0]

    def _add_survey(self, graph: StackGraph, reading: Any, item: Item, survey: Any, is_whole: bool) -> TaskRef:
        first = 0 if is_whole else max(0, (graph.depth - _SAMPLED_SLICES) // 2)
        slices = range(first, graph.depth if is_whole else min(graph.depth, first + _SAMPLED_SLICES))
        boxes = [graph.plane] if is_whole else sample_boxes(graph.plane, _SAMPLED_SIDE)
        return graph.add(
            "survey", _surveyed, survey, *(self._add_block(graph, reading, item, slices, box) for box in boxes)
        )

    def _add_block(self, graph: StackGraph, reading: Any, item: Item, slices: range, box: Box) -> TaskRef:
        place = dict(zip(self.mapped, item, strict=True))
        # Slice by slice, so that large chunks are let go as soon as the block's part of them is copied.
        runs = [range(max(run.start, slices.start), min(run.stop, slices.stop)) for run in graph.slabs()]
        parts = [graph.add("cut", _read, graph.window(reading, item, run, box), run, box) for run in runs if run]
        return graph.add("block", _block, box, tuple(place.items()), bool(self.z), *parts)


def _cut(shape: Sequence[int], halo: Sequence[int]) -> list[list[range]]:
    """Halve the side whose halo costs least, until a block is small enough."""
    sides = [shape[0], *(min(side, _LARGEST_SIDE) for side in shape[1:])]
    while np.prod([min(n, side + 2 * h) for n, side, h in zip(shape, sides, halo, strict=True)]) > LARGEST_BLOCK:
        axis = int(np.argmax([side / max(h, 1) for side, h in zip(sides, halo, strict=True)]))
        if sides[axis] <= max(2 * halo[axis], 1):
            break
        sides[axis] = -(-sides[axis] // 2)
    return [
        [range(start, min(start + side, n)) for start in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    ]


def _split(span: range, halo: int) -> list[range]:
    count = max(1, round(len(span) / max(_QUICK_SIDE, _QUICK_HALOS * halo)))
    return [range(*ends) for ends in pairwise(span.start + n * len(span) // count for n in range(count + 1))]


def _with_halo(kept: Sequence[range], halo: Sequence[int], shape: Sequence[int]) -> list[range]:
    return [range(max(0, k.start - h), min(n, k.stop + h)) for k, h, n in zip(kept, halo, shape, strict=True)]


def _within(kept: Sequence[range], wide: Sequence[range]) -> tuple[slice, ...]:
    return tuple(slice(k.start - w.start, k.stop - w.start) for k, w in zip(kept, wide, strict=True))


def _read(window: ChunkView, slices: range, box: Box) -> Array:
    return np.stack([window.read(z, box) for z in slices])


def _block(box: Box, place: tuple[tuple[str, int], ...], has_z: bool, *parts: Array) -> Block:
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
    joined = joined if has_z else joined[0]
    return Block(joined[..., 0], box, dict(place), joined[..., 1] if joined.shape[-1] > 1 else None)


def _surveyed(survey: Callable[[Sequence[Block]], Any], *blocks: Block) -> Any:
    with stage(0, 0):
        return survey(blocks)


def _restored(
    work: Callable[[Block, Any], Array], block: Block, surveyed: Any, box: Box, inner: Any, turn: tuple[int, int]
) -> Array:
    checkpoint()
    with stage(turn[0] / turn[1], (turn[0] + 1) / turn[1]):
        result = work(block.cropped(box), surveyed)
    return np.ascontiguousarray(result.reshape(-1, *result.shape[-2:])[inner], np.float32)

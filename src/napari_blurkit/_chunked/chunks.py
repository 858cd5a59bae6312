"""Reading any part of a slice from the chunks that hold it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array


@dataclass(frozen=True)
class ChunkExtent:
    """Where a chunk of a (Z, Y, X, samples) stack lies."""

    slices: range
    box: Box
    samples: range


class ChunkView:
    """Some chunks of a (Z, Y, X, samples) stack, to be read as if they were all of it."""

    def __init__(self, extents: Sequence[ChunkExtent], item: tuple[int, ...], *chunks: Array) -> None:
        """Hold `chunks`, in each of which `item` indexes the axes before Z."""
        self._parts = [(extent, chunk[item]) for extent, chunk in zip(extents, chunks, strict=True)]

    @staticmethod
    def joined(*views: "ChunkView") -> "ChunkView":
        """Make one view of several."""
        extents = [extent for view in views for extent, _ in view._parts]
        chunks = [chunk for view in views for _, chunk in view._parts]
        return ChunkView(extents, (), *chunks)

    def cropped(self, slices: range, box: Box) -> "ChunkView":
        """Copy out what lies in `slices` and `box`, so that the chunks themselves can be let go."""
        extents = []
        copies = []
        for extent, chunk in self._parts:
            kept = [z for z in extent.slices if z in slices]
            first = kept[0] - extent.slices.start
            shared = extent.box & box
            extents.append(replace(extent, slices=range(kept[0], kept[-1] + 1), box=shared))
            copies.append(chunk[first : first + len(kept), *shared.within(extent.box)].copy())
        return ChunkView(extents, (), *copies)

    def read(self, z: int, box: Box) -> Array:
        """Return part of one slice as (Y, X, samples). It may be a view of the source, so do not write to it."""
        parts = [
            (extent, chunk[z - extent.slices.start])
            for extent, chunk in self._parts
            if z in extent.slices and extent.box & box
        ]
        extent, plane = parts[0]
        if len(parts) == 1:
            return np.asarray(plane[box.within(extent.box)])
        sample_count = max(extent.samples.stop for extent, _ in parts)
        pixels = np.empty((*box.shape, sample_count), plane.dtype)
        for extent, plane in parts:
            shared = extent.box & box
            samples = slice(extent.samples.start, extent.samples.stop)
            pixels[*shared.within(box), samples] = plane[shared.within(extent.box)]
        return pixels

"""The index of a chunk: a slice for each axis, with its start and stop given."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from napari_blurkit._core.typing import Array

Index: TypeAlias = tuple[slice, ...]

ChunkReader: TypeAlias = Callable[[Index], Array]
"""Reads one chunk, and may leave out its axes of length 1. It must pickle, and so holds no open file."""


def chunk_shape(index: Index) -> list[int]:
    """Return the shape of the chunk at `index`."""
    return [span.stop - span.start for span in index]


def flat_index(index: Index, outer_shape: Sequence[int]) -> int:
    """Number the page, frame or file that a chunk lies in, where these fill the leading axes in C order."""
    if not outer_shape:
        return 0
    position = [span.start for span in index[: len(outer_shape)]]
    return int(np.ravel_multi_index(position, outer_shape))

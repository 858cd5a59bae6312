"""An uncompressed array that lies in one piece in a file, read and written without mapping it into memory.

A memory map would count against the process's memory, and turns a full disk or a truncated file into a crash.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index, chunk_shape

_MAX_SAMPLES = 64
"""A last axis up to this length is always read and written whole. That moves more bytes, with far fewer seeks."""


@dataclass(frozen=True)
class RawArray:
    """An array in C order, from `offset` bytes into a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def check_length(self) -> None:
        """Refuse a file that ends before the array does."""
        nbytes = math.prod(self.shape) * self.dtype.itemsize
        require_length(self.path, self.offset + nbytes)

    def bytes_present(self) -> int:
        """Return how many bytes the file has from the array's start on."""
        return max(self.path.stat().st_size - self.offset, 0)

    def __call__(self, index: Index) -> Array:
        """Read a block."""
        if self._is_interleaved(index):
            all_samples = self(self._with_all_samples(index))
            return all_samples[..., index[-1]]
        block = np.empty(chunk_shape(index), self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(index, block):
                file.seek(position)
                bytes_read = file.readinto(run.data)
                if bytes_read < run.nbytes:
                    self.check_length()
        return block

    def __setitem__(self, index: Index, block: Array) -> None:
        if self._is_interleaved(index):
            samples = index[-1]
            index = self._with_all_samples(index)
            all_samples = self(index)
            all_samples[..., samples] = block
            block = all_samples
        block = np.ascontiguousarray(block, self.dtype)
        with self.path.open("r+b") as file:
            for position, run in self._runs(index, block):
                file.seek(position)
                file.write(run.data)

    def _is_interleaved(self, index: Index) -> bool:
        """Say whether it is, say, one colour of RGB, which would take a seek for every pixel."""
        sample_count: int = index[-1].stop - index[-1].start
        return sample_count < self.shape[-1] <= _MAX_SAMPLES

    def _with_all_samples(self, index: Index) -> Index:
        return (*index[:-1], slice(0, self.shape[-1]))

    def _runs(self, index: Index, block: Array) -> Iterator[tuple[int, Array]]:
        """Split a block into the runs of bytes that are adjacent in the file, each with its position there."""
        # A run spans the last axis that the block holds only a part of, and all the axes after it.
        partial_axes = [axis for axis, size in enumerate(block.shape) if size != self.shape[axis]]
        run_axis = max(partial_axes, default=0)
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(self.shape))]
        block_start = self.offset + sum(span.start * stride for span, stride in zip(index, strides, strict=True))
        for outer_index in np.ndindex(block.shape[:run_axis]):
            position = block_start + sum(map(mul, outer_index, strides))
            yield position, block[outer_index].reshape(-1).view(np.uint8)


def require_length(path: Path, length: int) -> None:
    """Refuse a file that is shorter than its header says."""
    size = path.stat().st_size
    if size < length:
        raise FileError(f"{path} is truncated: its header needs a size of {length:,} bytes, but it has {size:,}.")

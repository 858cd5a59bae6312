"""An uncompressed array that lies in one piece in a file, read and written without mapping it into memory.

A memory map would count against the process's memory, and turns a full disk or a truncated file into a crash.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index

_MOST_SAMPLES = 64


@dataclass(frozen=True)
class RawArray:
    """An array in C order, from `offset` bytes into a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def check_length(self) -> None:
        """Refuse a file that ends before the array does."""
        require_length(self.path, self.offset + math.prod(self.shape) * self.dtype.itemsize)

    def __call__(self, index: Index) -> Array:
        """Read a block."""
        if self._is_interleaved(index):
            return self((*index[:-1], slice(0, self.shape[-1])))[..., index[-1]]
        block = np.empty([side.stop - side.start for side in index], self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(index, block):
                file.seek(position)
                if file.readinto(run.data) < run.nbytes:
                    self.check_length()
        return block

    def __setitem__(self, index: Index, block: Array) -> None:
        if self._is_interleaved(index):
            whole = self(wide := (*index[:-1], slice(0, self.shape[-1])))
            whole[..., index[-1]] = block
            index, block = wide, whole
        with self.path.open("r+b") as file:
            for position, run in self._runs(index, np.ascontiguousarray(block, self.dtype)):
                file.seek(position)
                file.write(run.data)

    def _is_interleaved(self, index: Index) -> bool:
        """Say whether it is, say, one colour of RGB, which would take a seek for every pixel."""
        return bool(index[-1].stop - index[-1].start < self.shape[-1] <= _MOST_SAMPLES)

    def _runs(self, index: Index, block: Array) -> Iterator[tuple[int, Array]]:
        """Split a block into the stretches of bytes that are adjacent in the file, each with its position."""
        split = max((n for n, size in enumerate(block.shape) if size != self.shape[n]), default=0)
        strides = [math.prod(self.shape[n + 1 :]) * self.dtype.itemsize for n in range(len(self.shape))]
        start = self.offset + sum(side.start * stride for side, stride in zip(index, strides, strict=True))
        for at in np.ndindex(block.shape[:split]):
            yield start + sum(map(int.__mul__, at, strides)), block[at].reshape(-1).view(np.uint8)


def require_length(path: Path, length: int) -> None:
    """Refuse a file that is shorter than its header says."""
    if (size := path.stat().st_size) < length:
        raise FileError(f"{path} is truncated: its header needs a size of {length:,} bytes, but it has {size:,}.")

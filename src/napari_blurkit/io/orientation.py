"""The Orientation tag of TIFF and EXIF, which says how the camera was held. Its value 1 is upright."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import ChunkReader, Index, chunk_shape

UPRIGHT = 1


class Correction(NamedTuple):
    """The steps that make a stored plane upright, in order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_cols: bool = False


CORRECTIONS = {
    2: Correction(flip_cols=True),
    3: Correction(flip_rows=True, flip_cols=True),
    4: Correction(flip_rows=True),
    5: Correction(transpose=True),
    6: Correction(transpose=True, flip_cols=True),
    7: Correction(transpose=True, flip_rows=True, flip_cols=True),
    8: Correction(transpose=True, flip_rows=True),
}
"""For each value of the tag that needs one."""


def inverse_of(orientation: int) -> int:
    """Return the orientation whose correction undoes this one's. All but the quarter turns undo themselves."""
    return {6: 8, 8: 6}.get(orientation, orientation)


@dataclass(frozen=True)
class UprightReader:
    """Reads whole planes, which the file has in the shape `stored_shape`, and corrects them."""

    read: ChunkReader
    y_axis: int
    stored_shape: tuple[int, int]
    correction: Correction

    def __call__(self, index: Index) -> Array:
        """Read the planes at `index`."""
        y_axis = self.y_axis
        x_axis = y_axis + 1
        rows, cols = self.stored_shape
        stored_index = (*index[:y_axis], slice(0, rows), slice(0, cols), *index[x_axis + 1 :])
        block = self.read(stored_index).reshape(chunk_shape(stored_index))
        if self.correction.transpose:
            block = block.swapaxes(y_axis, x_axis)
        if self.correction.flip_rows:
            block = np.flip(block, y_axis)
        if self.correction.flip_cols:
            block = np.flip(block, x_axis)
        return block

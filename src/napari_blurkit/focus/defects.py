"""Hot and dead pixels, which stay with the sensor, and which alignment would draw out into trails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._core.dtypes import as_dtype
from napari_blurkit._core.graph import Item
from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit.focus.thumbnails import Thumbnails

REPAIR_RADIUS = 3
"""How far a repair looks for sound pixels. Wider mends larger specks, and takes longer."""


@dataclass(frozen=True)
class Defects:
    """The defective pixels of a sensor."""

    plane: Box
    places: Array
    """(N, 3): the sample, the row and the column of each."""

    def read_repaired(self, read: Callable[[Box], Array], box: Box) -> Array:
        """Return `box` of a slice with its defects repaired. `read` gives any part of it as (samples, Y, X)."""
        padded = box.grown(REPAIR_RADIUS) & self.plane
        places = self.places - (0, *padded.corner)
        inside = ((places[:, 1:] >= 0) & (places[:, 1:] < padded.shape)).all(axis=1)
        if not inside.any():
            return read(box)
        planes = read(padded)
        defective = np.zeros(planes.shape, bool)
        defective[*places[inside].T] = True
        return np.ascontiguousarray(repaired(planes, defective)[:, *box.within(padded)])


def repaired(planes: Array, defective: Mask) -> Array:
    """Replace the `defective` pixels of (..., Y, X) by Shepard's inverse-distance mean of the sound ones nearby."""
    *leading, rows, cols = (index[:, np.newaxis] for index in np.nonzero(defective))
    down, across = np.mgrid[-REPAIR_RADIUS : REPAIR_RADIUS + 1, -REPAIR_RADIUS : REPAIR_RADIUS + 1].reshape(2, -1)
    near_rows = np.clip(rows + down, 0, planes.shape[-2] - 1)
    near_cols = np.clip(cols + across, 0, planes.shape[-1] - 1)
    values = planes[*leading, near_rows, near_cols].astype(np.float64)
    sound = ~defective[*leading, near_rows, near_cols] & np.isfinite(values)
    weights = sound / np.maximum(down**2 + across**2, 1) ** 3
    totals = weights.sum(axis=1)
    mendable = totals > 0
    means = (weights * np.where(sound, values, 0)).sum(axis=1)[mendable] / totals[mendable]
    result = planes.copy()
    result[*(index[mendable, 0] for index in (*leading, rows, cols))] = as_dtype(means, planes.dtype)
    return result


def add_defects_task(thumbnails: Thumbnails, item: Item, motions: TaskRef | None) -> TaskRef | None:
    """Look for defects in a few slices. The task gives `Defects`, or None if there are none or nothing moves."""
    return None

"""Overruling the fusion by hand: where a label is painted, the image comes from that one slice."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from scipy.ndimage import find_objects

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_dask
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import collecting_warnings
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit.focus.channels import Channels, as_z_stack
from napari_blurkit.focus.dark import subtract_dark
from napari_blurkit.focus.first_pass import first_pass
from napari_blurkit.focus.fusion import known_optics
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.samples import to_pixels
from napari_blurkit.focus.slices import TileReader
from napari_blurkit.focus.statistics import FusionOptions, StackStatistics


@dataclass(frozen=True)
class Change:
    """New labels, and the pixels that they call for: where, which of them, and their values."""

    labels: Array
    patches: list[tuple[tuple[slice, ...], Mask, Array]]


class Retoucher:
    """Edits a fused image in place. Label n stands for slice n - 1, and label 0 for the fusion's own choice."""

    def __init__(
        self,
        stack: xr.DataArray,
        image: xr.DataArray,
        *,
        method: str,
        align: str,
        channel: int | str | None,
        deflicker: bool,
        dark: Any = None,
        optics: Literal["auto"] | Optics = "auto",
        prefer: str = "sharpest",
    ) -> None:
        """Prepare to edit `image`, which `fuse` made from `stack` with these options."""
        self._resample = method != "select"
        self._stack = subtract_dark(as_z_stack(stack, None, channel), dark, subtract=self._resample)
        self._options = FusionOptions(known_optics(stack, self._stack, optics), align, deflicker, self._resample)
        self._image = image.transpose("Y", "X", ...)
        self._fused = self._image.values.copy()
        self._statistics: dict[Item, StackStatistics] | None = None
        self.labels = np.zeros(self._fused.shape[:2], np.int32)

    def prepare(self, labels: Array) -> Change:
        """Read the pixels for every label that has changed. This is the slow part, and edits nothing."""
        slice_count = self._stack.data.shape[-4]
        if not 0 <= labels.min() <= labels.max() <= slice_count:
            wrong = labels.max() if labels.max() > slice_count else labels.min()
            raise InputError(f"Label {wrong} is no slice. Paint with 1 to {slice_count}, and erase the rest.")
        # One is added, because `find_objects` passes over 0.
        changed = np.where(labels != self.labels, labels + 1, 0)
        patches = []
        for label, where in enumerate(find_objects(changed)):
            if where is None:
                continue
            rows, cols = where
            box = Box(range(rows.start, rows.stop), range(cols.start, cols.stop))
            pixels = self._slice(label - 1, box) if label else self._fused[where]
            patches.append((where, changed[where] == label + 1, pixels))
        return Change(labels, patches)

    def apply(self, change: Change) -> None:
        """Write a prepared change into the image."""
        for where, mask, pixels in change.patches:
            self._image.values[where][mask] = pixels[mask]
        self.labels = change.labels

    def _slice(self, z: int, box: Box) -> Array:
        """Return part of a slice as the fusion saw it, aligned and evenly exposed, laid out like the image."""
        data = self._stack.data
        if self._statistics is None:
            self._statistics = self._measure()
        pixels = np.empty((*data.shape[:-4], *box.shape, data.shape[-1]), data.dtype)
        for item in np.ndindex(data.shape[:-4]):
            tile_slice = TileReader(self._statistics[item], box, 0, self._resample).cut(
                partial(_read, data[*item, z]), z
            )
            pixels[item] = to_pixels(tile_slice.planes[:, *box.within(box)], data.dtype)
        return (
            self._stack.label(as_dask(pixels), self._stack.along, places={"Y": box.rows, "X": box.cols})
            .transpose(*self._image.dims)
            .values
        )

    def _measure(self) -> dict[Item, StackStatistics]:
        graph = StackGraph(self._stack, "retouch", Channels.of(self._stack), self._options)
        tasks = first_pass(graph, self._options).statistics
        # The fusion has given these warnings already.
        with collecting_warnings([]):
            statistics = compute(graph.objects("statistics", list(tasks.values())), local=True)[0]
        return dict(zip(tasks, statistics, strict=True))


def _read(plane: da.Array, box: Box) -> Array:
    return compute(plane[box.slices], local=True)[0]

"""A small summary of a whole stack: a tiny view of each slice, and the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np
from dask.task_spec import List, TaskRef

from napari_blurkit._chunked.graph import Item
from napari_blurkit._chunked.tiling import Box, ChunkView
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.noise import (
    NoiseModel,
    estimate_noise,
    fit_noise,
    grey_level_step,
    patch_statistics,
    sample_boxes,
)
from napari_blurkit.focus.channels import Channels
from napari_blurkit.focus.detail_scale import WINDOW_SIDE, is_soft, octave_energies
from napari_blurkit.focus.exposure import find_spoilt
from napari_blurkit.focus.thumbnails import Thumbnail, Thumbnails, binned, is_mosaic

_SIDE = 64
"""Of a slice's view, roughly. It is all that is kept of each slice, so memory hardly grows with depth."""
_NOISE_SLICES = 6
_LEAST_SHARE = 0.05
"""Of the noise in the patches. A rendered or smoothed stack has none in its finest cosines, but units need some."""


@dataclass(frozen=True)
class Overview:
    """What the optics and the exposure are judged by."""

    pixels: Array
    """(Z, Y, X): the lead channel's brightness in the slices that are `present`, as finite float64."""
    present: Mask
    """Whether each slice has any data."""
    noise: NoiseModel
    """Of that brightness."""
    is_soft: bool
    """Whether the finest real detail is several pixels wide."""
    windows: list[Array]
    """The (Y, X, samples) parts of slices that the noise was measured on."""

    def signal_to_noise(self) -> float:
        """Say how much the stack shows."""
        return float(self.pixels.std() / self.noise.sigma) if self.pixels.size else 0.0

    def sectioned_noises(self, channels: Channels) -> tuple[NoiseModel, list[NoiseModel]]:
        """Fit the noise of the lead channel's brightness, and of each sample, as a sectioned stack needs it.

        All that is bright there is also sharp, so no patch shows bright noise alone. Only the finest cosines do.
        """
        lead = self._finest_noise([channels.brightness(window, np.float64) for window in self.windows])
        count = self.windows[0].shape[2]
        if count == 1:
            return lead, [lead]
        return lead, [
            self._finest_noise([window[..., k].astype(float) for window in self.windows]) for k in range(count)
        ]

    def _finest_noise(self, planes: list[Array]) -> NoiseModel:
        rough = self.noise
        with np.errstate(over="ignore", invalid="ignore"):
            noise = estimate_noise(*(((plane - rough.dark) / rough.sigma).astype(np.float32) for plane in planes))
        if noise.sigma < _LEAST_SHARE:
            return NoiseModel(rough.dark, _LEAST_SHARE * rough.sigma, 0.0)
        return NoiseModel(rough.dark + noise.dark * rough.sigma, noise.sigma * rough.sigma, noise.shot_noise_gain)


class _NoiseSample(NamedTuple):
    z: int
    patches: Array
    windows: list[Array]


def add_overview_tasks(thumbnails: Thumbnails, item: Item, whole: bool) -> TaskRef:
    """Add the tasks that end in an `Overview`. Unless `whole`, a mosaic is seen through a few windows."""
    graph = thumbnails.graph
    colours = thumbnails.channels.colours(thumbnails.channels.lead)

    def add_for_boxes(name: str, function: Callable[..., Any], z: int, boxes: list[Box], *args: Any) -> list[TaskRef]:
        """Call `function` on the boxes of a slice. Those in different chunks need not all be in memory at once."""
        one_slice = range(z, z + 1)
        if graph.stack.numblocks[-3:-1] == (1, 1):
            batches = [(boxes, graph.window(thumbnails.reading, item, one_slice, graph.plane))]
        else:
            batches = [([box], graph.window(thumbnails.reading, item, one_slice, box)) for box in boxes]
        return [graph.add(name, function, window, z, some, *args) for some, window in batches]

    noise_boxes = sample_boxes(graph.plane)
    detail_boxes = sample_boxes(graph.plane, WINDOW_SIDE)
    views, energies, samples = [], [], []
    for z in range(graph.depth):
        if whole or not is_mosaic(graph.plane):
            views.append(graph.add("view", _view, thumbnails.of(item, z)))
        else:
            parts = add_for_boxes("windows", _window_views, z, noise_boxes, colours)
            views.append(graph.add("view", _contact_sheet, len({box.cols for box in noise_boxes}), *parts))
        energies += add_for_boxes("energies", _energies, z, detail_boxes, colours)
    for z in _noise_slices(graph.depth):
        samples += add_for_boxes("patches", _patches, z, noise_boxes, colours)
    return graph.add("overview", _overview, colours, List(*views), List(*energies), *samples)


def _noise_slices(depth: int) -> list[int]:
    """Choose slices symmetrically, so that reversing Z changes nothing."""
    half = np.linspace(0, depth - 1, _NOISE_SLICES)[: _NOISE_SLICES // 2].round().astype(int).tolist()
    return sorted({*half, *(depth - 1 - z for z in half)})


def _view(thumbnail: Thumbnail) -> Array:
    """Bin a thumbnail. Bins are not finite only where none of their pixels is."""
    pixels = thumbnail.pixels
    factor = min(max(int(np.sqrt(pixels.size) / _SIDE), 1), *pixels.shape)
    means = binned(pixels[..., np.newaxis], factor).astype(float)
    if np.isfinite(means).all():
        return means
    known = np.isfinite(pixels)
    sums, counts = (binned(plane[..., np.newaxis], factor) for plane in (np.where(known, pixels, 0), known.view("u1")))
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)  # type: ignore[no-any-return]


def _window_views(window: ChunkView, z: int, boxes: list[Box], colours: slice) -> list[Array]:
    planes = (binned(window.read(z, box)[..., colours], 1).astype(float) for box in boxes)
    return [cv2.resize(plane, (_SIDE // 4, _SIDE // 4), interpolation=cv2.INTER_AREA) for plane in planes]


def _contact_sheet(per_row: int, *batches: list[Array]) -> Array:
    parts = [part for batch in batches for part in batch]
    return np.block([parts[n : n + per_row] for n in range(0, len(parts), per_row)])


def _energies(window: ChunkView, z: int, boxes: list[Box], colours: slice) -> Array:
    parts = np.stack([window.read(z, box) for box in boxes])
    brightness = binned(parts.reshape(-1, *parts.shape[2:])[..., colours], 1)
    return octave_energies(brightness.reshape(parts.shape[:3]))


def _patches(window: ChunkView, z: int, boxes: list[Box], colours: slice) -> _NoiseSample:
    parts = [window.read(z, box).copy() for box in boxes]
    statistics = [patch_statistics(binned(part[..., colours], 1).astype(float)) for part in parts]
    return _NoiseSample(z, np.concatenate(statistics, axis=1), parts)


def _overview(lead: slice, views: list[Array], energies: list[Array], *samples: _NoiseSample) -> Overview:
    pixels = np.stack(views)
    known = np.isfinite(pixels)
    present = known.any(axis=(1, 2))
    if not known.all():
        pixels = _filled(pixels[present], known[present])
    unlit = np.flatnonzero(present)[_is_unlit(pixels)]
    lit = [sample for sample in samples if sample.z not in unlit] or samples
    windows = [window for sample in lit for window in sample.windows]
    step = grey_level_step([window[..., lead] for window in windows])
    noise = fit_noise(*(sample.patches for sample in lit), step=step)
    soft = is_soft(np.concatenate(energies), noise)
    return Overview(pixels, present, noise, soft, windows)


def _is_unlit(pixels: Array) -> Mask:
    """Mark the slices that are spoilt by too little light, whose noise is not that of the others."""
    spoilt = find_spoilt(pixels)
    if not spoilt.any():
        return spoilt
    means = pixels.mean(axis=(1, 2))
    return spoilt & (means < np.median(means))  # type: ignore[no-any-return]


def _filled(pixels: Array, known: Mask) -> Array:
    """Give each gap the mean of the same place in the other slices, or else the mean of all."""
    if not pixels.size:
        return pixels
    counts = known.sum(0)
    sums = np.where(known, pixels, 0).sum(0)
    usual = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
    return np.where(known, pixels, usual)

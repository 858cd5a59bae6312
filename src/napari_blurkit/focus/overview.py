"""A small summary of a whole stack: a tiny view of each slice, and the noise."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._chunked.tiling import SAMPLES_PER_AXIS, join_tiles
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit.focus.channels import Channels
from napari_blurkit.focus.detail_scale import is_soft, octave_energies
from napari_blurkit.focus.exposure import find_spoilt
from napari_blurkit.focus.stack_noise import fit_noise, grey_level_step, patch_statistics
from napari_blurkit.focus.thumbnails import binned

_SIDE = 64
"""Of a slice's view, roughly. It is all that is kept of each slice, so memory hardly grows with depth."""
_NOISE_SLICES = 6
"""More give a steadier estimate of the noise, and take longer."""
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
    spoilt: Mask
    """Whether each of the slices that are present is far brighter or darker than its neighbours."""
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
        samples = [[window[..., k].astype(float) for window in self.windows] for k in range(count)]
        return lead, [self._finest_noise(planes) for planes in samples]

    def _finest_noise(self, planes: list[Array]) -> NoiseModel:
        rough = self.noise
        with np.errstate(over="ignore", invalid="ignore"):
            noise = estimate_noise(*(((plane - rough.dark) / rough.sigma).astype(np.float32) for plane in planes))
        if noise.sigma < _LEAST_SHARE:
            return NoiseModel(rough.dark, _LEAST_SHARE * rough.sigma, 0.0)
        return NoiseModel(rough.dark + noise.dark * rough.sigma, noise.sigma * rough.sigma, noise.shot_noise_gain)


class NoiseSample(NamedTuple):
    """Some windows of one slice, and the `patch_statistics` of their brightness."""

    z: int
    patches: Array
    windows: list[Array]


def noise_slices(slice_count: int) -> list[int]:
    """Choose the slices to measure the noise on. They are symmetric, so that reversing Z changes nothing."""
    evenly_spaced = np.linspace(0, slice_count - 1, _NOISE_SLICES).round().astype(int)
    first_half = evenly_spaced[: _NOISE_SLICES // 2].tolist()
    return sorted({*first_half, *(slice_count - 1 - z for z in first_half)})


def tiny_view(thumbnail: Array) -> Array:
    """Bin a thumbnail further. Bins are not finite only where none of their pixels is."""
    factor = min(max(int(np.sqrt(thumbnail.size) / _SIDE), 1), *thumbnail.shape)
    means = binned(thumbnail[..., np.newaxis], factor).astype(float)
    if np.isfinite(means).all():
        return means
    known = np.isfinite(thumbnail)
    sums = binned(np.where(known, thumbnail, 0)[..., np.newaxis], factor)
    counts = binned(known.view(np.uint8)[..., np.newaxis], factor)
    means = np.full(sums.shape, np.nan)
    np.divide(sums, counts, out=means, where=counts > 0)
    return means


def window_views(colours: slice, windows: list[Array]) -> list[Array]:
    """Shrink some (Y, X, samples) windows of a mosaic, for `contact_sheet`."""
    size = (_SIDE // SAMPLES_PER_AXIS,) * 2
    planes = (binned(window[..., colours], 1).astype(float) for window in windows)
    return [cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in planes]


def contact_sheet(batches: list[list[Array]], per_row: int) -> Array:
    """Join the views of a mosaic's windows, to stand for its `tiny_view`."""
    return join_tiles([view for batch in batches for view in batch], per_row)


def window_energies(colours: slice, windows: list[Array]) -> Array:
    """Return the `octave_energies` of the brightness of some (Y, X, samples) windows of one size."""
    column = np.concatenate(windows)
    brightness = binned(column[..., colours], 1)
    return octave_energies(brightness.reshape(len(windows), *windows[0].shape[:2]))


def sample_noise(z: int, colours: slice, windows: list[Array]) -> NoiseSample:
    """Measure some (Y, X, samples) windows of slice `z`, and keep copies of them."""
    copies = [window.copy() for window in windows]
    statistics = [patch_statistics(binned(window[..., colours], 1).astype(float)) for window in copies]
    return NoiseSample(z, np.concatenate(statistics, axis=1), copies)


def summarize(colours: slice, views: list[Array], energies: list[Array], samples: list[NoiseSample]) -> Overview:
    """Put together what was measured on the slices."""
    pixels = np.stack(views)
    known = np.isfinite(pixels)
    present = known.any(axis=(1, 2))
    if not known.all():
        pixels = _impute_along_z(pixels[present], known[present])
    spoilt = find_spoilt(pixels)
    unlit = np.flatnonzero(present)[_is_unlit(pixels, spoilt)]
    lit = [sample for sample in samples if sample.z not in unlit] or samples
    windows = [window for sample in lit for window in sample.windows]
    step = grey_level_step([window[..., colours] for window in windows])
    noise = fit_noise(*(sample.patches for sample in lit), step=step)
    soft = is_soft(np.concatenate(energies), noise)
    return Overview(pixels, present, noise, spoilt, soft, windows)


def _is_unlit(pixels: Array, spoilt: Mask) -> Mask:
    """Mark the slices that are spoilt by too little light, whose noise is not that of the others."""
    if not spoilt.any():
        return spoilt
    means = pixels.mean(axis=(1, 2))
    is_dark: Mask = means < np.median(means)
    return spoilt & is_dark


def _impute_along_z(pixels: Array, known: Mask) -> Array:
    """Give each gap the mean of the same place in the other slices, or else the mean of all."""
    if not pixels.size:
        return pixels
    counts = known.sum(0)
    sums = np.where(known, pixels, 0).sum(0)
    usual = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
    return np.where(known, pixels, usual)

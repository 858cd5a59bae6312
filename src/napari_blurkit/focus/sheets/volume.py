"""The small volume that sheets are looked for in: the stack, binned across the plane, and the scales in it."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import scipy

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.reduction import Fold, ReadBox
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.focus.channels import Channels

_SMALLEST_SIDE = 64
_USUAL_SIDE = 256
_LARGEST_SIDE = 1024
_USUAL_BINNING = 4
_COARSE_BINNING = 16
"""Planes are binned by 4, less where that would leave too little and up to 16 where it leaves more than the usual side.
Only a mosaic is binned further. Finer bins follow narrower folds, and take longer."""

_CONTRAST_WEIGHT = 2
"""Of local contrast beside brightness. Without optical sectioning, every slice is equally bright."""
_LIT_MARGIN = 6
"""In sigmas of the noise. A column that rises further than this shows something."""
_BRIGHT_PERCENTILE = 90
"""Of the columns that show something. The signal saturates there, so that a sheet counts by its area."""
_SATURATED = 0.99
"""Beyond this, the signal no longer tells how bright it was."""
_SPECK_BRIGHTNESS = 2.5
_SPECK_AREA = 100
"""A patch that is this many times brighter still, and has fewer bins than this, is debris."""
_SPECK_RIM = 1.6
"""How many times its bright radius is taken out."""
_SPECK_PERCENTILE = 97
"""Small patches that cover more of the plane than lies above this may be the sheet itself, such as nuclei."""
_EVEN_ENOUGH = 0.1
"""The projection is blurred until it varies by this share of its brightness. Less bridges larger gaps."""
_CLEAR_ENOUGH = 50
"""And until a typical peak is this many times the noise. More finds a dimmer second sheet, and is stiffer."""
_FEWEST_SCALES_ACROSS = 12
"""The scale is at most this small a part of the plane."""
_SAMPLED_COLUMNS = 2048
_LEAST_THICKNESS = 0.8


def binning_for(plane: Box) -> int:
    """Choose how many pixels across make one bin. It is a power of two, so that it divides the tiles."""
    side = np.sqrt(plane.area)
    binning = min(_USUAL_BINNING, side / _SMALLEST_SIDE)
    binning = max(binning, min(side / _USUAL_SIDE, _COARSE_BINNING), side / _LARGEST_SIDE, 1)
    return min(int(2 ** np.round(np.log2(binning))), 512)


class BinnedTile(Fold):
    """Collects the lead channel's binned brightness in one tile, as (Z, Y, X)."""

    def __init__(self, channels: Channels, binning: int, statistics: None, tile: Box) -> None:
        """Prepare for `tile`."""
        self._channels = channels
        self._binning = binning
        self._tile = tile
        self._planes: list[Floats] = []

    def add(self, read: ReadBox, z: int) -> None:
        """Bin slice `z`. Missing pixels are filled in first, or each would spoil its bin."""
        pixels = read(self._tile)
        brightness = self._channels.brightness(pixels, np.float32)
        binned = downsample_mean(brightness, self._binning)
        if not np.isfinite(binned).all():
            binned = downsample_mean(inpaint(brightness), self._binning)
        self._planes.append(binned)

    def finish(self) -> Floats:
        """Return the binned tile."""
        return np.stack(self._planes)


@dataclass(frozen=True)
class Volume:
    """How much there is to see in each bin of a stack."""

    signal: Floats
    """(Z, Y, X)."""
    binning: int
    plane: Box
    """In the stack's own pixels."""

    @classmethod
    def of(cls, brightness: Floats, binning: int, plane: Box) -> "Volume":
        """Add local contrast to the binned `brightness`, take out debris, and rescale it from 0 to 1."""
        signal = np.stack([bins + _CONTRAST_WEIGHT * np.abs(bins - binomial_blur(bins)) for bins in brightness])
        signal -= signal.min(0)  # The background may be uneven, as between the tiles of a mosaic.
        signal -= np.percentile(_some_columns(signal), 25)
        noise = _noise(signal)
        projection = signal.max(0)
        # Beside a very dim sheet, only the specks are lit.
        usual = min(_bright_level(projection, noise), np.percentile(projection, _SPECK_PERCENTILE))
        specks = _specks(projection > _SPECK_BRIGHTNESS * usual)
        signal[:, specks] = 0
        signal /= _bright_level(np.where(specks, 0, projection), noise)
        return cls(np.tanh(signal, out=signal), binning, plane)

    @property
    def centres(self) -> tuple[Array, Array]:
        """The rows and the columns of the stack that lie in the middle of the bins."""
        rows, cols = ((np.arange(count) + 0.5) * self.binning - 0.5 for count in self.signal.shape[1:])
        return rows, cols

    def binned_to(self, size: float) -> "Volume":
        """Bin further, to bins of about `size` pixels."""
        factor = max(round(size / self.binning), 1)
        if factor == 1:
            return self
        signal = np.stack([downsample_mean(bins, factor) for bins in self.signal])
        return replace(self, signal=signal, binning=self.binning * factor)

    def resampled(self, values: Floats, onto: "Volume") -> Floats:
        """Interpolate a value for each of these columns at those of another volume."""
        places = np.meshgrid(*((centres + 0.5) / self.binning - 0.5 for centres in onto.centres), indexing="ij")
        interpolated: Floats = scipy.ndimage.map_coordinates(values, places, order=1, mode="nearest")
        return interpolated

    def energy_on(self, heights: Floats) -> float:
        """Average the square of the signal on a surface, above each column's mean and before it was saturated."""
        slices = np.rint(heights).astype(np.intp).clip(0, len(self.signal) - 1)
        on_surface = np.take_along_axis(self.signal, slices[np.newaxis], 0)[0]
        levels = np.arctanh(np.clip([on_surface, self.signal.mean(0)], -_SATURATED, _SATURATED))
        return float(np.square(np.maximum(levels[0] - levels[1], 0)).mean())

    def noise(self, scale: float) -> float:
        """Estimate the noise's sigma after a Gaussian blur of `scale` pixels."""
        return float(_noise(self.signal) * self.binning / (2 * np.sqrt(np.pi) * scale))

    def lateral_scale(self) -> float:
        """Find the Gaussian blur, in pixels, that just evens out the dark insides of cells, and the noise."""
        largest = max(np.sqrt(self.plane.area) / _FEWEST_SCALES_ACROSS, self.binning)
        coarse = self.binned_to(largest).signal
        typical_peak = typical(coarse.max(0) - np.median(coarse, 0))
        for_noise = _CLEAR_ENOUGH * self.noise(1) / typical_peak
        for_cells = self.binning * _evening_blur(self.signal.max(0), largest / self.binning)
        return float(min(max(for_noise, for_cells), largest))

    def thickness(self) -> float:
        """Estimate the sigma along Z of what the stack shows, in slices, from where its structure function is half up.

        Each column is compared with its neighbour, whose noise is independent.
        """
        columns = self.signal.reshape(len(self.signal), -1)
        stride = max(columns.shape[1] // _SAMPLED_COLUMNS, 1)
        own, beside = columns[:, :-1:stride], columns[:, 1::stride]
        lags = np.arange(1, len(columns) // 2 + 1)
        products = [np.mean((own[lag:] - own[:-lag]) * (beside[lag:] - beside[:-lag])) for lag in lags]
        rises = np.maximum.accumulate(np.append(0, products))
        half_lag = np.interp(rises[-1] / 2, rises, [0, *lags]) if rises[-1] > 0 else 0
        return max(float(half_lag / np.sqrt(4 * np.log(2))), _LEAST_THICKNESS)


def typical(values: Array) -> float:
    """Average values that are not negative, each weighted by itself, so that empty areas do not count."""
    total = values.sum()
    return float(np.square(values).sum() / total) if total > 0 else 1.0


def _some_columns(signal: Floats) -> Floats:
    columns = signal.reshape(len(signal), -1)
    return columns[:, :: max(columns.shape[1] // _SAMPLED_COLUMNS, 1)]


def _noise(signal: Floats) -> float:
    """Estimate the noise of one bin, from differences along all three axes at once."""
    stride = max(signal[0].size // _SAMPLED_COLUMNS, 1)
    across = np.diff(signal[:, :-1:stride] - signal[:, 1::stride], axis=2)
    differences = np.diff(across, 2, axis=0)
    return float(np.median(np.abs(differences)) / (0.6745 * np.sqrt(24))) if differences.size else 0


def _bright_level(projection: Floats, noise: float) -> float:
    lit = projection[projection > _LIT_MARGIN * noise]
    return float(np.percentile(lit, _BRIGHT_PERCENTILE) if lit.size else projection.max() or 1)


def _specks(is_bright: Mask) -> Mask:
    """Cover each small patch of a mask with a disc that takes in its dimmer rim."""
    _, _, statistics, centres = cv2.connectedComponentsWithStats(is_bright.astype(np.uint8))
    specks = np.zeros(is_bright.shape, np.uint8)
    for area, (x, y) in zip(statistics[1:, cv2.CC_STAT_AREA], centres[1:], strict=True):
        if area < _SPECK_AREA:
            cv2.circle(specks, (round(x), round(y)), round(_SPECK_RIM * np.sqrt(area / np.pi) + 0.5), 1, cv2.FILLED)
    return specks > 0


def _evening_blur(projection: Floats, largest: float) -> float:
    """Widen a blur by half octaves until the plane is even enough, and interpolate between the last two."""
    sigma = 1.0
    finer_unevenness = _EVEN_ENOUGH
    while (unevenness := _unevenness(projection, sigma)) > _EVEN_ENOUGH:
        if sigma >= largest:
            return largest
        sigma *= 2**0.5
        finer_unevenness = unevenness
    return max(float(np.interp(_EVEN_ENOUGH, [unevenness, finer_unevenness], [sigma, sigma / 2**0.5])), 1)


def _unevenness(projection: Floats, sigma: float) -> float:
    """Measure how far a blurred plane differs from one blurred twice as much, as a share of its brightness."""
    factor = max(int(sigma / 2), 1)
    plane = downsample_mean(projection, factor)
    near = cv2.GaussianBlur(plane, (0, 0), sigma / factor)
    far = cv2.GaussianBlur(plane, (0, 0), 2 * sigma / factor)
    return float(np.abs(near - far).sum() / (np.abs(far).sum() or 1))

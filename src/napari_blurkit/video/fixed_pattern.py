"""Telling what is fixed to the camera, such as dust, a field stop or the sensor's pattern, from the specimen.

A band-passed frame is the sum of a fixed layer and a moving one. Given the motions, each layer is the median of what
the other leaves, as in scene-based nonuniformity correction. What could be in either is left to the specimen, so that
nothing is taken off a video that stands still.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft, ndimage

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.area_tracking import Levelled, level_contrast, local_energy, local_mean
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.robust import nan_quantile

_ITERATIONS = 6
"""More separate the layers after a shorter drift, and take longer."""
_LEFTOVER = 0.3
"""The share of the fixed layer's energy that may be left in a frame, since dust and stops multiply the light."""
_GHOST_SHARE = 0.25
"""Wrong motions leave a ghost of the specimen in the fixed layer, with up to this share of its energy."""
_MEDIAN_NOISE = 3
"""The median of n frames has at most this many times 1 / n of their noise's energy, nearly everywhere."""
_MOST_GAIN = 3
"""Of the fixed layer in one frame, over that in the usual one."""
_NORMAL_MAD = 0.6745
_CALMEST_SHARE = 0.05
_MOST_WHITE_SHARE = 0.8
"""Some of every frequency is left to the specimen, which may itself be as fine as noise."""

_WINDOW = (9, 9)
_EDGE_WINDOW = (21, 21)
"""An edge that is straight for this long may be a field stop's."""
_STRAIGHTNESS_POWER = 16
"""Less takes the rims of cells for such edges."""
_STEADY_EDGE = 5
"""An edge stays in its place if it has this many times the energy of its changes."""
_EDGE_DISTRUST = 100
"""It then counts this many times less than other detail."""

_LEAST_VIEWS = 3
_DETAIL_ABOVE_NOISE = 0.6
"""The gradient's energy in its weakest direction that counts as detail, as a share of the noise's energy."""
_LEAST_ROUNDNESS = 0.1
"""With less than this share of the energy in the weakest direction, it is an edge or a stripe."""
_MOST_FIXED_AREA = 0.5
"""Still detail over more of the field than this is the specimen's, unless moving detail covers more."""
_LEAST_SPREAD = 1 / 3
"""What moves is just an object if it spans less than this share of the area that still detail spans."""


@dataclass(frozen=True, eq=False)
class Camera:
    """What a camera adds to each band-passed frame."""

    pattern: Floats
    usual_product: float
    """Of the pattern and a frame."""
    noise: float
    """Its energy."""
    doubt: Array
    """The local energy of what may be fixed, and is not taken off."""

    @classmethod
    def of(cls, pattern: Floats, still: Floats, noise: float, edges: Floats) -> "Camera":
        """Allow for the errors of a `pattern`, given the frames' median `still` and their `steady_edges`."""
        doubt = _LEFTOVER * local_energy(pattern) + _EDGE_DISTRUST * edges
        return cls(pattern, float((pattern * still).sum()), noise, doubt)

    def take_off(self, band: Floats) -> Levelled:
        """Return the specimen in a band-passed frame, with its contrast levelled."""
        return level_contrast(band - _scaled_to(band, self.pattern, self.usual_product), self.noise, self.doubt)


@dataclass(frozen=True, eq=False)
class Layers:
    """What some band-passed frames show, split by how it moves."""

    fixed: Floats
    moving: Floats
    """Where the middle frame has it."""
    views: Array
    """How many frames show each pixel of `moving`."""
    unexplained: Floats
    """The local energy of what is in neither layer: noise, and whatever changes or moves on its own."""

    @classmethod
    def of(cls, bands: Floats, motions: Array, expected: Floats) -> "Layers":
        """Separate the layers of (T, Y, X), given the moving one's motions and what is `expected` of the fixed one."""
        from_middle = motions @ np.linalg.inv(motions[len(motions) // 2])
        fixed = expected
        for _ in range(_ITERATIONS):
            usual_product = float((bands.mean(0) * fixed).sum())
            specimens = [band - _scaled_to(band, fixed, usual_product) for band in bands]
            aligned = _warp_each(specimens, from_middle)
            moving = nan_quantile(aligned, 0.5)
            predicted = np.nan_to_num(_warp_each([moving] * len(bands), np.linalg.inv(from_middle)))
            fixed = nan_quantile(bands - predicted, 0.5)

        unexplained = local_mean(np.square(specimens - predicted).mean(0))
        ghost = _GHOST_SHARE * local_mean(np.square(predicted).mean(0))
        fixed = expected + _shrink(fixed - expected, _MEDIAN_NOISE * unexplained / len(bands) + ghost)
        return cls(fixed, np.nan_to_num(moving), np.isfinite(aligned).sum(0), unexplained)

    def is_drift(self, noise: float, pattern_noise: float) -> bool:
        """Say whether the moving layer is the specimen, and not just something that crosses a still one.

        `pattern_noise` is the energy of the white noise in the frames' median, which is no detail.
        """
        change = max(float(np.median(self.unexplained)) - noise, 0)
        moving_noise = _MEDIAN_NOISE * noise / np.maximum(self.views, 1) + change
        is_moving = _has_detail(self.moving, moving_noise) & (self.views >= _LEAST_VIEWS)
        is_still = _has_detail(self.fixed, pattern_noise + change)
        if is_moving.mean() > is_still.mean():
            return True
        return bool(is_still.mean() < _MOST_FIXED_AREA and _spread(is_moving) > _LEAST_SPREAD * _spread(is_still))


def sensor_pattern(mean: Floats, noise_variance: float) -> Floats:
    """Return what looks like the offsets of single pixels, rows and columns in the mean of some frames."""
    # They are alike all over the sensor, and a specimen's fine detail is not, so the calmest parts tell their size.
    local_variance = cv2.blur(np.square(_second_differences(mean)), _EDGE_WINDOW)
    variance = max(float(np.quantile(local_variance, _CALMEST_SHARE)) - noise_variance, 0)
    pixels = _white_part(mean, variance)
    profiles = ((mean - pixels).mean(axis) for axis in (1, 0))
    rows, columns = (_white_part(profile, min(white_variance(profile), variance)) for profile in profiles)
    return pixels + rows[:, np.newaxis] + columns


def white_variance(values: Array) -> float:
    """Estimate the variance of the white noise in a profile or an image."""
    return float(np.median(np.abs(_second_differences(values))) / _NORMAL_MAD) ** 2


def _second_differences(values: Array) -> Array:
    """Filter along each axis, so that white noise keeps its variance and what a lens has blurred is gone."""
    for axis in range(values.ndim):
        values = np.diff(values, 2, axis) / np.float32(np.sqrt(6))
    return values


def _white_part(values: Floats, variance: float) -> Floats:
    """Return the Wiener estimate of white noise of a known variance in a profile or an image."""
    spectrum = fft.dctn(values, norm="ortho")
    power = ndimage.uniform_filter(np.square(spectrum, dtype=float), _WINDOW[0])
    share = np.minimum(variance / (np.abs(power) + 1e-30), _MOST_WHITE_SHARE)
    white: Floats = fft.idctn(share * spectrum, norm="ortho").astype(np.float32)
    return white


def _shrink(band: Array, error: Array) -> Array:
    """Keep a band only where its local energy stands out from that of its `error`."""
    error = np.maximum(error, 1e-30)
    kept: Array = band * (1 - np.square(error / np.maximum(local_energy(band), error)))
    return kept


def _scaled_to(band: Floats, pattern: Floats, usual_product: float) -> Array:
    """Scale a pattern to a frame, since it fades as the specimen bleaches. The usual frame has a gain of 1."""
    gain = (band * pattern).sum() / usual_product if usual_product > 0 else 1
    scaled: Array = pattern * np.float32(np.clip(gain, 0, _MOST_GAIN))
    return scaled


def _warp_each(images: list[Array], motions: Array) -> Array:
    return np.stack([warp_affine(image, motion) for image, motion in zip(images, motions, strict=True)])


def _structure(image: Array, window: tuple[int, int]) -> tuple[Array, Array]:
    """Return the gradient's local energy in its weakest and strongest directions, from the structure tensor."""
    down, across = (np.gradient(image, axis=axis) for axis in (0, 1))
    yy, xx, xy = (cv2.blur(product, window) for product in (down * down, across * across, down * across))
    mean = (yy + xx) / 2
    half_gap = np.hypot((yy - xx) / 2, xy)
    return mean - half_gap, mean + half_gap


def steady_edges(bands: Floats, still: Floats) -> Floats:
    """Return the local energy of the long edges that stay in their place in (T, Y, X), whose median is `still`."""
    weakest, strongest = _structure(still, _EDGE_WINDOW)
    straightness = np.clip(1 - weakest / (strongest + 1e-30), 0, 1)
    energy = local_energy(still)
    # An edge may fade, so what changes is only what a local gain does not explain.
    gains = [local_mean(band * still) / (energy + 1e-30) for band in bands]
    changes = [local_energy(band) - np.square(gain) * energy for band, gain in zip(bands, gains, strict=True)]
    steady_energy = np.maximum(energy - _STEADY_EDGE * np.median(changes, 0), 0)
    edges: Floats = straightness**_STRAIGHTNESS_POWER * steady_energy
    return edges


def _has_detail(layer: Floats, noise: Array | float) -> Mask:
    """Mark where there is something to hold on to in both directions, which edges, stripes and shading do not give."""
    weakest, strongest = _structure(layer, _WINDOW)
    least = _DETAIL_ABOVE_NOISE * noise + _LEAST_ROUNDNESS * strongest + 1e-6 * strongest.max()
    has_detail: Mask = weakest > least
    return has_detail


def _spread(mask: Mask) -> float:
    """Return a measure of the area over which a mask's pixels are scattered."""
    moments = cv2.moments(mask.view(np.uint8), binaryImage=True)
    determinant = moments["mu20"] * moments["mu02"] - moments["mu11"] ** 2
    return float(np.sqrt(max(determinant, 0)) / (moments["m00"] or 1))

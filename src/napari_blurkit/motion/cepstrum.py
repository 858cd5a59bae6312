"""Finding a blur along a straight line by matching the image's cepstrum with those of candidate blurs.

Such a blur leaves parallel ripples in the log spectrum. Rajagopalan and Chellappa (2014), section 11.2.2, find them by
projecting the spectrum along each direction. A line through the cepstrum, which is the transform of the log spectrum,
holds the same as one projection, and all of these lines come from one transform.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft, ndimage

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._inverse.operator import frequencies, mean_power

MIN_LENGTH = 4.0
"""The shortest blur that is looked for, in pixels."""

_MIN_WINDOW_SIDE = 256
_MAX_WINDOWS_PER_AXIS = 6
"""More windows give a less noisy spectrum, and take longer."""
_OVERSAMPLING = 2
"""Samples of the cepstrum to a pixel."""
_ZERO_FLOOR = 0.02
"""No zero of a real blur is deeper than this share of the power around it."""
_SCENE_SCATTER = 0.09
_MIN_SCATTER = 0.003
"""A sharp scene's own cepstrum is about the first of these over the distance, plus the second."""
_MAD_TO_SIGMA = 1.48
_MIN_SCORE = 8.0
"""More takes fewer sharp scenes for blurred ones, and misses more blurs."""
_MIN_BINNED_SCORE = 1.5 * _MIN_SCORE
_MIN_DEPTH = 0.28
_MIN_BINNED_DEPTH = 0.4
"""The least depth of the ripples, as a share of that of a blur with no noise."""
_MIN_SIDE_TO_BIN = 128
_ANGLE_TOLERANCE = 3
"""In degrees, either side of an angle that is given."""


@dataclass(frozen=True)
class Match:
    """The candidate blur that fits best."""

    index: int
    angle: float
    """In degrees counter-clockwise from +X."""
    score: float
    """In standard deviations of what sharp scenes give."""

    @property
    def is_significant(self) -> bool:
        """Whether there is such a blur at all."""
        return self.score > _MIN_SCORE


def match_linear_blur(
    unit: Floats, lengths: Array, gain: Callable[..., Array], near: float | None = None, shallowest: float = _MIN_DEPTH
) -> Match:
    """Find the length and the angle of a blur. A smooth scene, whose fine detail is only noise, is tried again binned.

    Parameters
    ----------
    unit
        A plane, from about 0 to 1.
    lengths
        The candidates, in pixels and rising.
    gain
        Given a length, and frequencies in cycles per pixel, it returns the blur's power spectrum along its line.
    near
        The angle in degrees, if it is known.
    shallowest
        The least depth of the ripples, as a share of that of a blur with no noise.
    """

    def match_lengths(cepstrum: Cepstrum, candidates: Array) -> Match:
        powers = np.array([gain(length, cepstrum.frequencies) for length in candidates])
        return cepstrum.best(powers, near)

    match = match_lengths(Cepstrum(unit, lengths[-1], shallowest), lengths)
    long_enough = np.flatnonzero(lengths >= 3 * MIN_LENGTH)
    if match.is_significant or not long_enough.size or min(unit.shape) < _MIN_SIDE_TO_BIN:
        return match

    binned_cepstrum = Cepstrum(downsample_mean(unit, 2), lengths[-1] / 2, max(shallowest, _MIN_BINNED_DEPTH))
    binned = match_lengths(binned_cepstrum, lengths[long_enough] / 2)
    # Binned, a regular pattern can pass for a blur. But a blur leaves less detail along itself than across.
    if binned.score > _MIN_BINNED_SCORE and _is_smoother_along(unit, binned.angle):
        return Match(int(long_enough[binned.index]), binned.angle, binned.score)
    return match


class Cepstrum:
    """The transform of an image's log spectrum, by angle and distance from its origin."""

    def __init__(self, unit: Floats, longest: float, shallowest: float = _MIN_DEPTH) -> None:
        """Analyse a plane from about 0 to 1, for blurs up to `longest` pixels.

        `shallowest` is as in `match_linear_blur`.
        """
        window_side = max(_MIN_WINDOW_SIDE, fft.next_fast_len(int(3 * longest)))
        window = tuple(min(side, window_side) for side in unit.shape)
        max_distance = min(1.1 * longest + 2, max(window) / 2)
        distances = np.arange(3 * _OVERSAMPLING, int(max_distance * _OVERSAMPLING)) / _OVERSAMPLING
        self._angles = np.linspace(0, 180, max(360, int(8 * longest)), endpoint=False)
        self._min_depth = shallowest

        cepstrum = _oversampled_cepstrum(_welch_spectrum(unit, window), window)
        profiles = _radial_profiles(cepstrum, self._angles, distances)
        profiles -= np.nanmedian(profiles, axis=0)
        outer_half = profiles[:, -len(distances) // 2 :]
        noise_scatter = _MAD_TO_SIGMA * np.nanmedian(np.abs(outer_half))
        self._scatter = np.hypot(noise_scatter, _SCENE_SCATTER / distances + _MIN_SCATTER)
        self._profiles = np.nan_to_num(profiles) / self._scatter

        self.frequencies = np.arange(2 * max(window)) / (4 * max(window))
        """In cycles per pixel. A candidate blur is described by its power at these."""
        taper = np.cos(np.pi * self.frequencies[:, np.newaxis]) ** 2 / max(window)
        cosines = np.cos(2 * np.pi * np.outer(self.frequencies, distances))
        self._cosine_transform = (taper * cosines).astype(np.float32)

    def scores(self, powers: Array, near: float | None = None) -> Array:
        """Score (blur, frequency) power spectra, as (blur, angle). If `near` is given, only angles near it may win.

        A score is how much the blur's own cepstrum lowers the squared error of the profile at that angle.
        """
        checkpoint()
        powers = powers.astype(np.float32)
        local_power = cv2.blur(powers, (len(self.frequencies) // 8, 1))
        log_powers = np.log(powers + _ZERO_FLOOR * local_power)
        ripples = log_powers - log_powers.mean(axis=1, keepdims=True)
        templates = ripples @ self._cosine_transform / self._scatter

        energy = np.square(templates).sum(axis=1, keepdims=True) + 1e-9
        correlation = templates @ self._profiles.T
        # Lines and patterns in the scene leave ripples too, but far shallower ones than a blur's.
        depth = np.clip(correlation / energy, self._min_depth, 1)
        # Neighbouring samples of the cepstrum are not independent.
        scores: Array = (2 * depth * correlation - depth**2 * energy) / (1.5 * _OVERSAMPLING)
        if near is not None:
            deviation = np.abs((self._angles - near + 90) % 180 - 90)
            scores[:, deviation > _ANGLE_TOLERANCE] = -np.inf
        return scores

    def best(self, powers: Array, near: float | None = None) -> Match:
        """Choose the blur and the angle with the highest of the `scores`."""
        scores = self.scores(powers, near)
        blur_index, angle_index = np.unravel_index(scores.argmax(), scores.shape)
        z_score = np.sqrt(max(scores[blur_index, angle_index], 0))
        return Match(int(blur_index), float(self._angles[angle_index]), float(z_score))


def _welch_spectrum(image: Floats, window: tuple[int, ...]) -> Array:
    """Average the power spectra of windows that are spread over the image, and overlap by two thirds if they can."""
    starts = []
    for image_side, side in zip(image.shape, window, strict=True):
        count = min(_MAX_WINDOWS_PER_AXIS, ceil_div(3 * (image_side - side), side) + 1)
        starts.append(np.linspace(0, image_side - side, count).astype(int))
    tops, lefts = starts
    rows, cols = window
    return mean_power([image[top : top + rows, left : left + cols] for top in tops for left in lefts])


def _oversampled_cepstrum(power: Array, window: tuple[int, ...]) -> Array:
    """Transform the ripples of the log spectrum, at the frequencies where it stands above the noise."""
    radius = np.hypot(*frequencies(window))
    noise = np.quantile(power[radius > 0.4], 0.3) + 1e-9 * power.mean() + 1e-30
    log_power = np.log(power + noise)
    local_power = np.exp(ndimage.uniform_filter(log_power, 15, mode=("wrap", "mirror")))
    nyquist_taper = np.clip(10 * (0.5 - radius), 0, 1)
    weights = np.maximum(1 - 2 * noise / local_power, 0) * nyquist_taper + 1e-6

    # What is the same in all directions belongs to the scene or the lens.
    rings = np.rint(radius * min(window)).astype(int)
    ring_sums = np.bincount(rings.ravel(), log_power.ravel())
    ring_sizes = np.maximum(np.bincount(rings.ravel()), 1)
    ripples = log_power
    ripples -= (ring_sums / ring_sizes)[rings]

    # Padding the spectrum with zeros interpolates the cepstrum.
    rows, cols = window
    padded = np.zeros((_OVERSAMPLING * rows, cols // 2 + 1), np.float32)
    signed_rows = np.rint(fft.fftfreq(rows) * rows).astype(int)
    padded[signed_rows] = weights * ripples / weights.mean()
    cepstrum: Array = _OVERSAMPLING**2 * fft.irfft2(padded, (_OVERSAMPLING * rows, _OVERSAMPLING * cols))
    return cepstrum


def _radial_profiles(cepstrum: Array, angles: Array, distances: Array) -> Array:
    """Sample the cepstrum as (angle, distance), with NaN beyond half of its window."""
    theta = np.radians(angles)[:, np.newaxis]
    coordinates = _OVERSAMPLING * distances * np.array([-np.sin(theta), np.cos(theta)])
    profiles: Array = ndimage.map_coordinates(cepstrum, coordinates, order=1, mode="grid-wrap")
    # In a strip, a long blur can be seen only along it.
    half_shape = np.reshape(cepstrum.shape, (2, 1, 1)) / 2
    profiles[(np.abs(coordinates) > half_shape).any(axis=0)] = np.nan
    return profiles


def _is_smoother_along(image: Floats, angle: float) -> bool:
    """Say whether the image's derivative varies less along an angle than across it."""
    gradients = np.array(np.gradient(cv2.GaussianBlur(image, (0, 0), 1.5)))
    along = np.tensordot(unit_vector(angle), gradients, 1).std()
    across = np.tensordot(unit_vector(angle + 90), gradients, 1).std()
    return bool(along < across)

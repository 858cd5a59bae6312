"""Finding a blur along a straight line by the ripples that it leaves in the spectrum (the book's section 11.2.2).

The book projects the spectrum along each direction. A line through the cepstrum holds the same, and all of them
come from one transform.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft, ndimage

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._inverse.operator import frequencies, mean_power

SHORTEST = 4.0
_WINDOW, _MOST_WINDOWS = 256, 36
_FINE = 2
"""Samples of the cepstrum to a pixel."""
_DIP = 0.02
"""No zero of a real blur is deeper than this share of the power around it."""
_SCENE, _LEAST_SCATTER = 0.09, 0.003
"""A sharp scene's own cepstrum is about the first over the distance, plus the second."""
_CLEAR = 8.0
_SHALLOWEST, _SHALLOWEST_BINNED = 0.28, 0.4
"""The least depth of the ripples, as a share of a blur's that has no noise."""


@dataclass(frozen=True)
class Match:
    """The candidate that fits best."""

    index: int
    angle: float
    score: float
    """In standard deviations of what sharp scenes give."""

    @property
    def is_clear(self) -> bool:
        """Whether there is such a blur at all."""
        return self.score > _CLEAR


def best_line(
    unit: Floats, lengths: Array, gain: Callable[..., Array], near: float | None = None, shallowest: float = _SHALLOWEST
) -> Match:
    """Find the length and the angle of a blur whose squared `gain` follows from its length and the frequencies.

    A smooth scene, whose fine detail is only noise, is tried again binned.
    """

    def best(cepstrum: Cepstrum, tried: Array) -> Match:
        return cepstrum.best(np.array([gain(length, cepstrum.frequencies) for length in tried]), near)

    match = best(Cepstrum(unit, lengths[-1], shallowest), lengths)
    if match.is_clear or not (long := np.flatnonzero(lengths >= 3 * SHORTEST)).size or min(unit.shape) < 128:
        return match
    binned = best(
        Cepstrum(downsample_mean(unit, 2), lengths[-1] / 2, max(shallowest, _SHALLOWEST_BINNED)), lengths[long] / 2
    )
    # Binned, a regular pattern can pass for a blur. But a blur leaves less detail along itself than across.
    slopes = np.array(np.gradient(cv2.GaussianBlur(unit, (0, 0), 1.5)))
    along, across = (np.tensordot(unit_vector(binned.angle + turn), slopes, 1).std() for turn in (0, 90))
    is_sure = binned.score > 1.5 * _CLEAR and along < across
    return Match(int(long[binned.index]), binned.angle, binned.score) if is_sure else match


class Cepstrum:
    """The transform of an image's log spectrum, by direction and distance."""

    def __init__(self, unit: Floats, longest: float, shallowest: float = _SHALLOWEST) -> None:
        """Analyse a plane, for blurs up to `longest`."""
        self._shallowest = shallowest
        shape = tuple(min(side, max(_WINDOW, fft.next_fast_len(int(3 * longest)))) for side in unit.shape)
        power, radius = _mean_power(unit, shape), np.hypot(*frequencies(shape))
        noise = np.quantile(power[radius > 0.4], 0.3) + 1e-9 * power.mean() + 1e-30
        around = np.exp(ndimage.uniform_filter(np.log(power + noise), 15, mode=("wrap", "mirror")))
        weights = np.maximum(1 - 2 * noise / around, 0) * np.clip(10 * (0.5 - radius), 0, 1) + 1e-6
        rings, ripples = np.rint(radius * min(shape)).astype(int), np.log(power + noise)
        ripples -= (np.bincount(rings.ravel(), ripples.ravel()) / np.maximum(np.bincount(rings.ravel()), 1))[rings]
        wide = np.zeros((_FINE * shape[0], shape[1] // 2 + 1), np.float32)
        wide[np.rint(fft.fftfreq(shape[0]) * shape[0]).astype(int)] = weights * ripples / weights.mean()
        cepstrum = _FINE**2 * fft.irfft2(wide, np.multiply(_FINE, shape))

        self._distances = np.arange(3 * _FINE, int(min(1.1 * longest + 2, max(shape) / 2) * _FINE)) / _FINE
        self._angles = np.linspace(0, 180, max(360, int(8 * longest)), endpoint=False)
        turn = np.radians(self._angles)[:, np.newaxis]
        places = _FINE * self._distances * np.array([-np.sin(turn), np.cos(turn)])
        lines = ndimage.map_coordinates(cepstrum, places, order=1, mode="grid-wrap")
        # In a strip, a long blur can be seen only along it.
        lines[(np.abs(places) > _FINE * np.reshape(shape, (2, 1, 1)) / 2).any(0)] = np.nan
        lines -= np.nanmedian(lines, 0)
        far = 1.48 * np.nanmedian(np.abs(lines[:, -len(self._distances) // 2 :]))
        self._scatter = np.hypot(far, _SCENE / self._distances + _LEAST_SCATTER)
        self._lines = np.nan_to_num(lines) / self._scatter
        self.frequencies = np.arange(2 * max(shape)) / (4 * max(shape))
        taper = np.cos(np.pi * self.frequencies[:, np.newaxis]) ** 2 / max(shape)
        self._cosines = (taper * np.cos(2 * np.pi * np.outer(self.frequencies, self._distances))).astype(np.float32)

    def scores(self, powers: Array, near: float | None = None) -> Array:
        """Score blurs, whose squared gains at `frequencies` are `powers`, by angle. Only those `near` one may win."""
        checkpoint()
        powers = powers.astype(np.float32)
        logs = np.log(powers + _DIP * cv2.blur(powers, (len(self.frequencies) // 8, 1)))
        models = (logs - logs.mean(1, keepdims=True)) @ self._cosines / self._scatter
        size, shared = np.square(models).sum(1, keepdims=True) + 1e-9, models @ self._lines.T
        # Lines and patterns in the scene leave ripples too, but far shallower ones than a blur's.
        depth = np.clip(shared / size, self._shallowest, 1)
        # Neighbouring samples of the cepstrum are not independent.
        scores = (2 * depth * shared - depth**2 * size) / (1.5 * _FINE)
        if near is not None:
            scores[:, np.abs((self._angles - near + 90) % 180 - 90) > 3] = -np.inf
        return scores  # type: ignore[no-any-return]

    def best(self, powers: Array, near: float | None = None) -> Match:
        """Choose among them."""
        index, angle = np.unravel_index((scores := self.scores(powers, near)).argmax(), scores.shape)
        return Match(int(index), float(self._angles[angle]), float(np.sqrt(max(scores[index, angle], 0))))


def _mean_power(unit: Floats, shape: tuple[int, ...]) -> Array:
    most = int(_MOST_WINDOWS**0.5)
    rows, cols = (
        np.linspace(0, n - side, min(most, -(-3 * (n - side) // side) + 1)).astype(int)
        for n, side in zip(unit.shape, shape, strict=True)
    )
    return mean_power([unit[y : y + shape[0], x : x + shape[1]] for y in rows for x in cols])

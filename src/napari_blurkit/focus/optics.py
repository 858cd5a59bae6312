"""Telling from a stack what kind of optics recorded it.

Defocus only spreads light, so a wide region's mean hardly changes along Z, whereas optical sectioning removes it.
``benchmarks/focus_quality.py`` counts how often the thresholds here decide rightly.
"""

from typing import Literal

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit.focus.exposure import find_spoilt, region_means

Optics = Literal["brightfield", "widefield", "confocal"]

_FINE = 1 / 64
_MIDDLE = 1 / 16
_COARSE = 1 / 8
"""The sigmas of three views, as shares of the field's side."""

_LEAST_SKEW = 0.3
"""Fluorescence is bright objects on a dark ground, so its detail is skewed to the bright side."""
_CLEAR_SKEW = 1.4
_DARK_GROUND = 0.2
"""Short of a clear skew, most of the field must be within this share of the way from the darkest to the brightest."""
_SHOT_NOISE_RISE = 2.5
"""How many times noisier the bright parts of a linear camera's dark field are, in variance. A gamma evens that out."""

_LOST_LIGHT = 0.6
"""The share of its light that a wide region loses in its darkest slice, above which it was removed."""
_FINE_CHANGE = 0.3
"""How much of the fine pattern must change along Z for the others to be compared with it."""
_MIDDLE_OVER_FINE = 0.42
_COARSE_OVER_FINE = 0.2
"""In a sectioned stack, the wider patterns change at least this much beside it. Defocus hardly changes them."""
_LEAST_COARSE_ENERGY = 0.015
"""The coarse pattern's change over the fine one's, in variance. Far less is the residue of a flat field."""
_FILLED_IN = 0.7
"""How far the darkest parts may brighten in a sectioned stack, as a share of the greatest contrast."""


def recognise_optics(overview: Array, noise: NoiseModel) -> Optics:
    """Decide on a finite (Z, Y, X) overview of a stack, and the noise of its pixels."""
    if len(overview) < 2 or not np.ptp(overview):
        return "brightfield"
    light = _without_spoilt((overview - noise.dark) / noise.sigma)
    wide = _smoothed(light, _MIDDLE)
    # Small objects show best unsmoothed, dim ones smoothed, and large ones against the whole field.
    skew = max(map(_skewness, (light - wide, _smoothed(light, _FINE) - wide, light - light.mean())))
    has_shot_noise = 1 + noise.shot_noise_gain * light.max() > _SHOT_NOISE_RISE
    if (skew > _LEAST_SKEW or has_shot_noise) and _loses_light(light):
        return "confocal"
    if skew < _LEAST_SKEW:
        return "brightfield"
    if _changes_at_all_scales(light) and not _fills_in(light):
        return "confocal"
    darkest, usual, brightest = np.percentile(light.mean(0), [2, 50, 99.8])
    has_dark_ground = skew > _CLEAR_SKEW or usual - darkest < _DARK_GROUND * (brightest - darkest)
    return "widefield" if has_dark_ground and has_shot_noise else "brightfield"


def _without_spoilt(light: Array) -> Array:
    """Drop badly exposed slices, unless they are the only ones that show anything, as a thin section is."""
    spoilt = find_spoilt(light)
    if not spoilt.any():
        return light
    contrasts = _smoothed(light, _FINE).std(axis=(1, 2))
    is_thin_section = contrasts[spoilt].max() > 3 * np.median(contrasts[~spoilt])
    return light if is_thin_section else light[~spoilt]


def _loses_light(light: Array) -> bool:
    """Say whether wide regions go dark in some slices. This holds for a specimen that ends within the stack."""
    regions = region_means(light, 3)
    # Flicker moves the ground's level from slice to slice, and so does the blur of dark detail. Light that is
    # really removed is lost whichever of the two levels it is measured from.
    grounds = np.percentile(_smoothed(light, _MIDDLE), 2, axis=(1, 2))[:, np.newaxis, np.newaxis]
    return all(_lost_share(regions - ground) > _LOST_LIGHT for ground in (grounds, grounds.min()))


def _lost_share(regions: Array) -> float:
    """Average the share of its light that each region loses. Bright regions count most, since the others are noise."""
    peaks = regions.max(0)
    return float((peaks * np.ptp(regions, axis=0)).sum() / (np.square(peaks).sum() or 1))


def _changes_at_all_scales(light: Array) -> bool:
    """Say whether the coarse pattern changes along Z as the fine one does. This holds for a stack full of objects."""
    fine = _smoothed(light, _FINE) - _smoothed(light, 2 * _FINE)
    for lag in range(1, max(len(light) // 3, 1) + 1):
        fine_energy, fine_share = _change(fine, lag)
        if fine_share > 0.5:
            break
    if fine_share < _FINE_CHANGE:
        return False
    coarse = _smoothed(light, _COARSE)
    _, middle_share = _change(_smoothed(light, _MIDDLE) - coarse, lag)
    coarse_energy, coarse_share = _change(coarse - coarse.mean(axis=(1, 2), keepdims=True), lag)
    is_alike = coarse_share > _COARSE_OVER_FINE * fine_share or middle_share > _MIDDLE_OVER_FINE * fine_share
    return is_alike and coarse_energy > _LEAST_COARSE_ENERGY * fine_energy


def _fills_in(light: Array) -> bool:
    """Say whether the dark parts brighten as the pattern fades. Only light that is spread does that."""
    views = _smoothed(light, _FINE)
    contrasts = views.std(axis=(1, 2))
    richest, poorest = np.percentile(views[[contrasts.argmax(), contrasts.argmin()]], 2, axis=(1, 2))
    return bool(poorest - richest > _FILLED_IN * contrasts.max())


def _change(pattern: Array, lag: int) -> tuple[float, float]:
    """Return the energy of the change over `lag` slices, and its share, which is 1 if they have nothing in common."""
    change = float(np.square(pattern[lag:] - pattern[:-lag]).sum())
    total = float(np.square(pattern[lag:]).sum() + np.square(pattern[:-lag]).sum())
    return change, change / (total or 1)


def _smoothed(light: Array, share: float) -> Array:
    """Blur each slice by a Gaussian whose sigma is this share of the field's side."""
    sigma = share * np.sqrt(light[0].size)
    distances = (np.subtract.outer(np.arange(side), np.arange(side)) for side in light.shape[1:])
    down, across = (np.exp(-0.5 * (distance / sigma) ** 2) for distance in distances)
    smoothed: Array = (down / down.sum(1, keepdims=True)) @ light @ (across / across.sum(0))
    return smoothed


def _skewness(detail: Array) -> float:
    variance = np.mean(detail * detail)
    return float(np.mean(detail * detail * detail) / variance**1.5) if variance > 1e-18 else 0.0

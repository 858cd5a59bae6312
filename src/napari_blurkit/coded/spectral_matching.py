"""Finding the motion whose MTF matches the ripples in an image's spectrum (Rajagopalan and Chellappa, 2014, 11.2.2).

`motion/cepstrum.py` scores candidate MTFs at every angle. For a steady motion, the candidates are a grid of lengths.
An accelerating or harmonic trajectory has two or three parameters, which is too many for a grid, so they are found by
an evolutionary search. Trajectories are rows of parameters: the length in pixels, and then those of `_BOUNDS`.
"""

from functools import partial

import numpy as np
from scipy import fft
from scipy.stats import qmc

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times
from napari_blurkit.coded.codes import squared_mtf
from napari_blurkit.coded.linear_blur import LinearBlur
from napari_blurkit.motion.cepstrum import MIN_LENGTH, Cepstrum, match_linear_blur

_MAX_LENGTH_SHARE = 0.35
"""The longest blur that is tried, as a share of the image's longer side."""
_MAX_STEADY_LENGTH = 170
_MAX_UNSTEADY_LENGTH = 100
"""The same in pixels. Longer is slower."""
_LENGTH_STEP = 0.1

_MIN_RIPPLE_DEPTH = 0.55
_MIN_SCORE = 9
"""Both are stricter than for a plain streak. A code's ripples are of many sizes, so a sharp scene matches some of them
by chance."""

_BOUNDS: dict[str, dict[str, tuple[float, float]]] = {
    "accelerating": {"final_speed": (0, 2)},
    "harmonic": {"cycles": (0.1, 1), "phase": (0, 180)},
}
_FIRST_POPULATION = 1 << 14
_POPULATION = 2048
_SURVIVORS = 64
_GENERATIONS = 7
"""More of these is less likely to miss the best trajectory, and slower."""
_MUTATION_SIGMA = 0.04
"""In the first generation, as a share of each parameter's range."""
_MUTATION_DECAY = 0.6

_TIME_SAMPLES = 512
"""The least number of times at which a trajectory is sampled. More gives a smoother PSF, and is slower."""
_OVERSAMPLING = 4
"""Bins per pixel, in a PSF whose spectrum is taken."""


def estimate_from_spectrum(plane: Floats, chops: Array, motion: str, angle: float | None) -> LinearBlur | None:
    """Find the blur in a textured plane, if it has one. The `angle` may be known."""
    if motion == "constant":
        return _estimate_steady(plane, chops, angle)
    return _estimate_unsteady(plane, chops, motion, angle)


def _estimate_steady(plane: Floats, chops: Array, angle: float | None) -> LinearBlur | None:
    longest = min(_MAX_LENGTH_SHARE * max(plane.shape), _MAX_STEADY_LENGTH)
    lengths = np.arange(MIN_LENGTH, longest, _LENGTH_STEP)
    match = match_linear_blur(plane, lengths, partial(squared_mtf, chops), angle, _MIN_RIPPLE_DEPTH)
    if match.score > _MIN_SCORE:
        return LinearBlur.steady(chops, float(lengths[match.index]), match.angle if angle is None else angle)
    return None


def _estimate_unsteady(plane: Floats, chops: Array, motion: str, angle: float | None) -> LinearBlur | None:
    longest = min(_MAX_LENGTH_SHARE * max(plane.shape), _MAX_UNSTEADY_LENGTH)
    cepstrum = Cepstrum(plane, longest, _MIN_RIPPLE_DEPTH)
    trajectory = _search_trajectories(cepstrum, chops, motion, longest, angle)
    power = _power_spectra(trajectory[np.newaxis], chops, motion, cepstrum.frequencies)
    match = cepstrum.best(power, angle)
    if not match.score > _MIN_SCORE:
        return None

    length, *values = map(float, trajectory)
    parameters = {name: round(value, 3) for name, value in zip(_BOUNDS[motion], values, strict=True)}
    taps = _render_psfs(trajectory[np.newaxis], chops, motion, bins_per_pixel=1, n_bins=int(length) + 2)[0]
    return LinearBlur(length, match.angle if angle is None else angle, taps, parameters)


def _search_trajectories(cepstrum: Cepstrum, chops: Array, motion: str, longest: float, angle: float | None) -> Array:
    """Return the best trajectory. The best of a Sobol sample are mutated, by less in each generation."""
    rng = np.random.default_rng(0)
    bounds = [(2 * MIN_LENGTH, longest), *_BOUNDS[motion].values()]
    low, high = np.transpose(bounds)
    unit_sample = qmc.Sobol(len(bounds), seed=0).random(_FIRST_POPULATION)
    population: Array = qmc.scale(unit_sample, low, high)

    n_children = _POPULATION - _SURVIVORS
    for generation in range(_GENERATIONS):
        checkpoint(generation / _GENERATIONS)
        scores = []
        for batch in np.array_split(population, ceil_div(len(population), _POPULATION)):
            powers = _power_spectra(batch, chops, motion, cepstrum.frequencies)
            scores.append(cepstrum.scores(powers, angle).max(1))
        ranking = np.argsort(-np.concatenate(scores))
        survivors = population[ranking[:_SURVIVORS]]

        parents = survivors[rng.integers(_SURVIVORS, size=n_children)]
        sigma = _MUTATION_SIGMA * _MUTATION_DECAY**generation * (high - low)
        children = parents + sigma * rng.standard_normal(parents.shape)
        population = np.concatenate([survivors, children.clip(low, high)])
    best: Array = population[0]
    return best


def _positions(trajectories: Array, motion: str, times: Array) -> Array:
    """Return where each trajectory is at `times` from 0 to 1, as (trajectory, time), between 0 and its length."""
    columns = trajectories.T[..., np.newaxis]
    if motion == "accelerating":
        length, final_speed = columns
        curves = times + (final_speed - 1) * (times**2 - times)
    else:
        length, cycles, phase = columns
        curves = np.sin(2 * np.pi * cycles * times + np.radians(phase))
    from_zero = curves - curves.min(1, keepdims=True)
    positions: Array = from_zero * length / np.ptp(curves, axis=1, keepdims=True)
    return positions


def _render_psfs(trajectories: Array, chops: Array, motion: str, bins_per_pixel: int, n_bins: int) -> Array:
    """Return each trajectory's 1-D PSF, as (trajectory, bin): the histogram of its positions while the light is on."""
    samples_per_chop = ceil_div(_TIME_SAMPLES, len(chops))
    times = shutter_times(samples_per_chop * len(chops)) + 0.5
    is_open = np.repeat(chops > 0, samples_per_chop)
    positions = bins_per_pixel * _positions(trajectories, motion, times)[:, is_open]

    # The histograms lie end to end, so that one call fills them all. Each sample is shared between two bins.
    total_bins = n_bins * len(trajectories)
    first_bins = n_bins * np.arange(len(trajectories))[:, np.newaxis]
    lower_bins = (positions.astype(int) + first_bins).ravel()
    fractions = (positions % 1).ravel()
    counts = np.bincount(lower_bins, 1 - fractions, total_bins) + np.bincount(lower_bins + 1, fractions, total_bins)
    psfs: Array = counts.reshape(-1, n_bins) / positions.shape[1]
    return psfs


def _power_spectra(trajectories: Array, chops: Array, motion: str, frequencies: Array) -> Array:
    """Return each trajectory's squared MTF at `frequencies`, which are evenly spaced from 0, in cycles per pixel."""
    checkpoint()
    n_bins = _OVERSAMPLING * (_MAX_UNSTEADY_LENGTH + 1)
    psfs = _render_psfs(trajectories, chops, motion, _OVERSAMPLING, n_bins).astype(np.float32)
    fft_length = round(_OVERSAMPLING / frequencies[1])
    otfs = fft.rfft(psfs, fft_length)[:, : len(frequencies)]
    powers: Array = np.square(np.abs(otfs))
    return powers

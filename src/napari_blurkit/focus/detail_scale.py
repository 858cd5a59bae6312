"""The scale of the finest real detail in a stack.

Where the lens is much softer than the pixels, the finest octaves hold only noise. The height is then judged by the
coarser ones, with weights of their own.
"""

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import jit, jit_sum
from napari_blurkit._image.noise import NoiseModel

WINDOW_SIDE = 64
_OCTAVES = 4
_RIM = 2
"""In pixels of each octave. The filters repeat the border, which would turn a ramp into detail there."""
_RICHEST_WINDOWS = 3
"""Those that each octave is judged by. Fewer find a smaller specimen, and follow a speck more."""
_FAINT = 1
_WEAK = 12
_STEEP_RISE = 25
"""Detail is soft if the signal-to-noise ratio of octave 1 is faint, or if it is weak and that of octave 2 is this many
times higher. Sharp detail rises by about 10."""


def octave_energies(windows: Array) -> Array:
    """Return a row for each of (N, Y, X) windows: its mean, and its energy in octaves 0 to 3. Small ones give none."""
    if min(windows.shape[1:]) < WINDOW_SIDE:
        return np.empty((0, 1 + _OCTAVES))
    energies = _octave_energies(windows.astype(np.float64))
    return energies.compress(np.isfinite(energies).all(axis=1), axis=0)


@jit
def _octave_energies(windows: Array) -> Array:
    energies = np.empty((len(windows), 1 + _OCTAVES))
    for n in range(len(windows)):
        _measure_window(windows[n], energies[n])
    return energies


@jit_sum
def _measure_window(plane: Array, out: Array) -> None:
    for octave in range(_OCTAVES):
        rows, cols = plane.shape
        mean = binomial_blur(plane)
        energy = level = 0.0
        for y in range(_RIM, rows - _RIM):
            for x in range(cols - 2 * _RIM):
                detail = plane[y, x + _RIM] - mean[y, x + _RIM]
                energy += detail * detail
                level += plane[y, x + _RIM]
        count = (rows - 2 * _RIM) * (cols - 2 * _RIM)
        out[0] = level / count
        out[1 + octave] = energy / count
        plane = np.empty((rows // 2, cols // 2))
        for y in range(rows // 2):
            for x in range(cols // 2):
                upper = mean[2 * y, 2 * x] + mean[2 * y, 2 * x + 1]
                lower = mean[2 * y + 1, 2 * x] + mean[2 * y + 1, 2 * x + 1]
                plane[y, x] = (upper + lower) / 4


def is_soft(energies: Array, noise: NoiseModel) -> bool:
    """Say from the `octave_energies` of all slices whether there is detail, but none in the finest two octaves."""
    if not len(energies):
        return False
    expected = noise.variance(energies[:, :1]) * [noise.in_octave(octave) for octave in range(_OCTAVES)]
    ratios = np.sort(energies[:, 1:] / expected - 1, axis=0)
    _, middle, coarse, coarsest = ratios[-_RICHEST_WINDOWS:].mean(axis=0)
    if middle < _FAINT:
        return bool(coarsest > _WEAK)
    return bool(middle < _WEAK and coarse > _STEEP_RISE * middle)

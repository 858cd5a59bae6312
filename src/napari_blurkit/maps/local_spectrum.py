"""How well each blur of a family explains the spectrum around each place (X. Zhu, section 4.2).

A sharp scene's gradients are nearly white noise, so their spectrum in a window is the blur's own, times an unknown
strength, plus the noise. The thesis iterates to the best radius and strength at every pixel. Here all pairs are tried
at once, as a matrix product. Each direction has a strength of its own, so that a lone edge is no misfit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats

STEPS_PER_WINDOW = 4
_DIRECTIONS = 8
_LOWEST, _COARSE = 2.2, 4
"""In cycles a window. Below the first, the scene's own layout outweighs its blur."""
_HIGHEST = 0.35
"""In cycles a pixel. Above it, cameras and compression shape the spectrum more than the lens does."""
_SOFT_SCENE = 0.15
"""The frequency beyond which the gradients of a soft scene, which is tried as well as a white one, fall away."""
_STRAY = 3e-5
"""Fine detail that no model explains, as a share of the scene's. Real blur has no perfect zeros."""
_STRENGTHS = 10 ** np.arange(-1, 6.1, 0.4)
_USUAL_COUNT = 380
"""The frequencies used in a window of 32 pixels. A larger window has more, and so more to say."""
_WINDOWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The tables for one family of blurs and one size of window."""

    waves: Array
    """(pixel, frequency): tapers and transforms a window along one axis, as far as `_HIGHEST`."""
    rings: Floats
    """Sums a window's frequencies into (direction, ring)."""
    weights: Floats
    """(direction, scene, strength, blur, ring): what turns the rings, and a last 1, into minus the log-likelihood."""
    coarse: Floats
    """Turns the rings into their power at coarse scales, as a multiple of the noise's."""

    @classmethod
    def of(cls, spectra: Array) -> "Likelihood":
        """Prepare for blurs given as (blur, Y, X) power spectra, on a grid twice as fine as a window's."""
        side = spectra.shape[-1] // 2
        line = np.exp(-8 * ((np.arange(side + 2) - (side + 1) / 2) / side) ** 2)
        taper = np.outer(*[line := line[1:-1] - 0.7 * line[0]] * 2)
        cycles = np.arange(-int(_HIGHEST * side), int(_HIGHEST * side) + 1)
        waves, rings = line[:, np.newaxis] * fft.fft(np.eye(side))[:, cycles], _rings(cycles, side)
        overlap = fft.ifft2(np.abs(fft.fft2(taper, spectra.shape[-2:])) ** 2).real

        def seen(power: Array) -> Array:
            """Return the power that a window finds in each ring, since the taper mixes nearby frequencies."""
            mixed = fft.fft2(fft.ifft2(power) * overlap).real[..., *np.ix_(2 * cycles, 2 * cycles)]
            return (mixed.reshape(*power.shape[:-2], -1) @ rings).reshape(*power.shape[:-2], _DIRECTIONS, -1)  # type: ignore[no-any-return]

        f = fft.fftfreq(2 * side)
        difference = np.add.outer(*[4 * np.sin(np.pi * f) ** 2] * 2)
        scenes = np.stack([np.ones_like(difference), 1 / (1 + np.add.outer(f**2, f**2) / _SOFT_SCENE**2)])
        signal, noise = seen(scenes[:, np.newaxis] * (spectra + _STRAY * difference)), seen(difference)
        counts = rings.sum(0).reshape(_DIRECTIONS, -1)
        # Directions differ in their number of rings. The spare ones are empty, and add nothing.
        variance = signal[:, np.newaxis] * _STRENGTHS.reshape(-1, 1, 1, 1) + noise
        variance = np.where(counts > 0, variance / np.maximum(counts, 1), 1)
        weights = np.concatenate([1 / variance, (np.log(variance) * counts).sum(-1, keepdims=True)], -1) / _USUAL_COUNT
        is_coarse = np.broadcast_to(np.arange(counts.shape[1]) < 2 * (_COARSE - _LOWEST), counts.shape)
        coarse = is_coarse.ravel() / noise[is_coarse].sum()
        tables = (np.ascontiguousarray(table, np.float32) for table in (rings, np.moveaxis(weights, 3, 0), coarse))
        return cls(waves.astype(np.complex64), *tables)

    @property
    def cell(self) -> int:
        """The distance between windows."""
        return len(self.waves) // STEPS_PER_WINDOW

    def misfits(self, grey: Floats, noise_variance: Floats) -> tuple[Floats, Floats]:
        """Return (Y, X, blur) for the cells of `noise_variance`, and each one's coarse power over the noise's."""
        (rows, cols), cell, side = noise_variance.shape, self.cell, len(self.waves)
        wide = np.pad(grey, ((side - cell) // 2, (side + cell) // 2 + 1), "symmetric")
        # One transform serves both gradients: a frequency and its opposite fall in the same ring.
        gradients = np.diff(wide[:-1], axis=1) + 1j * np.diff(wide[:, :-1], axis=0)
        misfits, coarse = np.empty((rows, cols, self.weights.shape[3]), np.float32), np.empty((rows, cols), np.float32)
        across = sliding_window_view(gradients, side, 1)[:, ::cell]
        for part in np.array_split(np.arange(cols), -(-cols // _WINDOWS_AT_ONCE)):
            # Windows that lie above one another share the transforms of their rows.
            lines = across[:, part].reshape(-1, side) @ self.waves
            for row in range(rows):
                checkpoint()
                spectra = self.waves.T @ lines.reshape(len(across), -1)[row * cell :][:side]
                power = (spectra.real**2 + spectra.imag**2).reshape(len(spectra), len(part), -1).swapaxes(0, 1)
                power = power.reshape(len(part), -1) @ self.rings / noise_variance[row, part, np.newaxis]
                misfits[row, part], coarse[row, part] = self._least_misfits(power), power @ self.coarse
        return misfits, coarse

    def _least_misfits(self, power: Floats) -> Floats:
        by_direction = np.pad(power.T.reshape(_DIRECTIONS, -1, len(power)), ((0, 0), (0, 1), (0, 0)), constant_values=1)
        total = sum(
            (weights.reshape(-1, len(rings)) @ rings).reshape(*weights.shape[:-1], -1).min(1)
            for weights, rings in zip(self.weights, by_direction, strict=True)
        )
        return np.min(total, axis=0).T  # type: ignore[no-any-return]


def _rings(cycles: Array, side: int) -> Array:
    frequencies = (cycles + 1j * cycles[:, np.newaxis]).ravel()
    used = np.flatnonzero((abs(frequencies) >= _LOWEST) & (abs(frequencies) <= _HIGHEST * side))
    direction = np.rint(np.angle(frequencies[used]) / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    ring = np.rint(2 * abs(frequencies[used])).astype(int)
    ring -= ring.min()
    sums = np.zeros((len(frequencies), _DIRECTIONS, ring.max() + 1), np.float32)
    sums[used, direction, ring] = 1
    return sums.reshape(len(sums), -1)

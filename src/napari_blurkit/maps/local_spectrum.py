"""The likelihood of each blur in a family, given the spectrum of a window's gradients (X. Zhu, 2013, section 4.2).

A sharp scene's gradients are nearly white noise. So each Fourier coefficient of a window's gradients is Gaussian,
with the variance ``scene_variance * blur_spectrum + noise_spectrum``, and its negative log-likelihood is
``power / variance + log(variance)``.

The thesis iterates to the best radius and scene variance at every pixel. The negative log-likelihood is linear in the
power, so here all pairs are tried at once, as a matrix product. Each direction has a scene variance of its own, so
that a lone edge fits the model too. Frequencies of like direction and magnitude are summed into *rings* beforehand.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats

CELLS_PER_WINDOW = 4
"""Along each side. There is a window around every cell, so more gives a finer map, and takes longer."""

_DIRECTIONS = 8
"""More fit a lone edge better, and leave fewer frequencies to each scene variance."""
_RINGS_PER_CYCLE = 2
_MIN_CYCLES = 2.2
"""In cycles a window. Below this, the scene's own layout outweighs its blur."""
_MAX_COARSE_CYCLES = 4
"""In cycles a window. The power up to this says whether a window holds more than noise."""
_MAX_FREQUENCY = 0.35
"""In cycles a pixel. Above it, cameras and compression shape the spectrum more than the lens does."""
_SOFT_SCENE_CUTOFF = 0.15
"""In cycles a pixel. A soft scene, whose gradients fall away beyond this, is tried as well as a white one."""
_STRAY_DETAIL = 3e-5
"""Fine detail that no model explains, as a share of the scene's. Real blur has no perfect zeros."""
_SCENE_VARIANCES = 10 ** np.arange(-1, 6.1, 0.4)
"""Those tried, as multiples of the noise's variance. More fit more closely, and take longer."""
_USUAL_FREQUENCY_COUNT = 380
"""The frequencies used in a window of 32 pixels. Costs are divided by it, so a larger window has more weight."""
_TAPER_PEDESTAL = 0.7
"""The share of the Gaussian's value just beyond the window that is taken off it. More brings its ends nearer to 0."""
_WINDOWS_PER_BATCH = 128
"""Side by side. More makes fewer and larger matrix products, and takes more memory."""


@dataclass(frozen=True, eq=False)
class BlurLikelihood:
    """The matrices that evaluate the likelihood, for one family of blurs and one size of window."""

    tapered_dft: Array
    """(pixel, frequency): tapers and transforms a window along one axis, as far as `_MAX_FREQUENCY`."""
    ring_sums: Floats
    """(frequency, direction * ring): sums a window's power spectrum into rings."""
    coefficients: Floats
    """(direction, scene, scene variance, blur, ring + 1): turns the rings' power, and a last 1, into a cost."""
    coarse_weights: Floats
    """(direction * ring): turns the rings' power into that at coarse scales, as a multiple of the noise's."""

    @classmethod
    def of(cls, blur_spectra: Array) -> "BlurLikelihood":
        """Prepare for blurs given as (blur, Y, X) power spectra, on a grid twice as fine as a window's."""
        side = blur_spectra.shape[-1] // 2
        max_cycles = int(_MAX_FREQUENCY * side)
        cycles = np.arange(-max_cycles, max_cycles + 1)
        taper = _gaussian_taper(side)
        tapered_dft = taper[:, np.newaxis] * fft.fft(np.eye(side))[:, cycles]
        ring_sums = _ring_sums(cycles, side)
        ring_sizes = ring_sums.sum(0).reshape(_DIRECTIONS, -1)

        signal_spectra, noise_spectrum = _gradient_spectra(blur_spectra)
        signal_power = _expected_ring_power(signal_spectra, taper, cycles, ring_sums)
        noise_power = _expected_ring_power(noise_spectrum, taper, cycles, ring_sums)
        return cls(
            tapered_dft.astype(np.complex64),
            ring_sums,
            _cost_coefficients(signal_power, noise_power, ring_sizes),
            _coarse_weights(noise_power),
        )

    @property
    def window_side(self) -> int:
        """In pixels."""
        return len(self.tapered_dft)

    @property
    def cell_side(self) -> int:
        """The distance between windows, in pixels."""
        return self.window_side // CELLS_PER_WINDOW

    def evaluate(self, grey: Floats, noise_variance: Floats) -> tuple[Floats, Floats]:
        """Evaluate the window around each cell. `noise_variance` has one value for each.

        Returns
        -------
        costs : (rows, cols, blur) float32
            The negative log-likelihood of each blur, divided by `_USUAL_FREQUENCY_COUNT`.
        coarse_power : (rows, cols) float32
            The power at coarse scales, as a multiple of the noise's.
        """
        rows, cols = noise_variance.shape
        side = self.window_side
        stride = self.cell_side
        blur_count = self.coefficients.shape[3]
        costs = np.empty((rows, cols, blur_count), np.float32)
        coarse_power = np.empty((rows, cols), np.float32)

        window_rows = sliding_window_view(self._padded_gradients(grey), side, axis=1)[:, ::stride]
        for batch in np.array_split(np.arange(cols), ceil_div(cols, _WINDOWS_PER_BATCH)):
            # Windows that lie above one another share the transforms of their rows.
            row_spectra = window_rows[:, batch].reshape(-1, side) @ self.tapered_dft
            row_spectra = row_spectra.reshape(len(window_rows), -1)
            for row in range(rows):
                checkpoint()
                top = row * stride
                ring_power = self._ring_power(row_spectra[top : top + side], len(batch))
                ring_power = ring_power / noise_variance[row, batch, np.newaxis]
                costs[row, batch] = self._profile_costs(ring_power)
                coarse_power[row, batch] = ring_power @ self.coarse_weights
        return costs, coarse_power

    def _padded_gradients(self, grey: Floats) -> Array:
        """Return ``d/dx + 1j * d/dy``, padded so that a window is centred on each cell.

        One transform then serves both gradients, since a frequency and its opposite fall in the same ring.
        """
        before = (self.window_side - self.cell_side) // 2
        after = (self.window_side + self.cell_side) // 2 + 1
        padded = np.pad(grey, (before, after), "symmetric")
        return np.diff(padded[:-1], axis=1) + 1j * np.diff(padded[:, :-1], axis=0)

    def _ring_power(self, row_spectra: Array, window_count: int) -> Array:
        """Finish the transforms of a row of windows, and return their power as (window, direction * ring)."""
        spectra = self.tapered_dft.T @ row_spectra
        power = spectra.real**2 + spectra.imag**2
        by_window = power.reshape(len(spectra), window_count, -1).swapaxes(0, 1)
        ring_power: Array = by_window.reshape(window_count, -1) @ self.ring_sums
        return ring_power

    def _profile_costs(self, ring_power: Array) -> Floats:
        """Return (window, blur): each blur's cost with the scene and the scene variances that suit it best."""
        by_direction = ring_power.T.reshape(_DIRECTIONS, -1, len(ring_power))
        # The last coefficient is the term that does not depend on the power.
        by_direction = np.pad(by_direction, ((0, 0), (0, 1), (0, 0)), constant_values=1)
        _, scene_count, variance_count, blur_count, _ = self.coefficients.shape
        total = np.zeros((scene_count, blur_count, len(ring_power)), by_direction.dtype)
        for coefficients, power in zip(self.coefficients, by_direction, strict=True):
            costs = coefficients.reshape(-1, len(power)) @ power
            total += costs.reshape(scene_count, variance_count, blur_count, -1).min(1)
            del costs  # The next product can then reuse this memory, which is in the cache.
        best: Floats = total.min(0)
        return best.T


def _gaussian_taper(side: int) -> Array:
    """Return a Gaussian whose sigma is a quarter of `side`, lowered so that its ends are near 0."""
    positions = (np.arange(side + 2) - (side + 1) / 2) / side
    gaussian = np.exp(-8 * positions**2)
    taper: Array = gaussian[1:-1] - _TAPER_PEDESTAL * gaussian[0]
    return taper


def _ring_sums(cycles: Array, side: int) -> Floats:
    """Return (frequency, direction * ring): 1 where a frequency of the grid `cycles` x `cycles` is in a ring."""
    frequencies = (cycles + 1j * cycles[:, np.newaxis]).ravel()
    magnitudes = abs(frequencies)
    used = np.flatnonzero((magnitudes >= _MIN_CYCLES) & (magnitudes <= _MAX_FREQUENCY * side))
    angles = np.angle(frequencies[used])
    directions = np.rint(angles / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    rings = np.rint(_RINGS_PER_CYCLE * magnitudes[used]).astype(int)
    rings -= rings.min()
    membership = np.zeros((len(frequencies), _DIRECTIONS, rings.max() + 1), np.float32)
    membership[used, directions, rings] = 1
    return membership.reshape(len(frequencies), -1)


def _gradient_spectra(blur_spectra: Array) -> tuple[Array, Array]:
    """Return the power spectra of the gradients of each blurred scene, as (scene, blur, Y, X), and of white noise."""
    frequencies = fft.fftfreq(blur_spectra.shape[-1])
    difference_spectrum = 4 * np.sin(np.pi * frequencies) ** 2
    noise_spectrum = np.add.outer(difference_spectrum, difference_spectrum)
    squared_frequency = np.add.outer(frequencies**2, frequencies**2)
    white_scene = np.ones_like(noise_spectrum)
    soft_scene = 1 / (1 + squared_frequency / _SOFT_SCENE_CUTOFF**2)
    scenes = np.stack([white_scene, soft_scene])
    signal_spectra = scenes[:, np.newaxis] * (blur_spectra + _STRAY_DETAIL * noise_spectrum)
    return signal_spectra, noise_spectrum


def _expected_ring_power(spectra: Array, taper: Array, cycles: Array, ring_sums: Floats) -> Array:
    """Turn (..., Y, X) power spectra into the (..., direction, ring) power that a tapered window would find.

    The taper mixes nearby frequencies: it multiplies the signal's autocorrelation by its own.
    """
    leading_shape = spectra.shape[:-2]
    taper_spectrum = np.abs(fft.fft2(np.outer(taper, taper), spectra.shape[-2:])) ** 2
    taper_autocorrelation = fft.ifft2(taper_spectrum).real
    mixed = fft.fft2(fft.ifft2(spectra) * taper_autocorrelation).real
    # The window's own frequencies are every second one of this grid.
    sampled = mixed[..., *np.ix_(2 * cycles, 2 * cycles)]
    ring_power: Array = sampled.reshape(*leading_shape, -1) @ ring_sums
    return ring_power.reshape(*leading_shape, _DIRECTIONS, -1)


def _cost_coefficients(signal_power: Array, noise_power: Array, ring_sizes: Array) -> Floats:
    """Write the sum of ``power / variance + log(variance)`` over a direction's frequencies as a linear function."""
    ring_variance = signal_power[:, np.newaxis] * _SCENE_VARIANCES.reshape(-1, 1, 1, 1) + noise_power
    # Directions differ in their number of rings. The spare ones are empty, and add nothing.
    variance = np.where(ring_sizes > 0, ring_variance / np.maximum(ring_sizes, 1), 1)
    log_determinant = (np.log(variance) * ring_sizes).sum(-1, keepdims=True)
    coefficients = np.concatenate([1 / variance, log_determinant], -1) / _USUAL_FREQUENCY_COUNT
    direction_first = np.moveaxis(coefficients, 3, 0)
    return np.ascontiguousarray(direction_first, np.float32)


def _coarse_weights(noise_power: Array) -> Floats:
    """Return weights that sum the innermost rings, and give 1 for the (direction, ring) power of noise."""
    rings = np.arange(noise_power.shape[1])
    is_coarse_ring = rings < _RINGS_PER_CYCLE * (_MAX_COARSE_CYCLES - _MIN_CYCLES)
    is_coarse = np.broadcast_to(is_coarse_ring, noise_power.shape)
    weights: Array = is_coarse.ravel() / noise_power[is_coarse].sum()
    return weights.astype(np.float32)

"""Fitting the power spectrum of the scene behind a known blur, by Whittle's likelihood.

The model of the image's power at each frequency is ``gain * |OTF|^2 / (L * (1 + softness * L)) + noise variance``,
where L is `laplacian_spectrum`. The gain and the softness are found by a search over a grid.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import laplacian_spectrum, mean_power, power_of, psf_to_otf

_WINDOW_SIDE = 128
"""In pixels. Larger windows resolve the spectrum more finely, and fewer of them fit."""
_LEAST_WINDOW_SIDE = 16
_MOST_WINDOWS = 32
"""More give a steadier spectrum, and take longer."""
_CLIPPED_PIXELS = 8
"""A window with this many pixels at its plane's darkest or brightest value is clipped."""
_SOFTNESSES = np.append(0, np.geomspace(0.5, 500, 11)).astype(np.float32)
_GAINS = np.geomspace(0.3, 300, 16, dtype=np.float32)[:, np.newaxis, np.newaxis]
"""In units of the squared gradient scale."""
_SOFTNESS_PER_LACK = 0.7
"""More suits smooth specimens, and rounds sharp edges. Chosen on nine pictures, each under three kinds of blur."""
_TRUSTED_SOFTNESS = 4
"""Up to this, the fit is taken as it is. With less, a Wiener filter rings farther, and the seams of blocks show."""
_HIGHEST_LAPLACIAN = 6
"""Of 8, which is the corner of the spectrum. Less averages more frequencies, and lets in more detail."""
_CLEAR_IMPROVEMENT = 0.15
"""In log-likelihood at each frequency: how much better more noise must fit. Under the right PSF it is below 0.05."""


class PowerSpectrum:
    """The mean power in a few windows of an image. One that is too small has none, and every model fits it alike."""

    def __init__(self, greys: Sequence[Floats], kernel: Array, gradient_scale: float, unclipped: bool = False) -> None:
        """Measure planes whose sharp gradient is about `gradient_scale`, or only their `unclipped` parts."""
        self._power: Array = np.zeros(0)
        self._models: Array = np.zeros((1, 1, 0))
        """The power of the blurred scene, as (gain, softness, frequency)."""
        self.white_power = 0.0
        """The power at the very highest frequencies, which is the most that white noise can have."""
        side = min(_WINDOW_SIDE, *greys[0].shape)
        if side < max(_LEAST_WINDOW_SIDE, *kernel.shape):
            return
        windows = _sample_windows(greys, side, unclipped)
        if not windows:
            return

        laplacian = laplacian_spectrum((side, side))
        # From three cycles in a window up to the Nyquist frequency. Neighbours are alike, so every third will do.
        in_band = (laplacian > (6 * np.pi / side) ** 2) & (laplacian < 4)
        used = np.flatnonzero(in_band)[::3]
        power = mean_power(windows)
        self.white_power = float(power[laplacian > _HIGHEST_LAPLACIAN].mean())
        self._power = power.ravel()[used]
        blur_power = power_of(psf_to_otf(kernel, (side, side))).ravel()[used]
        laplacian = laplacian.ravel()[used]
        falloff = laplacian * (1 + _SOFTNESSES[:, np.newaxis] * laplacian)
        self._models = gradient_scale**2 * _GAINS * blur_power / falloff

    def fit_softness(self, noise_variance: float) -> float:
        """Return the likeliest softness of the scene, under this much noise.

        A steep spectrum with a high gain still has fine detail, as sharp edges between plain areas do. So the scene
        counts as very soft only as far as the softness outweighs the gain.
        """
        costs = self._negative_log_likelihood(noise_variance)
        gain_index, softness_index = np.unravel_index(costs.argmin(), costs.shape)
        softness = float(_SOFTNESSES[softness_index])
        lack_of_detail = softness / float(_GAINS.flat[gain_index])
        return min(softness, max(_SOFTNESS_PER_LACK * lack_of_detail**2, _TRUSTED_SOFTNESS))

    def excess_variance(self, noise_variance: float) -> float:
        """Return the variance of what neither the blurred scene nor that noise explains, if there clearly is some."""
        first_cost = self._negative_log_likelihood(noise_variance).min()
        best_cost = first_cost
        factor = 1.0
        while True:
            cost = self._negative_log_likelihood(noise_variance * 2 * factor).min()
            if not cost < best_cost:
                break
            best_cost = cost
            factor *= 2
        is_clear = first_cost - best_cost > _CLEAR_IMPROVEMENT * len(self._power)
        return noise_variance * (factor - 1) if is_clear else 0.0

    def _negative_log_likelihood(self, noise_variance: float) -> Array:
        """Return Whittle's cost of each model, as (gain, softness)."""
        expected = self._models + np.float32(noise_variance)
        costs: Array = (self._power / expected + np.log(expected)).sum(-1)
        return costs


def _sample_windows(greys: Sequence[Floats], side: int, unclipped: bool) -> list[Floats]:
    """Pick windows evenly from among those that overlap by half."""
    candidates = []
    for grey in greys:
        if min(grey.shape) < side:
            continue
        extremes = (grey.min(), grey.max())
        for row in sliding_window_view(grey, (side, side))[:: side // 2, :: side // 2]:
            candidates += [(window, extremes) for window in row]
    picked = candidates[:: ceil_div(len(candidates), _MOST_WINDOWS)]
    if not unclipped:
        return [window for window, _ in picked]
    # Saturation and blank margins have sharp rims that no blur has softened.
    return [window for window, extremes in picked if np.isin(window, extremes).sum() < _CLIPPED_PIXELS]

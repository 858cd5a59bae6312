"""What an image's spectrum says about the scene behind a known blur, by Whittle's likelihood."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import laplacian_spectrum, mean_power, psf_to_otf

_SIDE, _MOST_WINDOWS, _LEAST_CLIPPED = 128, 32, 8
_SOFTNESSES = np.append(0, np.geomspace(0.5, 500, 11)).astype(np.float32)
_GAINS = np.geomspace(0.3, 300, 16, dtype=np.float32)[:, np.newaxis, np.newaxis]
_CLEAR = 0.15
"""How much better, at each frequency, more noise must explain it. Under the right PSF that is below 0.05."""


class Spectrum:
    """The mean power in a few windows. An image that is too small has none, and says nothing."""

    def __init__(self, greys: Sequence[Floats], kernel: Array, slope: float, unclipped: bool = False) -> None:
        """Measure planes whose sharp gradient is about `slope`, or only their `unclipped` parts."""
        side = min(_SIDE, *greys[0].shape)
        self._power: Array = np.zeros(0)
        self._scenes: Array = np.zeros((1, 1, 0))
        if side >= max(16, *kernel.shape) and (windows := _windows(greys, side, unclipped)):
            rough, blur = laplacian_spectrum((side, side)), np.abs(psf_to_otf(kernel, (side, side))) ** 2
            used = (rough > (6 * np.pi / side) ** 2) & (rough < 4)
            self._power, rough, blur = (part[used][::3] for part in (mean_power(windows), rough, blur))
            self._scenes = slope**2 * _GAINS * blur / (rough * (1 + _SOFTNESSES[:, np.newaxis] * rough))

    def softness(self, variance: float) -> float:
        """Fit the scene, under noise of this `variance`."""
        return float(_SOFTNESSES[self._costs(variance).min(0).argmin()])

    def unexplained(self, variance: float) -> float:
        """Return the variance of what neither the blurred scene nor that noise explains, if there clearly is some."""
        costs = [self._costs(variance * 2**n).min() for n in (0, 1)]
        while costs[-1] < costs[-2]:
            costs.append(self._costs(variance * 2 ** len(costs)).min())
        return variance * (2.0 ** (len(costs) - 2) - 1) if costs[0] - costs[-2] > _CLEAR * len(self._power) else 0.0

    def _costs(self, variance: float) -> Array:
        expected = self._scenes + np.float32(variance)
        return (self._power / expected + np.log(expected)).sum(-1)  # type: ignore[no-any-return]


def _windows(greys: Sequence[Floats], side: int, unclipped: bool) -> list[Floats]:
    windows = []
    for grey in greys:
        ends = grey.min(), grey.max()
        own = sliding_window_view(grey, (side, side))[:: side // 2, :: side // 2] if min(grey.shape) >= side else ()
        windows += [(window, ends) for row in own for window in row]
    some = windows[:: -(-len(windows) // _MOST_WINDOWS)]
    # Saturation and blank margins have sharp rims that no blur has softened.
    return [window for window, ends in some if not unclipped or np.isin(window, ends).sum() < _LEAST_CLIPPED]

"""FISTA, the accelerated proximal gradient method (Beck and Teboulle, 2009)."""

from collections.abc import Callable

import numpy as np

from napari_blurkit._core.typing import Array


def momentum(iteration: int) -> np.float32:
    """Return Nesterov's extrapolation factor, in the form of Chambolle and Dossal. The first iteration is 0."""
    return np.float32(iteration / (iteration + 3))


def fista(step: Callable[[Array], Array], start: Array, iterations: int, max_momentum: float = 1.0) -> Array:
    """Minimise by repeating a proximal gradient `step`, each time from a point ahead of the last result.

    A `max_momentum` under 1 steadies a step that is not the same each time.
    """
    x = start
    y = start
    for k in range(iterations):
        previous = x
        x = step(y)
        y = x + min(momentum(k), np.float32(max_momentum)) * (x - previous)
    return x

"""A second Wiener estimate of a scene, with a prior that follows the edges of the first.

T. Zhu (2016, chapter 6) shortens the prior's correlation at edges, equally in all directions, which lets in as much
noise as detail. Here it is short across an edge and long along it: each gradient is taken to be Gaussian, with a
covariance in proportion to the first estimate's structure tensor.
"""

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit._inverse.operator import Observation, Operator

_TENSOR_SIGMA = 1.5
"""In fine pixels. A wider window finds an edge's direction more surely, and rounds its corners."""
_COVARIANCE_GAIN = 10
"""Times the structure tensor. More is sharper and noisier."""
_NOISE_FLOOR = 0.02
"""This share of a fine pixel's noise variance is added in all directions. More keeps fainter texture, and noise."""
_ITERATIONS = 20
"""More converge further, and take longer."""


def enhance_edges(operator: Operator, observation: Observation, first_estimate: Array) -> Array:
    """Solve again for the part of the scene that is in view."""
    start = operator.initial_scene(first_estimate)
    mean_weight = float(observation.weights.mean()) or 1
    precision = _gradient_precision(start, _NOISE_FLOOR / mean_weight)

    def cost_gradient(scene: Floats, values: Floats | float = 0.0) -> Floats:
        """Return ``A x - b`` of the normal equations. With no recorded values, that is ``A x``."""
        misfit = observation.weights * (operator.forward(scene) - values)
        return operator.adjoint(misfit) + _prior_gradient(scene, precision)

    data_diagonal = np.float32(mean_weight * np.mean(operator.spectral_bound()))
    prior_diagonal = 2 * (precision[0, 0] + precision[1, 1])
    preconditioner = 1 / (data_diagonal + prior_diagonal)
    residual = -cost_gradient(start, observation.values)
    scene = conjugate_gradient(
        cost_gradient, start.copy(), residual, preconditioner, iterations=_ITERATIONS, rtol=1e-6, progress=checkpoint
    )
    return operator.crop(scene)


def _gradient_precision(scene: Floats, floor: float) -> Floats:
    """Return the inverse of each gradient's prior covariance, as (2, 2, Y, X)."""
    down, across = np.gradient(scene.astype(float))
    products = (down * down, across * across, down * across)
    yy, xx, xy = (cv2.GaussianBlur(product, (0, 0), _TENSOR_SIGMA) for product in products)
    yy += floor
    xx += floor
    adjugate = np.array([[xx, -xy], [-xy, yy]])
    determinant = yy * xx - xy * xy
    precision: Floats = (adjugate / (_COVARIANCE_GAIN * determinant)).astype(np.float32)
    return precision


def _prior_gradient(scene: Floats, precision: Floats) -> Floats:
    """Return minus the divergence of `precision` times the scene's gradient, on a periodic grid.

    It is the mean over forward and backward differences, so that neither diagonal is favoured.
    """
    forward = [np.roll(scene, -1, axis) - scene for axis in (0, 1)]
    central = [(forward[axis] + np.roll(forward[axis], 1, axis)) / 2 for axis in (0, 1)]
    result = np.zeros_like(scene)
    for axis, other_axis in ((0, 1), (1, 0)):
        straight = _halfway(precision[axis, axis], axis) * forward[axis]
        crossed = _halfway(precision[axis, other_axis] * central[other_axis], axis)
        flux = straight + crossed
        result += np.roll(flux, 1, axis) - flux
    return result


def _halfway(values: Array, axis: int) -> Array:
    """Interpolate between each pixel and the next."""
    halfway: Array = (values + np.roll(values, -1, axis)) / 2
    return halfway

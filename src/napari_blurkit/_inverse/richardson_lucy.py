"""Richardson-Lucy deconvolution (Richardson, 1972; Lucy, 1974): the likeliest scene under shot noise.

With the blur H, an iteration multiplies the scene x by ``H.T(recorded / H x) / H.T(1)``. Here that is written as
``1 + H.T(recorded / H x - 1) / H.T(1)``, so that a pixel with no value simply adds nothing. It is accelerated by
momentum, and may be regularised by total variation (Dey and others, 2006).
"""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._inverse.fista import momentum
from napari_blurkit._inverse.operator import Observation, Operator

_LEAST_SENSITIVITY = f32(0.02)
"""Parts of the scene that send less than this share of their light into the image are changed more gently."""
_LEAST_UPDATE = f32(0.01)
_LEAST_EXTRAPOLATION = f32(0.5)
"""The least factors by which an update, and then the momentum, may multiply a pixel. They keep it above 0."""
_TV_ROUNDING = f32(0.02)
"""As a share of a pixel's value. Total variation treats smaller gradients as smooth, and not as edges."""
_EPSILON = f32(1e-6)


def richardson_lucy(
    operator: Operator,
    observation: Observation,
    *,
    pedestal: float,
    tv_weight: float = 0.0,
    spacing: Sequence[float] | None = None,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield ever sharper scenes, each with the blurred image that the one before it predicted.

    The momentum follows Nesterov's schedule and not the data, so that neighbouring tiles keep in step.

    Parameters
    ----------
    operator
        The blur.
    observation
        Its values are light, above 0. Of its weights, only those of 0 matter.
    pedestal
        Is added to both sides of each ratio, and stands for the read noise.
    tv_weight
        The weight of total variation.
    spacing
        The voxel's relative sides.
    """
    valid = observation.weights > 0
    inverse_sensitivity: Array = 1 / np.maximum(operator.adjoint(valid.astype(np.float32)), _LEAST_SENSITIVITY)
    inverse_sensitivity = inverse_sensitivity.reshape(-1)
    valid = valid.ravel()
    values = observation.values.ravel()
    saturated = observation.saturated_mask().ravel()
    offset = f32(pedestal) + _EPSILON
    faint = f32(0.1 * pedestal) + _EPSILON

    scene = np.maximum(_smooth_start(operator, observation.values), faint)
    extrapolated = scene.copy()
    for iteration in count():
        predicted = np.ascontiguousarray(operator.forward(extrapolated))
        error = _relative_error(predicted.reshape(-1), values, valid, saturated, offset)
        correction = operator.adjoint(error.reshape(predicted.shape))
        del error  # It is as large as the image.
        if tv_weight:
            correction += f32(tv_weight) * _curvature(extrapolated, faint, spacing)
        _update(
            scene.reshape(-1),
            extrapolated.reshape(-1),
            correction.reshape(-1),
            inverse_sensitivity,
            momentum(iteration),
        )
        yield scene, predicted


def _smooth_start(operator: Operator, values: Floats) -> Floats:
    """Blur the image once more, since noise in the first scene would never be taken out again."""
    blurred = operator.forward(operator.initial_scene(values))
    return operator.initial_scene(blurred.reshape(operator.image_shape))


@jit
def _relative_error(predicted: Floats, values: Floats, valid: Mask, saturated: Mask, pedestal: np.float32) -> Floats:
    """Return the recorded light over the predicted, less 1."""
    out = np.empty_like(predicted)
    for n in range(len(predicted)):
        recorded = max(values[n] + pedestal, f32(0))
        expected = max(predicted[n], f32(0)) + pedestal
        error = recorded / expected - f32(1)
        # A saturated pixel may have had any more light than it recorded.
        counts = valid[n] and not (saturated[n] and error < 0)
        out[n] = error if counts else f32(0)
    return out


@jit
def _update(
    scene: Floats, extrapolated: Floats, correction: Floats, inverse_sensitivity: Floats, momentum: np.float32
) -> None:
    """Take the multiplicative step from `extrapolated`, and extrapolate again. Both scenes change in place."""
    for n in range(len(scene)):
        factor = max(f32(1) + correction[n] * inverse_sensitivity[n], _LEAST_UPDATE)
        updated = max(extrapolated[n] * factor, _EPSILON)
        extrapolated[n] = max(updated + momentum * (updated - scene[n]), _LEAST_EXTRAPOLATION * updated)
        scene[n] = updated


def _curvature(scene: Floats, epsilon: np.float32, spacing: Sequence[float] | None) -> Floats:
    """Return ``div(gradient / |gradient|)``, the direction in which total variation falls fastest."""
    sides = [f32(step) for step in spacing or [1] * scene.ndim]
    gradients = [(np.roll(scene, -1, axis) - scene) / side for axis, side in enumerate(sides)]
    length = sum(np.square(gradient) for gradient in gradients)
    length = np.sqrt(length + np.square(epsilon + _TV_ROUNDING * scene))
    divergence = np.zeros_like(scene)
    for axis, side in enumerate(sides):
        normal = gradients[axis] / (length * side)
        divergence += normal - np.roll(normal, 1, axis)
    return divergence

"""Richardson-Lucy deconvolution (Richardson, 1972; Lucy, 1974): the likeliest scene under shot noise.

With the blur H, an iteration multiplies the scene x by ``H.T(recorded / H x) / H.T(1)``. Here that is written as
``1 + H.T(recorded / H x - 1) / H.T(1)``, so that a pixel with no value simply adds nothing. It is accelerated by
momentum, and may be regularised by smoothing the scene after each iteration (Silverman and others, 1990).
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._inverse.diffusion import Diffusion
from napari_blurkit._inverse.fista import momentum
from napari_blurkit._inverse.operator import Observation, Operator

_LEAST_SENSITIVITY = f32(0.02)
"""Parts of the scene that send less than this share of their light into the image are changed more gently."""
_LEAST_UPDATE = f32(0.01)
_LEAST_EXTRAPOLATION = f32(0.5)
"""The least factors by which an update, and then the momentum, may multiply a pixel. They keep it above 0."""
_EPSILON = f32(1e-6)


def richardson_lucy(
    operator: Operator,
    observation: Observation,
    *,
    pedestal: float,
    diffusion: Diffusion | None = None,
) -> Iterator[Floats]:
    """Yield ever sharper scenes. Each overwrites the one before.

    The momentum follows Nesterov's schedule and not the data, so that neighbouring tiles keep in step.

    Parameters
    ----------
    operator
        The blur.
    observation
        Its values are light, above 0. Of its weights, only those of 0 matter.
    pedestal
        Is added to both sides of each ratio, and stands for the read noise.
    diffusion
        The smoothing, if any.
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
        correction = np.ascontiguousarray(operator.adjoint(error.reshape(predicted.shape)))
        del predicted, error  # Each is as large as the image.
        _multiply(extrapolated.reshape(-1), correction.reshape(-1), inverse_sensitivity)
        updated = extrapolated
        if diffusion is not None:
            updated = correction  # Its memory is free now.
            diffusion.apply(extrapolated, out=updated)
        _extrapolate(scene.reshape(-1), updated.reshape(-1), extrapolated.reshape(-1), momentum(iteration))
        yield scene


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
def _multiply(scene: Floats, correction: Floats, inverse_sensitivity: Floats) -> None:
    """Take the multiplicative step, in place."""
    for n in range(len(scene)):
        scene[n] *= max(f32(1) + correction[n] * inverse_sensitivity[n], _LEAST_UPDATE)


@jit
def _extrapolate(scene: Floats, updated: Floats, extrapolated: Floats, momentum: np.float32) -> None:
    """Replace `scene` with `updated`, and `extrapolated` with a point further along the same step."""
    for n in range(len(scene)):
        value = max(updated[n], _EPSILON)
        extrapolated[n] = max(value + momentum * (value - scene[n]), _LEAST_EXTRAPOLATION * value)
        scene[n] = value

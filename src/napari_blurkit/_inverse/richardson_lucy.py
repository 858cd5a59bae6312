"""The likeliest scene under shot noise: Richardson-Lucy, accelerated."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._inverse.fista import momentum
from napari_blurkit._inverse.operator import Observation, Operator

_LEAST_SEEN = f32(0.02)
"""Parts of the scene that send less than this share of their light into the image are changed more gently."""
_TINY = f32(1e-6)


def richardson_lucy(
    operator: Operator,
    recording: Observation,
    *,
    pedestal: float,
    smoothing: float = 0.0,
    steps: Sequence[float] | None = None,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield ever sharper scenes, each with the image that the one before it gave.

    The values are light, above 0. `pedestal` is added to both sides of each ratio, and stands for the read noise.
    `smoothing` is the weight of total variation (Dey and others). Only weights of 0 matter. The momentum follows
    Nesterov's schedule and not the data, so that neighbouring tiles keep in step.
    """
    believed = recording.weights > 0
    gain: Array = 1 / np.maximum(operator.adjoint(believed.astype(np.float32)), _LEAST_SEEN)
    saturated = np.zeros(believed.shape, bool) if recording.saturated is None else recording.saturated
    values, believed, saturated = np.ravel(recording.values), believed.ravel(), saturated.ravel()
    # Noise in the first scene would never be taken out again.
    scene = np.maximum(
        operator.guess(operator.forward(operator.guess(recording.values)).reshape(operator.image)),
        f32(0.1 * pedestal) + _TINY,
    )
    ahead, n = scene.copy(), 0
    while True:
        image = np.ascontiguousarray(operator.forward(ahead))
        correction = operator.adjoint(
            _surplus(image.reshape(-1), values, believed, saturated, f32(pedestal) + _TINY).reshape(image.shape)
        )
        if smoothing:
            correction += f32(smoothing) * _curvature(ahead, f32(0.1 * pedestal) + _TINY, steps)
        _advance(scene.reshape(-1), ahead.reshape(-1), correction.reshape(-1), gain.reshape(-1), momentum(n))
        n += 1
        yield scene, image


@jit
def _surplus(image: Floats, values: Floats, believed: Mask, saturated: Mask, pedestal: np.float32) -> Floats:
    """Return the recorded light over the expected, less 1."""
    out = np.empty_like(image)
    for n in range(len(image)):
        surplus = max(values[n] + pedestal, f32(0)) / (max(image[n], f32(0)) + pedestal) - f32(1)
        out[n] = surplus if believed[n] and not (saturated[n] and surplus < 0) else f32(0)
    return out


@jit
def _advance(scene: Floats, ahead: Floats, correction: Floats, gain: Floats, momentum: np.float32) -> None:
    for n in range(len(scene)):
        new = max(ahead[n] * max(f32(1) + correction[n] * gain[n], f32(0.01)), _TINY)
        ahead[n] = max(new + momentum * (new - scene[n]), f32(0.5) * new)
        scene[n] = new


def _curvature(scene: Floats, softness: np.float32, steps: Sequence[float] | None) -> Floats:
    sides = [f32(step) for step in steps or [1] * scene.ndim]
    slopes = [(np.roll(scene, -1, axis) - scene) / side for axis, side in enumerate(sides)]
    length = np.sqrt(sum(np.square(slope) for slope in slopes) + np.square(softness + f32(0.02) * scene))
    normals = (slope / (length * side) for slope, side in zip(slopes, sides, strict=True))
    return np.asarray(sum(normal - np.roll(normal, 1, axis) for axis, normal in enumerate(normals)))

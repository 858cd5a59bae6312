"""The scene whose gradients are sparsest, by the alternating direction method of multipliers."""

from collections.abc import Sequence

import numpy as np

from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.operator import Operator, Recording, from_spectrum, roughness, to_spectrum

_OVERSHOOT = f32(1.7)
_DATA_PULL, _THRESHOLD, _FLOOR_PULL = 0.15, 0.2, 0.5
"""How hard each splitting pulls. Any values converge, and these do so soon."""
_OUTLIER = f32(2)
"""In standard deviations. With `robust`, a larger error costs only in proportion."""


def solve_sparse(
    operator: Operator,
    recording: Recording,
    *,
    penalty: float,
    scale: float,
    exponent: float = 1.0,
    stiffness: float = 0.0,
    floor: float | None = None,
    robust: bool = False,
    iterations: int = 30,
    eagerness: float = 1.0,
    steps: Sequence[float] | None = None,
) -> Floats:
    """Minimise half the weighted squared error plus ``penalty * |gradient|``, and return the whole scene.

    `scale` is a typical gradient. With an `exponent` under 1, the penalty falls for gradients that are larger.
    `stiffness` adds half of itself times the squared Laplacian, for scenes that have no sharp edges. The scene
    is kept from going below `floor`. More `eagerness` suits an operator whose bound is loose.
    """
    shape, values, weights = operator.scene, recording.values, recording.weights
    sides = np.ones(3, np.float32)
    sides[3 - len(shape) :] = steps or 1
    some = weights.ravel()[::7]
    pull = f32(_DATA_PULL / eagerness * np.median(some[some > 0]) if some.any() else 1)
    threshold = f32(_THRESHOLD * scale)
    ratio = f32(penalty / threshold / pull)
    lift = f32(0 if floor is None else _FLOOR_PULL)
    rough = roughness(shape, steps)
    bending = f32(stiffness / pull) * np.square(rough)
    step_size = 1 / (operator.bound() + ratio * (rough + lift) + bending)
    kept = 1 - bending * step_size

    scene = operator.guess(values)
    spectrum, floor_state = to_spectrum(scene), scene.copy() if floor is not None else scene
    image_state, slope_state = (
        operator.forward_spectrum(spectrum, scene).copy(),
        np.zeros((3, *_as_volume(scene).shape), np.float32),
    )
    saturated = np.zeros(values.shape, bool) if recording.saturated is None else recording.saturated
    values, weights, saturated = (np.ravel(part) for part in (values, weights / pull, saturated))
    for n in range(iterations):
        checkpoint(n / iterations)
        wish = np.ascontiguousarray(operator.forward_spectrum(spectrum, scene))
        _toward_data(
            wish.reshape(-1),
            image_state.reshape(-1),
            values,
            weights,
            saturated,
            _OUTLIER / np.sqrt(pull) if robust else f32(np.inf),
        )
        push = _toward_sparse(
            _as_volume(scene), slope_state, 1 / sides, threshold, f32(scale), f32(exponent - 1), n == 0
        )
        push = push.reshape(shape)
        if floor is not None:
            floor_state += _OVERSHOOT * (scene - np.maximum(floor_state, f32(floor)))
            push += lift * (2 * np.maximum(floor_state, f32(floor)) - floor_state - scene)
        change = to_spectrum(push)
        change *= ratio
        change += operator.adjoint_spectrum(wish)
        change *= step_size
        spectrum *= kept
        spectrum += change
        scene = from_spectrum(spectrum, shape)
    return scene


def _as_volume(scene: Floats) -> Floats:
    return scene.reshape(-1, *scene.shape[-2:])


@kernel
def _toward_data(
    image: Floats, state: Floats, values: Floats, weights: Floats, saturated: Mask, cap: np.float32
) -> None:
    """Advance the splitting on the image, and turn `image` into how far it should move."""
    for n in range(len(image)):
        nearest = _nearest(state[n], values[n], weights[n], saturated[n], cap)
        state[n] += _OVERSHOOT * (image[n] - nearest)
        image[n] = f32(2) * _nearest(state[n], values[n], weights[n], saturated[n], cap) - state[n] - image[n]


@kernel
def _nearest(wanted: np.float32, value: np.float32, weight: np.float32, saturated: bool, cap: np.float32) -> np.float32:
    if weight == 0 or (saturated and wanted > value):
        return wanted
    most = cap * np.sqrt(weight)
    return wanted + min(max((value - wanted) * weight / (f32(1) + weight), -most), most)


@kernel
def _toward_sparse(
    scene: Floats, state: Floats, gains: Array, threshold: np.float32, scale: np.float32, power: np.float32, first: bool
) -> Floats:
    """Advance the splitting on the gradient, and return the change of the scene that it asks for."""
    depth, rows, cols = scene.shape
    push = np.zeros_like(scene)
    for z in range(depth):
        below = (z + 1) % depth
        for y in range(rows):
            down = (y + 1) % rows
            for x in range(cols):
                right, here = x + 1 if x + 1 < cols else 0, scene[z, y, x]
                a = (scene[below, y, x] - here) * gains[0]
                b, c = (scene[z, down, x] - here) * gains[1], (scene[z, y, right] - here) * gains[2]
                p, q, r = a, b, c
                if not first:
                    p, q, r = state[0, z, y, x], state[1, z, y, x], state[2, z, y, x]
                    kept = _kept(p * p + q * q + r * r, threshold, scale, power)
                    p, q, r = (
                        p + _OVERSHOOT * (a - kept * p),
                        q + _OVERSHOOT * (b - kept * q),
                        r + _OVERSHOOT * (c - kept * r),
                    )
                state[0, z, y, x], state[1, z, y, x], state[2, z, y, x] = p, q, r
                kept = f32(2) * _kept(p * p + q * q + r * r, threshold, scale, power) - f32(1)
                a, b, c = (kept * p - a) * gains[0], (kept * q - b) * gains[1], (kept * r - c) * gains[2]
                push[z, y, x] -= a + b + c
                push[below, y, x] += a
                push[z, down, x] += b
                push[z, y, right] += c
    return push


@kernel
def _kept(squared: np.float32, threshold: np.float32, scale: np.float32, power: np.float32) -> np.float32:
    """Return the share of a gradient that shrinking leaves."""
    length = np.sqrt(squared) + f32(1e-20)
    if power < 0 and length > threshold:
        threshold *= (f32(1) + (length - threshold) / scale) ** power
    return max(f32(1) - threshold / length, f32(0))

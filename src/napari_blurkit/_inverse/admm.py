"""The scene whose gradients are sparsest, by the alternating direction method of multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, fast_exp_neg, fast_log1p, fmax, fmin, jit, jit_inline, jit_row
from napari_blurkit._inverse.operator import Observation, Operator, from_spectrum, laplacian_spectrum, to_spectrum

Shrinking = tuple[np.float32, np.float32, np.float32]
"""The length that gradients lose, a typical gradient, and the power by which larger ones lose less."""

_OVERSHOOT = f32(1.7)
_DATA_PULL, _THRESHOLD, _FLOOR_PULL = 0.15, 0.2, f32(0.5)
"""How hard each splitting pulls. Any values converge, and these do so soon."""
_OUTLIER = f32(2)
"""In standard deviations. With `robust`, a larger error costs only in proportion."""


def solve_admm(
    operator: Operator,
    recording: Observation,
    *,
    penalty: float,
    scale: float,
    exponent: float = 1.0,
    laplacian_weight: float = 0.0,
    floor: float | None = None,
    robust: bool = False,
    iterations: int = 30,
    step_scale: float = 1.0,
    steps: Sequence[float] | None = None,
) -> Floats:
    """Minimise half the weighted squared error plus ``penalty * |gradient|``, and return the whole scene.

    `scale` is a typical gradient. With an `exponent` under 1, the penalty falls for gradients that are larger.
    `laplacian_weight` adds half of itself times the squared Laplacian, for scenes that have no sharp edges. The scene
    is kept from going below `floor`. More `step_scale` suits an operator whose bound is loose.
    """
    shape, values, weights = operator.scene, recording.values, recording.weights
    gains = np.reciprocal(steps or [1] * len(shape), dtype=np.float32)[::-1].copy()
    some = weights.ravel()[::7]
    pull = f32(_DATA_PULL / step_scale * np.median(some[some > 0]) if some.any() else 1)
    threshold = f32(_THRESHOLD * scale)
    ratio = f32(penalty / threshold / pull)
    lift = f32(0 if floor is None else _FLOOR_PULL)
    rough = laplacian_spectrum(shape, steps)
    bending = f32(laplacian_weight / pull) * np.square(rough)
    step_size = 1 / (operator.spectral_bound() + ratio * (rough + lift) + bending)
    kept = 1 - bending * step_size

    scene = operator.guess(values)
    spectrum, floor_state = to_spectrum(scene), scene.copy() if floor is not None else scene
    image_state = operator.forward_spectrum(spectrum, scene).flatten()
    slope_state = np.empty((*_as_volume(scene).shape[:2], len(shape), shape[-1]), np.float32)
    cap, shrinking = f32(_OUTLIER / np.sqrt(pull) if robust else np.inf), (threshold, f32(scale), f32(1 - exponent))
    saturated = np.zeros(values.shape, bool) if recording.saturated is None else recording.saturated
    values, weights, saturated = (np.ravel(part) for part in (values, weights / pull, saturated))
    for n in range(iterations):
        checkpoint(n / iterations)
        wish = np.ascontiguousarray(operator.forward_spectrum(spectrum, scene))
        _toward_data(wish.reshape(-1), image_state, values, weights, saturated, cap)
        push = _toward_sparse(_as_volume(scene), slope_state, gains, shrinking, n == 0).reshape(shape)
        if floor is not None:
            _toward_floor(push.reshape(-1), floor_state.reshape(-1), scene.reshape(-1), f32(floor))
        _advance(spectrum, kept, step_size, operator.adjoint_spectrum(wish), to_spectrum(push), ratio)
        scene = from_spectrum(spectrum, shape)
    return scene


def _as_volume(scene: Floats) -> Floats:
    return scene.reshape(-1, *scene.shape[-2:])


@jit
def _advance(spectrum: Array, kept: Array, step_size: Array, wish: Array, push: Array, ratio: np.float32) -> None:
    flat, keep, step, a, b = spectrum.reshape(-1), kept.ravel(), step_size.ravel(), wish.ravel(), push.ravel()
    for n in range(len(flat)):
        real = keep[n] * flat[n].real + step[n] * (a[n].real + ratio * b[n].real)
        flat[n] = complex(real, keep[n] * flat[n].imag + step[n] * (a[n].imag + ratio * b[n].imag))


@jit
def _toward_data(
    image: Floats, state: Floats, values: Floats, weights: Floats, saturated: Mask, cap: np.float32
) -> None:
    """Advance the splitting on the image, and turn `image` into how far it should move."""
    for n in range(len(image)):
        value, share, most = values[n], weights[n] / (f32(1) + weights[n]), cap * np.sqrt(weights[n])
        # With no cap and no weight the limits are NaN, and hold nothing back.
        least = f32(0) if saturated[n] else -most
        moved = state[n] + _OVERSHOOT * (image[n] - _nearest(state[n], value, share, least, most))
        image[n], state[n] = f32(2) * _nearest(moved, value, share, least, most) - moved - image[n], moved


@jit_inline
def _nearest(wanted: Any, value: Any, share: Any, least: Any, most: Any) -> Any:
    return wanted + fmin(fmax((value - wanted) * share, least), most)


@jit
def _toward_floor(push: Floats, state: Floats, scene: Floats, floor: np.float32) -> None:
    """Advance the splitting on the scene's own values, and add the change that it asks for to `push`."""
    for n in range(len(push)):
        state[n] += _OVERSHOOT * (scene[n] - fmax(state[n], floor))
        push[n] += _FLOOR_PULL * (f32(2) * fmax(state[n], floor) - state[n] - scene[n])


@jit
def _toward_sparse(scene: Floats, state: Floats, gains: Floats, shrinking: Shrinking, first: bool) -> Floats:
    """Advance the splitting on the gradient, and return the change of the scene that it asks for.

    `state` is (Z, Y, axis, X), and the axes are across, down and perhaps deep.
    """
    depth, rows, axes, cols = state.shape
    push, slopes, kept = np.zeros_like(scene), np.empty((axes, cols), np.float32), np.empty(cols, np.float32)
    for z in range(depth):
        for y in range(rows):
            here, own = scene[z, y], state[z, y]
            nexts = (z, y, 1), (z, (y + 1) % rows, 0), ((z + 1) % depth, y, 0)
            for k in range(axes):
                _slope_row(here, scene[nexts[k][:2]], nexts[k][2], gains[k], slopes[k])
            if not first:
                _kept_row(own, shrinking, kept)
            for k in range(axes):
                for x in range(cols):
                    own[k, x] = slopes[k, x] if first else own[k, x] + _OVERSHOOT * (slopes[k, x] - kept[x] * own[k, x])
            _kept_row(own, shrinking, kept)
            for k in range(axes):
                flow, pushed = slopes[k], push[z, y]
                for x in range(cols):
                    flow[x] = ((f32(2) * kept[x] - f32(1)) * own[k, x] - flow[x]) * gains[k]
                    pushed[x] -= flow[x]
                _add_row(flow, push[nexts[k][:2]], nexts[k][2])
    return push


@jit_row
def _slope_row(here: Floats, there: Floats, shift: int, gain: Any, out: Floats) -> None:
    ahead = there[shift:]
    out[-1] = (there[0] - here[-1]) * gain
    for x in range(len(ahead)):
        out[x] = (ahead[x] - here[x]) * gain


@jit_row
def _add_row(flow: Floats, there: Floats, shift: int) -> None:
    ahead = there[shift:]
    there[0] += f32(shift) * flow[-1]
    for x in range(len(ahead)):
        ahead[x] += flow[x]


@jit_row
def _kept_row(slopes: Floats, shrinking: Shrinking, out: Floats) -> None:
    """Find the share of each gradient that shrinking leaves."""
    threshold, scale, leniency = shrinking
    for x in range(len(out)):
        out[x] = f32(1e-30)
    for k in range(len(slopes)):
        for x in range(len(out)):
            out[x] += slopes[k, x] * slopes[k, x]
    for x in range(len(out)):
        length = np.sqrt(out[x])
        eased = fast_exp_neg(leniency * fast_log1p(fmax(length - threshold, f32(0)) / scale)) if leniency else f32(1)
        out[x] = fmax(f32(1) - threshold * eased / length, f32(0))

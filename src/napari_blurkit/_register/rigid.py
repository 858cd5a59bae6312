"""The shift and the turn between two frames of a video, which may be noisy, nearly empty, or partly in motion."""

import cv2
import numpy as np
from scipy import fft, signal

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.similarity import unbin_motion
from napari_blurkit._register.warp import to_opencv_matrix

_MOST_STEPS, _SETTLED_PIXELS, _LONGEST_STEP = 10, 0.01, 1.5
_LEAST_TO_SHRINK = 120
_LEAST_OVERLAP = 0.24
_WINDOW = (15, 15)
_FAR = 0.5
"""A repeating pattern matches in many places, so a match half a frame away counts for this share less."""


def bandpass(view: Array) -> Floats:
    """Drop the noise, and the shading, which stays with the optics. The result has a deviation of 1."""
    view = inpaint(view)
    band = cv2.GaussianBlur(view, (0, 0), 1) - cv2.blur(cv2.blur(view, (17, 17)), (17, 17))
    return band / np.float32(band.std() or 1)


def warp_affine(view: Floats, motion: Array) -> Floats:
    """Bring a view onto the grid that `motion` maps from. What it does not cover is NaN."""
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    if np.array_equal(motion, np.eye(3)):
        return view.copy()
    return cv2.warpAffine(view, to_opencv_matrix(motion), view.shape[::-1], flags=flags, borderValue=(np.nan,))  # type: ignore[return-value]


def ncc(fixed: Floats, moving: Floats) -> float:
    """Return the correlation of two aligned bands, where both are known."""
    known = np.isfinite(fixed + moving)
    a, b = fixed[known], moving[known]
    return float((a * b).sum() / (np.sqrt(np.square(a).sum() * np.square(b).sum()) or 1))


def search_shift(fixed: Floats, moving: Floats) -> Array:
    """Find the shift between two bands, up to half the frame, at the peak of their correlation."""
    reach = [side // 2 for side in fixed.shape]
    grid = [fft.next_fast_len(side + side // 3, real=True) for side in fixed.shape]
    first, second = (fft.rfft2(_zeroed(band), grid) for band in (fixed, moving))
    scores = np.roll(fft.irfft2(first.conj() * second, grid), reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    down, across = (1 - _FAR * np.abs(np.linspace(-1, 1, side, dtype=np.float32)) for side in scores.shape)
    return translation_matrices(
        subpixel_peak(scores, scores * down[:, np.newaxis] * across) - reach if scores.any() else np.zeros(2)
    )


def searched_far(fixed: Floats, moving: Floats) -> Array:
    """Find any shift that leaves a quarter of the frame in common, by the correlation within that part."""
    first, second, ones = _zeroed(fixed)[::-1, ::-1], _zeroed(moving), np.ones(fixed.shape, np.float32)
    shared, own, other = (signal.fftconvolve(a, b) for a, b in ((first, second), (first**2, ones), (ones, second**2)))
    overlap = np.outer(*(1 - np.abs(np.arange(1 - side, side)) / side for side in fixed.shape))
    scores = shared / np.sqrt(np.maximum(own * other, 1e-3 * own.max() * other.max() + 1e-12))
    return translation_matrices(
        subpixel_peak(scores, scores * (overlap > _LEAST_OVERLAP) * overlap**0.1) - np.subtract(fixed.shape, 1)
    )


def subpixel_peak(scores: Array, favoured: Array) -> Array:
    """Return the top of the parabolas through `scores`, around the highest of `favoured` that is not on the rim."""
    y, x = np.add(np.unravel_index(favoured[1:-1, 1:-1].argmax(), np.subtract(scores.shape, 2)), 1)
    lines = scores[y - 1 : y + 2, x], scores[y, x - 1 : x + 2]
    return np.add(
        (y, x), [np.clip((c - a) / (2 * (2 * b - a - c)), -1, 1) if 2 * b > a + c else 0 for a, b, c in lines]
    )


def refine_motion(fixed: Floats, moving: Floats, motion: Array, turns: bool) -> Array:
    """Improve a motion between two bands by Newton's method, where they agree.

    The curvature comes from products of the two views' gradients, in which noise cancels. With one view's alone,
    an empty sky would hold the motion where it started.
    """
    if turns and min(fixed.shape) >= _LEAST_TO_SHRINK:
        # A turn of a few degrees moves the corners further than the band reaches.
        small = (
            bandpass(cv2.resize(one, None, fx=1 / 3, fy=1 / 3, interpolation=cv2.INTER_AREA)) for one in (fixed, moving)
        )
        motion = unbin_motion(refine_motion(next(small), next(small), unbin_motion(motion, 1 / 3), turns), 3)
    centre, radius = (np.array(fixed.shape) - 1) / 2, max(fixed.shape) / 2
    y, x = (((np.arange(side) - (side - 1) / 2) / radius).astype(np.float32) for side in fixed.shape)

    def terms(band: Floats) -> Array:
        gy, gx = (_zeroed(cv2.Sobel(band, cv2.CV_32F, dx, dy, ksize=1, scale=0.5)) for dx, dy in ((0, 1), (1, 0)))
        return np.stack([gy, gx, gx * y[:, np.newaxis] - gy * x] if turns else [gy, gx]).reshape(2 + turns, -1)

    own, plain = terms(fixed), _zeroed(fixed)
    for _ in range(_MOST_STEPS):
        other = warp_affine(moving, motion)
        weights = _agreement(plain, _zeroed(other)) * cv2.erode(
            np.isfinite(fixed + other).astype(np.uint8), np.ones((7, 7), np.uint8), borderValue=(0,)
        )
        weighted, values = own * weights.ravel(), _zeroed(other)
        # Fitting the contrast place by place keeps the border and the weights from pulling.
        gain = cv2.blur(values * plain, _WINDOW) / (cv2.blur(plain * plain, _WINDOW) + np.float32(1e-6))
        curvature = np.einsum("in,jn->ij", weighted, terms(other)).astype(float)
        if not (scale := np.trace(curvature)) > 0:
            break
        pull = np.einsum("in,n->i", weighted, (gain * plain - values).ravel())
        step = np.linalg.solve(curvature + 1e-3 * scale * np.eye(len(pull)), pull)
        step *= min(1, _LONGEST_STEP / (np.abs(step).max() or 1))
        angle = step[2] / radius if turns else 0.0
        change = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        motion = motion @ translation_matrices(centre + step[:2]) @ change @ translation_matrices(-centre)
        if np.abs(step).max() < _SETTLED_PIXELS:
            break
    return motion


def _agreement(a: Floats, b: Floats) -> Array:
    shared, first, second = (cv2.blur(product, _WINDOW) for product in (a * b, a * a, b * b))
    return np.square(np.square(np.maximum(shared, 0)) / (np.abs(first * second) + np.float32(1e-8)))  # type: ignore[no-any-return]


def _zeroed(view: Array) -> Floats:
    return cv2.patchNaNs(view.copy(), 0)  # type: ignore[return-value]

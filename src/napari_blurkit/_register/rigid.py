"""Rigid registration of two frames of a video, which may be noisy, nearly empty, or partly in motion.

Both are band-pass filtered first. The peak of their cross-correlation gives a shift, and a weighted form of Lucas and
Kanade's (1981) iteration refines it and adds the rotation. A motion is a 3 x 3 matrix from (row, column) in the fixed
image to the same spot of the scene in the moving one.
"""

import cv2
import numpy as np
from scipy import fft, signal

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, rotation_matrices, translation_matrices, unbin_motion
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.warp import warp_affine

_SHADING_WINDOW = (17, 17)
"""A larger one keeps coarser detail, and more of the shading."""
_DISTANCE_PENALTY = 0.5
"""A repeating pattern matches in many places, so a match half a frame away counts for this share less."""
_LEAST_OVERLAP = 0.24
"""As a share of the frame. Less finds longer jumps, and more false ones."""

_MOST_ITERATIONS = 10
_TOLERANCE = 0.01
"""In pixels. The iteration stops after a step this small."""
_LONGEST_STEP = 1.5
"""In pixels: about as far as the linear model holds."""
_DAMPING = 1e-3
"""As a share of the Hessian's trace. More is steadier where there is detail in only one direction, and slower."""
_LOCAL_WINDOW = (15, 15)
"""In which correlation and contrast are measured. A larger one is less noisy, and isolates moving objects less well."""
_PYRAMID_FACTOR = 3
_LEAST_SIDE_TO_SHRINK = 120


def bandpass(image: Array) -> Floats:
    """Filter out the noise, and the shading, which stays with the optics. The result has a standard deviation of 1."""
    image = inpaint(image)
    shading = cv2.blur(cv2.blur(image, _SHADING_WINDOW), _SHADING_WINDOW)
    band = cv2.GaussianBlur(image, (0, 0), 1) - shading
    return band / np.float32(band.std() or 1)


def ncc(fixed: Floats, moving: Floats) -> float:
    """Return the normalised cross-correlation of two aligned, band-passed images, over the pixels that both have."""
    known = np.isfinite(fixed + moving)
    a = fixed[known]
    b = moving[known]
    norm = np.sqrt(np.square(a).sum() * np.square(b).sum())
    return float((a * b).sum() / (norm or 1))


def search_shift(fixed: Floats, moving: Floats) -> Array:
    """Find a shift of up to half the frame between two band-passed images, at the peak of their cross-correlation."""
    max_shift = [side // 2 for side in fixed.shape]
    padded_shape = [fft.next_fast_len(side + side // 3, real=True) for side in fixed.shape]
    fixed_spectrum = fft.rfft2(nan_to_zero(fixed), padded_shape)
    moving_spectrum = fft.rfft2(nan_to_zero(moving), padded_shape)
    correlation = fft.irfft2(fixed_spectrum.conj() * moving_spectrum, padded_shape)
    rows, cols = (2 * shift + 1 for shift in max_shift)
    correlation = np.roll(correlation, max_shift, (0, 1))[:rows, :cols]
    if not correlation.any():
        return np.eye(3)
    penalised = correlation * _distance_weights(rows)[:, np.newaxis] * _distance_weights(cols)
    return translation_matrices(subpixel_peak(correlation, penalised) - max_shift)


def _distance_weights(count: int) -> Array:
    """Weigh the shifts along one axis, with 1 for no shift in the middle."""
    distance = np.abs(np.linspace(-1, 1, count, dtype=np.float32))
    return 1 - _DISTANCE_PENALTY * distance


def search_large_shift(fixed: Floats, moving: Floats) -> Array:
    """Find any shift that leaves a quarter of the frame in common, by the normalised cross-correlation of that part."""
    flipped = nan_to_zero(fixed)[::-1, ::-1]  # This turns convolution into correlation.
    moving = nan_to_zero(moving)
    ones = np.ones(fixed.shape, np.float32)
    products = signal.fftconvolve(flipped, moving)
    fixed_energy = signal.fftconvolve(flipped**2, ones)
    moving_energy = signal.fftconvolve(ones, moving**2)
    least_energy = 1e-3 * fixed_energy.max() * moving_energy.max() + 1e-12
    correlation = products / np.sqrt(np.maximum(fixed_energy * moving_energy, least_energy))

    row_overlap, col_overlap = (1 - np.abs(np.arange(1 - side, side)) / side for side in fixed.shape)
    overlap = np.outer(row_overlap, col_overlap)
    # Of two matches that are nearly as good, the one with more overlap wins.
    penalised = correlation * (overlap > _LEAST_OVERLAP) * overlap**0.1
    no_shift = np.subtract(fixed.shape, 1)
    return translation_matrices(subpixel_peak(correlation, penalised) - no_shift)


def subpixel_peak(scores: Array, penalised: Array) -> Array:
    """Return the (row, column) of a peak of `scores`, from a parabola along each axis.

    The peak is the one at the highest pixel of `penalised` that is not on the border.
    """
    interior = penalised[1:-1, 1:-1]
    y, x = np.add(np.unravel_index(interior.argmax(), interior.shape), 1)
    row_offset = parabola_vertex(scores[y - 1 : y + 2, x])
    col_offset = parabola_vertex(scores[y, x - 1 : x + 2])
    return np.add((y, x), (row_offset, col_offset))


def parabola_vertex(values: Array) -> float:
    """Return how far from the middle of three values their parabola peaks, up to 1, or 0 if it has no peak."""
    before, middle, after = values
    if not 2 * middle > before + after:
        return 0
    offset: float = np.clip((after - before) / (2 * (2 * middle - before - after)), -1, 1)
    return offset


def refine_motion(fixed: Floats, moving: Floats, motion: Array, turns: bool) -> Array:
    """Improve a motion between two band-passed images by Newton's method. With `turns`, it may rotate too."""
    if turns and min(fixed.shape) >= _LEAST_SIDE_TO_SHRINK:
        # A rotation of a few degrees moves the corners further than the band reaches, so start on a coarser level.
        motion = refine_roughly(fixed, moving, motion)

    fixed_jacobian = jacobian(fixed, turns)
    fixed_values = nan_to_zero(fixed)
    for _ in range(_MOST_ITERATIONS):
        warped = warp_affine(moving, motion)
        in_both = interior_of_overlap(fixed, warped)
        step = newton_step(fixed_values, fixed_jacobian, warped, jacobian(warped, turns), in_both)
        if step is None:
            break
        motion = add_step(motion, step, fixed.shape)
        if np.abs(step).max() < _TOLERANCE:
            break
    return motion


def refine_roughly(fixed: Floats, moving: Floats, motion: Array) -> Array:
    """Improve a shift and a turn on a coarser level only, if the images are large enough to have one."""
    if min(fixed.shape) < _LEAST_SIDE_TO_SHRINK:
        return refine_motion(fixed, moving, motion, turns=True)
    coarse_motion = unbin_motion(motion, 1 / _PYRAMID_FACTOR)
    coarse_motion = refine_motion(_shrink(fixed), _shrink(moving), coarse_motion, turns=True)
    return unbin_motion(coarse_motion, _PYRAMID_FACTOR)


def add_step(motion: Array, step: Array, shape: tuple[int, ...]) -> Array:
    """Change a motion by a step in the parameters of `jacobian`."""
    motion = motion @ translation_matrices(step[:2])
    if len(step) > 2:
        radius = max(shape) / 2
        motion = motion @ rotation_matrices(np.degrees(step[2] / radius), centre_of(shape))
    return motion


def _shrink(band: Floats) -> Floats:
    zoom = 1 / _PYRAMID_FACTOR
    return bandpass(cv2.resize(band, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA))


def jacobian(band: Floats, turns: bool) -> Array:
    """Return how each pixel changes with each parameter, as (parameters, pixels).

    They are the shift down and across and, with `turns`, the rotation's arc at half the longer side from the centre.
    """
    gradient_y = nan_to_zero(cv2.Sobel(band, cv2.CV_32F, 0, 1, ksize=1, scale=0.5))
    gradient_x = nan_to_zero(cv2.Sobel(band, cv2.CV_32F, 1, 0, ksize=1, scale=0.5))
    derivatives = [gradient_y, gradient_x]
    if turns:
        radius = max(band.shape) / 2
        rows, cols = (np.arange(side) - (side - 1) / 2 for side in band.shape)
        y = (rows / radius).astype(np.float32)[:, np.newaxis]
        x = (cols / radius).astype(np.float32)
        derivatives.append(gradient_x * y - gradient_y * x)
    return np.stack(derivatives).reshape(len(derivatives), -1)


def interior_of_overlap(fixed: Floats, warped: Floats) -> Array:
    """Return 1 where both images have all pixels within 3 of this one, and otherwise 0."""
    known = np.isfinite(fixed + warped).astype(np.uint8)
    return cv2.erode(known, np.ones((7, 7), np.uint8), borderValue=(0,))


def newton_step(
    fixed: Floats, fixed_jacobian: Array, warped: Floats, warped_jacobian: Array, in_both: Array
) -> Array | None:
    """Return the change of each parameter, in pixels, or None if the images share no detail. `fixed` has no NaN.

    The Hessian comes from products of the two images' gradients, in which noise cancels. With one image's alone,
    an empty sky would hold the motion where it started.
    """
    warped_values = nan_to_zero(warped)
    weights = correlation_weights(fixed, warped_values) * in_both
    weighted_jacobian = fixed_jacobian * weights.ravel()
    hessian = np.einsum("in,jn->ij", weighted_jacobian, warped_jacobian).astype(float)
    trace = np.trace(hessian)
    if not trace > 0:
        return None

    # Fitting the contrast locally keeps the border and the weights from biasing the motion.
    gain = _local_mean(warped_values * fixed) / (_local_mean(fixed * fixed) + np.float32(1e-6))
    residual = gain * fixed - warped_values
    right_hand_side = np.einsum("in,n->i", weighted_jacobian, residual.ravel())
    step: Array = np.linalg.solve(hessian + _DAMPING * trace * np.eye(len(hessian)), right_hand_side)
    step *= min(1, _LONGEST_STEP / (np.abs(step).max() or 1))
    return step


def correlation_weights(a: Floats, b: Floats) -> Array:
    """Return the fourth power of the local correlation, where it is positive, so that only what agrees counts."""
    covariance = np.maximum(_local_mean(a * b), 0)
    variances = np.abs(_local_mean(a * a) * _local_mean(b * b))
    weights: Array = np.square(np.square(covariance) / (variances + np.float32(1e-8)))
    return weights


def _local_mean(image: Array) -> Array:
    return cv2.blur(image, _LOCAL_WINDOW)


def nan_to_zero(image: Array) -> Floats:
    """Return a copy of a float32 image, with 0 for NaN."""
    zeroed: Array = cv2.patchNaNs(image.copy(), 0)
    return zeroed

"""Least-squares deconvolution of a straight smear (Rajagopalan and Chellappa, 2014, section 7.5).

A smear is i = A s, where s is the sharp object and A convolves with the PSF. Each function solves the normal equations
AᵀA s = Aᵀi. Along an axis, every line is a problem of its own and AᵀA is banded, so time and memory grow only in
proportion to the length of a line. At other angles the plane is solved as a whole, by conjugate gradients.
"""

from functools import partial

import numpy as np
from scipy import fft, linalg, signal
from scipy.sparse.linalg import LinearOperator, cg

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.noise import autocorrelation


def solve_whole_lines(smears: Array, taps: Array) -> Array:
    """Decode (line, pixel), where each line holds the whole smear of its object. The result is shorter by the blur."""
    object_length = smears.shape[1] - len(taps) + 1
    diagonals = autocorrelation(taps, min(len(taps), object_length))
    bands = np.repeat(diagonals[:, np.newaxis], object_length, 1)
    right_hand_sides = signal.oaconvolve(smears, taps[np.newaxis, ::-1], "valid", axes=1)
    return _solve_banded(bands, right_hand_sides)


def solve_cropped_lines(smears: Array, taps: Array, damping: float) -> Array:
    """Decode (line, pixel), where the scene goes on beyond each line. The result is as long as the lines.

    There are more unknowns than pixels, so the scene's squared gradient is penalised: of all scenes that fit about
    equally well, this gives the smoothest. `damping` is the penalty's weight, as a share of the PSF's mean power.
    """
    line_length = smears.shape[1]
    flipped = np.append(taps[::-1], 0)  # The 0 makes room for the penalty's second band, even with one tap.

    # Band d of AᵀA sums flipped[j] * flipped[j + d] over the taps j that land inside the line: a sliding sum.
    products = flipped * linalg.hankel(flipped)
    cumulative = np.pad(products, ((0, 0), (0, line_length - 2))).cumsum(1)
    bands = cumulative - np.pad(cumulative[:, :-line_length], ((0, 0), (line_length, 0)))

    # Add the 1-D Laplacian. The first and last pixels have only one neighbour.
    laplacian_weight = damping * np.square(taps).sum()
    bands[0] += 2 * laplacian_weight
    bands[1] -= laplacian_weight
    bands[0, [0, -1]] -= laplacian_weight

    right_hand_sides = signal.oaconvolve(smears, flipped[np.newaxis, :-1], axes=1)
    scene = _solve_banded(bands, right_hand_sides)
    first = len(taps) // 2
    return scene[:, first : first + line_length]


def solve_whole_plane(smear: Array, kernel: Array, damping: float, max_iterations: int) -> Array:
    """Decode a plane that holds the whole smear of its object, at any angle.

    `damping` is the weight of a Tikhonov term, as a share of the kernel's mean power. The preconditioner is the inverse
    filter, which would be exact if the plane were periodic.
    """
    rows, cols = np.subtract(smear.shape, kernel.shape) + 1
    fft_shape = [fft.next_fast_len(side, real=True) for side in smear.shape]
    power = np.square(np.abs(fft.rfft2(kernel, fft_shape))) + damping * np.square(kernel).sum()

    def apply_filter(gains: Array, pixels: Array) -> Array:
        checkpoint()
        filtered: Array = fft.irfft2(fft.rfft2(pixels.reshape(rows, cols), fft_shape) * gains, fft_shape)
        return filtered[:rows, :cols].ravel()

    matrix_shape = (rows * cols, rows * cols)
    normal_matrix = LinearOperator(matrix_shape, partial(apply_filter, power), dtype=float)
    preconditioner = LinearOperator(matrix_shape, partial(apply_filter, 1 / power), dtype=float)
    right_hand_side = signal.fftconvolve(smear, kernel[::-1, ::-1], "valid").ravel()
    solution: Array = cg(normal_matrix, right_hand_side, rtol=1e-6, maxiter=max_iterations, M=preconditioner)[0]
    return solution.reshape(rows, cols)


def _solve_banded(bands: Array, right_hand_sides: Array) -> Array:
    """Solve a symmetric system, given by its lower bands, for each row of `right_hand_sides`."""
    solutions: Array = linalg.solveh_banded(bands, right_hand_sides.T, lower=True, check_finite=False)
    return solutions.T

"""The similarity transform between two slices, from the displacements of their blocks, coarse to fine on a pyramid.

A motion has four parameters, all in pixels: the shift down and across, and how far the zoom and the turn carry a point
that is half the view's longer side from its middle. They are the motion's logarithm, so reversing it negates them.
`blocks` measures the displacements, and `regression` fits the parameters to them.
"""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, translation_matrices, unbin_motion
from napari_blurkit._image.resampling import bin_whole_blocks
from napari_blurkit._register.blocks import BLOCK, SMOOTHING, block_displacements
from napari_blurkit._register.regression import (
    CELLS_PER_AXIS,
    FEW_BLOCKS,
    Equations,
    PairMotion,
    concatenate_equations,
    robust_fit,
    summarise_fit,
)
from napari_blurkit._register.warp import warp_affine

LEAST_SIDE = BLOCK + 2

_COARSEST_SIDE = 48
_MOST_WARPS = 5
"""On each level. More follow a motion further, and take longer."""
_TOLERANCE = 0.1
"""In a level's pixels. A step this small is within the reach of the linear model, and needs no other after it."""
_SEARCH_REACH = 0.25
"""As a share of the frame. Further finds larger jumps, and more false ones."""
_SHADING_WINDOW = (7, 7)
_LEAST_CORRELATION = 0.3
"""Noise alone stays under this."""
_DISTANCE_PENALTY = 0.25
"""A repeating pattern matches in many places, so the furthest match must correlate better by this much."""

# Screening starts with a quick estimate: one step on one level. Stricter limits refine it more often, which takes time.
_SCREENING_AREA = 300**2
"""The most pixels that this level has."""
_SCREENING_REACH = 0.5
"""In that level's pixels. A larger motion is refined from the coarsest level."""
_LEAST_SCREENING_SUPPORT = 4
"""In good blocks."""
_MOST_OF_FIELD = 0.4
"""Unless this share of the blocks agree with the estimate, a jump is searched for."""
_NEGLIGIBLE_MOTION = 0.04
_MOST_STILL_MOTION = 0.3
"""Both in the stack's pixels. A motion under the first counts as none, and one over the second never does."""
_STILL_DEVIATIONS = 2
_MOVING_DEVIATIONS = 3
"""Both in standard errors."""


class Pyramid:
    """One view at full size and halved again and again. A level is made when it is first needed."""

    def __init__(self, view: Floats) -> None:
        """Take a view with a mean of 0 and a variance of about 1, and NaN where it is missing."""
        self.shape = view.shape
        self.depth = max(1, (min(view.shape) // _COARSEST_SIDE).bit_length())
        self._binned: list[Array] = [view]
        self._smoothed: dict[int, Array] = {}

    def level(self, n: int) -> Floats:
        """Return the view halved `n` times, and smoothed."""
        while len(self._binned) <= n:
            self._binned.append(bin_whole_blocks(self._binned[-1], 2))
        if n not in self._smoothed:
            self._smoothed[n] = cv2.GaussianBlur(self._binned[n], (7, 7), SMOOTHING)
        return self._smoothed[n]

    @cached_property
    def search_grid(self) -> tuple[list[int], list[int]]:
        """How far the search on the coarsest level reaches along each axis, and the size of its transforms."""
        shape = [side >> (self.depth - 1) for side in self.shape]
        reach = [int(_SEARCH_REACH * side) for side in shape]
        padded_shape = [cv2.getOptimalDFTSize(side + margin) for side, margin in zip(shape, reach, strict=True)]
        return reach, padded_shape

    @cached_property
    def spectrum(self) -> Array:
        """Of the coarsest level with a sum of squares of 1, and without the shading, which stays with the optics."""
        view = self.level(self.depth - 1)
        view = np.where(np.isnan(view), np.float32(0), view)
        band = view - cv2.blur(cv2.blur(view, _SHADING_WINDOW), _SHADING_WINDOW)
        norm = np.sqrt(np.square(band).sum()) or 1
        _, padded_shape = self.search_grid
        return np.fft.rfft2(band / norm, padded_shape)


def similarity_matrix(parameters: Array, shape: Sequence[int]) -> Array:
    """Turn the parameters of a motion in a view of `shape` into its 3 x 3 matrix on (row, column)."""
    # With points as complex numbers, this is the exponential of z -> rate * z + velocity.
    velocity = complex(*parameters[:2])
    rate = complex(*parameters[2:]) / (max(shape) / 2)
    factor = np.exp(rate)
    shift = velocity * (np.expm1(rate) / rate) if abs(rate) > 1e-12 else velocity
    centred = np.array([[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag], [0, 0, 1]])
    centre = centre_of(shape)
    matrix: Array = translation_matrices(centre) @ centred @ translation_matrices(-centre)
    return matrix


def register_pair(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int) -> PairMotion:
    """Find the motion that all the channels of two slices share: a shift with 2 `unknowns`, a similarity with 4."""
    coarsest = fixed[0].depth - 1
    start = _search_shift(fixed, moving)
    motion = _refine(fixed, moving, unknowns, coarsest, start)
    if start.any() and motion.support < FEW_BLOCKS:  # The search may have matched by chance.
        from_rest = _refine(fixed, moving, unknowns, coarsest, np.zeros(4))
        return _best_supported(motion, from_rest)
    return motion


def screen_pair(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int, pixel: float) -> PairMotion:
    """Do as `register_pair`, but stop early where the slices hardly move, or share nothing.

    `pixel` is the size of the views' pixels in the stack's.
    """
    shape = fixed[0].shape
    area = shape[0] * shape[1]
    coarsest = fixed[0].depth - 1
    level = 0
    while level < coarsest and area > _SCREENING_AREA * 4**level:
        level += 1
    equations = _measure(fixed, moving, level, np.zeros(4))
    estimate = summarise_fit(equations, robust_fit(equations, unknowns, shape), len(fixed))

    # A few blocks that stay put may be on a scale bar or a field stop.
    block_count = area / (BLOCK * 2**level) ** 2
    if estimate.support < _MOST_OF_FIELD * block_count:
        start = _search_shift(fixed, moving)
        if start.any():
            return _best_supported(_refine(fixed, moving, unknowns, coarsest, start), estimate)
    if estimate.support < _LEAST_SCREENING_SUPPORT:
        return _screen_coarsest_level(fixed, moving, unknowns, estimate)

    motion = np.abs(estimate.parameters) - 2 * np.abs(estimate.blur_slope)  # What a change of blur cannot explain.
    if motion.max() > _SCREENING_REACH * 2**level:
        return _refine(fixed, moving, unknowns, coarsest, estimate.parameters)
    errors = np.sqrt(np.diag(estimate.covariance))
    allowed = np.maximum(_STILL_DEVIATIONS * errors, _NEGLIGIBLE_MOTION / pixel)
    is_still = (motion < allowed).all() and pixel * allowed.max() < _MOST_STILL_MOTION
    is_exact_enough = level == 0 and pixel * motion.max() < _MOST_STILL_MOTION
    if is_still or is_exact_enough:
        return estimate
    return _refine(fixed, moving, unknowns, level, estimate.parameters)


def _screen_coarsest_level(
    fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int, estimate: PairMotion
) -> PairMotion:
    """Look for motion in the coarsest detail of two slices whose finer detail gave only a poor `estimate`."""
    coarsest = fixed[0].depth - 1
    equations = _measure(fixed, moving, coarsest, np.zeros(4))
    fit = robust_fit(equations, unknowns, fixed[0].shape)
    deviations = np.abs(fit.parameters) / np.sqrt(np.diag(fit.covariance))
    if deviations[:4].max() < _MOVING_DEVIATIONS:
        return _best_supported(summarise_fit(equations, fit, len(fixed)), estimate)
    return _refine(fixed, moving, unknowns, coarsest, fit.parameters[:4])


def _best_supported(first: PairMotion, second: PairMotion) -> PairMotion:
    return first if first.support > second.support else second


def _refine(
    fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int, top: int, parameters: Array
) -> PairMotion:
    """Refine a motion by Gauss-Newton from level `top` down. The blocks of every level stay in the regression."""
    coarser: list[Equations] = []
    for level in range(top, -1, -1):
        tolerance = _TOLERANCE * 2**level
        for _ in range(_MOST_WARPS):
            checkpoint()
            if np.abs(parameters).max() < tolerance:
                parameters = np.zeros(4)  # This saves the warps.
            latest = _measure(fixed, moving, level, parameters)
            equations = concatenate_equations([*coarser, latest])
            fit = robust_fit(equations, unknowns, fixed[0].shape)
            if not len(equations.shift):
                break
            step = np.abs(fit.parameters[:4] - parameters)
            parameters = fit.parameters[:4]
            errors = np.sqrt(np.diag(fit.covariance))[:4]
            if (step < np.maximum(tolerance, errors)).all():
                break
        if coarser and len(latest.shift) < len(coarser[-1].shift) / 2:
            break  # The detail has run out, and finer levels would hold only noise.
        coarser.append(latest)
    return summarise_fit(equations, fit, len(fixed))


def _search_shift(fixed: Sequence[Pyramid], moving: Sequence[Pyramid]) -> Array:
    """Find the shift at the peak of the cross-correlation on the coarsest level, if there is a clear one."""
    reach, padded_shape = fixed[0].search_grid
    rows, cols = (2 * margin + 1 for margin in reach)
    total = np.zeros((rows, cols))
    total_weight = 0.0
    for first, second in zip(fixed, moving, strict=True):
        correlation = np.fft.irfft2(first.spectrum.conj() * second.spectrum, padded_shape)
        correlation = np.roll(correlation, reach, (0, 1))[:rows, :cols]
        weight = max(float(correlation.max()), 0) ** 2
        total += weight * correlation
        total_weight += weight
    correlation = total / (total_weight or 1)
    distance = np.hypot(np.linspace(-1, 1, rows)[:, np.newaxis], np.linspace(-1, 1, cols))
    penalised = correlation - _DISTANCE_PENALTY * distance
    peak = np.unravel_index(penalised.argmax(), penalised.shape)
    parameters = np.zeros(4)
    if correlation[peak] > _LEAST_CORRELATION:
        parameters[:2] = np.subtract(peak, reach) * 2 ** (fixed[0].depth - 1)
    return parameters


def _measure(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], level: int, parameters: Array) -> Equations:
    """Move both slices half way towards each other, so that neither is favoured, and measure what is left."""
    shape = np.array(fixed[0].shape)
    pixel = 2**level
    parts = []
    for channel, (first, second) in enumerate(zip(fixed, moving, strict=True)):
        blocks = block_displacements(
            _warp_level(first, level, -parameters / 2),
            _warp_level(second, level, parameters / 2),
        )
        # From the middle of the full-size view, whose last rows and columns this level may have dropped.
        place = pixel * blocks.place - shape % pixel / 2
        y, x = place.T / (shape.max() / 2)
        down, across = blocks.direction.T
        zoom = down * y + across * x
        turn = across * y - down * x
        design = np.column_stack([down, across, zoom, turn, blocks.creep])
        cell_row, cell_col = ((place / shape + 0.5) * CELLS_PER_AXIS).astype(int).T
        parts.append(
            Equations(
                design=design,
                shift=design[:, :4] @ parameters + pixel * blocks.shift,
                variance=pixel**2 * blocks.variance,
                blur_slope=pixel * blocks.blur_slope,
                pixel=np.full(len(design), pixel),
                cell=cell_row * CELLS_PER_AXIS + cell_col,
                channel=np.full(len(design), channel),
            )
        )
    return concatenate_equations(parts)


def _warp_level(pyramid: Pyramid, level: int, parameters: Array) -> Floats:
    view = pyramid.level(level)
    if not parameters.any():
        return view
    full_size_motion = similarity_matrix(parameters, pyramid.shape)
    return warp_affine(view, unbin_motion(full_size_motion, 1 / 2**level))

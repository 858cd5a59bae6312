"""The similarity between two slices, with its uncertainty: robust regression on their blocks, coarse to fine.

A motion has four parameters, all in pixels: the shift down and across, and how far the zoom and the turn carry a point
that is half the view's longer side from its middle. They are the motion's logarithm, so reversing it negates them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, translation_matrices
from napari_blurkit._register.blocks import BLOCK, SMOOTHING, block_displacements
from napari_blurkit._register.warp import to_opencv_matrix

LEAST_SIDE = BLOCK + 2
CELLS_PER_AXIS = 4
"""The jackknife leaves out one cell of this grid at a time. Finer cells would share one object's errors."""

_COARSEST_SIDE = 48
_MOST_WARPS = 5
_SETTLED = 0.1
"""In a level's pixels. A step this small is within the reach of the linear model, and needs no other after it."""
_LEAST_SCATTER = 0.01
"""In a level's pixels. No block is trusted further, so a few of high contrast cannot outvote the rest."""
_DEGREES_OF_FREEDOM = 3
"""Of Student's t for a block's error. Fewer ignore more outliers, and waste more of the rest."""
_REWEIGHTINGS = 6
_SEARCH_REACH = 0.25
"""As a share of the frame. Further finds larger jumps, and more false ones."""
_SHADING = (7, 7)
_LEAST_CORRELATION = 0.3
"""Noise alone stays under this."""
_FAR_PENALTY = 0.25
"""A repeating pattern matches in many places, so the furthest match must correlate better by this much."""
_GOOD_BLOCK = 0.25
"""In a level's pixels: the error of a block that counts half towards `PairMotion.support`."""
_FEW_BLOCKS = 4
"""With this many good blocks the variance is doubled, since its own estimate is then too small as often as not."""
_FINE_PIXEL, _LEAST_DETAIL = 2, 4
"""It takes texture on levels this fine, in this many blocks, to tell a zoom from an object that seems to shrink."""

# Screening starts with a glance: one step on one level. Stricter limits look closer more often, which takes time.
_GLANCE_AREA = 300**2
_GLANCE_REACH = 0.5
"""In that level's pixels."""
_ENOUGH_TO_GLANCE = 4
"""In good blocks."""
_MOST_OF_FIELD = 0.4
_STILL, _STILL_AT_MOST = 0.04, 0.3
"""In the stack's pixels."""
_STILL_DEVIATIONS, _MOVING_DEVIATIONS = 2, 3


@dataclass(frozen=True)
class PairMotion:
    """The motion from one slice to another."""

    parameters: Array
    covariance: Array
    systematic_errors: Array
    """(sources, 4): those of the errors that the next pair may have too, such as one from each part of the field."""
    blur_slope: Array
    """The same fit to the slope of the change in blur, of which the parameters may hold up to twice as much."""
    scatter: float
    """How far blocks stray from the motion, beyond their noise, in pixels."""
    support: float
    """How many well-measured blocks agree with the motion."""
    edge_share: float
    """The share of the information that comes from lone edges."""
    shares: Array
    """Each channel's share of the information."""


class Pyramid:
    """One view at full size and halved again and again. A level is made when it is first needed."""

    def __init__(self, view: Floats) -> None:
        """Take a view with a mean of 0 and a variance of about 1, and NaN where it is missing."""
        self.shape = view.shape
        self.depth = max(1, (min(view.shape) // _COARSEST_SIDE).bit_length())
        self._binned = [view]
        self._smoothed: dict[int, Floats] = {}

    def level(self, n: int) -> Floats:
        """Return the view halved `n` times, and smoothed."""
        while len(self._binned) <= n:
            rows, cols = (side // 2 for side in self._binned[-1].shape)
            even = self._binned[-1][: 2 * rows, : 2 * cols]
            self._binned.append(cv2.resize(even, (cols, rows), interpolation=cv2.INTER_AREA))  # type: ignore[arg-type]
        if n not in self._smoothed:
            self._smoothed[n] = cv2.GaussianBlur(self._binned[n], (7, 7), SMOOTHING)  # type: ignore[assignment]
        return self._smoothed[n]

    @cached_property
    def search_grid(self) -> tuple[list[int], list[int]]:
        """How far the search on the coarsest level reaches along each axis, and the size of its transforms."""
        shape = [side >> (self.depth - 1) for side in self.shape]
        reach = [int(_SEARCH_REACH * side) for side in shape]
        return reach, [cv2.getOptimalDFTSize(side + margin) for side, margin in zip(shape, reach, strict=True)]

    @cached_property
    def spectrum(self) -> Array:
        """Of the coarsest level with a sum of squares of 1, and without the shading, which stays with the optics."""
        view = self.level(self.depth - 1)
        view = np.where(np.isnan(view), np.float32(0), view)
        band = view - cv2.blur(cv2.blur(view, _SHADING), _SHADING)
        return np.fft.rfft2(band / (np.sqrt(np.square(band).sum()) or 1), self.search_grid[1])


def matrix_of(parameters: Array, shape: Sequence[int]) -> Array:
    """Turn the parameters of a motion in a view of `shape` into its 3 x 3 matrix on (row, column)."""
    rate = complex(*parameters[2:]) / (max(shape) / 2)
    factor = np.exp(rate)
    shift = complex(*parameters[:2]) * (np.expm1(rate) / rate if abs(rate) > 1e-12 else 1)
    centred = np.array([[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag], [0, 0, 1]])
    return translation_matrices(centre_of(shape)) @ centred @ translation_matrices(-centre_of(shape))  # type: ignore[no-any-return]


def register_pair(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int) -> PairMotion:
    """Find the motion that all the channels of two slices share. With 2 `unknowns` it is a shift, and with 4 more."""
    coarsest = fixed[0].depth - 1
    start = _search(fixed, moving)
    found = _descend(fixed, moving, unknowns, coarsest, start)
    if start.any() and found.support < _FEW_BLOCKS:  # The search may have matched by chance.
        return _better(found, _descend(fixed, moving, unknowns, coarsest, np.zeros(4)))
    return found


def _better(first: PairMotion, second: PairMotion) -> PairMotion:
    return first if first.support > second.support else second


def screen_pair(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int, pixel: float) -> PairMotion:
    """Do as `register_pair`, but stop early where the slices hardly move, or share nothing.

    `pixel` is the size of the views' pixels in the stack's.
    """
    shape = fixed[0].shape
    coarsest = fixed[0].depth - 1
    level = 0
    while level < coarsest and shape[0] * shape[1] > _GLANCE_AREA * 4**level:
        level += 1
    equations = _measure(fixed, moving, level, np.zeros(4))
    glance = _summary(equations, _regress(equations, unknowns, shape), len(fixed))

    # A few blocks that stay put may be on a scale bar or a field stop.
    blocks = shape[0] * shape[1] / (BLOCK * 2**level) ** 2
    if glance.support < _MOST_OF_FIELD * blocks and (start := _search(fixed, moving)).any():
        return _better(_descend(fixed, moving, unknowns, coarsest, start), glance)
    motion = np.abs(glance.parameters) - 2 * np.abs(glance.blur_slope)
    errors = np.sqrt(np.diag(glance.covariance))
    if glance.support >= _ENOUGH_TO_GLANCE:
        if motion.max() > _GLANCE_REACH * 2**level:
            return _descend(fixed, moving, unknowns, coarsest, glance.parameters)
        allowed = np.maximum(_STILL_DEVIATIONS * errors, _STILL / pixel)
        is_still = (motion < allowed).all() and pixel * allowed.max() < _STILL_AT_MOST
        if is_still or (level == 0 and pixel * motion.max() < _STILL_AT_MOST):
            return glance
        return _descend(fixed, moving, unknowns, level, glance.parameters)

    equations = _measure(fixed, moving, coarsest, np.zeros(4))
    coarse = _regress(equations, unknowns, shape)
    deviations = np.abs(coarse.parameters) / np.sqrt(np.diag(coarse.covariance))
    if deviations[:4].max() < _MOVING_DEVIATIONS:
        return _better(_summary(equations, coarse, len(fixed)), glance)
    return _descend(fixed, moving, unknowns, coarsest, coarse.parameters[:4])


def _descend(
    fixed: Sequence[Pyramid], moving: Sequence[Pyramid], unknowns: int, top: int, parameters: Array
) -> PairMotion:
    """Refine a motion by Gauss-Newton from level `top` down. The blocks of every level stay in the regression."""
    coarser: list[_Equations] = []
    for level in range(top, -1, -1):
        for _ in range(_MOST_WARPS):
            checkpoint()
            if np.abs(parameters).max() < _SETTLED * 2**level:
                parameters = np.zeros(4)  # This saves the warps.
            latest = _measure(fixed, moving, level, parameters)
            equations = _joined([*coarser, latest])
            fit = _regress(equations, unknowns, fixed[0].shape)
            if not len(equations.shift):
                break
            step = np.abs(fit.parameters[:4] - parameters)
            parameters = fit.parameters[:4]
            if (step < np.maximum(_SETTLED * 2**level, np.sqrt(np.diag(fit.covariance))[:4])).all():
                break
        if coarser and len(latest.shift) < len(coarser[-1].shift) / 2:
            break  # The detail has run out, and finer levels would hold only noise.
        coarser.append(latest)
    return _summary(equations, fit, len(fixed))


def _search(fixed: Sequence[Pyramid], moving: Sequence[Pyramid]) -> Array:
    """Find the shift at the peak of the cross-correlation on the coarsest level, if there is a clear one."""
    reach, grid = fixed[0].search_grid
    total = np.zeros([2 * margin + 1 for margin in reach])
    weights = 0.0
    for first, second in zip(fixed, moving, strict=True):
        correlation = np.fft.irfft2(first.spectrum.conj() * second.spectrum, grid)
        correlation = np.roll(correlation, reach, (0, 1))[: total.shape[0], : total.shape[1]]
        weight = max(float(correlation.max()), 0) ** 2
        total += weight * correlation
        weights += weight
    distance = np.hypot(*np.ogrid[-1 : 1 : total.shape[0] * 1j, -1 : 1 : total.shape[1] * 1j])
    correlation = total / (weights or 1)
    peak = np.unravel_index((correlation - _FAR_PENALTY * distance).argmax(), total.shape)
    parameters = np.zeros(4)
    if correlation[peak] > _LEAST_CORRELATION:
        parameters[:2] = np.subtract(peak, reach) * 2 ** (fixed[0].depth - 1)
    return parameters


class _Equations(NamedTuple):
    """Linear equations for a motion's parameters, in the pixels of the full-size view."""

    design: Array
    """(N, 5): the four parameters, and the creep that all lone edges share."""
    shift: Array
    variance: Array
    blur_slope: Array
    pixel: Array
    """The size of a pixel on the level where it was measured."""
    cell: Array
    channel: Array


def _joined(parts: Sequence[_Equations]) -> _Equations:
    return parts[0] if len(parts) == 1 else _Equations(*map(np.concatenate, zip(*parts, strict=True)))


def _measure(fixed: Sequence[Pyramid], moving: Sequence[Pyramid], level: int, parameters: Array) -> _Equations:
    """Move both slices half way towards each other, so that neither is favoured, and measure what is left."""
    shape = np.array(fixed[0].shape)
    pixel = 2**level
    parts = []
    for channel, (first, second) in enumerate(zip(fixed, moving, strict=True)):
        found = block_displacements(_warped(first, level, -parameters / 2), _warped(second, level, parameters / 2))
        place = pixel * found.place - shape % pixel / 2
        y, x = place.T / (shape.max() / 2)
        down, across = found.direction.T
        design = np.column_stack([down, across, down * y + across * x, across * y - down * x, found.creep])
        cell = ((place / shape + 0.5) * CELLS_PER_AXIS).astype(int) @ (CELLS_PER_AXIS, 1)
        parts.append(
            _Equations(
                design=design,
                shift=design[:, :4] @ parameters + pixel * found.shift,
                variance=pixel**2 * found.variance,
                blur_slope=pixel * found.blur_slope,
                pixel=np.full(len(cell), pixel),
                cell=cell,
                channel=np.full(len(cell), channel),
            )
        )
    return _joined(parts)


def _warped(pyramid: Pyramid, level: int, parameters: Array) -> Floats:
    view = pyramid.level(level)
    if not parameters.any():
        return view
    pixel = 2**level
    grid = np.array([[pixel, 0, (pixel - 1) / 2], [0, pixel, (pixel - 1) / 2], [0, 0, 1]])
    motion = np.linalg.solve(grid, matrix_of(parameters, pyramid.shape) @ grid)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(view, to_opencv_matrix(motion), view.shape[::-1], flags=flags, borderValue=(np.nan,))  # type: ignore[return-value]


class _Fit(NamedTuple):
    parameters: Array
    weights: Array
    prior: Array
    covariance: Array
    """What it would be if the errors of all blocks were independent."""
    scatter: float


def _regress(equations: _Equations, unknowns: int, shape: Sequence[int]) -> _Fit:
    """Fit the parameters, and the blocks' scatter about them, by iteratively reweighted least squares."""
    # A weak prior keeps what the blocks leave open near zero. A zoom or a turn is seldom as large as a shift may be.
    deviations = max(shape) * np.array([0.25, 0.25, 0.02, 0.02, 0.1])
    deviations[unknowns:4] = 1e-6
    prior = np.diag(deviations**-2)
    design, shift, variance = equations.design, equations.shift, equations.variance
    if not len(shift):
        return _Fit(np.zeros(5), np.zeros(0), prior, np.diag(deviations**2), np.inf)
    pixel = equations.pixel.min()
    areas = np.square(equations.pixel / pixel)
    least = (_LEAST_SCATTER * pixel) ** 2
    scatter = (_GOOD_BLOCK * pixel) ** 2
    weights = 1 / (variance + scatter * areas)
    parameters = np.full(5, np.inf)
    for _ in range(_REWEIGHTINGS):
        before = parameters
        earlier_scatter = scatter
        weighted = design.T * weights
        parameters = np.linalg.solve(weighted @ design + prior, weighted @ shift)
        squares = np.square(shift - design @ parameters)
        variance = _with_creep(equations, parameters)
        precision = 1 / (variance + scatter * areas)
        trust = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares * precision)
        # One step of Fisher scoring for the scatter's variance.
        sensitivity = areas * precision**2
        scatter = max(sensitivity @ (trust * squares - variance) / (sensitivity @ areas), least, scatter / 10)
        precision = 1 / (variance + scatter * areas)
        weights = precision * _DEGREES_OF_FREEDOM / (_DEGREES_OF_FREEDOM + squares * precision)
        if np.abs(parameters - before).max() < _LEAST_SCATTER / 2 * pixel and scatter > earlier_scatter / 2:
            break
    weighted = design.T * weights
    covariance = np.linalg.inv(weighted @ design + prior)
    return _Fit(covariance @ (weighted @ shift), weights, prior, covariance, float(np.sqrt(scatter)))


def _with_creep(equations: _Equations, parameters: Array) -> Array:
    """Return the variances, given that the creep of each lone edge differs from the shared one by as much again."""
    return equations.variance + np.square(parameters[4] * equations.design[:, 4])  # type: ignore[no-any-return]


def _summary(equations: _Equations, fit: _Fit, channels: int) -> PairMotion:
    """Add the uncertainty. The jackknife shows errors that neighbouring blocks share, which their noise does not."""
    design = equations.design
    weighted = design * fit.weights[:, np.newaxis]
    residuals = equations.shift - design @ fit.parameters
    in_cell = (equations.cell == np.arange(CELLS_PER_AXIS**2)[:, np.newaxis]).astype(float)
    normals = in_cell @ (weighted[:, :, np.newaxis] * design[:, np.newaxis]).reshape(-1, 25)
    normals = normals.reshape(-1, 5, 5)
    pulls = in_cell @ (weighted * residuals[:, np.newaxis])
    normal = normals.sum(axis=0) + fit.prior
    jackknife = -np.linalg.solve(normal - normals, pulls[..., np.newaxis])[:, :4, 0]

    good = (_GOOD_BLOCK * equations.pixel) ** 2
    agreement = np.square(good / (good + _with_creep(equations, fit.parameters) + residuals**2)) / 2
    support = float(agreement.sum())
    detail = float(agreement[(equations.pixel <= _FINE_PIXEL) & (design[:, 4] == 0)].sum())
    inflation = 1 + (_FEW_BLOCKS / max(support, 1)) ** 2
    doubt = (_LEAST_DETAIL / max(detail, _LEAST_DETAIL)) ** 2
    errors = np.concatenate([np.sqrt(inflation) * jackknife, doubt * np.diag(fit.parameters[:4])[2:]])
    shares = np.bincount(equations.channel, fit.weights, channels)
    return PairMotion(
        parameters=fit.parameters[:4],
        covariance=inflation * fit.covariance[:4, :4] + errors.T @ errors,
        systematic_errors=errors,
        blur_slope=fit.covariance[:4] @ (weighted.T @ equations.blur_slope),
        scatter=fit.scatter,
        support=support,
        edge_share=float(fit.weights[design[:, 4] != 0].sum() / (shares.sum() or 1)),
        shares=shares / (shares.sum() or 1),
    )

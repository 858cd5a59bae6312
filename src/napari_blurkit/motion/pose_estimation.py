"""Estimating the weights of a grid of poses from patches all over an image, with or without the sharp scene.

Each patch is a uniform problem, as in `deblur.blind`. Their kernels are tied together, since each is linear in the
weights, which are fitted by non-negative least squares. See Rajagopalan and Chellappa (2014), sections 2.3 and 4.4 for
the blind case, and section 9.5 for the other.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft, ndimage, signal, sparse

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.fista import fista
from napari_blurkit.deblur.kernel_estimation import noise_sigmas, pyramid_scales
from napari_blurkit.deblur.kernel_fit import PyramidLevel, periodic_gradients
from napari_blurkit.deblur.priors import L0Prior, MarginalPrior
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_grid import PoseGrid
from napari_blurkit.motion.pose_refinement import refine_weights

Prior = Callable[[Array, float], tuple[Floats, float]]
"""Given a patch's kernel and the progress from 0 to 1, it returns the sharp gradients and a ridge for the next fit."""

# For each of these counts, more converges further, and takes longer.
_ITERATIONS_PER_SCALE = 4
_MARGINAL_ITERATIONS = 5
_NON_BLIND_ITERATIONS = 7
_REFINEMENTS = 4
_FISTA_ITERATIONS = 50
_POWER_ITERATIONS = 10

_STEP_SAFETY = 0.8
"""Of the largest safe step, since a few power iterations underestimate the Lipschitz constant."""
_MAX_REFINED_POSES = 1200
"""The cost of a refinement grows with the square of this."""
_PRUNED_SHARE = 0.03
_FINAL_PRUNED_SHARE = 0.06
"""This share of the weight is taken for noise. More gives a cleaner path, and may cut off its faint parts."""
_LEAST_VARIATION = 0.11
"""Of `_PatchProblem.variation`. Below it one kernel restores better, since it has far fewer unknowns to get wrong."""


def estimate_path_blind(blurred: Floats, grid: PoseGrid) -> Poses | None:
    """Estimate the sharp edges and the poses by turns, from coarse to fine. The image is from about 0 to 1.

    If the blur proves much the same everywhere, this stops before the costly last scale, and returns None.
    """
    weights: Array = np.ones((1, 1, 1))
    scales = pyramid_scales(grid.kernel_side)
    for n, scale in enumerate(scales):
        problem = _PatchProblem(blurred, grid, scale)
        previous_scale = scales[max(n - 1, 0)]
        weights = _upsample_weights(weights, grid.weights_shape(problem.side), scale / previous_scale)
        l0_priors = [L0Prior(patch) for patch in problem.patches]
        for iteration in range(_ITERATIONS_PER_SCALE):
            share_done = iteration / _ITERATIONS_PER_SCALE
            checkpoint(0.25 * scale**2 * (1 + share_done))
            weights, gradients = problem.update(weights, l0_priors, (n + share_done) / len(scales), _PRUNED_SHARE)
        weights = _centre_weights(weights)
        if n == max(len(scales) - 2, 0) and problem.variation(weights) < _LEAST_VARIATION:
            return None

    marginal_priors = [MarginalPrior(patch, start) for patch, start in zip(problem.patches, gradients, strict=True)]
    for iteration in range(_MARGINAL_ITERATIONS):
        checkpoint(0.5 + 0.5 * iteration / _MARGINAL_ITERATIONS)
        weights, _ = problem.update(weights, marginal_priors, 1, _FINAL_PRUNED_SHARE)
    return grid.path(_centre_weights(weights))


def estimate_path_from_sharp(blurred: Floats, sharp: Floats, grid: PoseGrid, usable: Mask) -> Poses:
    """Fit the poses that turn `sharp` into the `usable` pixels of `blurred`. Both are from about 0 to 1."""
    problem = _PatchProblem(blurred, grid, 1, usable)
    priors = _known_gradient_priors(sharp, usable, grid, problem.patches)
    weights = np.full(grid.weights_shape(problem.side), 1e-9)
    for iteration in range(_NON_BLIND_ITERATIONS):
        checkpoint(iteration / _NON_BLIND_ITERATIONS)
        weights, _ = problem.update(weights, priors, 1, _FINAL_PRUNED_SHARE)

    radius = grid.kernel_side // 2
    interior = np.zeros_like(usable)
    interior[radius:-radius, radius:-radius] = usable[radius:-radius, radius:-radius]
    for _ in range(_REFINEMENTS):
        checkpoint()
        density = ndimage.gaussian_filter(weights, 1, mode="constant")
        threshold = np.sort(density, axis=None)[-_MAX_REFINED_POSES:][0]
        active = density > threshold
        weights = np.where(active, weights, 0)
        weights[active] = refine_weights(blurred, sharp, interior, grid.homographies(active), weights[active])
    return grid.path(weights)


class _PatchProblem:
    """The patches of a blurred image at one scale."""

    def __init__(self, blurred: Floats, grid: PoseGrid, scale: float, usable: Mask | None = None) -> None:
        self._grid = grid
        self._scale = scale
        self.side = int(np.ceil(grid.kernel_side * scale)) | 1
        sigmas = noise_sigmas([blurred])
        self.patches: list[PyramidLevel] = []
        for box in grid.patches:
            patch_usable = None if usable is None else usable[box.slices]
            self.patches.append(PyramidLevel([blurred[box.slices]], sigmas, scale, self.side, patch_usable))

    def update(
        self, weights: Array, priors: Sequence[Prior], progress: float, pruned_share: float
    ) -> tuple[Array, list[Floats]]:
        """Estimate each patch's sharp gradients, and fit the weights to them. Return both.

        Only the active set is fitted: the poses within two steps of one that has weight.
        """
        active = ndimage.maximum_filter(weights > 0, 5, mode="constant")
        kernel_matrix = self._grid.kernel_matrix(active, self._scale)
        start = weights[active].astype(np.float32)
        kernels = (kernel_matrix @ start).reshape(-1, 1, self.side, self.side)

        gradients = []
        powers = []
        right_hand_sides = []
        for patch, prior, kernel in zip(self.patches, priors, kernels, strict=True):
            sharp_gradients, ridge = prior(kernel, progress)
            power, right_hand_side = patch.normal_equations(sharp_gradients, kernel, ridge)
            gradients.append(sharp_gradients)
            powers.append(power)
            right_hand_sides.append(right_hand_side)

        fitted = _fit_non_negative(kernel_matrix, np.stack(powers), np.stack(right_hand_sides), start)
        if not fitted.any():
            return weights, gradients
        return _prune(fitted, active, pruned_share), gradients

    def variation(self, weights: Array) -> float:
        """Say how unlike the kernels of opposite patches are: 1 less their correlation at the best shift."""
        used = weights > 0
        kernels = (self._grid.kernel_matrix(used, self._scale) @ weights[used]).reshape(-1, self.side, self.side)
        kernels /= np.linalg.norm(kernels, axis=(1, 2), keepdims=True) + 1e-12
        pairs = zip(kernels, kernels[::-1], strict=True)
        return 1 - float(np.mean([signal.correlate(kernel, opposite).max() for kernel, opposite in pairs]))


def _fit_non_negative(kernel_matrix: sparse.csr_array, powers: Array, right_hand_sides: Array, start: Array) -> Array:
    """Solve all patches' normal equations for the weights of the poses, by projected gradient steps."""
    side = right_hand_sides.shape[-1]
    fft_shape = (powers.shape[1], powers.shape[1])
    transpose = kernel_matrix.T.tocsr()
    right_hand_side = transpose @ right_hand_sides.ravel()

    def normal_operator(weights: Array) -> Array:
        kernels = (kernel_matrix @ weights).reshape(-1, side, side)
        correlations = fft.irfft2(fft.rfft2(kernels, fft_shape) * powers, fft_shape)
        product: Array = transpose @ correlations[:, :side, :side].ravel()
        return product

    # The power method gives the largest eigenvalue.
    vector = np.random.default_rng(0).random(len(start), np.float32)
    for _ in range(_POWER_ITERATIONS):
        vector = normal_operator(vector / (np.linalg.norm(vector) or 1))
    lipschitz = np.linalg.norm(vector) or np.inf  # A blank image takes no step.
    step_size = _STEP_SAFETY / lipschitz

    def projected_gradient_step(weights: Array) -> Array:
        gradient = normal_operator(weights) - right_hand_side
        stepped: Array = weights - step_size * gradient
        return np.maximum(stepped, 0)

    return fista(projected_gradient_step, start, _FISTA_ITERATIONS)


def _prune(active_weights: Array, active: Mask, share: float) -> Array:
    """Put weights back on the grid, drop the `share` of their sum that is most isolated, and normalise the rest.

    A pose on the path has heavy neighbours, and one that fits noise has none.
    """
    weights = np.zeros(active.shape)
    weights[active] = active_weights
    density = ndimage.uniform_filter(weights, 3, mode="constant")
    threshold = np.quantile(density[active], share, weights=active_weights, method="inverted_cdf")
    weights[density < threshold] = 0
    weights /= weights.sum()
    return weights


def _known_gradient_priors(sharp: Floats, usable: Mask, grid: PoseGrid, patches: Sequence[PyramidLevel]) -> list[Prior]:
    """Make a prior for each patch that always returns the sharp image's gradients, on the patch's periodic grid."""
    radius = grid.kernel_side // 2
    margin = 2 * grid.kernel_side + 32  # Enough for the periodic grid of a patch at the border.
    gradients = periodic_gradients(np.pad(sharp, margin, "reflect"))
    # What lands only on pixels that are not used says nothing, and would slow the fit down.
    gradients *= np.pad(ndimage.maximum_filter(usable, radius | 1), margin, "edge")
    priors: list[Prior] = []
    for box, patch in zip(grid.patches, patches, strict=True):
        top, left = box.corner
        window = Box.of(patch.grid).moved(top + margin - radius, left + margin - radius)
        # What lies above and to the left of the patch wraps around to the grid's far end.
        patch_gradients = np.roll(gradients[:, *window.slices], -radius, axis=(1, 2))
        priors.append(partial(_known_gradients, patch_gradients))
    return priors


def _known_gradients(gradients: Floats, kernel: Array, progress: float) -> tuple[Floats, float]:
    return gradients, 0.0


def _upsample_weights(weights: Array, shape: tuple[int, ...], factor: float) -> Array:
    """Enlarge the weights by `factor` about the grid's centre, onto a grid of `shape`."""
    old_centre = np.array(weights.shape) // 2
    new_centre = np.array(shape) // 2
    offset = old_centre - new_centre / factor
    upsampled: Array = ndimage.affine_transform(weights, [1 / factor] * 3, offset, shape, order=1, mode="grid-constant")
    upsampled /= upsampled.sum()
    return upsampled


def _centre_weights(weights: Array) -> Array:
    """Shift the weights by whole steps, so that their centre of mass is the pose that does not move the image."""
    shift = np.rint(np.array(weights.shape) // 2 - ndimage.center_of_mass(weights))
    centred = ndimage.shift(weights, shift, order=0)
    return centred / centred.sum() if centred.any() else weights

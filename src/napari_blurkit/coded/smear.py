"""Decoding one plane, in which an object has moved along a straight line (Rajagopalan and Chellappa, 2014, chapter 7).

The smear is i = A s + A_b s_b (equation 7.9). A blurs the sharp object s. The ground s_b stands still, and shows at
each pixel for the share of the exposure A_b in which the object does not cover it: its visibility.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy import linalg, signal

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import translation_matrices, unit_vector
from napari_blurkit._image.inpainting import inpaint_seamlessly
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit.coded.codes import psf_taps
from napari_blurkit.coded.least_squares import solve_cropped_lines, solve_whole_lines, solve_whole_plane
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.path import Poses

_DAMPING = 1e-3
"""As a share of the kernel's mean power. Between the axes, interpolation leaves frequencies that no code keeps, and of
a moving scene there are more unknowns than pixels. More is less noisy, and more biased."""
_MAX_ITERATIONS = 60
"""Of conjugate gradients. More is nearer to the exact solution, and slower."""
_WEAK_PRIOR_STRENGTH = 30
"""A Wiener filter of this strength stands in for least squares, where a whole scene moved between the axes."""
_MIN_SINGULAR_VALUE = 5e-3
"""As a share of the largest. Fine patterns that reach the smear more faintly are left out, as no model is so exact."""
_GROUND_MARGIN = 8
"""The pixels of even ground that are put around a smear before it is deconvolved with a prior."""
_RIM_TOLERANCE = 0.05
"""The rim of a smear is where the ground's visibility is within this of its highest."""


def streak_kernel(taps: Array, angle: float) -> Array:
    """Make a 2-D PSF by laying `taps` a pixel apart at an angle. Along an axis, it is the taps themselves."""
    if angle % 90 == 0:
        return np.rot90(taps[np.newaxis], round(angle / 90))
    distances = np.arange(len(taps)) - (len(taps) - 1) / 2
    offsets = np.outer(distances, unit_vector(angle))
    radii = np.ceil(np.abs(offsets).max(0)).astype(int) + 1
    path = Poses.of(translation_matrices(offsets), taps)
    return path.kernels(np.zeros(2), tuple(2 * radii + 1)).astype(float)


@dataclass(frozen=True, eq=False)
class SmearDecoder:
    """The options of `decode`, and the solver that they call for."""

    chops: Array
    length: float
    angle: float
    ground: Literal["level", "lines", "moving"]
    factor: int
    prior: Method | None
    """None means least squares."""

    @cached_property
    def kernel(self) -> Array:
        """The PSF."""
        return streak_kernel(psf_taps(self.chops, self.length), self.angle)

    @property
    def axis(self) -> int | None:
        """The axis that the motion is along: 0 for Y, 1 for X, and None for neither."""
        if self.angle % 90:
            return None
        return 1 if self.angle % 180 == 0 else 0

    def output_shape(self, smear_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the decoded plane."""
        if self.ground == "moving":
            return smear_shape
        shape = np.subtract(smear_shape, self.kernel.shape) + 1
        if self.axis is not None:
            shape[self.axis] *= self.factor
        return tuple(shape.tolist())

    def decode(self, pixels: Array, background: Array | None) -> Array:
        """Decode a plane. Pixels that are not finite are inpainted first."""
        checkpoint()
        is_finite = np.isfinite(pixels)
        if not is_finite.any():
            return np.full(self.output_shape(pixels.shape), np.nan)
        if not is_finite.all():
            pixels = inpaint_seamlessly(np.where(is_finite, pixels, np.nan).astype(np.float32))
        smear = pixels.astype(float)
        if self.ground == "moving":
            return self._decode_scene(smear)
        return self._decode_object(smear, background)

    def _decode_scene(self, smear: Array) -> Array:
        """Decode a scene that moved as a whole, and goes on beyond the image."""
        if self.prior is not None:
            return self._deconvolve(smear, self.prior)
        if self.axis is None:
            return self._deconvolve(smear, Method("wiener", strength=_WEAK_PRIOR_STRENGTH, iterations=_MAX_ITERATIONS))
        return self._along_motion(partial(solve_cropped_lines, taps=self.kernel.ravel(), damping=_DAMPING), smear)

    def _decode_object(self, smear: Array, background: Array | None) -> Array:
        """Decode an opaque object that moved over a still ground."""
        visibility = 1 - self._blur(np.ones(self.output_shape(smear.shape)))
        # Damping pulls toward 0, so the solves are made about the median.
        median = float(np.median(smear))
        if background is None:
            ground = self._fit_ground(smear - median, visibility) + median
        else:
            ground = np.nan_to_num(background.astype(float))

        if self.prior is not None and self.factor == 1:
            return self._deconvolve_on_even_ground(smear, ground, visibility, self.prior)
        object_smear = smear - median - visibility * (ground - median)
        return self._least_squares(object_smear, self.prior) + median

    def _fit_ground(self, smear: Array, visibility: Array) -> Array:
        """Fit the ground jointly with the object: one level for all, or one for each end of each line."""
        if self.ground == "level" or self.axis is None:
            return self._fit_levels(smear, visibility, [visibility], axis=None)[..., 0]
        is_first_half = np.indices(visibility.shape)[self.axis] < visibility.shape[self.axis] / 2
        regressors = [visibility * is_first_half, visibility * ~is_first_half]
        levels = self._fit_levels(smear, visibility, regressors, self.axis)
        return np.where(is_first_half, levels[..., 0], levels[..., 1])

    def _fit_levels(self, smear: Array, visibility: Array, regressors: list[Array], axis: int | None) -> Array:
        """Fit a level for each regressor, in each line along `axis` or else in the whole plane. They are the last axis.

        The object is eliminated from the joint least squares (equation 7.11) by fitting with only the part of each
        regressor that no object could explain.
        """

        def dot(a: Array, b: Array) -> Array:
            total: Array = (a * b).sum(axis, keepdims=True)
            return total

        matrix_rows = []
        projections = []
        for regressor in regressors:
            unexplained = regressor - self._blur(self._least_squares(regressor))
            matrix_rows.append(np.stack([dot(unexplained, other) for other in regressors], -1))
            projections.append(dot(unexplained, smear))

        # With an open shutter nothing may be left unexplained. A slight ridge then gives the level of the smear's rim.
        rim_level = np.median(smear[visibility >= visibility.max() - _RIM_TOLERANCE])
        ridge = 1e-6 * dot(visibility, visibility).max() + 1e-30
        normal_matrices = np.stack(matrix_rows, -2) + ridge * np.eye(len(regressors))
        right_hand_sides = np.stack(projections, -1) + ridge * rim_level
        return np.linalg.solve(normal_matrices, right_hand_sides[..., np.newaxis])[..., 0]

    def _deconvolve_on_even_ground(self, smear: Array, ground: Array, visibility: Array, prior: Method) -> Array:
        """Replace the ground by its mean. The object is then one more part of a scene that all moves."""
        ground = np.broadcast_to(ground, visibility.shape)
        level = float(np.average(ground, weights=np.abs(visibility) + 1e-12))
        padded = np.pad(smear + visibility * (level - ground), _GROUND_MARGIN, constant_values=level)
        scene = self._deconvolve(padded, prior)
        top, left = (_GROUND_MARGIN + (side - 1) // 2 for side in self.kernel.shape)
        object_box = Box.of(self.output_shape(smear.shape)).moved(top, left)
        return scene[object_box.slices]

    def _deconvolve(self, smear: Array, method: Method) -> Array:
        """Restore a plane as `deblur.deconvolve` would."""
        padding_to_odd = [(1 - side % 2, 0) for side in self.kernel.shape]
        kernel = np.pad(self.kernel, padding_to_odd).astype(np.float32)
        operator = Convolution(kernel, smear.shape)
        statistics = ImageStatistics.of([smear], kernel.clip(0))
        return method.restore(operator, smear, statistics)

    def _blur(self, sharp: Array) -> Array:
        """Apply A: give the whole smear of an object on a black ground."""
        if self.factor > 1:
            return self._along_motion(self._blur_fine_lines, sharp)
        smear: Array = signal.fftconvolve(sharp, self.kernel)
        return smear

    def _least_squares(self, smear: Array, prior: Method | None = None) -> Array:
        """Invert `_blur`. Only the solve for finer pixels takes a `prior`."""
        if self.factor > 1:
            return self._along_motion(partial(self._solve_fine_lines, prior=prior), smear)
        if self.axis is None:
            return solve_whole_plane(smear, self.kernel, _DAMPING, _MAX_ITERATIONS)
        return self._along_motion(partial(solve_whole_lines, taps=self.kernel.ravel()), smear)

    def _along_motion(self, function: Callable[[Array], Array], plane: Array) -> Array:
        """Apply a function of rows to the lines that run along the motion."""
        if self.axis == 1:
            return function(plane)
        return function(plane.T).T

    def _superresolution_matrix(self, n_fine: int) -> Array:
        """Return the matrix that blurs `n_fine` fine pixels, and bins them into a line of the smear (section 7.6)."""
        fine_taps = streak_kernel(psf_taps(self.chops, self.factor * self.length), self.angle).ravel()
        convolution: Array = linalg.convolution_matrix(np.pad(fine_taps, self.factor), n_fine)
        n_fine_in_smear = n_fine + self.factor * (self.kernel.size - 1)
        first = (len(convolution) - n_fine_in_smear) // 2
        centred = convolution[first : first + n_fine_in_smear]
        binned: Array = centred.reshape(-1, self.factor, n_fine).mean(1)
        return binned

    def _blur_fine_lines(self, lines: Array) -> Array:
        return lines @ self._superresolution_matrix(lines.shape[1]).T

    def _solve_fine_lines(self, smears: Array, prior: Method | None) -> Array:
        """Solve for more pixels than the object covers, by truncated SVD. A `prior` penalises their gradient."""
        n_fine = self.factor * (smears.shape[1] - self.kernel.size + 1)
        gradient_weight = 0.0
        if prior is not None:
            # As in a Wiener filter, the weight is the variance of the noise over that of the signal.
            coarse = solve_whole_lines(smears, self.kernel.ravel())
            gradient_variance = np.square(np.diff(coarse, prepend=0)).mean() + 1e-30
            noise_variance = estimate_noise(smears.astype(np.float32)).variance(smears.mean())
            gradient_weight = self.factor * noise_variance / gradient_variance / prior.strength

        system = np.vstack(
            [self._superresolution_matrix(n_fine), np.sqrt(gradient_weight) * np.diff(np.eye(n_fine), axis=0)]
        )
        targets = np.pad(smears.T, ((0, n_fine - 1), (0, 0)))  # The gradient's target is 0.
        solutions: Array = linalg.lstsq(system, targets, cond=_MIN_SINGULAR_VALUE)[0]
        return solutions.T

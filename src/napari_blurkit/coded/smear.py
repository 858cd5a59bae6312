"""The ways to decode one plane, in which an object has moved along a straight line."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import fft, linalg, signal
from scipy.sparse.linalg import LinearOperator, cg

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import translation_matrices, unit_vector
from napari_blurkit._image.inpainting import inpaint_seamlessly
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit.coded import least_squares as lines
from napari_blurkit.coded.codes import taps_of
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.path import Poses

_FAINTEST = 5e-3
"""Fine patterns that reach the smear more faintly than this are left out, since no model is so exact."""
_DAMPING, _MOST_STEPS = 1e-3, 60
"""Of the kernel's mean power. Between the axes, interpolation leaves frequencies that no code keeps."""


def kernel_along(taps: Array, angle: float) -> Array:
    """Lay taps a pixel apart at an angle. Along an axis, the kernel is the taps themselves."""
    if angle % 90 == 0:
        return np.rot90(taps[np.newaxis], round(angle / 90))
    places = np.outer(np.arange(len(taps)) - (len(taps) - 1) / 2, unit_vector(angle))
    reach = tuple(2 * np.ceil(np.abs(places).max(0)).astype(int) + 3)
    return Poses.of(translation_matrices(places), taps).kernels(np.zeros(2), reach).astype(float)


@dataclass(frozen=True, eq=False)
class Smear:
    """A user's choices."""

    chops: Array
    length: float
    angle: float
    ground: str
    factor: int
    method: Method | None
    """For a prior."""

    @cached_property
    def kernel(self) -> Array:
        """The PSF."""
        return kernel_along(taps_of(self.chops, self.length), self.angle)

    @property
    def axis(self) -> int | None:
        """The axis that the motion is along, if it is along one."""
        return None if self.angle % 90 else int(self.angle % 180 == 0)

    def shape_from(self, smear: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the result."""
        if self.ground == "moving":
            return smear
        sides = np.subtract(smear, self.kernel.shape) + 1
        return tuple(int(side) * (self.factor if axis == self.axis else 1) for axis, side in enumerate(sides))

    def decoded(self, pixels: Array, background: Array | None) -> Array:
        """Decode a plane."""
        checkpoint()
        if not (known := np.isfinite(pixels)).any():
            return np.full(self.shape_from(pixels.shape), np.nan)
        values = (
            pixels.astype(float)
            if known.all()
            else inpaint_seamlessly(np.where(known, pixels, np.nan).astype(np.float32)).astype(float)
        )
        if self.ground == "moving":
            return (
                self._with_prior(values)
                if self.method or self.axis is None
                else self._on_lines(partial(lines.passing, taps=self.kernel.ravel(), damping=_DAMPING), values)
            )
        # Where the object was not all the time, the ground shows through.
        bare = 1 - self._smeared(np.ones(self.shape_from(values.shape)))
        level = float(np.median(values))
        ground = (
            self._ground(values - level, bare) + level
            if background is None
            else np.nan_to_num(background.astype(float))
        )
        if self.method and self.factor == 1:
            # On an even ground, the object is one more part of a scene that all moves.
            level, margin = float(np.average(np.broadcast_to(ground, bare.shape), weights=np.abs(bare) + 1e-12)), 8
            whole = self._with_prior(np.pad(values + bare * (level - ground), margin, constant_values=level))
            return whole[
                *Box.of(self.shape_from(values.shape))
                .moved(*(margin + (side - 1) // 2 for side in self.kernel.shape))
                .slices
            ]
        return self._least_squares(values - level - bare * (ground - level), smooth=bool(self.method)) + level

    def _ground(self, values: Array, bare: Array) -> Array:
        """Fit the ground with the object: one level for all, or one for each end of each line."""
        parts, along = [bare], None
        if self.ground == "lines" and self.axis is not None:
            is_before = np.indices(bare.shape)[along := self.axis] < bare.shape[along] / 2
            parts = [bare * is_before, bare * ~is_before]
        # What no object could explain of each part.
        own = np.array([part - self._smeared(self._least_squares(part)) for part in parts])
        products = np.moveaxis(
            np.array([[(a * b).sum(along, keepdims=True) for b in (*parts, values)] for a in own]), (0, 1), (-2, -1)
        )
        # A plain streak may leave nothing, and the rim then speaks.
        rim = np.median(values[bare >= bare.max() - 0.05])
        ridge = 1e-6 * np.square(bare).sum(along, keepdims=True).max() + 1e-30
        levels = np.linalg.solve(products[..., :-1] + ridge * np.eye(len(parts)), products[..., -1:] + ridge * rim)[
            ..., 0
        ]
        return levels[..., 0] if along is None else np.where(is_before, levels[..., 0], levels[..., 1])

    def _least_squares(self, values: Array, smooth: bool = False) -> Array:
        if self.factor > 1:
            return self._on_lines(partial(self._finer, smooth), values)
        if self.axis is not None:
            return self._on_lines(partial(lines.contained, taps=self.kernel.ravel()), values)
        shape = np.subtract(values.shape, self.kernel.shape) + 1
        grid = [fft.next_fast_len(side, real=True) for side in values.shape]
        power = np.square(np.abs(fft.rfft2(self.kernel, grid))) + _DAMPING * np.square(self.kernel).sum()

        def filtering(gains: Array) -> LinearOperator:
            def apply(scene: Array) -> Array:
                checkpoint()
                return fft.irfft2(fft.rfft2(scene.reshape(shape), grid) * gains, grid)[: shape[0], : shape[1]].ravel()  # type: ignore[no-any-return]

            return LinearOperator((shape.prod(),) * 2, apply, dtype=float)

        wanted = signal.fftconvolve(values, self.kernel[::-1, ::-1], "valid").ravel()
        return cg(filtering(power), wanted, rtol=1e-6, maxiter=_MOST_STEPS, M=filtering(1 / power))[0].reshape(shape)  # type: ignore[no-any-return]

    def _smeared(self, scene: Array) -> Array:
        if self.factor == 1:
            return signal.fftconvolve(scene, self.kernel)  # type: ignore[no-any-return]
        return self._on_lines(lambda rows: rows @ self._finer_matrix(rows.shape[1]).T, scene)

    def _on_lines(self, work: Callable[[Array], Array], values: Array) -> Array:
        return work(values) if self.axis else work(values.T).T

    def _finer_matrix(self, count: int) -> Array:
        """Return the matrix from `count` fine pixels to a line of the smear."""
        taps = kernel_along(taps_of(self.chops, self.factor * self.length), self.angle).ravel()
        rows = count + self.factor * (self.kernel.size - 1)
        whole = linalg.convolution_matrix(np.pad(taps, self.factor), count)
        return whole[(len(whole) - rows) // 2 :][:rows].reshape(-1, self.factor, count).mean(1)  # type: ignore[no-any-return]

    def _finer(self, smooth: bool, rows: Array) -> Array:
        """Solve for more pixels than the object covers. They may be kept as `smooth` as the noise asks."""
        count, weight = self.factor * (rows.shape[1] - self.kernel.size + 1), 0.0
        if smooth and self.method:
            detail = np.square(np.diff(lines.contained(rows, self.kernel.ravel()), prepend=0)).mean() + 1e-30
            weight = (
                self.factor
                * estimate_noise(rows.astype(np.float32)).variance(rows.mean())
                / detail
                / self.method.strength
            )
        system = np.vstack([self._finer_matrix(count), np.sqrt(weight) * np.diff(np.eye(count), axis=0)])
        return linalg.lstsq(system, np.pad(rows.T, ((0, count - 1), (0, 0))), _FAINTEST)[0].T  # type: ignore[no-any-return]

    def _with_prior(self, values: Array) -> Array:
        kernel = np.pad(self.kernel, [(1 - side % 2, 0) for side in self.kernel.shape]).astype(np.float32)
        method = self.method or Method("wiener", strength=30, iterations=_MOST_STEPS)
        return method.restore(Convolution(kernel, values.shape), values, ImageStatistics.of([values], kernel.clip(0)))

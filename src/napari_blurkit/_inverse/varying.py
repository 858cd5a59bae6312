"""Spatially varying convolution: each pixel is its own weighted mean of the scene's convolutions with a few kernels."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, power_of, psf_to_otf, scene_shape_for

KernelWeights = Callable[[Box], Mapping[int, Floats]]
"""For a part of the plane, the (Y, X) weights of each kernel that is used there, by its index. They add up to 1."""

_LEAST_FFT_SIDE = 96
_FFT_SIDE_IN_KERNELS = 4
"""Larger patches waste less on their overlap, and each needs more of the kernels."""

# Mixing kernels moves a little power between frequencies. More room for that is safer, and slows the solvers down.
_BOUND_FACTOR = 1.2
_BOUND_OFFSET = 1e-3


class _Patch(NamedTuple):
    box: Box
    kernel_indices: Array
    """Among the kernels that are used anywhere."""
    weights: Floats
    """(kernel, Y, X), or (kernel, 1, Y, X) for a volume."""


class SpatiallyVaryingConvolution(Operator):
    """Works in patches, by overlap-save. Each is convolved only with the kernels that have weight in it."""

    def __init__(self, kernels: Array, weights: KernelWeights, image_shape: Shape) -> None:
        """Mix (kernel, ..., Y, X) `kernels` over the last two axes of the image."""
        self.image_shape = image_shape
        self.scene_shape = scene_shape_for(image_shape, kernels.shape[1:], SEAM_WIDTH)
        self._radii = [side // 2 for side in kernels.shape[-2:]]
        kernel_side = max(kernels.shape[-2:])
        fft_side = fft.next_fast_len(max(_LEAST_FFT_SIDE, _FFT_SIDE_IN_KERNELS * kernel_side), real=True)
        self._fft_shape = (*self.scene_shape[:-2], fft_side, fft_side)
        self._complex_axes = range(1, len(image_shape))
        """Of a patch's (kernel, ..., Y, X) spectra: all but the kernels' axis, and X, whose transform is real."""

        rows, cols = image_shape[-2:]
        boxes = Tiling((rows, cols), fft_side + 1 - kernel_side).touching().values()
        mixtures = [weights(box) for box in boxes]
        used = sorted({index for mixture in mixtures for index in mixture})
        self._kernels = kernels[used]
        self._otfs = np.stack([psf_to_otf(kernel, self._fft_shape) for kernel in self._kernels])
        z_shape = (1,) * (len(image_shape) - 2)
        self._patches = []
        for box, mixture in zip(boxes, mixtures, strict=True):
            indices = np.searchsorted(used, list(mixture))
            patch_weights = np.reshape(list(mixture.values()), (-1, *z_shape, *box.shape))
            self._patches.append(_Patch(box, indices, patch_weights))

    def forward(self, scene: Floats) -> Floats:
        """Convolve each patch with all of its kernels at once, and mix the results."""
        image = np.empty(self.image_shape, np.float32)
        # Bring what lies before the image's first row and column from the grid's far end to its start.
        unwrapped = np.roll(scene, self._radii, (-2, -1))
        for box, indices, weights in self._patches:
            *valid_lines, valid_cols = self._valid(box)
            spectra = self._otfs[indices]
            spectra *= fft.rfftn(unwrapped[..., *self._with_halo(box)], self._fft_shape)
            spectra = fft.ifftn(spectra, axes=self._complex_axes, overwrite_x=True)[:, *valid_lines]
            blurred = fft.irfft(spectra, self._fft_shape[-1])[..., valid_cols]
            image[..., *box.slices] = (weights * blurred).sum(0)
        return image

    def adjoint(self, image: Floats) -> Floats:
        """Weight each patch for each of its kernels, correlate it with them, and add up the results."""
        unwrapped = np.zeros(self.scene_shape, np.float32)
        for box, indices, weights in self._patches:
            *valid_lines, valid_cols = self._valid(box)
            weighted = np.zeros((len(indices), *self.image_shape[:-2], box.shape[0], self._fft_shape[-1]), np.float32)
            np.multiply(weights, image[..., *box.slices], out=weighted[..., valid_cols])
            spectra = np.zeros((len(indices), *self._otfs.shape[1:]), np.complex64)
            spectra[:, *valid_lines] = fft.rfft(weighted)
            spectra = fft.fftn(spectra, axes=self._complex_axes, overwrite_x=True)
            spectra *= self._otfs[indices].conj()
            target = unwrapped[..., *self._with_halo(box)]
            rows, cols = target.shape[-2:]
            target += fft.irfftn(spectra.sum(0), self._fft_shape)[..., :rows, :cols]
        return np.roll(unwrapped, [-radius for radius in self._radii], (-2, -1))

    def spectral_bound(self) -> Floats:
        """Return the most power that any kernel passes at each frequency, and a little more."""
        powers = (power_of(psf_to_otf(kernel, self.scene_shape)) for kernel in self._kernels)
        return np.asarray(_BOUND_FACTOR * reduce(np.maximum, powers) + _BOUND_OFFSET, np.float32)

    def _with_halo(self, box: Box) -> tuple[slice, slice]:
        """Index the rows and columns of the unwrapped scene whose light reaches `box`."""
        row_radius, col_radius = self._radii
        rows = slice(box.rows.start, box.rows.stop + 2 * row_radius)
        cols = slice(box.cols.start, box.cols.stop + 2 * col_radius)
        return rows, cols

    def _valid(self, box: Box) -> tuple[slice, ...]:
        """Index `box` itself in its convolved patch."""
        slices = [slice(depth) for depth in self.image_shape[:-2]]
        return *slices, *Box.of(box.shape).moved(*self._radii).slices


def weights_from_index(index: Array) -> KernelWeights:
    """Interpolate between the two kernels on either side of a fractional index, which is given for each pixel."""

    def weights(box: Box) -> dict[int, Floats]:
        return _linear_weights(index[box.slices])

    return weights


def weights_from_grid(
    grid_shape: tuple[int, int], plane_shape: tuple[int, int], corner: tuple[int, int]
) -> KernelWeights:
    """Interpolate bilinearly between kernels that lie, row by row, at the centres of equal cells of a plane.

    The operator's image is the part of that plane that starts at `corner`.
    """

    def weights_along(axis: int, pixels: range) -> dict[int, Floats]:
        index = (np.array(pixels) + 0.5) * grid_shape[axis] / plane_shape[axis] - 0.5
        return _linear_weights(index.clip(0, grid_shape[axis] - 1))

    def weights(box: Box) -> dict[int, Floats]:
        in_plane = box.moved(*corner)
        by_row = weights_along(0, in_plane.rows)
        by_col = weights_along(1, in_plane.cols)
        return {row * grid_shape[1] + col: np.outer(by_row[row], by_col[col]) for row in by_row for col in by_col}

    return weights


def _linear_weights(index: Array) -> dict[int, Floats]:
    """Share fractional indices between the whole ones around them. Those that get nothing are left out."""
    weights = {}
    for whole in range(int(index.min()), int(np.ceil(index.max())) + 1):
        triangle = 1 - np.abs(index - whole)
        if (triangle > 0).any():
            weights[whole] = triangle.clip(0).astype(np.float32)
    return weights

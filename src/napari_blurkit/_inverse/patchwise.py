"""A blur that changes smoothly over the image, as overlapping patches with a kernel each.

Each patch is convolved, directly or by FFT, and the results are blended by triangular windows. See section 4.5 of
Rajagopalan and Chellappa (editors), "Motion Deblurring", 2014.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, frequencies, power_of, scene_shape_for
from napari_blurkit._inverse.taps import Taps, convolve_patches, correlate_patches

# Blending moves a little power between frequencies. More room for that is safer, and slows the solvers down.
_BOUND_FACTOR = 1.1
_BOUND_OFFSET = 0.003
_MOST_TAPS = 600
"""In the mean kernel. With more pixels that are not 0, the FFT is quicker than adding them up."""


def patch_centres(image_shape: Shape, spacing: int) -> Array:
    """Return the (down, across, 2) positions whose kernels `PatchwiseConvolution` takes."""
    counts = [ceil_div(side, spacing) + 1 for side in image_shape]
    return spacing * np.moveaxis(np.indices(counts), 0, -1)


class PatchwiseConvolution(Operator):
    """Unlike `SpatiallyVaryingConvolution`, it has very many kernels, and transforms a whole row of patches at once.

    The patches are cut from a canvas that has a margin of `spacing`, since the first is centred on the image's corner.
    """

    def __init__(self, kernels: Array, spacing: int, image_shape: Shape) -> None:
        """Blend (down, across, Y, X) `kernels`, which lie at `patch_centres`."""
        patch_counts = kernels.shape[:2]
        kernel_shape = kernels.shape[2:]
        self.image_shape = image_shape
        self.scene_shape = scene_shape_for(image_shape, kernel_shape, SEAM_WIDTH)
        self._spacing = spacing
        self._radii = [side // 2 for side in kernel_shape]
        self._fft_shape = tuple(fft.next_fast_len(2 * (spacing + radius), real=True) for radius in self._radii)
        self._otfs = fft.rfft2(kernels.astype(np.float32), self._fft_shape)
        is_thin = np.count_nonzero(kernels) < _MOST_TAPS * np.prod(patch_counts)
        self._taps = Taps.of(kernels) if is_thin else None
        triangle = 1 - np.abs(np.arange(-spacing, spacing, dtype=np.float32)) / spacing
        self._window = np.outer(triangle, triangle)
        self._valid = [slice(2 * radius, 2 * (radius + spacing)) for radius in self._radii]
        """The part of a convolved patch that lies under its window."""
        self._canvas_shape = [
            (count - 1) * spacing + side for count, side in zip(patch_counts, self._fft_shape, strict=True)
        ]
        self._image_on_canvas = [slice(spacing, spacing + side) for side in image_shape]
        self._scene_on_canvas = [
            slice(spacing, spacing + side + 2 * radius) for side, radius in zip(image_shape, self._radii, strict=True)
        ]

    def forward(self, scene: Floats) -> Floats:
        """Convolve each patch with its kernel, and blend the results."""
        scene_canvas, image_canvas = np.zeros((2, *self._canvas_shape), np.float32)
        rows, cols = scene_canvas[*self._scene_on_canvas].shape
        scene_canvas[*self._scene_on_canvas] = np.roll(scene, self._radii, (0, 1))[:rows, :cols]
        if self._taps is None:
            self._convolve_by_fft(scene_canvas, image_canvas)
        else:
            convolve_patches(self._taps, self._window, scene_canvas, image_canvas)
        image: Floats = image_canvas[*self._image_on_canvas]
        return image

    def adjoint(self, image: Floats) -> Floats:
        """Window each patch of the image, correlate it with its kernel, and add up the results."""
        scene_canvas, image_canvas = np.zeros((2, *self._canvas_shape), np.float32)
        image_canvas[*self._image_on_canvas] = image
        if self._taps is None:
            self._correlate_by_fft(image_canvas, scene_canvas)
        else:
            correlate_patches(self._taps, self._window, image_canvas, scene_canvas)
        rows, cols = scene_canvas[*self._scene_on_canvas].shape
        scene = np.zeros(self.scene_shape, np.float32)
        scene[:rows, :cols] = scene_canvas[*self._scene_on_canvas]
        return np.roll(scene, [-radius for radius in self._radii], (0, 1))

    def _convolve_by_fft(self, scene_canvas: Floats, image_canvas: Floats) -> None:
        valid_rows, valid_cols = self._valid
        for row, patches in enumerate(self._patch_rows(scene_canvas, self._fft_shape)):
            spectra = fft.rfft2(patches, workers=-1)
            spectra *= self._otfs[row]
            spectra = fft.ifft(spectra, axis=1, overwrite_x=True, workers=-1)[:, valid_rows]
            blurred = fft.irfft(spectra, self._fft_shape[1], workers=-1)[..., valid_cols]
            self._overlap_add(image_canvas, row, blurred * self._window)

    def _correlate_by_fft(self, image_canvas: Floats, scene_canvas: Floats) -> None:
        patches_in_row = self._otfs.shape[1]
        windowed = np.zeros((patches_in_row, *self._fft_shape), np.float32)
        for row, patches in enumerate(self._patch_rows(image_canvas, self._window.shape)):
            windowed[:, *self._valid] = patches[:patches_in_row] * self._window
            spectra = fft.rfft2(windowed, workers=-1)
            spectra *= self._otfs[row].conj()
            self._overlap_add(scene_canvas, row, fft.irfft2(spectra, self._fft_shape, overwrite_x=True, workers=-1))

    def spectral_bound(self) -> Floats:
        """Return the most power that any kernel passes at or beside each frequency, and a little more."""
        power = np.max([power_of(otfs).max(0) for otfs in self._otfs], 0)
        power = ndimage.maximum_filter(power, 3, mode=("wrap", "nearest"))
        # The column of no frequency across stands for its own mirror image.
        mirrored = np.roll(power[::-1, 0], 1)
        power[:, 0] = np.maximum(power[:, 0], mirrored)

        row_frequencies, col_frequencies = frequencies(self.scene_shape)
        nearest_rows = np.rint(row_frequencies * self._fft_shape[0]).astype(int)
        nearest_cols = np.rint(col_frequencies * self._fft_shape[1]).astype(int).clip(0, power.shape[1] - 1)
        bound: Array = _BOUND_FACTOR * power[nearest_rows, nearest_cols] + _BOUND_OFFSET
        return bound.astype(np.float32)

    def _patch_rows(self, canvas: Array, patch_shape: Shape) -> Array:
        """View a canvas as (down, across, Y, X) patches."""
        patches = sliding_window_view(canvas, patch_shape)[:: self._spacing, :: self._spacing]
        return patches[: len(self._otfs)]

    def _overlap_add(self, canvas: Array, row: int, patches: Array) -> None:
        """Add one row of patches to a canvas."""
        height, width = patches.shape[1:]
        top = row * self._spacing
        for column, patch in enumerate(patches):
            left = column * self._spacing
            canvas[top : top + height, left : left + width] += patch

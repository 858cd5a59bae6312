"""A blur that changes smoothly over the image, as overlapping patches with a kernel each (the book's section 4.5)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, frequencies, grid_for


def patch_centres(image: Shape, spacing: int) -> Array:
    """Return the (down, across, 2) places whose kernels `PatchwiseConvolution` takes."""
    return spacing * np.moveaxis(np.indices([-(-side // spacing) + 1 for side in image]), 0, -1)


class PatchwiseConvolution(Operator):
    """Unlike `Field`, it has very many kernels, and transforms a whole row of patches at once."""

    def __init__(self, kernels: Array, spacing: int, image: Shape) -> None:
        """Mix (down, across, Y, X) `kernels`, which lie at `patch_centres`."""
        self.image, self.scene = image, grid_for(image, kernels.shape[2:], SEAM_WIDTH)
        self._spacing, self._halves = spacing, [side // 2 for side in kernels.shape[2:]]
        self._grid = tuple(fft.next_fast_len(2 * (spacing + half), real=True) for half in self._halves)
        self._transfers = fft.rfft2(kernels.astype(np.float32), self._grid)
        tent = 1 - np.abs(np.arange(-spacing, spacing, dtype=np.float32)) / spacing
        self._tent, self._core = np.outer(tent, tent), [slice(2 * h, 2 * (h + spacing)) for h in self._halves]
        self._wide = [(count - 1) * spacing + side for count, side in zip(kernels.shape, self._grid, strict=False)]
        self._seen = [slice(spacing, spacing + side + 2 * h) for side, h in zip(image, self._halves, strict=True)]
        self._shown = [slice(spacing, spacing + side) for side in image]

    def forward(self, scene: Floats) -> Floats:
        """Blur the surroundings of each node with its kernel, and fade from one to the next."""
        wide, image = np.zeros((2, *self._wide), np.float32)
        seen = wide[*self._seen]
        seen[:] = np.roll(scene, self._halves, (0, 1))[: len(seen), : seen.shape[1]]
        for n, patches in enumerate(self._patches(wide, self._grid)):
            spectra = fft.rfft2(patches, workers=-1)
            spectra *= self._transfers[n]
            rows = fft.ifft(spectra, axis=1, overwrite_x=True, workers=-1)[:, self._core[0]]
            self._add(image, n, fft.irfft(rows, self._grid[1], workers=-1)[..., self._core[1]] * self._tent)
        return image[*self._shown]  # type: ignore[no-any-return]

    def adjoint(self, image: Floats) -> Floats:
        """Hand each node its share of the image, and correlate."""
        wide, placed = np.zeros((2, *self._wide), np.float32)
        placed[*self._shown] = image
        shares = np.zeros((self._transfers.shape[1], *self._grid), np.float32)
        for n, patches in enumerate(self._patches(placed, self._tent.shape)):
            shares[:, *self._core] = patches[: len(shares)] * self._tent
            spectra = fft.rfft2(shares, workers=-1)
            spectra *= self._transfers[n].conj()
            self._add(wide, n, fft.irfft2(spectra, self._grid, overwrite_x=True, workers=-1))
        scene, seen = np.zeros(self.scene, np.float32), wide[*self._seen]
        scene[: len(seen), : seen.shape[1]] = seen
        return np.roll(scene, [-half for half in self._halves], (0, 1))

    def spectral_bound(self) -> Floats:
        """Return the most that any kernel passes nearby, and a little for what mixing moves between frequencies."""
        power = np.max([np.square(np.abs(row)).max(0) for row in self._transfers], 0)
        power = ndimage.maximum_filter(power, 3, mode=("wrap", "nearest"))
        # The column of no frequency across stands for its own mirror image.
        power[:, 0] = np.maximum(power[:, 0], np.roll(power[::-1, 0], 1))
        down, across = (
            np.rint(f * side).astype(int) for f, side in zip(frequencies(self.scene), self._grid, strict=True)
        )
        return (1.1 * power[down, across.clip(0, power.shape[1] - 1)] + 0.003).astype(np.float32)  # type: ignore[no-any-return]

    def _patches(self, plane: Array, shape: Shape) -> Array:
        return sliding_window_view(plane, shape)[:: self._spacing, :: self._spacing][: len(self._transfers)]

    def _add(self, plane: Array, row: int, patches: Array) -> None:
        strip = plane[row * self._spacing :][: patches.shape[1]]
        for n, patch in enumerate(patches):
            strip[:, n * self._spacing : n * self._spacing + patch.shape[1]] += patch

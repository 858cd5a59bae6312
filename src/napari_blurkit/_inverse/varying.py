"""A blur that changes over the image: each pixel sees its own mixture of a few kernels."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
from scipy import fft

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, grid_for, psf_to_otf

Shares = Callable[[Box], Mapping[int, Floats]]
"""For a part of the plane, the (Y, X) share of each kernel that is used there. They add up to 1."""

_LEAST_PATCH = 96


class SpatiallyVaryingConvolution(Operator):
    """Works in patches, each of which is convolved only with the kernels that it has a share of."""

    def __init__(self, kernels: Array, shares: Shares, image: Shape) -> None:
        """Mix (kernel, ..., Y, X) `kernels` over the last two axes of `image`."""
        reach = kernels.shape[1:]
        self.image, self.scene = image, grid_for(image, reach, SEAM_WIDTH)
        self._halves = [side // 2 for side in reach]
        side = fft.next_fast_len(max(_LEAST_PATCH, 4 * max(reach[-2:])), real=True)
        self._grid = (*self.scene[:-2], side, side)
        boxes = Tiling((image[-2], image[-1]), side + 1 - max(reach[-2:])).touching().values()
        mixtures = [shares(box) for box in boxes]
        used = sorted({n for mixture in mixtures for n in mixture})
        self._kernels, self._across_rows = kernels[used], range(1, len(image))
        self._transfers = np.stack([psf_to_otf(kernel, self._grid) for kernel in self._kernels])
        lone = (1,) * (len(image) - 2)
        self._patches = [
            (box, np.searchsorted(used, [*mixture]), np.reshape([*mixture.values()], (-1, *lone, *box.shape)))
            for box, mixture in zip(boxes, mixtures, strict=True)
        ]

    def forward(self, scene: Floats) -> Floats:
        """Blur each patch with all of its kernels at once, and mix the results."""
        image, wide = np.empty(self.image, np.float32), self._unrolled(scene)
        for box, chosen, shares in self._patches:
            spectra, (*lines, cols) = self._transfers[chosen], self._core(box)
            spectra *= fft.rfftn(wide[self._around(box)], self._grid)
            spectra = fft.ifftn(spectra, axes=self._across_rows, overwrite_x=True)[:, *lines]
            image[..., *box.slices] = (shares * fft.irfft(spectra, self._grid[-1])[..., cols]).sum(0)
        return image

    def adjoint(self, image: Floats) -> Floats:
        """Hand each patch out to its kernels, and correlate."""
        wide = self._unrolled(np.zeros(self.scene, np.float32))
        for box, chosen, shares in self._patches:
            *lines, cols = self._core(box)
            placed = np.zeros((len(chosen), *self.image[:-2], box.shape[0], self._grid[-1]), np.float32)
            np.multiply(shares, image[..., *box.slices], out=placed[..., cols])
            spectra = np.zeros((len(chosen), *self._transfers.shape[1:]), np.complex64)
            spectra[:, *lines] = fft.rfft(placed)
            spectra = fft.fftn(spectra, axes=self._across_rows, overwrite_x=True)
            spectra *= self._transfers[chosen].conj()
            around = wide[self._around(box)]
            around += fft.irfftn(spectra.sum(0), self._grid)[..., : around.shape[-2], : around.shape[-1]]
        return np.roll(wide, [-half for half in self._halves[-2:]], (-2, -1))

    def spectral_bound(self) -> Floats:
        """Return the most that any kernel passes, and a little for what mixing them moves between frequencies."""
        powers = (np.square(np.abs(psf_to_otf(kernel, self.scene))) for kernel in self._kernels)
        return np.asarray(1.2 * reduce(np.maximum, powers) + 1e-3, np.float32)

    def _unrolled(self, scene: Floats) -> Floats:
        """Bring what lies before the image's first row and column from the grid's far end to its start."""
        return np.roll(scene, self._halves[-2:], (-2, -1))

    def _around(self, box: Box) -> tuple[slice, ...]:
        spans = (
            slice(side.start, side.stop + 2 * half)
            for side, half in zip((box.rows, box.cols), self._halves[-2:], strict=True)
        )
        return *[slice(None)] * (len(self.image) - 2), *spans

    def _core(self, box: Box) -> tuple[slice, ...]:
        spans = (slice(half, half + side) for side, half in zip(box.shape, self._halves[-2:], strict=True))
        return *map(slice, self.image[:-2]), *spans


def weights_from_index(position: Array) -> Shares:
    """Mix the two kernels on either side of a fractional index, which is given for each pixel."""

    def shares(box: Box) -> dict[int, Floats]:
        return _tents(position[box.slices])

    return shares


def weights_from_grid(cells: tuple[int, int], plane: tuple[int, int], corner: tuple[int, int]) -> Shares:
    """Mix kernels that lie row by row at the centres of equal cells of a plane, in which the image is at `corner`."""

    def shares(box: Box) -> dict[int, Floats]:
        moved = box.moved(*corner)
        down, across = (
            _tents(((np.array(span) + 0.5) * count / side - 0.5).clip(0, count - 1))
            for span, count, side in zip((moved.rows, moved.cols), cells, plane, strict=True)
        )
        return {i * cells[1] + j: np.outer(a, b) for i, a in down.items() for j, b in across.items()}

    return shares


def _tents(position: Array) -> dict[int, Floats]:
    tents = ((n, 1 - np.abs(position - n)) for n in range(int(position.min()), int(np.ceil(position.max())) + 1))
    return {n: tent.clip(0).astype(np.float32) for n, tent in tents if (tent > 0).any()}

"""Convolution of a volume with a kernel that reaches far beyond it, as the cone of a widefield microscope does.

`Convolution` solves for all of the scene that the kernel reaches, which is then many times the image. Here the scene
has only a narrow margin. Light from further off arrives as a smooth haze, for which that margin can stand in.

Each plane is Fourier transformed on its own, and the spectra are convolved along Z by a plain sum. That needs no
padding along Z, and each step fits a core's cache. Spectra are real arrays, in OpenCV's packed format (CCS).
"""

from functools import partial

import cv2
import numpy as np

from napari_blurkit._chunked.threads import run_in_threads
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit, jit_row
from napari_blurkit._inverse.operator import Operator, Shape

_RUN = 256
"""The elements of each spectrum that are summed along Z at once. More overflow the cache."""
_SYMMETRY_TOLERANCE = 1e-6
"""As a share of the largest. Smaller imaginary parts are rounding, and leaving them out halves the sums."""


class FarReachingConvolution(Operator):
    """Its scene has a margin on both sides of the image. It keeps its work arrays, so one serves one thread."""

    def __init__(self, kernel: Array, image_shape: Shape, margins: Shape) -> None:
        """Blur by a (Z, Y, X) `kernel` a scene that is up to `margins` larger than the image on each side."""
        radii = np.array(kernel.shape) // 2
        self._margins = np.minimum(margins, radii)
        self.image_shape = image_shape
        self.scene_shape = tuple((image_shape + 2 * self._margins).tolist())

        # No voxel of the scene is further than this from one of the image, so no more of the kernel matters.
        reaches = np.minimum(radii, image_shape + self._margins - 1)
        kernel = kernel[tuple(map(slice, radii - reaches, radii + reaches + 1))]
        _, rows, cols = image_shape + self._margins + reaches
        self._grid = (_quick_length(rows), _quick_length(cols))
        self._partners, is_imaginary = _packed_layout(self._grid)
        self._real, self._imaginary = _transfer_functions(kernel, self._grid, self._partners, is_imaginary)
        self._scene_spectra = np.empty((self.scene_shape[0], *self._grid), np.float32)
        self._image_spectra = np.empty((image_shape[0], *self._grid), np.float32)

    def forward(self, scene: Floats) -> Floats:
        """Convolve a scene with the kernel, and crop it to the image."""
        image = np.empty(self.image_shape, np.float32)
        run_in_threads(partial(_transform, scene, (0, 0), self._scene_spectra), range(len(scene)))
        self._sum_along_z(self._scene_spectra, self._image_spectra, direction=1)
        run_in_threads(partial(_invert, self._image_spectra, self._margins[1:], image), range(len(image)))
        return image

    def adjoint(self, image: Floats) -> Floats:
        """Correlate an image with the kernel, and crop it to the scene."""
        scene = np.empty(self.scene_shape, np.float32)
        run_in_threads(partial(_transform, image, self._margins[1:], self._image_spectra), range(len(image)))
        self._sum_along_z(self._image_spectra, self._scene_spectra, direction=-1)
        run_in_threads(partial(_invert, self._scene_spectra, (0, 0), scene), range(len(scene)))
        return scene

    def spectral_bound(self) -> float:
        """Return the bound of any kernel of unit sum, which is too loose for solvers that depend on it."""
        return 1.0

    def crop(self, scene: Floats) -> Floats:
        """Take the margins off a scene."""
        return scene[tuple(map(slice, self._margins, self._margins + self.image_shape))]

    def initial_scene(self, image: Array) -> Floats:
        """Continue the image's faces into the margins."""
        return np.pad(image, [(margin, margin) for margin in self._margins], "edge")

    def _sum_along_z(self, spectra: Floats, out: Floats, direction: int) -> None:
        """Convolve if `direction` is 1, and correlate if it is -1."""
        shift = len(self._real) // 2 + int(self._margins[0]) * direction
        arrays = (spectra.reshape(len(spectra), -1), self._partners, self._real, self._imaginary)

        def sum_runs(starts: range) -> None:
            _sum_runs(*arrays, shift, direction, np.array(starts), out.reshape(len(out), -1))

        run_in_threads(sum_runs, range(0, out[0].size, _RUN))


def _quick_length(least: int) -> int:
    """Choose an even length that OpenCV transforms quickly: mostly twos, with a few threes or one five."""
    odd_factors = (1, 3, 5, 9, 15)
    return min(odd << max(int(np.ceil(np.log2(least / odd))), 1) for odd in odd_factors)


def _packed_layout(grid: tuple[int, int]) -> tuple[Array, Mask]:
    """Say of each element of a packed spectrum where the other part of its number is, and whether it is imaginary.

    The two parts lie side by side, except in the first and last columns, where one is above the other. The four
    corners are real numbers, and their own partners.
    """
    own = np.arange(grid[0] * grid[1], dtype=np.uint32).reshape(grid)
    partners = own.copy()
    partners[:, 1:-1:2] = own[:, 2:-1:2]
    partners[:, 2:-1:2] = own[:, 1:-1:2]
    partners[1:-1:2, [0, -1]] = own[2:-1:2, [0, -1]]
    partners[2:-1:2, [0, -1]] = own[1:-1:2, [0, -1]]
    return partners.ravel(), (partners < own).ravel()


def _transfer_functions(
    kernel: Array, grid: tuple[int, int], partners: Array, is_imaginary: Mask
) -> tuple[Floats, Floats]:
    """Return each plane's factors, (Z, element), for an element itself and for its partner. The last may be empty."""
    offsets = [np.arange(side) - side // 2 for side in kernel.shape[1:]]
    wrapped = np.ix_(offsets[0] % grid[0], offsets[1] % grid[1])
    has_partner = partners != np.arange(len(partners))
    is_symmetric = np.abs(kernel - kernel[:, ::-1, ::-1]).max() <= _SYMMETRY_TOLERANCE * kernel.max()
    real = np.empty((len(kernel), len(partners)), np.float32)
    imaginary = np.empty((0 if is_symmetric else len(kernel), len(partners)), np.float32)
    for z, plane in enumerate(kernel):
        padded = np.zeros(grid, np.float32)
        np.add.at(padded, wrapped, plane)
        packed = cv2.dft(padded, flags=cv2.DFT_SCALE).ravel()
        real[z] = np.where(is_imaginary, packed[partners], packed)
        if not is_symmetric:
            imaginary[z] = np.where(is_imaginary, packed, -packed[partners]) * has_partner
    return real, imaginary


def _transform(volume: Floats, corner: Array | tuple[int, int], spectra: Floats, slices: range) -> None:
    """Write the spectra of some planes, each of which is placed at `corner` among zeros."""
    top, left = corner
    _, rows, cols = volume.shape
    padded = np.zeros(spectra.shape[1:], np.float32)
    for z in slices:
        padded[top : top + rows, left : left + cols] = volume[z]
        cv2.dft(padded, spectra[z])


def _invert(spectra: Floats, corner: Array | tuple[int, int], volume: Floats, slices: range) -> None:
    """Undo `_transform`."""
    top, left = corner
    _, rows, cols = volume.shape
    padded = np.empty(spectra.shape[1:], np.float32)
    for z in slices:
        cv2.idft(spectra[z], padded, cv2.DFT_REAL_OUTPUT)
        volume[z] = padded[top : top + rows, left : left + cols]


@jit
def _sum_runs(
    spectra: Floats,
    partners: Array,
    real: Floats,
    imaginary: Floats,
    shift: int,
    direction: int,
    starts: Array,
    out: Floats,
) -> None:
    """Convolve along Z the runs of elements that begin at `starts`. They are copied first, to lie close together."""
    taps = len(real)
    values = np.zeros((len(spectra), _RUN), np.float32)
    factors = np.zeros((taps, _RUN), np.float32)
    sums = np.empty((len(out), _RUN), np.float32)
    for start in starts:
        stop = min(start + _RUN, out.shape[1])
        sums[:] = 0
        for z in range(len(spectra)):
            _copy(spectra[z, start:stop], f32(1), values[z])
        for tap in range(taps):
            _copy(real[tap if direction > 0 else taps - 1 - tap, start:stop], f32(1), factors[tap])
        _add_convolution(values, factors, shift, sums)

        if len(imaginary):
            for z in range(len(spectra)):
                for n in range(stop - start):
                    values[z, n] = spectra[z, partners[start + n]]
            for tap in range(taps):
                _copy(imaginary[tap if direction > 0 else taps - 1 - tap, start:stop], f32(direction), factors[tap])
            _add_convolution(values, factors, shift, sums)

        for z in range(len(out)):
            _copy(sums[z, : stop - start], f32(1), out[z, start:stop])


@jit_row
def _copy(source: Floats, factor: np.float32, target: Floats) -> None:
    for n in range(len(source)):
        target[n] = factor * source[n]


@jit_row
def _add_convolution(values: Floats, factors: Floats, shift: int, sums: Floats) -> None:
    """Add ``values[j] * factors[z + shift - j]`` to each ``sums[z]``. Four terms at a time save loads and stores."""
    for z in range(len(sums)):
        total = sums[z]
        j = max(z + shift - len(factors) + 1, 0)
        stop = min(z + shift + 1, len(values))
        while j + 4 <= stop:
            tap = z + shift - j
            v0, v1, v2, v3 = values[j], values[j + 1], values[j + 2], values[j + 3]
            f0, f1, f2, f3 = factors[tap], factors[tap - 1], factors[tap - 2], factors[tap - 3]
            for n in range(_RUN):
                total[n] += v0[n] * f0[n] + v1[n] * f1[n] + v2[n] * f2[n] + v3[n] * f3[n]
            j += 4
        while j < stop:
            value = values[j]
            factor = factors[z + shift - j]
            for n in range(_RUN):
                total[n] += value[n] * factor[n]
            j += 1

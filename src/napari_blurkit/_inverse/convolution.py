"""Convolution by FFT with one kernel, in any number of dimensions; and a stack of several blurs of one scene."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Operator, Shape, power_of, psf_to_otf, scene_shape_for, workers_for

SEAM_WIDTH = 8
"""In pixels: room for the seam of the periodic grid to be smooth in. More makes every transform larger."""


class Convolution(Operator):
    """Convolution with unknown borders.

    Transforms go one axis at a time, to skip the lines that are all zero or lie outside the field of view.
    """

    def __init__(self, kernel: Array, image_shape: Shape, seam_width: int = SEAM_WIDTH) -> None:
        """Blur by `kernel`, and record a part of this shape."""
        self.image_shape = image_shape
        self.scene_shape = scene_shape_for(image_shape, kernel.shape, seam_width)
        self._kernel = kernel
        self._workers = workers_for(np.broadcast_to(0, self.scene_shape))

    @cached_property
    def _otf(self) -> Array:
        return psf_to_otf(self._kernel, self.scene_shape)

    @cached_property
    def _conjugate_otf(self) -> Array:
        return self._otf.conj()

    def forward(self, scene: Floats) -> Floats:
        """Convolve a scene with the kernel, and crop it to the image."""
        spectrum = fft.rfftn(scene, workers=self._workers)
        spectrum *= self._otf
        return self._invert_and_crop(spectrum)

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Apply `forward` with one transform less."""
        return self._invert_and_crop(spectrum * self._otf)

    def adjoint(self, image: Floats) -> Floats:
        """Pad an image with zeros, and correlate it with the kernel."""
        scene: Floats = fft.irfftn(
            self.adjoint_spectrum(image), self.scene_shape, overwrite_x=True, workers=self._workers
        )
        return scene

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Apply `adjoint` without its last transform."""
        spectrum: Array = fft.rfft(image, self.scene_shape[-1], workers=self._workers)
        for axis in reversed(range(image.ndim - 1)):
            spectrum = fft.fft(spectrum, self.scene_shape[axis], axis, overwrite_x=True, workers=self._workers)
        spectrum *= self._conjugate_otf
        return spectrum

    def spectral_bound(self) -> Floats:
        """Return the kernel's own power spectrum."""
        return power_of(self._otf)

    def _invert_and_crop(self, spectrum: Array) -> Floats:
        """Transform back, and crop each axis before the next is transformed. It overwrites `spectrum`."""
        for axis, side in enumerate(self.image_shape[:-1]):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=self._workers)
            earlier_axes = (slice(None),) * axis
            spectrum = spectrum[*earlier_axes, :side]
        rows: Floats = fft.irfft(spectrum, self.scene_shape[-1], workers=self._workers)
        return rows[..., : self.image_shape[-1]]


class StackedOperator(Operator):
    """Several operators on one scene. Their images are stacked along a new first axis."""

    def __init__(self, parts: Sequence[Operator], gains: Array | None = None, start: Array | None = None) -> None:
        """Join `parts`, whose scenes and images have one shape each, and multiply each by its gain, (part, 1, 1).

        Solvers begin at the image `start`, or else at the mean of those recorded.
        """
        self.scene_shape = parts[0].scene_shape
        self.image_shape = (len(parts), *parts[0].image_shape)
        self._parts = parts
        self._gains = np.ones((len(parts), 1, 1), np.float32) if gains is None else gains
        self._start = start

    def forward(self, scene: Floats) -> Floats:
        """Apply each part to the scene."""
        return self._gains * np.stack([part.forward(scene) for part in self._parts])

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Apply each part to the scene, whose spectrum they share."""
        return self._gains * np.stack([part.forward_spectrum(spectrum, scene) for part in self._parts])

    def adjoint(self, image: Floats) -> Floats:
        """Add up the adjoint of each part, applied to its own frame."""
        scene: Floats = np.sum([part.adjoint(frame) for part, frame in self._parts_and_frames(image)], axis=0)
        return scene

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Add up the spectra of those adjoints."""
        spectra = [part.adjoint_spectrum(frame) for part, frame in self._parts_and_frames(image)]
        total: Array = np.sum(spectra, axis=0)
        return total

    def spectral_bound(self) -> Floats | float:
        """Add up the parts' bounds."""
        gains_and_parts = zip(self._gains.flat, self._parts, strict=True)
        return sum(float(gain) ** 2 * part.spectral_bound() for gain, part in gains_and_parts)

    def initial_scene(self, image: Array) -> Floats:
        """Make the scene that a solver starts from."""
        start = image.mean(0) if self._start is None else self._start
        return self._parts[0].initial_scene(start)

    def _parts_and_frames(self, image: Floats) -> Iterator[tuple[Operator, Floats]]:
        return zip(self._parts, self._gains * image, strict=True)

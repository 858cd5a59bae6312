"""One kernel for a whole image, in any number of dimensions; and several images of one scene."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Operator, Shape, grid_for, psf_to_otf, workers_for

SEAM_WIDTH = 8
"""Room for the seam of the periodic grid to be smooth in."""


class Convolution(Operator):
    """Convolution with unknown borders. Transforms skip the lines that are all zero, or that nobody will look at."""

    def __init__(self, kernel: Array, image: Shape, spare: int = SEAM_WIDTH) -> None:
        """Blur by `kernel`, and record `image` pixels of that."""
        self.image, self.scene = image, grid_for(image, kernel.shape, spare)
        self._kernel = kernel
        self._workers = workers_for(np.broadcast_to(0, self.scene))

    @cached_property
    def transfer(self) -> Array:
        """The kernel's spectrum."""
        return psf_to_otf(self._kernel, self.scene)

    @cached_property
    def _conjugate(self) -> Array:
        return self.transfer.conj()

    def forward(self, scene: Floats) -> Floats:
        """Blur a scene, and cut out the image."""
        spectrum = fft.rfftn(scene, workers=self._workers)
        spectrum *= self.transfer
        return self._in_view(spectrum)

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Do the same with one transform less."""
        return self._in_view(spectrum * self.transfer)

    def adjoint(self, image: Floats) -> Floats:
        """Correlate an image, with zeros around it, with the kernel."""
        return fft.irfftn(self.adjoint_spectrum(image), self.scene, overwrite_x=True, workers=self._workers)  # type: ignore[no-any-return]

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Do the same with one transform less."""
        spectrum = fft.rfft(image, self.scene[-1], workers=self._workers)
        for axis in reversed(range(image.ndim - 1)):
            spectrum = fft.fft(spectrum, self.scene[axis], axis, overwrite_x=True, workers=self._workers)
        spectrum *= self._conjugate
        return spectrum  # type: ignore[no-any-return]

    def spectral_bound(self) -> Floats:
        """Return the kernel's own power."""
        return np.square(np.abs(self.transfer))

    def _in_view(self, spectrum: Array) -> Floats:
        for axis, side in enumerate(self.image[:-1]):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=self._workers)[
                (slice(None),) * axis + (slice(side),)
            ]
        return fft.irfft(spectrum, self.scene[-1], workers=self._workers)[..., : self.image[-1]]  # type: ignore[no-any-return]


class StackedOperator(Operator):
    """Several operators on one scene. Their images are stacked along a new first axis."""

    def __init__(self, parts: Sequence[Operator], gains: Array | None = None, start: Array | None = None) -> None:
        """Join `parts`, whose scenes and images have one shape each, and multiply each by its gain.

        Solvers begin at the image `start`, or else at the mean of those recorded.
        """
        self._parts, self.scene, self.image = parts, parts[0].scene, (len(parts), *parts[0].image)
        self._gains, self._start = np.ones((len(parts), 1, 1), np.float32) if gains is None else gains, start

    def forward(self, scene: Floats) -> Floats:
        """Record the scene in each way."""
        return self._gains * np.stack([part.forward(scene) for part in self._parts])

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Do the same from its spectrum."""
        return self._gains * np.stack([part.forward_spectrum(spectrum, scene) for part in self._parts])

    def adjoint(self, image: Floats) -> Floats:
        """Add up what each image says."""
        return np.sum([part.adjoint(one) for part, one in zip(self._parts, self._gains * image, strict=True)], axis=0)  # type: ignore[no-any-return]

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Do the same as a spectrum."""
        return np.sum(  # type: ignore[no-any-return]
            [part.adjoint_spectrum(one) for part, one in zip(self._parts, self._gains * image, strict=True)], 0
        )

    def spectral_bound(self) -> Floats | float:
        """Add up the parts' bounds."""
        return sum(
            float(gain) ** 2 * part.spectral_bound() for gain, part in zip(self._gains.flat, self._parts, strict=True)
        )

    def guess(self, image: Array) -> Floats:
        """Make a first scene."""
        return self._parts[0].guess(image.mean(0) if self._start is None else self._start)

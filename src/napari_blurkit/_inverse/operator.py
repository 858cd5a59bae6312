"""The linear model of a blur that every solver works with, and the Fourier transforms that they share.

The unknown scene lies on a grid that is larger than the image, since light from beyond the border has been blurred
into it. That grid is periodic, which costs nothing because its seam is never seen. Spectra are those of `rfftn`: the
last axis holds only the frequencies from 0 up.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats, Mask

Shape = tuple[int, ...]

_PARALLEL_SIZE = 1 << 18
"""In elements. A larger transform is shared among all cores, and a smaller one is not worth their start."""


def workers_for(values: Array) -> int:
    """Say how many threads a transform is worth, as SciPy's `workers`."""
    return -1 if values.size > _PARALLEL_SIZE else 1


def to_spectrum(values: Array, shape: Shape | None = None) -> Array:
    """Take the real FFT over all axes, after padding with zeros to `shape`."""
    spectrum: Array = fft.rfftn(values, shape, workers=workers_for(values))
    return spectrum


def from_spectrum(spectrum: Array, shape: Shape) -> Floats:
    """Invert `to_spectrum`."""
    values: Floats = fft.irfftn(spectrum, shape, workers=workers_for(spectrum))
    return values


def power_of(spectrum: Array) -> Floats:
    """Return the squared modulus of each frequency."""
    power: Floats = np.square(np.abs(spectrum))
    return power


def windowed_spectra(patches: Array) -> Array:
    """Transform (..., Y, X) less their means, under a Hann window that gives white noise its variance as power."""
    rows, cols = patches.shape[-2:]
    window = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(cols + 2)[1:-1]).astype(np.float32)
    window /= np.linalg.norm(window)
    means = patches.mean((-2, -1), keepdims=True)
    spectra: Array = fft.rfft2((patches - means) * window)
    return spectra


def mean_power(windows: Sequence[Array]) -> Array:
    """Return the mean power spectrum of some windows, as in Welch's method."""
    power: Array = power_of(windowed_spectra(np.array(windows))).mean(0)
    return power


def frequencies(shape: Shape) -> list[Array]:
    """Return each axis's frequencies in a spectrum, in cycles a pixel, shaped to broadcast."""
    by_axis = [fft.fftfreq(side).astype(np.float32) for side in shape[:-1]]
    by_axis.append(fft.rfftfreq(shape[-1]).astype(np.float32))
    return list(np.meshgrid(*by_axis, indexing="ij", sparse=True))


def laplacian_spectrum(shape: Shape, spacing: Sequence[float] | None = None) -> Floats:
    """Return the power that taking the gradient gives each frequency. `spacing` holds the voxel's relative sides."""
    spacing = spacing or [1] * len(shape)
    powers = []
    for frequency, step in zip(frequencies(shape), spacing, strict=True):
        difference_gain = 2 * np.sin(np.float32(np.pi) * frequency) / np.float32(step)
        powers.append(np.square(difference_gain))
    return np.asarray(sum(powers))


def psf_to_otf(kernel: Array, shape: Shape) -> Array:
    """Return the optical transfer function: the spectrum of a kernel whose middle is moved to the grid's origin."""
    wrapped = [(np.arange(length) - length // 2) % side for length, side in zip(kernel.shape, shape, strict=True)]
    padded = np.zeros(shape, np.float32)
    padded[np.ix_(*wrapped)] = kernel
    return to_spectrum(padded)


def scene_shape_for(image_shape: Shape, kernel_shape: Shape, seam_width: int = 0) -> Shape:
    """Choose a scene's grid: quick to transform, with room for the kernel and, where that blurs, for a seam."""
    shape = []
    for image_side, kernel_side in zip(image_shape, kernel_shape, strict=True):
        side = image_side + kernel_side - 1
        if kernel_side > 1:
            side += seam_width
        shape.append(fft.next_fast_len(side, real=True))
    return tuple(shape)


@dataclass(frozen=True, eq=False)
class Observation:
    """A recorded image, and how far each of its pixels is to be believed."""

    values: Floats
    weights: Floats
    """One over the noise's variance, and 0 where there is no value."""
    saturated: Mask | None = None
    """Where the truth may be anything above the value."""

    def saturated_mask(self) -> Mask:
        """Return `saturated` as an array, even if no pixel is."""
        return np.zeros(self.values.shape, bool) if self.saturated is None else self.saturated


class Operator(ABC):
    """A linear map from a scene to what is recorded of it. The image's own pixels are the scene's first ones."""

    scene_shape: Shape
    """The shape of the periodic grid that `forward` takes."""
    image_shape: Shape
    """The shape that it returns."""

    @abstractmethod
    def forward(self, scene: Floats) -> Floats:
        """Blur a scene, and return what is recorded of it."""

    @abstractmethod
    def adjoint(self, image: Floats) -> Floats:
        """Apply the transpose of `forward`."""

    @abstractmethod
    def spectral_bound(self) -> Floats | float:
        """Return the most power that `forward` gives each frequency. The tighter it is, the sooner solvers converge."""

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Apply `forward` to a scene whose spectrum is at hand too, which may save a transform."""
        return self.forward(scene)

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Return the spectrum of `adjoint`."""
        return to_spectrum(self.adjoint(image))

    def crop(self, scene: Floats) -> Floats:
        """Crop a scene to the field of view."""
        field_of_view = self.image_shape[-len(self.scene_shape) :]
        return scene[tuple(slice(side) for side in field_of_view)]

    def initial_scene(self, image: Array) -> Floats:
        """Make the scene that a solver starts from."""
        return pad_periodically(image, self.scene_shape)


def pad_periodically(image: Array, shape: Shape) -> Floats:
    """Pad the end of each axis up to `shape`, fading from the last pixel into the first, so that there is no seam."""
    padded = image
    for axis, (side, padded_side) in enumerate(zip(image.shape, shape, strict=True)):
        ramp: Array = np.linspace(0, 1, padded_side - side + 2, dtype=np.float32)[1:-1]
        smoothstep = ramp * ramp * (3 - 2 * ramp)
        fade = np.expand_dims(smoothstep, tuple(range(1, image.ndim - axis)))
        margin = padded.take([-1], axis) * (1 - fade) + padded.take([0], axis) * fade
        padded = np.concatenate([padded, margin], axis)
    return padded

"""What a solver needs to know about a blur.

The unknown scene lies on a grid that is larger than the image, since light from beyond the border has been blurred
into it. That grid is periodic, which costs nothing because its seam is never seen.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats, Mask

Shape = tuple[int, ...]

_PARALLEL_SIZE = 1 << 18


def workers_for(values: Array) -> int:
    """Say how many threads a transform is worth."""
    return -1 if values.size > _PARALLEL_SIZE else 1


def to_spectrum(values: Array, shape: Shape | None = None) -> Array:
    """Transform over all axes, after padding with zeros to `shape`."""
    return fft.rfftn(values, shape, workers=workers_for(values))  # type: ignore[no-any-return]


def from_spectrum(spectrum: Array, shape: Shape) -> Floats:
    """Transform back."""
    return fft.irfftn(spectrum, shape, workers=workers_for(spectrum))  # type: ignore[no-any-return]


def windowed_spectra(patches: Array) -> Array:
    """Transform (..., Y, X) without their means or their borders, so that white noise has its variance as power."""
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in patches.shape[-2:])).astype(np.float32)
    taper /= np.linalg.norm(taper)
    return fft.rfft2((patches - patches.mean((-2, -1), keepdims=True)) * taper)  # type: ignore[no-any-return]


def mean_power(windows: Sequence[Array]) -> Array:
    """Return the mean power spectrum of some windows."""
    return np.square(np.abs(windowed_spectra(np.array(windows)))).mean(0)  # type: ignore[no-any-return]


def frequencies(shape: Shape) -> list[Array]:
    """Return each axis's frequencies in a spectrum, shaped to broadcast."""
    lines = [*(fft.fftfreq(side) for side in shape[:-1]), fft.rfftfreq(shape[-1])]
    return list(np.meshgrid(*(line.astype(np.float32) for line in lines), indexing="ij", sparse=True))


def laplacian_spectrum(shape: Shape, steps: Sequence[float] | None = None) -> Floats:
    """Return the power that taking the gradient gives each frequency. `steps` are the voxel's relative sides."""
    terms = zip(frequencies(shape), steps or [1] * len(shape), strict=True)
    return np.asarray(sum(np.square(2 * np.sin(np.float32(np.pi) * f) / np.float32(step)) for f, step in terms))


def centred_at_zero(kernel: Array, shape: Shape) -> Floats:
    """Put a kernel on a periodic grid, with its middle at the origin."""
    placed = np.zeros(shape, np.float32)
    placed[np.ix_(*((np.arange(n) - n // 2) % side for n, side in zip(kernel.shape, shape, strict=True)))] = kernel
    return placed


def psf_to_otf(kernel: Array, shape: Shape) -> Array:
    """Return the spectrum of a kernel whose centre is in its middle."""
    return to_spectrum(centred_at_zero(kernel, shape))


def grid_for(image: Shape, kernel: Shape, spare: int = 0) -> Shape:
    """Choose a scene's grid: quick to transform, with room for a kernel and `spare` more pixels."""
    least = [side + reach - 1 + spare * (reach > 1) for side, reach in zip(image, kernel, strict=True)]
    return tuple(fft.next_fast_len(side, real=True) for side in least)


@dataclass(frozen=True, eq=False)
class Observation:
    """An image, and how far each of its pixels is to be believed."""

    values: Floats
    weights: Floats
    """One over the noise's variance, and 0 where there is no value."""
    saturated: Mask | None = None
    """Where the truth may be anything above the value."""


class Operator(ABC):
    """A linear map from a scene to what is recorded of it. The image's own pixels are the scene's first ones."""

    scene: Shape
    image: Shape

    @abstractmethod
    def forward(self, scene: Floats) -> Floats:
        """Record a scene."""

    @abstractmethod
    def adjoint(self, image: Floats) -> Floats:
        """Apply the transpose of `forward`."""

    @abstractmethod
    def spectral_bound(self) -> Floats | float:
        """Return the most power that `forward` gives each frequency. The tighter it is, the faster solvers get on."""

    def forward_spectrum(self, spectrum: Array, scene: Floats) -> Floats:
        """Record a scene whose spectrum is at hand too."""
        return self.forward(scene)

    def adjoint_spectrum(self, image: Floats) -> Array:
        """Return the spectrum of `adjoint`."""
        return to_spectrum(self.adjoint(image))

    def visible(self, scene: Floats) -> Floats:
        """Cut the part in view out of a scene."""
        return scene[tuple(map(slice, self.image[-len(self.scene) :]))]

    def guess(self, image: Array) -> Floats:
        """Make a first scene: the image, which fades from each border into the opposite one."""
        scene = image
        for axis, (side, wanted) in enumerate(zip(image.shape, self.scene, strict=True)):
            fade: Any = np.linspace(0, 1, wanted - side + 2, dtype=np.float32)[1:-1]
            fade = np.expand_dims(fade * fade * (3 - 2 * fade), tuple(range(1, image.ndim - axis)))
            scene = np.concatenate([scene, scene.take([-1], axis) * (1 - fade) + scene.take([0], axis) * fade], axis)
        return scene

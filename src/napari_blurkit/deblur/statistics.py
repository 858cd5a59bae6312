"""What all blocks of an image must agree on before it is restored, and a block in those terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._image.inpainting import inpaint, inpaint_seamlessly
from napari_blurkit._image.noise_estimation import correlated_noise_factor
from napari_blurkit._image.normalization import WHITE, Normalization
from napari_blurkit._inverse.operator import Observation, laplacian_spectrum, psf_to_otf
from napari_blurkit.deblur.power_spectrum import Spectrum

_MOST_PLANES = 6
_MODEL_ERROR = 0.013
"""No PSF is exact. This much of a typical gradient counts as noise."""
_USUAL_SLOPE = 60
_LEAST_PILE = 1e-4
_GRID = (128, 128)


@dataclass(frozen=True)
class ImageStatistics:
    """Everything is in grey levels, so that nothing depends on the image's scale."""

    normalization: Normalization
    gradient_scale: float
    """The root mean square of the sharp scene's gradient, were it white noise."""
    softness: float
    """How much faster than that the scene's spectrum falls: by 1 + softness * `laplacian_spectrum`."""
    ceiling: float
    """The level at which the camera saturates, in the image's units."""
    median: float
    misfit: float = _MODEL_ERROR

    @classmethod
    def of(
        cls, samples: Sequence[Array], kernel: Array, saturation: float | None = None, wary: bool = False
    ) -> "ImageStatistics":
        """Survey parts of an image that `kernel` has blurred. If `wary`, see whether it can have."""
        planes = [plane for sample in samples for plane in sample.reshape(-1, *sample.shape[-2:])]
        planes = [
            planes[n]
            for n in np.unique(np.linspace(0, len(planes) - 1, _MOST_PLANES * len(samples)).round().astype(int))
        ]
        normalization = Normalization.of(*(plane[..., np.newaxis] for plane in planes))
        greys = [inpaint_seamlessly(normalization.levels(plane)) for plane in planes]
        grain = float(np.sqrt(correlated_noise_factor(normalization.noise, *greys)))
        normalization = replace(
            normalization,
            noise=replace(
                normalization.noise,
                sigma=grain * normalization.noise.sigma,
                shot_noise_gain=grain * normalization.noise.shot_noise_gain,
            ),
        )
        ceiling = _ceiling(samples, normalization) if saturation is None else saturation
        median = float(np.median(np.concatenate([grey.ravel()[::13] for grey in greys])))
        flat = kernel.reshape(-1, *kernel.shape[-2:]).sum(0)
        gradient_scale = _slope(greys, flat, normalization)
        variance = normalization.noise.variance(normalization.mean) + (_MODEL_ERROR * gradient_scale) ** 2
        if excess := wary and Spectrum(greys, flat, gradient_scale, unclipped=True).unexplained(variance):
            warn(
                "The image has finer detail than this PSF could have left, so it was restored more gently. "
                "The PSF is probably too wide."
            )
        misfit = float(np.sqrt(_MODEL_ERROR**2 + excess / gradient_scale**2))
        return cls(
            normalization,
            gradient_scale,
            Spectrum(greys, flat, gradient_scale).softness(variance + excess),
            ceiling,
            median,
            misfit,
        )

    @property
    def sigma(self) -> float:
        """The usual noise, with the PSF's own error."""
        return float(
            np.sqrt(
                self.normalization.noise.variance(self.normalization.mean) + (self.misfit * self.gradient_scale) ** 2
            )
        )

    def doubting(self, misfit: float) -> "ImageStatistics":
        """Allow for a PSF that is only an estimate, and errs however few edges there are."""
        return replace(self, misfit=misfit * max(1, _USUAL_SLOPE / self.gradient_scale))

    def recording(self, pixels: Array) -> Observation:
        """Put a block into grey levels, with its holes filled and not believed."""
        values = self.normalization.levels(pixels)
        known = np.isfinite(values)
        planes = values.reshape(-1, *values.shape[-2:])
        for plane in planes if not known.all() else ():
            plane[:] = inpaint(plane)
        # From a smoothed level, or pixels that noise has darkened would count for more, and darken the result.
        level = (
            np.stack([cv2.blur(plane, (7, 7)) for plane in planes]).reshape(values.shape)
            if self.normalization.noise.shot_noise_gain
            else 0
        )
        variance = self.normalization.noise.variance(level) + (self.misfit * self.gradient_scale) ** 2
        saturated = pixels >= self.ceiling if np.isfinite(self.ceiling) else None
        return Observation(values, np.divide(known, variance, dtype=np.float32), saturated)

    def in_units(self, levels: Floats, pixels: Array) -> Array:
        """Convert a restored block back. What was not a number stays so."""
        values = levels * np.float32(self.normalization.step) + np.float32(self.normalization.black)
        return values if pixels.dtype.kind != "f" else np.where(np.isfinite(pixels), values, np.nan)


def _slope(greys: Sequence[Floats], kernel: Array, normalization: Normalization) -> float:
    """Compare the smoothed image's gradient with what the kernel would leave of a white one."""
    softs = [cv2.GaussianBlur(grey, (0, 0), 1) for grey in greys]
    energy = np.mean([sum(np.square(np.diff(soft, axis=a)).sum() for a in (0, 1)) / soft.size for soft in softs])
    grid = tuple(np.maximum(_GRID, kernel.shape))
    smoothing, blur = (np.abs(psf_to_otf(one, grid)) ** 2 for one in (kernels.gaussian(1), kernel))
    signal = max(
        energy - normalization.noise.variance(normalization.mean) * (smoothing * laplacian_spectrum(grid)).mean(),
        0.02 * energy,
    )
    return max(float(np.sqrt(signal / (smoothing * blur).mean())), 1e-4 * WHITE)


def _ceiling(samples: Sequence[Array], normalization: Normalization) -> float:
    """Find the top value, if pixels pile up there though there is noise, which only saturation explains."""
    top = max(
        np.max(sample, where=np.isfinite(sample), initial=sample.min() if sample.dtype.kind != "f" else -np.inf)
        for sample in samples
    )
    piled, size = sum(np.count_nonzero(sample == top) for sample in samples), sum(sample.size for sample in samples)
    near = sum(np.count_nonzero(sample > top - normalization.step) for sample in samples) - piled
    is_noisy = normalization.noise.variance(WHITE) > 0.01
    return float(top) if is_noisy and max(_LEAST_PILE * size, 8, near / 2) < piled < size else np.inf

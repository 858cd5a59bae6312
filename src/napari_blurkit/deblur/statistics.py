"""The statistics that set a deconvolution's regularisation: noise, the scene's gradient and spectrum, and saturation.

They are measured once for an image or a series, so that all of its blocks are restored alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._image.compression import UNCOMPRESSED, Compression
from napari_blurkit._image.inpainting import inpaint, inpaint_seamlessly
from napari_blurkit._image.noise_estimation import correlated_noise_factor
from napari_blurkit._image.normalization import WHITE, Normalization
from napari_blurkit._inverse.operator import Observation, laplacian_spectrum, power_of, psf_to_otf
from napari_blurkit.deblur.outliers import outlier_threshold, without_outliers
from napari_blurkit.deblur.power_spectrum import PowerSpectrum

_PLANES_PER_SAMPLE = 6
"""Of a volume. More give steadier statistics, and take longer."""
_MODEL_ERROR = 0.013
"""No PSF is exact. This much of a typical gradient counts as noise."""
_LEAST_MODEL_ERROR = 0.001
"""It keeps the weights of an image without noise finite."""
_USUAL_GRADIENT_SCALE = 60
"""In grey levels. In an image with a lower one, an estimated PSF is taken to add as much error as in one with this."""
_LEAST_SIGNAL_SHARE = 0.02
"""Of the gradient's energy. This much is put down to the scene, even if noise could explain it all."""
_DETAIL_OVER_NOISE = 2
"""Detail is at least this many times stronger at middle frequencies than at the highest. White noise is level."""
_LEAST_GRADIENT_SCALE = 1e-4 * WHITE
_OTF_SHAPE = (128, 128)
"""The frequencies that a kernel's power is averaged over. More are more exact, and slower."""
_SHOT_NOISE_WINDOW = (7, 7)
"""The pixels whose mean sets the shot noise. More give steadier weights, which follow edges less closely."""
_LEAST_SATURATED_SHARE = 1e-4
_LEAST_SATURATED_PIXELS = 8
"""No more pixels than either of these may share the top value by chance."""


@dataclass(frozen=True)
class ImageStatistics:
    """All but `saturation` and `outlier_threshold` are in grey levels, so that nothing depends on the image's scale."""

    normalization: Normalization
    gradient_scale: float
    """The root mean square of the sharp scene's gradient, were it white noise."""
    softness: float
    """How much faster than that the scene's spectrum falls: by 1 + softness * `laplacian_spectrum`."""
    saturation: float
    """The value at which the camera saturates, in the image's units. It is infinite if none was seen."""
    median: float
    misfit: float = _MODEL_ERROR
    """The error that the PSF causes, as a share of `gradient_scale`. It counts as noise."""
    outlier_threshold: float = np.inf
    """The value above which hot pixels and aggregates lie. They were left out of the other statistics."""

    @classmethod
    def of(
        cls,
        samples: Sequence[Array],
        kernel: Array,
        saturation: float | None = None,
        check_psf: bool = False,
        may_be_fluorescence: bool = False,
        compression: Compression = UNCOMPRESSED,
    ) -> "ImageStatistics":
        """Measure parts of an image that `kernel` has blurred.

        With `check_psf`, warn if the image has detail that the kernel would have removed, and count that as noise.
        """
        threshold = outlier_threshold(samples, may_be_fluorescence)
        planes = [without_outliers(plane, threshold) for plane in _pick_planes(samples)]
        normalization = Normalization.of(*(plane[..., np.newaxis] for plane in planes))
        greys = [inpaint_seamlessly(normalization.levels(plane)) for plane in planes]
        normalization = _allow_for_correlated_noise(normalization, greys)
        normalization = compression.added_to(normalization)
        if saturation is None:
            saturation = _detect_saturation(samples, normalization)
        median = float(np.median(np.concatenate([grey.ravel()[::13] for grey in greys])))

        lateral_kernel = kernel.reshape(-1, *kernel.shape[-2:]).sum(0)
        noise_variance = normalization.noise.variance(normalization.mean)
        gradient_scale = _estimate_gradient_scale(greys, lateral_kernel, noise_variance)
        variance = noise_variance + (_MODEL_ERROR * gradient_scale) ** 2
        excess = _unexplained_variance(greys, lateral_kernel, gradient_scale, variance) if check_psf else 0.0
        misfit = float(np.sqrt(_MODEL_ERROR**2 + excess / gradient_scale**2))
        softness = PowerSpectrum(greys, lateral_kernel, gradient_scale).fit_softness(variance + excess)
        return cls(normalization, gradient_scale, softness, saturation, median, misfit, threshold)

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise at the mean level, with the PSF's own error."""
        noise_variance = self.normalization.noise.variance(self.normalization.mean)
        return float(np.sqrt(noise_variance + self._misfit_variance))

    @property
    def _misfit_variance(self) -> float:
        return (self.misfit * self.gradient_scale) ** 2

    def with_psf_error(self, misfit: float) -> "ImageStatistics":
        """Allow for a PSF that is only an estimate, and errs however few edges there are."""
        return replace(self, misfit=misfit * max(1, _USUAL_GRADIENT_SCALE / self.gradient_scale))

    def with_trusted_psf(self) -> "ImageStatistics":
        """Drop most of the allowance for a photograph's PSF, which would swamp the noise of a faint specimen."""
        return replace(self, misfit=self.misfit - _MODEL_ERROR + _LEAST_MODEL_ERROR)

    def observe(self, pixels: Array) -> Observation:
        """Put a block into grey levels, and weight it by its noise. Holes are filled, and have no weight."""
        values = self.normalization.levels(pixels)
        known = np.isfinite(values)
        planes = values.reshape(-1, *values.shape[-2:])
        if not known.all():
            for plane in planes:
                plane[:] = inpaint(plane)

        noise = self.normalization.noise
        level: Array | float = 0
        if noise.shot_noise_gain:
            # From a smoothed level, or pixels that noise has darkened would count for more, and darken the result.
            level = np.stack([cv2.blur(plane, _SHOT_NOISE_WINDOW) for plane in planes]).reshape(values.shape)
        variance = noise.variance(level) + self._misfit_variance
        weights = np.divide(known, variance, dtype=np.float32)
        saturated = pixels >= self.saturation if np.isfinite(self.saturation) else None
        return Observation(values, weights, saturated)

    def to_image_units(self, levels: Floats, pixels: Array) -> Array:
        """Convert a restored block back to the image's units. What was not a number in `pixels` stays so."""
        values = levels * np.float32(self.normalization.step) + np.float32(self.normalization.black)
        if pixels.dtype.kind != "f":
            return values
        return np.where(np.isfinite(pixels), values, np.nan)


def _unexplained_variance(greys: Sequence[Floats], kernel: Array, gradient_scale: float, variance: float) -> float:
    """Measure what neither the blurred scene nor the noise explains. Warn, unless it is only more white noise."""
    spectrum = PowerSpectrum(greys, kernel, gradient_scale, unclipped=True)
    excess = spectrum.excess_variance(variance)
    if excess and variance + excess > _DETAIL_OVER_NOISE * spectrum.white_power:
        warn(
            "The image has finer detail than this PSF could have left, so it was restored more gently. "
            "The PSF is probably too wide."
        )
    return excess


def _pick_planes(samples: Sequence[Array]) -> list[Array]:
    """Take a few evenly spaced planes from some planes or volumes."""
    planes = [plane for sample in samples for plane in sample.reshape(-1, *sample.shape[-2:])]
    positions = np.linspace(0, len(planes) - 1, _PLANES_PER_SAMPLE * len(samples))
    return [planes[index] for index in np.unique(positions.round().astype(int))]


def _allow_for_correlated_noise(normalization: Normalization, greys: Sequence[Floats]) -> Normalization:
    """Raise the noise, which was measured at the highest frequencies, to its level at the middle ones."""
    noise = normalization.noise
    factor = float(np.sqrt(correlated_noise_factor(noise, *greys)))
    raised = replace(noise, sigma=factor * noise.sigma, shot_noise_gain=factor * noise.shot_noise_gain)
    return replace(normalization, noise=raised)


def _estimate_gradient_scale(greys: Sequence[Floats], kernel: Array, noise_variance: float) -> float:
    """Compare the smoothed image's gradient, less the noise's, with what the kernel would leave of a white one."""
    energy = np.mean([_mean_squared_gradient(cv2.GaussianBlur(grey, (0, 0), 1)) for grey in greys])
    shape = tuple(np.maximum(_OTF_SHAPE, kernel.shape))
    smoothing_power = power_of(psf_to_otf(kernels.gaussian(1), shape))
    blur_power = power_of(psf_to_otf(kernel, shape))
    noise_energy = noise_variance * (smoothing_power * laplacian_spectrum(shape)).mean()
    signal_energy = max(energy - noise_energy, _LEAST_SIGNAL_SHARE * energy)
    transmitted_share = (smoothing_power * blur_power).mean()
    return max(float(np.sqrt(signal_energy / transmitted_share)), _LEAST_GRADIENT_SCALE)


def _mean_squared_gradient(plane: Array) -> np.float32:
    down: np.float32 = np.square(np.diff(plane, axis=0)).sum()
    across: np.float32 = np.square(np.diff(plane, axis=1)).sum()
    return (down + across) / plane.size


def _detect_saturation(samples: Sequence[Array], normalization: Normalization) -> float:
    """Find the top value, if pixels pile up there though there is noise, which only saturation explains."""
    top = max(_finite_max(sample) for sample in samples)
    total = sum(sample.size for sample in samples)
    at_top = sum(np.count_nonzero(sample == top) for sample in samples)
    in_top_level = sum(np.count_nonzero(sample > top - normalization.step) for sample in samples)
    just_below = in_top_level - at_top
    by_chance = max(_LEAST_SATURATED_SHARE * total, _LEAST_SATURATED_PIXELS, just_below / 2)
    is_noisy = normalization.noise.variance(WHITE) > 0.01
    return float(top) if is_noisy and by_chance < at_top < total else np.inf


def _finite_max(sample: Array) -> float:
    lowest = -np.inf if sample.dtype.kind == "f" else sample.min()
    top: float = np.max(sample, where=np.isfinite(sample), initial=lowest)
    return top

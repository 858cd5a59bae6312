"""Taking the blur that is left out of a fused image, or out of all frames of a video alike."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._inverse.separable import fastest_convolution
from napari_blurkit.deblur.blind_deconvolution import ESTIMATED_PSF_ERROR
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import to_unit_range
from napari_blurkit.deblur.sharpening import blur_width
from napari_blurkit.deblur.statistics import ImageStatistics

TILE_SIDE = 1536
_LEAST_SIDE = 32
_LEAST_SIGMA = 0.7
"""Print and other sharp scenes have this much in their own edges."""
_SOFTNESS = 6
"""Times the square of sigma. Under a wide blur, total variation alone would turn a planet's shading into terraces."""


@dataclass(frozen=True, eq=False)
class Deblurring:
    """The mean of many turbulent blurs is round and has no zeros, so it is taken to be a Gaussian."""

    sigma: float
    surveys: list[ImageStatistics]

    @classmethod
    def of(cls, image: Floats, error: Floats, shares: Array, sigma: float | None) -> "Deblurring":
        """Learn from (Y, X, samples), and from something as noisy that holds no scene.

        Unless it is given, `sigma` is found blind, and is 0 if there is no blur.
        """
        if sigma is None:
            unit = to_unit_range(image @ shares)
            sigma = min(blur_width(unit), _edge_width(unit)) if min(unit.shape) >= _LEAST_SIDE else 0.0
            sigma *= sigma >= _LEAST_SIGMA
        return cls(float(sigma), [_survey(image[..., k], error[..., k], sigma) for k in range(image.shape[2]) if sigma])

    def __call__(self, image: Floats, strength: float) -> Floats:
        """Deconvolve (Y, X, samples)."""
        kernel, plane, result = kernels.gaussian(self.sigma), Box.of(image.shape), image.copy()
        jobs = [
            (k, tile) for k in range(len(self.surveys)) for tile in Tiling(plane.shape, TILE_SIDE).touching().values()
        ]
        for n, (k, tile) in enumerate(jobs):
            box = tile.grown(len(kernel) + 24) & plane
            with stage(n / len(jobs), (n + 1) / len(jobs)):
                scene = Method(strength=strength).restore(
                    fastest_convolution(kernel, box.shape), image[*box.slices, k], self.surveys[k]
                )
            result[*tile.slices, k] = scene[tile.within(box)]
        return result


def _edge_width(unit: Floats) -> float:
    """Return the sigma of the strongest edges, which no blur exceeds. The sharpness index overrates a small disc's."""
    steep, gentle = (
        cv2.dilate(np.hypot(*np.gradient(cv2.GaussianBlur(unit, (0, 0), sigma))), np.ones((5, 5))) for sigma in (1, 2)
    )
    strong = gentle > 0.5 * gentle.max()
    ratio = np.median(steep[strong] / gentle[strong]) ** 2 if strong.any() else 4
    return float(np.sqrt(max(4 - ratio, 0) / max(ratio - 1, 1e-3)))


def _survey(plane: Floats, error: Floats, sigma: float) -> ImageStatistics:
    """Measure the noise where it will be raised most. After demosaicing and compression, the finest tells nothing."""

    def band(values: Array) -> Array:
        return cv2.GaussianBlur(values, (0, 0), 0.5 * sigma) - cv2.GaussianBlur(values, (0, 0), 0.7 * sigma + 0.3)

    survey = ImageStatistics.of([plane], kernels.gaussian(sigma))
    gain = np.square(band(np.pad(np.ones((1, 1)), int(4 * sigma) + 2))).sum()
    power = cv2.GaussianBlur(np.square(band(error / np.float32(survey.normalization.step))), (0, 0), 3 * sigma + 2)
    # An empty sky may be far less noisy than the subject.
    slope = np.hypot(*np.gradient(cv2.GaussianBlur(survey.normalization.levels(plane), (0, 0), 2 * sigma))) + 1e-9
    variance = np.quantile(power[::3, ::3], 0.5, weights=slope[::3, ::3].astype(float), method="inverted_cdf") / gain
    misfit = np.sqrt(ESTIMATED_PSF_ERROR**2 + 2 * variance / survey.gradient_scale**2)
    return replace(survey, softness=_SOFTNESS * sigma**2, misfit=float(misfit))

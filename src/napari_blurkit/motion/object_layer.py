"""One moving object in front of a still background: its outline, and its sharp image.

With the kernel k, the object F, its mask M and the background B, the image is ``k * (M F) + (1 - k * M) B``. The part
of the background that shows through is subtracted, the rest is deconvolved, and the two are put together again
(Rajagopalan and Chellappa, 2014, section 3.6). The smear is all that the object passed over, and the body is M.
"""

import numpy as np
from scipy import ndimage, signal

from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image import kernels
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import to_unit_range
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR

_PAINTED_RIM_ERROR = 4
_TRIMMED_RIM_ERROR = 0.5
"""How many pixels off a label's rim is, as it was painted, and once it is trimmed against a background."""
_MIN_COVERAGE = 0.995
"""A pixel belongs to the body if this share of its path lies within the smear."""
_CHANGE_THRESHOLD = 4
"""In median differences from the background, outside the label. More trims off more of a faint smear."""
_MIN_TRIMMED_SHARE = 0.3
"""If trimming leaves less of a label than this, the label is kept as it was painted."""
_TEXTURE_SIGMA = 3
"""In pixels. Detail that is finer than this is texture, which inpainting cannot guess."""
_MAX_TEXTURE = 0.07
"""The standard deviation of that detail in a smooth background, on a scale from 0 to 1."""
_ITERATIONS = 40
"""More converge further, and take longer."""


def object_mask(smear: Mask, kernel: Array) -> Mask:
    """Erode a smear by a kernel: return the largest shape that the kernel spreads no further than the smear."""
    footprint = np.where(kernel > 0.1 * kernel.max(), kernel, 0)
    coverage = signal.fftconvolve(smear, footprint[::-1, ::-1] / footprint.sum(), "same")
    body: Mask = smear & (coverage > _MIN_COVERAGE)
    return body


def trim_smear(smear: Mask, image: Array, background: Array) -> Mask:
    """Leave out the parts of a loosely painted label in which the image is only its background."""
    if smear.all():
        changed = smear
    else:
        difference = np.nan_to_num(np.abs(image - background))
        changed = difference > _CHANGE_THRESHOLD * np.median(difference[~smear])
    changed = ndimage.binary_opening(changed, np.ones((2, 2)))
    changed = ndimage.binary_closing(changed, np.ones((7, 7)))
    trimmed = smear & ndimage.binary_fill_holes(changed)
    return trimmed if trimmed.sum() > _MIN_TRIMMED_SHARE * smear.sum() else smear


def extend_smear(smear: Mask, kernel: Array) -> Mask:
    """Add a pixel at each end of a smear, where it is too faint to tell from the background."""
    _, covariance = kernels.moments(kernel)
    down, across = np.linalg.eigh(covariance).eigenvectors[:, -1]
    line = kernels.line(3, np.degrees(np.arctan2(-down, across)))
    extended: Mask = ndimage.binary_dilation(smear, line > 0.3 * line.max())
    return extended


def has_textured_background(grey: Array, smear: Mask) -> bool:
    """Say whether the background around a smear has too much detail to be guessed."""
    if smear.all():
        return False
    texture = _high_pass(to_unit_range(grey))
    return bool(texture[~smear].std() > _MAX_TEXTURE)


def restore_object(
    pixels: Array,
    background: Array | None,
    smear: Mask,
    body: Mask,
    kernel: Array,
    strength: float,
    compression: Compression,
) -> Array:
    """Return the sharp object on its background. A background that is not given is inpainted."""
    statistics = ImageStatistics.of([pixels], kernel.clip(0), compression=compression).with_psf_error(
        MEASURED_PATH_ERROR
    )
    values = statistics.normalization.levels(pixels)
    if background is None:
        backdrop = inpaint(np.where(smear, np.nan, values))
    else:
        backdrop = inpaint(statistics.normalization.levels(background))

    # With the background that showed through swapped for one level, only the object is left to be sharpened.
    flat_level = np.median(backdrop)
    alpha = signal.fftconvolve(body.astype(np.float32), kernel, "same").clip(0, 1)
    foreground = np.where(smear, values - (1 - alpha) * (backdrop - flat_level), flat_level).astype(np.float32)

    static_variance = _static_variance(backdrop, smear, alpha, is_inpainted=background is None)
    weights = np.isfinite(values) / (statistics.sigma**2 + static_variance)
    observation = Observation(inpaint(foreground), weights.astype(np.float32))
    operator = Convolution(kernel, pixels.shape)
    sharp = Method(strength=strength, iterations=_ITERATIONS).solve(operator, observation, statistics)

    # This is the Wiener estimate of the part of the residual that stood still, which goes back into the result.
    static_detail = (foreground - operator.forward(sharp)) * static_variance * weights
    composite = np.where(body, operator.crop(sharp), backdrop) + static_detail
    return statistics.to_image_units(composite, pixels)


def _static_variance(backdrop: Array, smear: Mask, alpha: Array, is_inpainted: bool) -> Array:
    """Estimate the variance of the background's texture that is still in the smear, after what is known is subtracted.

    No label is exact, so near its rim, and where an unknown background shows through, some of what is seen stood still.
    """
    texture_power = np.square(_high_pass(backdrop)).astype(np.float32)
    depth_in_smear = ndimage.distance_transform_edt(smear)
    if is_inpainted:
        texture_power[smear] = np.nan
        share = np.exp(-depth_in_smear / _PAINTED_RIM_ERROR) + np.square(1 - alpha)
    else:
        share = np.exp(-depth_in_smear / _TRIMMED_RIM_ERROR)
    variance: Array = smear * ndimage.gaussian_filter(inpaint(texture_power), 2 * _TEXTURE_SIGMA) * share
    return variance


def _high_pass(image: Array) -> Array:
    detail: Array = image - ndimage.gaussian_filter(image, _TEXTURE_SIGMA)
    return detail

"""How much noise a plane has, and how much of it an eye would mind.

The second is the perceptually weighted noisiness (T. Zhu, 2016, chapter 3): errors are divided by the just-noticeable
difference, and pooled by a power mean. FR-PWN takes them from a reference, and NR-PWN from each block's noise.
"""

from math import gamma
from typing import Annotated, Any, Literal

import cv2
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Numbers
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.metrics.gradient_histogram import HISTOGRAM_SIGMA
from napari_blurkit.metrics.just_noticeable import just_noticeable_difference
from napari_blurkit.metrics.score import (
    Score,
    block_means,
    compute_scores,
    divide_or_zero,
    known_blocks,
    pair_with_reference,
)

_BLOCK = 8
"""The side, in pixels, over which the background's brightness and the noise are taken to be even."""
_ALPHA = 0.25
"""The power that errors are pooled with. The dissertation found it by experiment, to follow annoyance."""
_GAUSSIAN_MOMENT = 2 ** (_ALPHA / 2) * gamma((_ALPHA + 1) / 2) / np.sqrt(np.pi)
"""The mean of ``abs(x) ** _ALPHA`` for a standard normal x: the constant C of equation 3.23."""
_SECOND_DIFFERENCE = np.array([1, -2, 1]) / np.sqrt(6)
"""It has a norm of 1, so white noise keeps its variance."""


@capability
def noise_sigma(
    image: ArrayLike, *, method: Literal["blocks", "histogram"] = "blocks", axes: str | None = None
) -> Numbers:
    """Estimate the standard deviation of white noise.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own, and RGB by its luma.
    method
        "blocks" measures the finest detail of the calmest blocks. "histogram" is Smith's: the logarithm of the
        histogram of gradients has two slopes, and those below the knee are noise. It reads higher on fine texture.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sigma : float or (...) array
        One for each plane, in the image's units. Where the noise grows with the light, it is that at the mean
        brightness.

    See Also
    --------
    noisiness : How visible the noise is.

    References
    ----------
    L. Smith, "Estimating an Image's Blur Kernel from Edge Intensity Profiles", 2012, section 3.7.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, skimage.data
    >>> noisy = skimage.data.camera() + np.random.default_rng(0).normal(0, 10, (512, 512))
    >>> round(bk.metrics.noise_sigma(noisy))
    10
    """
    score = NOISE_SIGMA if method == "blocks" else HISTOGRAM_SIGMA
    return score.of(image, axes)


@capability
def noisiness(
    image: ArrayLike,
    *,
    reference: Annotated[Any, Given.IMAGE] = None,
    display_range: DisplayRange = None,
    axes: str | None = None,
) -> Numbers:
    """Rate how noisy an image looks: NR-PWN or, against a clean reference, FR-PWN.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    reference : (Y, X) or (Y, X, S) array, or one of the shape of `image`, optional
        The clean image, in the same units: one plane for all, or one for each.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes, or the reference's.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    noisiness : float or (...) array
        One for each plane: the typical error, in just-noticeable differences.

    See Also
    --------
    noise_sigma : The noise in the image's own units.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 3.

    Examples
    --------
    The same noise is more visible on a dark ground:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> noise = np.random.default_rng(0).normal(0, 5, (128, 128))
    >>> on_dark = bk.metrics.noisiness(50 + noise, display_range=(0, 255))
    >>> on_bright = bk.metrics.noisiness(200 + noise, display_range=(0, 255))
    >>> on_dark > 2 * on_bright
    True
    """
    if reference is None:
        return NR_PWN.of(image, axes, display_range)
    planes = as_planes(image, axes, _BLOCK)
    (values,) = compute_scores(pair_with_reference(planes, reference), [FR_PWN], display_range)
    return planes.wrap_numbers(values)


def _sigma_sums(tile: NormalizedTile) -> tuple[float, float]:
    """Return the sigma that the plane's normalization has estimated, in the image's units, and a count of 1."""
    normalization = tile.normalization
    variance = normalization.noise.variance(normalization.mean)
    return np.sqrt(variance) * normalization.step, 1


def _no_reference_sums(tile: NormalizedTile) -> tuple[float, float]:
    """Return the sum over blocks of the expected ``(error / JND) ** alpha``, and the number of blocks."""
    jnd = just_noticeable_difference(block_means(tile.grey, _BLOCK))
    visibility = _block_sigmas(tile.grey) / jnd
    is_known = known_blocks(tile, _BLOCK)
    total = (visibility[is_known] ** _ALPHA).sum(dtype=float)
    return _GAUSSIAN_MOMENT * total, int(is_known.sum())


def _block_sigmas(grey: Floats) -> Array:
    """Estimate each block's noise by Immerkær's filter, which is blind to ramps and straight edges."""
    residual = cv2.sepFilter2D(grey, -1, _SECOND_DIFFERENCE, _SECOND_DIFFERENCE)
    mean_magnitude = block_means(np.abs(residual), _BLOCK)
    sigmas: Array = np.sqrt(np.pi / 2) * mean_magnitude  # As holds for a normal distribution.
    return sigmas


def _full_reference_sums(pair: NormalizedTile) -> tuple[float, float]:
    """Return the sum of ``(error / JND) ** alpha`` over a tile of `pair_with_reference`, and the number of pixels."""
    reference = pair.grey
    error = np.abs(pair.normalization.levels(pair.pixels[..., 1]) - reference)
    visibility = error / just_noticeable_difference(cv2.blur(reference, (_BLOCK, _BLOCK)))
    is_known = pair.known & np.isfinite(error)
    total = (visibility[is_known] ** _ALPHA).sum(dtype=float)
    return total, is_known.sum()


def _power_mean(total: Array, count: Array) -> Array:
    """Take the mean before the root. The dissertation takes it after, which makes larger images seem noisier."""
    return divide_or_zero(total, count) ** (1 / _ALPHA)


NOISE_SIGMA = Score(_sigma_sums)
NR_PWN = Score(_no_reference_sums, _power_mean)
FR_PWN = Score(_full_reference_sums, _power_mean)

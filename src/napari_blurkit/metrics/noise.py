"""How much noise a plane has, and how much of it an eye would mind."""

from math import gamma
from typing import Annotated, Any, Literal

import cv2
import numpy as np

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.metrics.gradient_histogram import KNEE
from napari_blurkit.metrics.just_noticeable import just_noticeable_difference
from napari_blurkit.metrics.score import Score, blocks_of, paired, ratio, scores_of

_BLOCK = 8
_ANNOYANCE = 0.25
"""The power that errors are pooled with."""
_GAUSSIAN_MOMENT = 2 ** (_ANNOYANCE / 2) * gamma((_ANNOYANCE + 1) / 2) / np.sqrt(np.pi)
_SECOND_DIFFERENCE = np.array([1, -2, 1]) / np.sqrt(6)


@capability
def noise_sigma(image: Any, *, method: Literal["blocks", "histogram"] = "blocks", axes: str | None = None) -> Any:
    """Estimate the standard deviation of white noise.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own, and RGB by its luma.
    method
        "blocks" measures the finest detail of the calmest blocks. "histogram" is Smith's: the logarithm of the
        histogram of gradients has two slopes, and those below the knee are noise. It reads higher on fine texture.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        In the image's units. Where the noise grows with the light, it is that at the mean brightness.

    Examples
    --------
    >>> import napari_blurkit as bk, numpy as np, skimage.data
    >>> noisy = skimage.data.camera() + np.random.default_rng(0).normal(0, 10, (512, 512))
    >>> round(bk.metrics.noise_sigma(noisy))
    10
    """
    return (SIGMA if method == "blocks" else KNEE).of(image, axes)


@capability
def noisiness(
    image: Any,
    *,
    reference: Annotated[Any, Given.IMAGE] = None,
    display_range: DisplayRange = None,
    axes: str | None = None,
) -> Any:
    """Rate how noisy an image looks: NR-PWN or, against a clean reference, FR-PWN.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    reference
        The clean image, in the same units: one plane for all, or one for each.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes, or the reference's.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        The typical error, in just-noticeable differences.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 3.
    """
    if reference is None:
        return NOISINESS.of(image, axes, display_range)
    planes = as_planes(image, axes, _BLOCK)
    return planes.wrap_numbers(scores_of(paired(planes, reference), [ERROR], display_range)[0])


def _tally_sigma(picture: NormalizedTile) -> tuple[float, float]:
    tone = picture.normalization
    return np.sqrt(tone.noise.variance(tone.mean)) * tone.step, 1


def _tally_noisiness(picture: NormalizedTile) -> tuple[float, float]:
    """Estimate each block's noise by Immerkær's filter, which is blind to ramps and straight edges."""
    residue = cv2.sepFilter2D(picture.grey, -1, _SECOND_DIFFERENCE, _SECOND_DIFFERENCE)
    sigma = np.sqrt(np.pi / 2) * blocks_of(np.abs(residue), _BLOCK).mean((2, 3))
    visible = sigma / just_noticeable_difference(blocks_of(picture.grey, _BLOCK).mean((2, 3)))
    known = blocks_of(picture.known, _BLOCK).all((2, 3))
    return _GAUSSIAN_MOMENT * (visible[known] ** _ANNOYANCE).sum(dtype=float), known.sum()


def _tally_error(picture: NormalizedTile) -> tuple[float, float]:
    error = np.abs(picture.normalization.levels(picture.pixels[..., 1]) - picture.grey)
    visible = error / just_noticeable_difference(cv2.blur(picture.grey, (_BLOCK, _BLOCK)))
    known = picture.known & np.isfinite(error)
    return (visible[known] ** _ANNOYANCE).sum(dtype=float), known.sum()


def _pooled(total: Array, count: Array) -> Array:
    """Take the mean before the root. The dissertation takes it after, which makes larger images seem noisier."""
    return ratio(total, count) ** (1 / _ANNOYANCE)


SIGMA = Score(_tally_sigma)
NOISINESS = Score(_tally_noisiness, _pooled)
ERROR = Score(_tally_error, _pooled)

"""Choosing a denoiser's parameter with no clean image to compare with (X. Zhu, section 3.5.2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic

import cv2
import numpy as np
import pandas as pd
import xarray as xr

from napari_blurkit._chunked.planes import as_planes, sum_over_tiles
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.typing import A
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.content import PATCH, patch_content
from napari_blurkit.metrics.score import blocks_of, paired

_SLOPE_SIGMA, _LEAST_SLOPE = 2, 0.2
"""The slope is in noise sigmas a pixel. Noise alone has a third of it, after that much smoothing."""
_BY_CHANCE = 0.004
"""Up to this share of the patches of pure noise are chosen."""


@dataclass(frozen=True)
class Tuning(Generic[A]):
    """What `tune` and `tune_denoiser` return.

    Attributes
    ----------
    value
        The parameter's best value.
    image
        The image, denoised with it.
    curve
        A table of each value tried, under the parameter's name, and its ``qpro``.
    """

    value: Any
    image: A
    curve: pd.DataFrame


def tune(
    function: Callable[..., Any], image: A, parameter: str, values: Iterable[Any], *, axes: str | None = None
) -> Tuning[A]:
    """Choose the value of any denoiser's parameter that leaves the most true content.

    Content is Qpro, on the patches that have structure in the noisy image. Too little smoothing leaves their
    gradients ragged, and too much weakens them.

    Parameters
    ----------
    function
        Called as ``function(array, parameter=value)``. It returns an image of the same shape, in any units.
    image
        The noisy image. All its planes count.
    parameter
        The name of the function's argument.
    values
        The values to try.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Examples
    --------
    >>> import napari_blurkit as bk, numpy as np, scipy.ndimage, skimage.data
    >>> noisy = skimage.data.camera() + np.random.default_rng(0).normal(0, 20, (512, 512))
    >>> bk.metrics.tune(scipy.ndimage.median_filter, noisy, "size", [1, 3, 15]).value
    3
    """
    planes, tried = as_planes(image, axes, PATCH), list(values)
    if not tried:
        raise InputError(f"There are no values of {parameter} to try.")
    noisy: Any = image.data if isinstance(image, xr.DataArray) else image
    scores: list[float] = []
    for n, value in enumerate(tried):
        checkpoint(n / len(tried))
        # A function that works in place must spoil neither the caller's image nor the next trial.
        result = function(noisy.copy() if isinstance(noisy, np.ndarray) else noisy, **{parameter: value})
        if np.shape(result) != np.shape(noisy):
            raise InputError(f"The function must return the shape {np.shape(noisy)}, not {np.shape(result)}.")
        with stage(n / len(tried), (n + 1) / len(tried)):
            sums = sum_over_tiles(_tally, paired(as_planes(result, planes.source.axes, PATCH), noisy))
        content, structured, count = sums.reshape(-1, 3).sum(0)
        if structured <= _BY_CHANCE * count:
            raise InputError("No part of the image has more structure than noise would, so nothing can be tuned on it.")
        if content / count > max(scores, default=-1):
            best, denoised = value, result
        scores.append(content / count)
    if isinstance(image, xr.DataArray):
        denoised = image.copy(data=denoised)
    return Tuning(best, denoised, pd.DataFrame({parameter: tried, "qpro": scores}))


def _tally(picture: NormalizedTile) -> tuple[float, float, float]:
    """Return the denoised image's content on the chosen patches, their number, and the number of all."""
    noisy, known = picture.grey, blocks_of(picture.known, PATCH).all((2, 3))
    is_straight, is_round = (patch_content(noisy, pro)[1] for pro in (False, True))
    # A smooth specimen has too little slope for any one patch to prove it, and only chance would choose them.
    slope = blocks_of(np.hypot(*np.gradient(cv2.GaussianBlur(noisy, (0, 0), _SLOPE_SIGMA))), PATCH).mean((2, 3))
    is_sloped = slope**2 > _LEAST_SLOPE**2 * picture.normalization.noise.variance(blocks_of(noisy, PATCH).mean((2, 3)))
    denoised = np.where(np.isinf(picture.pixels[..., 1]), np.nan, picture.pixels[..., 1])
    # Elsewhere the centre stays at infinity, since a free choice of it would reward whatever noise is left.
    content = np.where(is_round & ~is_straight, *(patch_content(denoised, pro)[0] for pro in (True, False)))
    chosen = (is_round | is_sloped) & known
    return np.nansum(content[chosen]), chosen.sum(), known.sum()

"""Choosing a denoiser's parameter with no clean image to compare with (X. Zhu, 2013, section 3.5.2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, cast

import cv2
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from napari_blurkit._chunked.planes import as_planes, sum_over_tiles
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.typing import A, Array, Mask
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.content import PATCH, patch_content
from napari_blurkit.metrics.score import block_means, known_blocks, pair_with_reference

_GRADIENT_SIGMA = 2
"""In pixels: the smoothing before a patch's mean gradient is measured. More finds fainter and wider structure."""
_MIN_GRADIENT = 0.2
"""In noise sigmas a pixel. Noise alone has a third of it, after that much smoothing."""
_FALSE_POSITIVE_RATE = 0.004
"""Up to this share of the patches of pure noise are chosen."""


@dataclass(frozen=True)
class Tuning(Generic[A]):
    """What `tune` and `tune_denoiser` return.

    Attributes
    ----------
    value : object
        The parameter's best value.
    image : array
        The image, denoised with it.
    curve : pandas.DataFrame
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
    image : (..., Y, X) or (..., Y, X, S) array
        The noisy image. All its planes count.
    parameter
        The name of the function's argument.
    values
        The values to try.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    tuning : Tuning
        The best ``value``, the ``image`` that the function returned for it, and the ``curve`` of Qpro.

    See Also
    --------
    tune_denoiser : The same for scikit-image's filters, which also chooses the values to try.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, section 3.5.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage, skimage.data
    >>> clean = skimage.data.camera()[100:228, 200:328]
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> bk.metrics.tune(scipy.ndimage.median_filter, noisy, "size", [1, 3, 15]).value
    3
    """
    letters = as_planes(image, axes, PATCH).source.axes
    candidates = list(values)
    if not candidates:
        raise InputError(f"There are no values of {parameter} to try.")
    noisy = cast("ArrayLike", image.data if isinstance(image, xr.DataArray) else image)

    scores: list[float] = []
    for n, value in enumerate(candidates):
        checkpoint(n / len(candidates))
        denoised = _run_trial(function, noisy, {parameter: value})
        with stage(n / len(candidates), (n + 1) / len(candidates)):
            score = _mean_content(denoised, noisy, letters)
        if not scores or score > max(scores):
            best_value = value
            best_image = denoised
        scores.append(score)

    if isinstance(image, xr.DataArray):
        best_image = image.copy(data=best_image)
    curve = pd.DataFrame({parameter: candidates, "qpro": scores})
    return Tuning(best_value, cast("A", best_image), curve)


def _run_trial(function: Callable[..., ArrayLike], noisy: ArrayLike, options: dict[str, object]) -> ArrayLike:
    """Call the caller's denoiser once, and check the shape of its result."""
    # A function that works in place must spoil neither the caller's image nor the next trial.
    argument = noisy.copy() if isinstance(noisy, np.ndarray) else noisy
    denoised = function(argument, **options)
    if np.shape(denoised) != np.shape(noisy):
        raise InputError(f"The function must return the shape {np.shape(noisy)}, not {np.shape(denoised)}.")
    return denoised


def _mean_content(denoised: ArrayLike, noisy: ArrayLike, axes: str) -> float:
    """Return the Qpro of `denoised` over all its planes, on the patches that have structure in `noisy`."""
    pair = pair_with_reference(as_planes(denoised, axes, PATCH), noisy)
    sums_by_plane = sum_over_tiles(_content_sums, pair).reshape(-1, 3)
    content, structured_count, patch_count = sums_by_plane.sum(0)
    if structured_count <= _FALSE_POSITIVE_RATE * patch_count:
        raise InputError("No part of the image has more structure than noise would, so nothing can be tuned on it.")
    return float(content / patch_count)


def _content_sums(pair: NormalizedTile) -> tuple[float, float, float]:
    """Return the denoised image's content on the structured patches, their number, and the number of all patches.

    The tile's `grey` is the noisy image, and its second sample is the denoised one.
    """
    _, passes_q = patch_content(pair.grey, pro=False)
    _, passes_qpro = patch_content(pair.grey, pro=True)
    is_known = known_blocks(pair, PATCH)
    is_structured = (passes_qpro | _has_smooth_gradient(pair)) & is_known

    denoised = pair.pixels[..., 1]
    denoised = np.where(np.isinf(denoised), np.nan, denoised)
    q, _ = patch_content(denoised, pro=False)
    qpro, _ = patch_content(denoised, pro=True)
    # Only round structures choose their centre. Elsewhere, a free choice would reward whatever noise is left.
    is_round = passes_qpro & ~passes_q
    content = np.where(is_round, qpro, q)
    return np.nansum(content[is_structured]), int(is_structured.sum()), int(is_known.sum())


def _has_smooth_gradient(tile: NormalizedTile) -> Mask:
    """Mark the patches whose gradient stands out from the noise after smoothing.

    A smooth specimen has too little gradient for any one patch's coherence to prove it, and only chance would choose.
    """
    gradient_y, gradient_x = np.gradient(cv2.GaussianBlur(tile.grey, (0, 0), _GRADIENT_SIGMA))
    mean_gradient = block_means(np.hypot(gradient_y, gradient_x), PATCH)
    noise_variance: Array = tile.normalization.noise.variance(block_means(tile.grey, PATCH))
    return mean_gradient**2 > _MIN_GRADIENT**2 * noise_variance

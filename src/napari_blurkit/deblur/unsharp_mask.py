"""`unsharp`: an adaptive unsharp mask, whose gain follows the probability of blur and the ratio of signal to noise."""

from functools import partial
from typing import Annotated, cast

import cv2
import numpy as np

from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.deblur.colours import add_detail
from napari_blurkit.maps.perceptual import HALO, tile_blur_probability

_LEAST_SIDE = 32
_NOISE_MARGIN = 2
"""Detail with less than this many times the noise's energy is not raised. More is cleaner, and misses faint detail."""


@capability
def unsharp(
    image: A,
    *,
    amount: Annotated[float, Range(0, 10)] = 1.5,
    sigma: Annotated[float, Range(0.3, 30)] = 2.0,
    axes: str | None = None,
) -> A:
    """Apply an unsharp mask where the image looks blurred, and not where it is sharp or holds only noise.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is sharpened on its own.
    amount
        How many times the detail is added again, where blur is certain.
    sigma
        The size of the detail, in pixels.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sharpened : (..., Y, X) or (..., Y, X, S) float32 array
        In the image's units, and lazy if the image is.

    See Also
    --------
    sharpen : Chooses one filter for the whole image.
    selective : Deconvolves the regions that look blurred.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> blurred = bk.simulate.chart(sigma=2)[:160, :160]
    >>> sharpened = bk.deblur.unsharp(blurred)
    >>> edge = (slice(55, 115), slice(15, 60))
    >>> bk.psf.slanted_edge(sharpened[edge]).mtf50 > 1.2 * bk.psf.slanted_edge(blurred[edge]).mtf50
    True
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    return cast("A", filter_planes(partial(_unsharp_tile, amount, sigma), planes, depth=HALO))


def _unsharp_tile(amount: float, sigma: float, tile: NormalizedTile) -> Array:
    gain = amount * _signal_share(tile, sigma)
    # It rises from nothing where blur is as likely as not, to all where it is certain.
    gain = gain * np.clip(2 * tile_blur_probability(tile) - 1, 0, 1)
    return add_detail(tile, lambda plane: gain * _difference_of_gaussians(plane, sigma))


def _signal_share(tile: NormalizedTile, sigma: float) -> Array:
    """Return the share of the detail's local energy that is clearly not noise, as in a Wiener filter."""
    impulse = np.pad(np.ones((1, 1), np.float32), int(4 * sigma) + 1)
    noise_gain = np.square(_difference_of_gaussians(impulse, sigma)).sum()
    noise_energy = noise_gain * tile.normalization.noise.variance(tile.grey)
    energy = cv2.GaussianBlur(np.square(_difference_of_gaussians(tile.grey, sigma)), (0, 0), 2 * sigma)
    share: Array = np.maximum(1 - _NOISE_MARGIN * noise_energy / (energy + 1e-12), 0)
    return share


def _difference_of_gaussians(plane: Array, sigma: float) -> Array:
    """Return the detail of about this size, without the finest, which is mostly noise."""
    return cv2.GaussianBlur(plane, (0, 0), sigma / 3) - cv2.GaussianBlur(plane, (0, 0), sigma)

"""`sharpness`: local focus measures, which are quick, and compare images of one scene.

They are the gradient energy, the variance, and the metrics Q and Qpro (X. Zhu, 2013, sections 2.1 and 3.3).
"""

from functools import partial
from typing import Annotated, Literal, cast

import cv2
import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import upsample_linear
from napari_blurkit.metrics.content import PATCH, patch_content

_EXTRA_HALO_PATCHES = 3
"""The halo is whole patches, so that all tiles share one grid of them. These cover rounding and interpolation."""


@capability
def sharpness(
    image: A,
    *,
    measure: Literal["gradient", "variance", "q", "qpro"] = "gradient",
    window: Annotated[int, Range(3, 101)] = 11,
    axes: str | None = None,
) -> A:
    """Map the local strength of detail, less the noise's share.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is mapped on its own.
    measure
        "gradient" is the mean squared gradient, and "variance" that of the brightness. "q" is the strength of
        the gradients that line up, and "qpro" also counts round structures.
    window
        Side of the averaging window, in pixels. Larger is steadier and coarser.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sharpness : (..., Y, X) float32 array
        In the image's units for "q" and "qpro", and otherwise in their square.

    See Also
    --------
    blur_probability : A map whose scale is the same for every scene.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, sections 2.1
    and 3.3.

    Examples
    --------
    A ramp that rises by 3 a row and by 4 a column has a squared gradient of 25:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> rows, cols = np.indices((40, 40))
    >>> round(bk.maps.sharpness(3.0 * rows + 4.0 * cols)[20, 20])
    25
    """
    planes = as_planes(image, axes, min_side=max(window, PATCH))
    if measure == "gradient":
        on_tile = partial(_local_gradient_energy, window=window)
    elif measure == "variance":
        on_tile = partial(_local_variance, window=window)
    else:
        on_tile = partial(_local_content, window=window, pro=measure == "qpro")
    halo_patches = window // 2 // PATCH + _EXTRA_HALO_PATCHES
    return cast("A", map_planes(on_tile, planes, depth=halo_patches * PATCH))


def _local_gradient_energy(tile: NormalizedTile, window: int) -> Array:
    gradient_y = np.gradient(tile.grey, axis=0)
    gradient_x = np.gradient(tile.grey, axis=1)
    energy = _window_mean(gradient_y * gradient_y + gradient_x * gradient_x, window)
    # Each central difference has half the noise's variance, so the two together have all of it.
    return _subtract_noise(energy, tile, _window_mean(tile.grey, window))


def _local_variance(tile: NormalizedTile, window: int) -> Array:
    grey = tile.grey.astype(float)
    count = window**2
    mean = _window_mean(grey, window)
    variance = _window_mean(grey**2, window) - mean**2
    variance = variance * count / (count - 1)  # Bessel's correction.
    return _subtract_noise(variance, tile, mean)


def _local_content(tile: NormalizedTile, window: int, pro: bool) -> Array:
    """Map Q or Qpro on patches that overlap by half, since an edge on the border between two would be missed."""
    stride = PATCH // 2
    shape = tile.grey.shape
    patch_rows = ceil_div(shape[0], PATCH)
    patch_cols = ceil_div(shape[1], PATCH)
    # This centres each patch on a cell of `stride` pixels.
    padded = np.pad(tile.grey, (stride // 2, 2 * PATCH), "symmetric")
    cells = np.empty((2 * patch_rows, 2 * patch_cols), np.float32)
    for i, j in np.ndindex(2, 2):
        shifted = padded[i * stride :, j * stride :]
        content, is_structured = patch_content(shifted[: patch_rows * PATCH, : patch_cols * PATCH], pro)
        cells[i::2, j::2] = content * is_structured
    # The patches have already averaged over their own side. An odd window stays centred.
    remaining_window = max(window - PATCH, 1) | 1
    averaged = _window_mean(upsample_linear(cells, stride, shape), remaining_window)
    return averaged * tile.normalization.step


def _window_mean(plane: Array, window: int) -> Array:
    return cv2.blur(plane, (window, window), borderType=cv2.BORDER_REFLECT)


def _subtract_noise(energy: Array, tile: NormalizedTile, mean: Array) -> Array:
    """Take off the noise's variance at the brightness `mean`, and convert from grey levels to the image's units."""
    normalization = tile.normalization
    signal: Array = np.maximum(energy - normalization.noise.variance(mean), 0)
    signal *= normalization.step**2
    return signal

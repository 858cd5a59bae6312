"""`sharpness`: quick local maps, for comparing pictures of one scene."""

from functools import partial
from typing import Annotated, Literal

import cv2
import numpy as np

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import upsample_linear
from napari_blurkit.metrics.content import PATCH, patch_content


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
    image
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
    array
        float32, without the RGB axis: in the image's units for Q, and otherwise in their square.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, sections 2.1
    and 3.3.
    """
    planes = as_planes(image, axes, min_side=max(window, PATCH))
    work = {"gradient": _gradient, "variance": _variance}.get(measure, partial(_content, pro=measure == "qpro"))
    halo = (window // 2 // PATCH + 3) * PATCH
    return map_planes(partial(work, window=window), planes, depth=halo)  # type: ignore[no-any-return]


def _mean(plane: Array, window: int) -> Array:
    return cv2.blur(plane, (window, window), borderType=cv2.BORDER_REFLECT)


def _above_noise(energy: Array, picture: NormalizedTile, level: Array) -> Array:
    return np.maximum(energy - picture.normalization.noise.variance(level), 0) * picture.normalization.step**2  # type: ignore[no-any-return]


def _gradient(picture: NormalizedTile, window: int) -> Array:
    down, across = (np.gradient(picture.grey, axis=axis) for axis in (0, 1))
    # Each central difference has half the noise's variance.
    return _above_noise(_mean(down * down + across * across, window), picture, _mean(picture.grey, window))


def _variance(picture: NormalizedTile, window: int) -> Array:
    grey, count = picture.grey.astype(float), window**2
    level = _mean(grey, window)
    return _above_noise((_mean(grey**2, window) - level**2) * count / (count - 1), picture, level)


def _content(picture: NormalizedTile, window: int, pro: bool) -> Array:
    """Measure patches that overlap by half, since an edge on the border between two would be missed."""
    half, shape = PATCH // 2, picture.grey.shape
    wide = np.pad(picture.grey, (half // 2, 2 * PATCH), "symmetric")
    rows, cols = (-(-side // PATCH) for side in shape)
    cells = np.empty((2 * rows, 2 * cols), np.float32)
    for i, j in np.ndindex(2, 2):
        content, structured = patch_content(wide[i * half :, j * half :][: rows * PATCH, : cols * PATCH], pro)
        cells[i::2, j::2] = content * structured
    return _mean(upsample_linear(cells, half, shape), max(window - PATCH, 1) | 1) * picture.normalization.step

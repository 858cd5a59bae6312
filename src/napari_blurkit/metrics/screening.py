"""Blur in pixels or µm, which one threshold can judge in every image of a plate: the median sigma of the edges."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Numbers
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.edge_profiles import MIN_SIDE, Edges, find_edges
from napari_blurkit.metrics.focus_limit import WIDEST_IN_FOCUS, optical_limits, pixel_size
from napari_blurkit.metrics.score import Score, compute_scores

_BIN_EDGES = np.sinh(np.linspace(0, 5.5, 111))
"""Of the histogram of sigmas, in pixels. They are 0.05 px apart at first, and then 5%."""
_NEIGHBOURHOOD = 16
"""In pixels. An edge is compared with those in the 3 x 3 squares of this side around it. More spans several objects."""


@capability
def blur_width(image: ArrayLike, *, axes: str | None = None) -> Numbers:
    """Measure the blur in pixels, whatever the number and brightness of the objects.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is measured on its own.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sigma : float or (...) array
        Of the Gaussian that would blur a step as much as the plane's median edge, in pixels. It is NaN if no edge
        stands out of the noise.

    See Also
    --------
    screen_focus : The same in a table, in µm too, and against a limit.

    References
    ----------
    J. Elder and S. Zucker, "Local Scale Control for Edge Detection and Blur Estimation", 1998.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage
    >>> cell = np.hypot(*np.mgrid[-64:64, -64:64]) < 30
    >>> round(bk.metrics.blur_width(scipy.ndimage.gaussian_filter(500.0 * cell, 3)))
    3
    """
    return BLUR_WIDTH.of(image, axes)


@capability
def screen_focus(
    image: ArrayLike,
    *,
    max_blur: Annotated[float | None, Range(0, 100)] = None,
    unit: Literal["px", "um"] = "px",
    axes: str | None = None,
) -> pd.DataFrame:
    """List the blur of every plane, and mark those that are out of focus.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB, with any further axes.
    max_blur
        The widest blur that is in focus, as a sigma. By default it follows from the optics that the image names,
        or else is 2.2 pixels.
    unit
        Of that limit: pixels, or µm for a calibrated image.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for each plane, with its `blur_width` and the limit in pixels, and in µm if the image is calibrated.
        ``out_of_focus`` marks those over the limit, and those without any edge, whose width is NaN.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage
    >>> cell = np.hypot(*np.mgrid[-64:64, -64:64]) < 30
    >>> wells = [scipy.ndimage.gaussian_filter(500.0 * cell, sigma) for sigma in (1, 4, 1.5)]
    >>> bk.metrics.screen_focus(wells)["out_of_focus"].tolist()
    [False, True, False]
    """
    planes = as_planes(image, axes, MIN_SIDE)
    pixel = pixel_size(planes)
    if max_blur is None:
        limits = np.nan_to_num(optical_limits(planes), nan=WIDEST_IN_FOCUS)
    elif unit == "px":
        limits = np.full(planes.mapped_shape, float(max_blur))
    elif pixel is None:
        raise InputError(f"max_blur={max_blur} is in µm, but the image has no pixel size. Use unit='px'.")
    else:
        limits = np.full(planes.mapped_shape, max_blur / pixel)

    (widths,) = compute_scores(planes, [BLUR_WIDTH])
    columns = {"blur_width (px)": widths, "limit (px)": limits}
    if pixel is not None:
        columns |= {"blur_width (µm)": widths * pixel, "limit (µm)": limits * pixel}
    columns["out_of_focus"] = np.isnan(widths) | (widths > limits)
    return table_of(planes.source.array, planes.mapped, columns)


def _sigma_histogram(tile: NormalizedTile) -> Array:
    edges = find_edges(tile)
    histogram, _ = np.histogram(edges.sigmas, _BIN_EDGES, weights=_edge_weights(edges, tile.grey.shape))
    return histogram


def _edge_weights(edges: Edges, shape: tuple[int, ...]) -> Array:
    """Let an object's outline outweigh the ripples beside it, but a bright object count little more than a dim one."""
    squares = (edges.rows // _NEIGHBOURHOOD, edges.cols // _NEIGHBOURHOOD)
    strongest = np.zeros([side // _NEIGHBOURHOOD + 1 for side in shape], edges.contrasts.dtype)
    np.maximum.at(strongest, squares, edges.contrasts)
    strongest_nearby = scipy.ndimage.maximum_filter(strongest, 3)[squares]
    weights: Array = edges.lengths * edges.contrasts / np.sqrt(strongest_nearby)
    return weights


def _median_sigma(*bins: Array) -> Array:
    return np.apply_along_axis(_histogram_median, 0, np.stack(bins))


def _histogram_median(histogram: Array) -> float:
    cumulative = np.append(0, histogram.cumsum())
    if not cumulative[-1]:
        return np.nan
    return float(np.interp(cumulative[-1] / 2, cumulative, _BIN_EDGES))


BLUR_WIDTH = Score(_sigma_histogram, _median_sigma, MIN_SIDE, sum_count=len(_BIN_EDGES) - 1)

"""Where an image looks blurred: as a probability, as a mask, and as three labels."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from scipy.special import expit, logit

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.maps.cells import View
from napari_blurkit.maps.edge_spread import blurred_share
from napari_blurkit.maps.features import blurred_chance

SHARP, BLURRED, FLAT = 1, 2, 3

Method = Literal["combined", "edges"]
Binning = Annotated[int, Range(1, 8)]

_METHODS = {"combined": blurred_chance, "edges": blurred_share}
_LEAST_SIDE = 32
_REACH, _STEP = 128, 8
HALO = 256
_HALF_TRUSTED = 0.1
"""The variance, in squared just-noticeable differences, at which a verdict has half its weight."""
_DOUBT = 0.02
"""The weight of knowing nothing, where that of a well-textured place is 1."""
_CONVICTION = 1.4
"""Averaging draws chances toward a half, though neighbours that agree make them surer. This undoes that."""
_CUT_REACH, _CUT_STEP = 48, 5


@capability
def blur_probability(
    image: A,
    *,
    method: Method = "combined",
    binning: Binning = 1,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Map how likely each place is to look blurred, from 0 to 1 on the same scale for every image.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is mapped on its own.
    method
        "combined" weighs the spread of edges together with the local spectrum. "edges" is the share of edges
        that are noticeably wide.
    binning
        Judge the image as it looks this many times smaller. Raise it where even the best focus is several
        pixels wide.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, without the RGB axis. A flat area follows its surroundings, and is 0.5 far from any detail.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 4.

    Examples
    --------
    >>> import napari_blurkit as bk, skimage.data
    >>> bool(bk.maps.blur_probability(skimage.data.grass()).mean() < 0.25)
    True
    """
    return _mapped(partial(_probability, method), image, binning, display_range, axes, np.float32)  # type: ignore[no-any-return]


@capability
def in_focus(
    image: A,
    *,
    strictness: Annotated[float, Range(0, 1)] = 0.5,
    method: Method = "combined",
    binning: Binning = 1,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Mask what is in focus, along the edges of objects.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is masked on its own.
    strictness
        How sure it must be that a place is sharp. Higher keeps less.
    method
        "combined" weighs the spread of edges together with the local spectrum. "edges" is the share of edges
        that are noticeably wide.
    binning
        Judge the image as it looks this many times smaller. Raise it where even the best focus is several
        pixels wide.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        bool, without the RGB axis. A flat area follows its surroundings, and is False far from any detail.
    """
    return _mapped(partial(_mask, method, strictness), image, binning, display_range, axes, bool)  # type: ignore[no-any-return]


@capability
def blur_labels(
    image: A,
    *,
    strictness: Annotated[float, Range(0, 1)] = 0.5,
    method: Method = "combined",
    binning: Binning = 1,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Label each place 1 for sharp, 2 for blurred, or 3 for too flat to tell.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is labelled on its own.
    strictness
        How sure it must be that a place is sharp. Higher calls more of the image blurred.
    method
        "combined" weighs the spread of edges together with the local spectrum. "edges" is the share of edges
        that are noticeably wide.
    binning
        Judge the image as it looks this many times smaller. Raise it where even the best focus is several
        pixels wide.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        uint8, without the RGB axis. It is 0 where the image is NaN.
    """
    return _mapped(partial(_labels, method, strictness), image, binning, display_range, axes, np.uint8)  # type: ignore[no-any-return]


def probability_of(picture: NormalizedTile) -> Floats:
    """Return one tile's `blur_probability`, on the defaults."""
    return _probability("combined", View(picture))


def labels_of(picture: NormalizedTile) -> Array:
    """Return one tile's `blur_labels`, on the defaults."""
    return _labels("combined", 0.5, View(picture))


def _mapped(
    work: Callable[[View], Array], image: Any, binning: int, display_range: DisplayRange, axes: str | None, dtype: Any
) -> Any:
    planes = as_planes(image, axes, _LEAST_SIDE * binning)
    return map_planes(
        partial(_on_view, work, binning), planes, depth=HALO * binning, dtype=dtype, display_range=display_range
    )


def _on_view(work: Callable[[View], Array], binning: int, picture: NormalizedTile) -> Array:
    result = work(View(picture, binning))
    return result if result.dtype.kind == "f" else result * picture.known


def _cells(method: Method, view: View, unknown: float) -> Floats:
    """Spread each cell's verdict over its object, as far as the cell has any detail to judge by."""
    activity = np.square(view.significance(2))
    weight = activity / (activity + _HALF_TRUSTED)
    blurred, total = view.matte([weight * _METHODS[method](view), weight], _REACH, _STEP)
    chance = (blurred + _DOUBT * unknown) / (total + _DOUBT)
    return expit(_CONVICTION * logit(chance.clip(0, 1)))  # type: ignore[no-any-return]


def _probability(method: Method, view: View) -> Floats:
    return view.at_full_size(_cells(method, view, unknown=0.5)).clip(0, 1)


def _mask(method: Method, strictness: float, view: View) -> Array:
    sharp = (_cells(method, view, unknown=1) < 1 - strictness).astype(np.float32)
    # Smoothing the decision itself moves its border onto the nearest edge.
    return view.at_full_size(view.matte([sharp], _CUT_REACH, _CUT_STEP)[0]) > 0.5


def _labels(method: Method, strictness: float, view: View) -> Array:
    flat = view.at_full_size(view.significance(1), snap=False) < 1
    return np.select([flat, _mask(method, strictness, view)], [FLAT, SHARP], BLURRED).astype(np.uint8)

"""Where an image looks blurred: as a probability, as a mask, and as three labels (T. Zhu, 2016, chapter 4).

A detector gives each cell a probability of being blurred. That is averaged within objects, with more weight where
there is visible detail to judge by, and then enlarged to pixels.

A microscope's best focus may look soft, so the mask and the labels also accept edges that are narrow for its optics.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, cast

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import expit, logit

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.maps.cells import CellGrid
from napari_blurkit.maps.edge_spread import blurred_edge_share
from napari_blurkit.maps.features import classify_cells
from napari_blurkit.maps.local_width import local_widths, sharpest_width
from napari_blurkit.metrics.focus_limit import WIDEST_IN_FOCUS, optical_limits

SHARP = 1
BLURRED = 2
FLAT = 3

HALO = 256
"""In binned pixels. More leaves less of a seam between tiles, and repeats more work."""

Method = Literal["combined", "edges"]
MaskMethod = Literal["auto", "combined", "edges"]
Binning = Annotated[int, Range(1, 8)]

_Detector = Callable[[CellGrid], Floats]
"""Gives each cell a probability of being blurred."""

_DETECTORS: dict[str, _Detector] = {"combined": classify_cells, "edges": blurred_edge_share}
_MIN_SIDE = 32
_SMOOTHING_REACH = 128
"""In binned pixels. More carries a probability further into flat areas, and misses smaller objects."""
_SMOOTHING_SIGMA = 8
"""In grey levels. More carries it across stronger edges."""
_HALF_WEIGHT_VARIANCE = 0.1
"""The variance, in squared just-noticeable differences, at which a cell has half its weight."""
_PRIOR_WEIGHT = 0.02
"""The weight of the probability that is assumed without any detail, where that of a well-textured place is 1."""
_LOG_ODDS_GAIN = 1.4
"""Averaging draws probabilities toward a half, though neighbours that agree make them surer. This undoes that."""
_MASK_REACH = 48
"""In binned pixels. More moves a mask's border further to find an edge, and removes larger islands."""
_MASK_SIGMA = 5
"""In grey levels. Less lets fainter edges hold that border."""
_WIDTH_TOLERANCE = 1.7
"""Without optics, edges are in focus up to this many times the sigma of the sharpest part. More accepts more of a
soft specimen, and more of a photograph's background."""
_ALWAYS_IN_FOCUS = 0.7
"""A sigma in binned pixels, which is about as sharp as a camera can record."""
_LIMIT_STEEPNESS = 8
"""The power of the width, over its limit, that gives the odds of blur. Less lets `strictness` move the limit more."""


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
    image : (..., Y, X) or (..., Y, X, S) array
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
    probability : (..., Y, X) float32 array
        From 0 to 1. A flat area follows its surroundings, and is 0.5 far from any detail.

    See Also
    --------
    in_focus : The same judgement as a mask.
    defocus_radius : The size of the blur, in pixels.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import scipy.ndimage, skimage.data
    >>> sharp = skimage.data.grass()[:128, :128]
    >>> blurred = scipy.ndimage.gaussian_filter(sharp, 3)
    >>> print(bk.maps.blur_probability(sharp).mean() < 0.25)
    True
    >>> print(bk.maps.blur_probability(blurred).mean() > 0.75)
    True
    """
    return _map_image(_probability_map, method, image, binning, display_range, axes, np.float32)


@capability
def in_focus(
    image: A,
    *,
    strictness: Annotated[float, Range(0, 1)] = 0.5,
    method: MaskMethod = "auto",
    binning: Binning = 1,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Mask what is in focus, along the edges of objects.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is masked on its own.
    strictness
        How sure it must be that a place is sharp. Higher keeps less.
    method
        "auto" accepts what looks sharp, and edges that are as narrow as the optics allow. If the image names no
        optics, its own sharpest part stands for them. "combined" and "edges" accept only what looks sharp at 100%
        zoom, as in `blur_probability`.
    binning
        Judge the image as it looks this many times smaller. Raise it if even the best focus is left out.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    mask : (..., Y, X) bool array
        True where the image is sharp. A flat area follows its surroundings, and is False far from any detail.

    See Also
    --------
    blur_labels : Also tells flat areas from blurred ones.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage, skimage.data
    >>> sharp = skimage.data.grass()[:128, :192]
    >>> blurred = scipy.ndimage.gaussian_filter(sharp, 3)
    >>> mask = bk.maps.in_focus(np.hstack([sharp, blurred]))
    >>> print(mask[64, 40], mask[64, -40])
    True False
    """
    on_grid = partial(_focus_mask, strictness)
    return _map_image(on_grid, method, image, binning, display_range, axes, bool)


@capability
def blur_labels(
    image: A,
    *,
    strictness: Annotated[float, Range(0, 1)] = 0.5,
    method: MaskMethod = "auto",
    binning: Binning = 1,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Label each place 1 for sharp, 2 for blurred, or 3 for too flat to tell.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is labelled on its own.
    strictness
        How sure it must be that a place is sharp. Higher calls more of the image blurred.
    method
        "auto" accepts what looks sharp, and edges that are as narrow as the optics allow. If the image names no
        optics, its own sharpest part stands for them. "combined" and "edges" accept only what looks sharp at 100%
        zoom, as in `blur_probability`.
    binning
        Judge the image as it looks this many times smaller. Raise it if even the best focus is left out.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    labels : (..., Y, X) uint8 array
        1, 2 or 3, and 0 where the image is NaN.

    See Also
    --------
    in_focus : A mask, in which flat areas follow their surroundings.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, section 4.4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage, skimage.data
    >>> sharp = skimage.data.grass()[:128, :192]
    >>> blurred = scipy.ndimage.gaussian_filter(sharp, 2)
    >>> flat = np.full_like(sharp, 128)
    >>> labels = bk.maps.blur_labels(np.hstack([sharp, blurred, flat]))
    >>> labels[64, [64, 320, 512]].tolist()
    [1, 2, 3]
    """
    on_grid = partial(_label_map, strictness)
    return _map_image(on_grid, method, image, binning, display_range, axes, np.uint8)


def tile_blur_probability(tile: NormalizedTile) -> Floats:
    """Return one tile's `blur_probability`, on the defaults."""
    return _probability_map(classify_cells, CellGrid(tile))


def tile_blur_labels(tile: NormalizedTile) -> Array:
    """Return one tile's `blur_labels`, by how it looks."""
    return _label_map(0.5, classify_cells, CellGrid(tile))


def _map_image(
    on_grid: Callable[[_Detector, CellGrid], Array],
    method: MaskMethod,
    image: A,
    binning: int,
    display_range: DisplayRange,
    axes: str | None,
    dtype: DTypeLike,
) -> A:
    """Run `on_grid` on every tile of every plane of a caller's image."""
    planes = as_planes(image, axes, _MIN_SIDE * binning)
    mapped = map_planes(
        partial(_map_tile, on_grid, binning),
        planes,
        depth=HALO * binning,
        statistic=partial(_choose_detector, method, optical_limits(planes), binning),
        dtype=dtype,
        display_range=display_range,
    )
    return cast("A", mapped)


def _choose_detector(method: MaskMethod, limits: Array, binning: int, samples: Sequence[NormalizedTile]) -> _Detector:
    """Return the detector that all tiles of a plane share. `limits` are the `optical_limits` of all planes."""
    if method != "auto":
        return _DETECTORS[method]
    limit = limits[samples[0].item]
    if np.isnan(limit):
        limit = np.clip(_WIDTH_TOLERANCE * sharpest_width(samples, binning), _ALWAYS_IN_FOCUS, WIDEST_IN_FOCUS)
    return partial(_classify_within_limit, float(limit))


def _classify_within_limit(limit: float, grid: CellGrid) -> Floats:
    """Return the probability that each cell both looks blurred and has edges whose sigma is over `limit`."""
    sigmas, confidence = local_widths(grid)
    is_narrow = confidence / (1 + (sigmas / limit) ** _LIMIT_STEEPNESS)
    probabilities: Floats = np.minimum(classify_cells(grid), 1 - is_narrow)
    return probabilities


def _map_tile(
    on_grid: Callable[[_Detector, CellGrid], Array], binning: int, tile: NormalizedTile, detector: _Detector
) -> Array:
    result = on_grid(detector, CellGrid(tile, binning))
    if result.dtype.kind == "f":
        return result
    # Masks and labels are 0 where the image is NaN.
    return result * tile.known


def _cell_probabilities(detector: _Detector, grid: CellGrid, prior: float) -> Floats:
    """Average the detector's probabilities within objects. Far from any visible detail, they fade to `prior`."""
    variance = np.square(grid.visible_contrast(radius=2))
    weights: Array = variance / (variance + _HALF_WEIGHT_VARIANCE)
    detected = detector(grid)
    weighted_sum, total_weight = grid.smooth_within_objects(
        [weights * detected, weights], _SMOOTHING_REACH, _SMOOTHING_SIGMA
    )
    average = (weighted_sum + _PRIOR_WEIGHT * prior) / (total_weight + _PRIOR_WEIGHT)
    log_odds = logit(average.clip(0, 1))
    probabilities: Floats = expit(_LOG_ODDS_GAIN * log_odds)
    return probabilities


def _probability_map(detector: _Detector, grid: CellGrid) -> Floats:
    probabilities = _cell_probabilities(detector, grid, prior=0.5)
    return grid.upsample(probabilities).clip(0, 1)


def _focus_mask(strictness: float, detector: _Detector, grid: CellGrid) -> Mask:
    is_sharp = _cell_probabilities(detector, grid, prior=1) < 1 - strictness
    # Smoothing the decision itself moves its border onto the nearest edge.
    (sharp_share,) = grid.smooth_within_objects([is_sharp.astype(np.float32)], _MASK_REACH, _MASK_SIGMA)
    return grid.upsample(sharp_share) > 0.5


def _label_map(strictness: float, detector: _Detector, grid: CellGrid) -> Array:
    cell_contrast = grid.visible_contrast(radius=1)
    is_flat = grid.upsample(cell_contrast, follow_edges=False) < 1  # Under one just-noticeable difference.
    is_sharp = _focus_mask(strictness, detector, grid)
    return np.select([is_flat, is_sharp], [FLAT, SHARP], default=BLURRED).astype(np.uint8)

"""Joint bilateral upsampling of a coarse depth or height map (Rajagopalan and Chellappa, 2014, section 6.4).

Each pixel takes a robust mean of the coarse cells that are near it, and whose colour in the guide is like its own.
"""

from functools import partial
from typing import cast

import cv2
import dask.array as da
import numpy as np

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit, jit_row
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.motion.arguments import Image, has_same_aspect, required

_RADIUS = 3
"""Of the window, in coarse pixels. More reaches further for a cell of the right colour, and is slower."""
_SPATIAL_VARIANCE = 1.5
"""Of the Gaussian weight for distance, in coarse pixels squared. More is smoother."""
_COLOUR_SCALE = 12
"""In grey levels. Colours that differ by this much are on different surfaces."""
_GUIDE_SIGMA = 0.6
"""In pixels. More keeps the guide's noise out of the map, and softens its edges."""
_FILLED_CONFIDENCE = 1e-3
"""So low that a hole that was filled in counts only where nothing was measured."""
_REWEIGHTINGS = 3
"""A few lead from the mean toward the median, but keep a slope smooth."""


@capability
def upsample_map(image: A, coarse: Image, *, axes: str | None = None) -> A:
    """Enlarge a depth or height map to the size of an image, so that its steps lie on the image's edges.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        The sharp guide, grey or RGB.
    coarse : (M, N) or (..., M, N) array
        A smaller map of the same view. NaN marks its holes, which are filled.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    upsampled : (..., Y, X) array of float32
        In the map's units, and lazy if the image is.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 6.4.

    Examples
    --------
    The step in a coarse map moves to the guide's edge, which is at column 30.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> guide = np.zeros((64, 64))
    >>> guide[:, 30:] = 255
    >>> depth = np.where(guide[4::8, 4::8] > 0, 20.0, 10.0)
    >>> bk.motion.upsample_map(guide, depth)[32, [27, 32]].round().tolist()
    [10.0, 20.0]
    """
    guides = as_planes(image, axes, 8)
    maps = as_planes(required(coarse, "a coarse map", "Choose its layer."), None, 2)
    zoom = np.divide(guides.plane.shape, maps.plane.shape)
    is_grey = maps.data.shape[-1] == 1
    has_same_planes = maps.mapped_shape in ((), guides.mapped_shape)
    if zoom.min() < 1 or not (is_grey and has_same_planes and has_same_aspect(zoom)):
        raise InputError(
            f"The map, of shape {maps.source.array.shape}, must be grey and show the view of the image, "
            f"{guides.source.array.shape}, in fewer pixels."
        )
    upsampled = map_planes(
        partial(_upsample_tile, maps.data[..., 0], zoom),
        guides,
        depth=int(4 * _RADIUS * zoom.max()),
        units=maps.source.array.attrs.get("units"),
    )
    return cast("A", upsampled)


def _upsample_tile(coarse: da.Array, zoom: Array, tile: NormalizedTile) -> Floats:
    rows, row_coordinates = _coarse_coordinates(tile.box.rows, zoom[0])
    cols, col_coordinates = _coarse_coordinates(tile.box.cols, zoom[1])
    plane_index = tile.item[: coarse.ndim - 2]
    values = read(coarse[*plane_index, rows, cols]).astype(np.float32)
    is_measured = np.isfinite(values)
    if not is_measured.any():
        return np.full(tile.box.shape, np.nan, np.float32)
    values[~is_measured] = np.nan
    confidence = np.where(is_measured, 1, _FILLED_CONFIDENCE).astype(np.float32)

    # The colour of a coarse cell is the guide's mean around its centre.
    guide = np.dstack([cv2.GaussianBlur(plane, (0, 0), _GUIDE_SIGMA) for plane in tile.colours])
    cell_side = max(1, int(zoom.min()) - 1) | 1
    centres = np.ix_(_cell_centres(row_coordinates, values.shape[0]), _cell_centres(col_coordinates, values.shape[1]))
    coarse_guide = cv2.blur(guide, (cell_side, cell_side)).reshape(guide.shape)[centres]
    return _joint_bilateral(inpaint(values), confidence, coarse_guide, guide, row_coordinates, col_coordinates)


def _coarse_coordinates(pixels: range, zoom: float) -> tuple[slice, Floats]:
    """Return the coarse cells that cover some pixels along an axis, and where each pixel lies among these cells."""
    coordinates = (np.array(pixels) + 0.5) / zoom - 0.5
    cells = slice(max(int(coordinates[0]), 0), int(coordinates[-1]) + 2)
    return cells, (coordinates - cells.start).astype(np.float32)


def _cell_centres(coordinates: Floats, cell_count: int) -> Array:
    """Return the pixel nearest to the centre of each coarse cell, along an axis."""
    centres = np.interp(np.arange(cell_count), coordinates, np.arange(len(coordinates)))
    return centres.round().astype(int)


@jit
def _joint_bilateral(
    values: Floats,
    confidence: Floats,
    coarse_guide: Floats,
    guide: Floats,
    row_coordinates: Floats,
    col_coordinates: Floats,
) -> Floats:
    """Weigh the cells around each pixel by their distance and their colour, and take their robust mean."""
    coarse_rows, coarse_cols = values.shape
    upsampled = np.empty(guide.shape[:2], np.float32)
    window_area = (2 * _RADIUS + 1) ** 2
    weights = np.empty(window_area, np.float32)
    neighbours = np.empty(window_area, np.float32)
    for y in range(len(row_coordinates)):
        for x in range(len(col_coordinates)):
            row = row_coordinates[y]
            col = col_coordinates[x]
            count = 0
            for i in range(max(0, round(row) - _RADIUS), min(coarse_rows, round(row) + _RADIUS + 1)):
                for j in range(max(0, round(col) - _RADIUS), min(coarse_cols, round(col) + _RADIUS + 1)):
                    contrast = f32(0)  # In the colour that differs most.
                    for k in range(guide.shape[2]):
                        contrast = max(contrast, abs(guide[y, x, k] - coarse_guide[i, j, k]) / f32(_COLOUR_SCALE))
                    squared_distance = (row - i) ** 2 + (col - j) ** 2
                    spatial_weight = np.exp(-squared_distance / (2 * _SPATIAL_VARIANCE))
                    weights[count] = confidence[i, j] * spatial_weight / (f32(1) + contrast * contrast) ** 2
                    neighbours[count] = values[i, j]
                    count += 1
            upsampled[y, x] = _robust_mean(neighbours, weights, count)
    return upsampled


@jit_row
def _robust_mean(values: Floats, weights: Floats, count: int) -> float:
    """Average the first `count` values by iteratively reweighted least squares, in which outliers count for less."""
    total_weight = 0.0
    mean = 0.0
    for n in range(count):
        total_weight += weights[n]
        mean += weights[n] * values[n]
    mean /= total_weight

    sum_of_squares = 0.0
    for n in range(count):
        sum_of_squares += weights[n] * (values[n] - mean) ** 2
    quarter_variance = 0.25 * sum_of_squares / total_weight

    for _ in range(_REWEIGHTINGS):
        numerator = 0.0
        denominator = 0.0
        for n in range(count):
            weight = weights[n] / np.sqrt((values[n] - mean) ** 2 + quarter_variance + 1e-30)
            numerator += weight * values[n]
            denominator += weight
        mean = numerator / denominator
    return mean

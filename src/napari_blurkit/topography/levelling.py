"""`level`: subtracting a least-squares plane, which is the F-operation of ISO 25178 for a flat part."""

from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np

from napari_blurkit._chunked.stack import Item
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.topography.height_map import Tile, as_height_maps, map_heights
from napari_blurkit.topography.options import MIN_CONFIDENCE, Confidence, Labels, MinConfidence, Regions
from napari_blurkit.topography.plane import Moments, Plane
from napari_blurkit.topography.regions import Pixels, Selection, require_measured, select_regions, sum_by_key


@capability
def level(
    height: A,
    *,
    regions: Regions = None,
    labels: Labels = None,
    confidence: Confidence = None,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    axes: str | None = None,
) -> A:
    """Take the tilt out of a height map, by subtracting the plane that fits all of it, or some regions.

    Parameters
    ----------
    height : (..., Y, X) array
        A height map. Each of a series gets a plane of its own.
    regions : list of (N, 2) arrays, optional
        Shapes on what should be flat and at height 0. One plane is fitted to all of them. By default, to the whole map.
    labels : (Y, X) array of whole numbers, or one of the shape of `height`, optional
        In place of shapes: a number for each region, and 0 elsewhere.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    min_confidence
        Heights with a lower confidence are left out. 0 keeps all but NaN.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    levelled : (..., Y, X) float32
        The height less the plane, in the same units, and NaN where it was left out. The planes are fitted at once,
        and the result is lazy if the height is. A DataArray's ``attrs["measured"]`` is the share of the regions that
        was measured.

    See Also
    --------
    step_height, measure_regions : They level for themselves.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> rows, cols = np.indices((20, 30))
    >>> tilted_step = 0.1 * rows + 0.2 * cols + 5 * (cols >= 15)
    >>> levelled = bk.topography.level(tilted_step, regions=[[(0, 0), (0, 10), (19, 10), (19, 0)]])
    >>> round(float(levelled[5, 25]), 3)
    5.0
    """
    maps = as_height_maps(height, confidence, min_confidence, axes)
    labelled, selection = select_regions(maps, regions, labels)
    sums = sum_by_key(partial(_covered_moments, selection), labelled, selection.boxes)
    moments = {item: totals["covered"] for item, totals in sums.items()}
    require_measured(moments.values())

    planes = {item: fitted.plane for item, fitted in moments.items()}
    units = {key: value for key, value in maps.source.array.attrs.items() if key == "units"}
    measured = sum(moments.values(), Moments()).share
    return cast("A", map_heights(partial(_subtract_plane, planes), maps, measured=measured, **units))


def _covered_moments(selection: Selection, tile: Tile) -> dict[str, Moments]:
    return {"covered": Moments.of(*Pixels.of(tile, np.nonzero(selection.covered(tile))))}


def _subtract_plane(planes: Mapping[Item, Plane], tile: Tile) -> Array:
    rows, cols = np.ix_(tile.box.rows, tile.box.cols)
    levelled: Array = tile.heights - planes[tile.item].at(rows, cols)
    return levelled

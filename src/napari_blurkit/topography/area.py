"""`area_factor`: true area over projected area, by triangulation.

Each pixel is the right-angled corner of four triangles, which it makes with its neighbours along Y and X. Summed over
a region, they are the mean of the two ways to cut a grid of heights into triangles.
"""

from functools import partial
from itertools import product
from typing import cast

import numpy as np

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.topography.height_map import Tile, as_height_maps, map_heights
from napari_blurkit.topography.options import MIN_CONFIDENCE, Confidence, MinConfidence, PixelSize, ZStep
from napari_blurkit.topography.scale import Scale


@capability
def area_factor(
    height: A,
    *,
    confidence: Confidence = None,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    pixel_size: PixelSize = None,
    z_step: ZStep = None,
    axes: str | None = None,
) -> A:
    """Map how many times larger the surface is than it looks from above, to correct areas in a projection.

    Parameters
    ----------
    height : (..., Y, X) array
        A height map that has not been levelled. Its noise adds to the factor.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    min_confidence
        Heights with a lower confidence are left out. 0 keeps all but NaN.
    pixel_size
        In µm, in place of the height map's own.
    z_step
        The distance between slices, in µm, for a height that is in slices.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    factor : (..., Y, X) float32
        One over the cosine of the slope: 1 where the surface is level, and 2 at 60°. Multiply a cell's area by the
        mean over that cell. It is NaN where the height was left out, and lazy if the height is.

    See Also
    --------
    measure_regions : The true area of each labelled cell.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> ramp = np.tile(np.arange(30.0), (20, 1))  # It rises by one slice in each pixel.
    >>> round(float(bk.topography.area_factor(ramp, pixel_size=4, z_step=3).mean()), 3)
    1.25
    """
    maps = as_height_maps(height, confidence, min_confidence, axes)
    scale = Scale.of(maps.source.array, pixel_size, z_step)
    scale.require_physical("The slope")
    return cast("A", map_heights(partial(tile_area_factor, scale), maps))


def tile_area_factor(scale: Scale, tile: Tile) -> Array:
    """Average over those of each pixel's triangles whose corners were all measured. With none, it is NaN."""
    squared_y = np.square(np.diff(tile.padded[:, 1:-1], axis=0) * (scale.dz / scale.dy))
    squared_x = np.square(np.diff(tile.padded[1:-1], axis=1) * (scale.dz / scale.dx))
    total = np.zeros(tile.box.shape)
    count = np.zeros(tile.box.shape, np.uint8)
    for along_y, along_x in product((squared_y[:-1], squared_y[1:]), (squared_x[:, :-1], squared_x[:, 1:])):
        factor = np.sqrt(1 + along_y + along_x)
        is_whole = ~np.isnan(factor)
        np.add(total, factor, out=total, where=is_whole)
        count += is_whole
    mean: Array = total / np.where(count, count, np.nan)
    return mean

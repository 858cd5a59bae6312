"""`measure_regions`: roughness as ISO 25178-2 defines it, true area and volumes, in two passes over the tiles."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.topography.area import tile_area_factor
from napari_blurkit.topography.height_map import Tile, as_height_maps
from napari_blurkit.topography.options import (
    MIN_CONFIDENCE,
    Confidence,
    Labels,
    MinConfidence,
    PixelSize,
    Regions,
    ZStep,
)
from napari_blurkit.topography.plane import Moments, Plane
from napari_blurkit.topography.regions import Pixels, Selection, region_moments, select_regions, sum_by_key, with_places
from napari_blurkit.topography.scale import Scale

Reference = Literal["outside", "first", "zero"]
_MomentsByItem = Mapping[Item, Mapping[int, Moments]]


@capability
def measure_regions(
    height: ArrayLike,
    *,
    regions: Regions = None,
    labels: Labels = None,
    reference: Reference = "outside",
    confidence: Confidence = None,
    invert: bool = False,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    pixel_size: PixelSize = None,
    z_step: ZStep = None,
    axes: str | None = None,
) -> pd.DataFrame:
    """Tabulate the roughness, the true area and the volumes above and below a plane, for each region.

    Parameters
    ----------
    height : (..., Y, X) array
        A height map, or a series of them.
    regions : list of (N, 2) arrays, optional
        Shapes to measure inside: each a polygon of (row, column) points, in pixels. By default, the whole map.
    labels : (Y, X) array of whole numbers, or one of the shape of `height`, optional
        In place of shapes: a number for each region, and 0 elsewhere.
    reference
        The plane that volumes are measured from. "outside" fits it to all that lies in no region, or to the whole map
        if nothing does. "first" fits it to the first region. "zero" is height 0, for a map that has been levelled.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    invert
        Larger values lie deeper, as when slice 0 is nearest to the lens. Set it if hills come out as pits.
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
    table : pandas.DataFrame
        A row for each ``region`` of each map. ``measured`` is the share of it that counts, and all else is of that
        part alone. ``Sa``, ``Sq`` and ``Sz`` are the mean absolute, the RMS and the peak-to-valley distance from the
        region's own least-squares plane, with no S- or L-filter. Then come the ``projected_area``, the ``true_area``,
        the ``volume_above`` and the ``volume_below``. The names end in their units.

    Warns
    -----
    UserWarning
        If the map is not calibrated. The true area and the volumes are then left out.

    References
    ----------
    ISO 25178-2, "Geometrical product specifications (GPS). Surface texture: Areal. Terms, definitions and surface
    texture parameters".

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> part = bk.simulate.machined_part()  # Its grooves are a sine wave with an amplitude of 1.5 µm.
    >>> grooves = [(290, 288), (290, 479), (490, 479), (490, 288)]
    >>> table = bk.topography.measure_regions(part.height, regions=[grooves])
    >>> table[["Sa (µm)", "Sq (µm)", "Sz (µm)"]].round(2).values.tolist()
    [[0.96, 1.06, 3.0]]
    """
    maps, selection = select_regions(as_height_maps(height, confidence, min_confidence, axes), regions, labels)
    scale = Scale.of(maps.source.array, pixel_size, z_step, invert)
    with stage(0, 0.25):
        moments = region_moments(maps, selection)
    if not scale.is_physical:
        warn(scale.refusal("The true area and the volumes are left out, because they"))
        reference = "zero"
    elif reference == "outside" and regions is None and labels is None:
        reference = "first"  # The same plane, with no pass to find that nothing lies outside.
    with stage(0.25, 0.5):
        references = _reference_planes(reference, maps, selection, moments)
    if any(np.isnan(plane.centre).any() for plane in references.values()):
        warn(f'Where no height was measured for reference="{reference}", the volumes are NaN. Choose another.')
    with stage(0.5, 1):
        sums = sum_by_key(partial(_tile_sums, selection, scale, moments, references), maps, selection.boxes)

    items = []
    rows = []
    for item, found in moments.items():
        for number in sorted(found):
            items.append(item)
            rows.append({"region": number} | _figures(found[number], sums[item].get(number), scale))
    return with_places(maps, items, pd.DataFrame(rows))


def _reference_planes(
    reference: Reference, maps: Stack, selection: Selection, moments: _MomentsByItem
) -> dict[Item, Plane]:
    if reference == "zero":
        return dict.fromkeys(moments, Plane())
    if reference == "first":
        first = min(number for found in moments.values() for number in found)
        return {item: found.get(first, Moments()).plane for item, found in moments.items()}
    planes = {}
    for item, totals in sum_by_key(partial(_outside_moments, selection), maps, None).items():
        fitted = totals["outside"] if totals["outside"].size else sum(moments[item].values(), Moments())
        planes[item] = fitted.plane
    return planes


def _outside_moments(selection: Selection, tile: Tile) -> dict[str, Moments]:
    return {"outside": Moments.of(*Pixels.of(tile, np.nonzero(~selection.covered(tile))))}


@dataclass(frozen=True)
class _Sums:
    """Over the measured pixels of a region."""

    peak: float
    pit: float
    absolute: float
    squared: float
    """These four are of the distance from the region's own plane."""
    above: float
    below: float
    """These two are of the distance from the reference."""
    area_factor: float
    triangulated: float
    """The number of pixels that have an area factor."""

    def __add__(self, other: "_Sums") -> "_Sums":
        totals = np.add(astuple(self), astuple(other))
        return _Sums(max(self.peak, other.peak), min(self.pit, other.pit), *totals[2:])


def _tile_sums(
    selection: Selection, scale: Scale, moments: _MomentsByItem, references: Mapping[Item, Plane], tile: Tile
) -> dict[int, _Sums]:
    factors = tile_area_factor(scale, tile)
    top, left = tile.box.corner
    sums = {}
    for number, pixels in selection.split(tile):
        rows, cols, heights = pixels.where(~np.isnan(pixels.heights))
        if heights.size:
            residuals = scale.dz * (heights - moments[tile.item][number].plane.at(rows, cols))
            elevations = scale.dz * (heights - references[tile.item].at(rows, cols))
            sums[number] = _sum_up(residuals, elevations, factors[rows - top, cols - left])
    return sums


def _sum_up(residuals: Array, elevations: Array, factors: Array) -> _Sums:
    return _Sums(
        peak=residuals.max(),
        pit=residuals.min(),
        absolute=np.abs(residuals).sum(),
        squared=np.square(residuals).sum(),
        above=np.maximum(elevations, 0).sum(),
        below=np.maximum(-elevations, 0).sum(),
        area_factor=np.nansum(factors),
        triangulated=np.isfinite(factors).sum(),
    )


def _figures(moments: Moments, sums: _Sums | None, scale: Scale) -> dict[str, float]:
    """Name a region's figures. One with no measured pixel has no `sums`, and the table fills its row with NaN."""
    if sums is None:
        return {"measured": 0.0}
    pixel_area = scale.dy * scale.dx
    projected_area = moments.count * pixel_area
    unit = scale.height_unit
    figures = {
        "measured": moments.share,
        f"Sa ({unit})": sums.absolute / moments.count,
        f"Sq ({unit})": np.sqrt(sums.squared / moments.count),
        f"Sz ({unit})": sums.peak - sums.pit,
        f"projected_area ({scale.lateral_unit}²)": projected_area,
    }
    if scale.is_physical:
        figures[f"true_area ({unit}²)"] = projected_area * sums.area_factor / (sums.triangulated or np.nan)
        figures[f"volume_above ({unit}³)"] = pixel_area * sums.above
        figures[f"volume_below ({unit}³)"] = pixel_area * sums.below
    return figures

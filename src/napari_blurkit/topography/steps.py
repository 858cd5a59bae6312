"""`step_height`: the distance between parallel planes, with its uncertainty by a block jackknife.

Neighbouring heights share their errors, so the scatter of single pixels says little. Each region is cut into a few
large blocks, and the whole fit, levelling included, is repeated without each block in turn.

No scatter shows the error that a whole face shares: a height from focus is drawn towards the nearest slice. That is
allowed for by the distance between slices, and the two parts are added in quadrature.

H. R. Künsch, "The jackknife and the bootstrap for general stationary observations", 1989.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from napari_blurkit._chunked.stack import Item
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.topography.height_map import Tile, as_height_maps
from napari_blurkit.topography.options import MIN_CONFIDENCE, Confidence, Labels, MinConfidence, Regions, ZStep
from napari_blurkit.topography.plane import Moments, slope_of
from napari_blurkit.topography.regions import Pixels, Selection, region_moments, select_regions, sum_by_key, with_places
from napari_blurkit.topography.scale import Scale, slice_spacing

Levelling = Literal["both", "first", "none"]

_BLOCKS = 4
"""In each region. Fewer allow for errors that reach further, and make the uncertainty itself less certain."""
_COVERAGE = 0.95
_SLICE_UNCERTAINTY = 0.5
"""In slices. `benchmarks/heights_quality.py` checks it. Less would do only where the slices are closely spaced."""


@capability
def step_height(
    height: ArrayLike,
    *,
    regions: Regions = None,
    labels: Labels = None,
    level: Levelling = "both",
    confidence: Confidence = None,
    invert: bool = False,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    z_step: ZStep = None,
    axes: str | None = None,
) -> pd.DataFrame:
    """Measure how far each region lies above the first one, and how well that is known.

    Parameters
    ----------
    height : (..., Y, X) array
        A height map, or a series of them.
    regions : list of (N, 2) arrays, optional
        Two or more shapes, each on one flat face and clear of its edges. The first is the base.
    labels : (Y, X) array of whole numbers, or one of the shape of `height`, optional
        In place of shapes: a number for each region, and 0 elsewhere.
    level
        What the tilt is taken from. "both" fits parallel planes to the base and the region. "first" extends the
        base's own plane, for a region that is not flat. "none" compares their mean heights.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    invert
        Larger values lie deeper, as when slice 0 is nearest to the lens. Set it if hills come out as pits.
    min_confidence
        Heights with a lower confidence are left out. 0 keeps all but NaN.
    z_step
        The distance between slices, in µm, for a height that is in slices.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for each ``region`` but the first, in each map. The ``step`` is along Z, and negative for a region below
        the base. Its ``uncertainty`` is the half-width of a 95% interval. It joins the ``random_uncertainty``, from the
        scatter of the heights, with half the distance between the slices that they came from, if that is known. The
        names end in their units. ``measured`` and ``base_measured`` are the shares of the two regions that count.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> part = bk.simulate.machined_part()  # It is tilted, and has a step of 12 µm.
    >>> base = [(20, 20), (20, 220), (220, 220), (220, 20)]
    >>> top = [(20, 290), (20, 490), (220, 490), (220, 290)]
    >>> table = bk.topography.step_height(part.height, regions=[base, top])
    >>> table["step (µm)"].round(2).tolist()
    [12.0]
    """
    maps, selection = select_regions(as_height_maps(height, confidence, min_confidence, axes), regions, labels)
    scale = Scale.of(maps.source.array, None, z_step, invert)
    if len(selection.shapes) == 1:
        raise InputError("A step needs two regions=, or two labels=: first the base, and then the face to measure.")
    with stage(0, 0.5):
        moments = region_moments(maps, selection)
    numbers = {number for found in moments.values() for number in found}
    if len(numbers) < 2:
        raise InputError(f"A step needs two labels=, but there is only label {min(numbers)}. The lowest is the base.")
    with stage(0.5, 1):
        blocks = sum_by_key(partial(_block_moments, selection, moments), maps, selection.boxes)

    base, *others = sorted(numbers)
    systematic = _SLICE_UNCERTAINTY * slice_spacing(maps.source.array)
    items = []
    rows = []
    for item, found in moments.items():
        by_region = _by_region(blocks[item])
        for number in others:
            step, random = _jackknife(by_region[base], by_region[number], level)
            shares = {"measured": found.get(number, Moments()).share, "base_measured": found.get(base, Moments()).share}
            items.append(item)
            rows.append({"region": number} | _figures(step, random, systematic, scale) | shares)
    return with_places(maps, items, pd.DataFrame(rows))


def _figures(step: float, random: float, systematic: float, scale: Scale) -> dict[str, float]:
    unit = scale.height_unit
    return {
        f"step ({unit})": scale.dz * step,
        f"uncertainty ({unit})": abs(scale.dz) * np.hypot(random, systematic),
        f"random_uncertainty ({unit})": abs(scale.dz) * random,
    }


def _block_moments(
    selection: Selection, moments: Mapping[Item, Mapping[int, Moments]], tile: Tile
) -> dict[tuple[int, int], Moments]:
    """Return the moments of each block that has a measured pixel in a tile, by its region's number and its own."""
    blocks = {}
    for number, pixels in selection.split(tile):
        measured = pixels.where(~np.isnan(pixels.heights))
        if measured.heights.size:
            block_of = _block_numbers(measured, moments[tile.item][number])
            for block in np.flatnonzero(np.bincount(block_of)):
                blocks[number, int(block)] = Moments.of(*measured.where(block_of == block))
    return blocks


def _block_numbers(pixels: Pixels, region: Moments) -> Array:
    """Cut a region into about `_BLOCKS` blocks, as nearly square as its shape allows."""
    # The sides of the box of pixels that has the same variance.
    sides = np.sqrt(12 * np.diag(region.scatter)[:2] / region.count + 1)
    across = np.clip(np.rint(np.sqrt(_BLOCKS * sides.min() / sides.max())), 1, None)
    counts = np.array([across, _BLOCKS // across], int)
    if sides[0] > sides[1]:
        counts = counts[::-1]
    cells = []
    for places, centre, side, count in zip(pixels, region.mean, sides, counts, strict=False):
        # A quarter of a pixel keeps the cuts off the pixels' centres, where rounding would decide.
        fractions = (places - centre + 0.25) / side + 0.5
        cells.append(np.floor(fractions * count).astype(int))
    return np.asarray(np.ravel_multi_index(cells, tuple(counts), mode="clip"))


def _by_region(blocks: Mapping[tuple[int, int], Moments]) -> dict[int, list[Moments]]:
    by_region = defaultdict(list)
    for (number, _), block in blocks.items():
        by_region[number].append(block)
    return by_region


def _jackknife(base: list[Moments], top: list[Moments], level: Levelling) -> tuple[float, float]:
    """Return the step between two regions' blocks, and the half-width of its confidence interval."""
    if not (base and top):
        return np.nan, np.nan
    whole_base = sum(base, Moments())
    whole_top = sum(top, Moments())
    step = _step(whole_base, whole_top, level)
    degrees_of_freedom = min(len(base), len(top)) - 1
    if not degrees_of_freedom:
        return step, np.nan
    without_base = [_step(rest, whole_top, level) for rest in _leaving_one_out(base)]
    without_top = [_step(whole_base, rest, level) for rest in _leaving_one_out(top)]
    variance = sum((len(steps) - 1) * np.var(steps) for steps in (without_base, without_top))
    t = scipy.special.stdtrit(degrees_of_freedom, (1 + _COVERAGE) / 2)
    return step, float(t * np.sqrt(variance))


def _leaving_one_out(blocks: Sequence[Moments]) -> list[Moments]:
    return [sum((block for block in blocks if block is not left_out), Moments()) for left_out in blocks]


def _step(base: Moments, top: Moments, level: Levelling) -> float:
    scatters = {"both": base.scatter + top.scatter, "first": base.scatter, "none": np.zeros((3, 3))}
    shift = top.mean - base.mean
    return float(shift[2] - slope_of(scatters[level]) @ shift[:2])

"""`measure`: several measures for every plane and region, with the frames that stand out by a Hampel filter."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._arrays.tables import LEAST_FRAMES, table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.normalization import DisplayRange
from napari_blurkit.metrics.content import content_score
from napari_blurkit.metrics.edge_width import CPBD
from napari_blurkit.metrics.gradient import GRADIENT_ENERGY
from napari_blurkit.metrics.gradient_histogram import HISTOGRAM_SIGMA
from napari_blurkit.metrics.noise import FR_PWN, NOISE_SIGMA, NR_PWN
from napari_blurkit.metrics.phase import phase_coherence_score, sharpness_index_score
from napari_blurkit.metrics.score import Score, compute_scores, pair_with_reference
from napari_blurkit.metrics.screening import BLUR_WIDTH

Measure = Literal[
    "sharpness_index",
    "sharpness_index_exact",
    "phase_coherence",
    "gradient_energy",
    "content_q",
    "content_qpro",
    "cpbd",
    "noisiness",
    "noise_sigma",
    "noise_sigma_histogram",
    "blur_width",
]

_SCORES: dict[str, Score] = {
    "sharpness_index": sharpness_index_score(exact=False),
    "sharpness_index_exact": sharpness_index_score(exact=True),
    "phase_coherence": phase_coherence_score(),
    "gradient_energy": GRADIENT_ENERGY,
    "content_q": content_score(pro=False),
    "content_qpro": content_score(pro=True),
    "cpbd": CPBD,
    "noisiness": NR_PWN,
    "noise_sigma": NOISE_SIGMA,
    "noise_sigma_histogram": HISTOGRAM_SIGMA,
    "blur_width": BLUR_WIDTH,
}

_HAMPEL_WINDOW = 15
"""In frames. More finds longer runs of bad frames, and follows drift less closely."""
_HAMPEL_THRESHOLD = 5
"""In standard deviations from the window's median. Less marks milder faults, and more sound frames."""
_MIN_SCATTER = 0.02
"""The least that a standard deviation can be, as a share of the value, so that a very steady series marks no trifle."""
_MAD_TO_SIGMA = 1.4826

_ScoreGroup = tuple[Stack, dict[str, Score]]
"""Some planes, and the scores that share one reading of them, by the names of their columns."""


@capability
def measure(
    image: ArrayLike,
    *,
    measures: Sequence[Measure] = ("sharpness_index", "gradient_energy", "noise_sigma"),
    regions: Annotated[Any, Given.SHAPES] = None,
    reference: Annotated[Any, Given.IMAGE, Advanced] = None,
    display_range: Annotated[DisplayRange, Advanced] = None,
    axes: str | None = None,
) -> pd.DataFrame:
    """Tabulate sharpness and noise for every plane, or for every region of every plane.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB, with any further axes.
    measures
        What to measure. Higher is sharper, but more blurred for blur_width, and noisier for the measures of noise.
    regions : list of (N, 2) arrays, optional
        Shapes to measure inside, on every plane: each a polygon of (row, column) points, in pixels.
    reference : (Y, X) or (Y, X, S) array, or one of the shape of `image`, optional
        A clean image. It adds the column noisiness_against_reference.
    display_range
        The values that cpbd and noisiness see as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for each plane and region, with its index and position on each axis, its ``region`` and the measures.
        Each measure has the units of its own function. Where there are frames, ``outlier`` marks those in which a
        measure is far from that of the frames around.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage, skimage.data
    >>> sharp = skimage.data.camera()[100:228, 200:328]
    >>> stack = np.stack([scipy.ndimage.gaussian_filter(sharp, sigma) for sigma in (2, 0, 1)])
    >>> table = bk.metrics.measure(stack, measures=["content_q", "gradient_energy"], axes="ZYX")
    >>> list(table.columns)
    ['Z', 'content_q', 'gradient_energy']
    >>> table.sort_values("gradient_energy", ascending=False)["Z"].tolist()  # The sharpest slice first.
    [1, 2, 0]
    """
    names = [measures] if isinstance(measures, str) else measures
    scores = {name: _SCORES[name] for name in names}
    if not scores and reference is None:
        raise InputError("No measure is chosen. Choose at least one in measures=.")
    min_side = max(score.min_side for score in [*scores.values(), FR_PWN])
    planes = as_planes(image, axes, min_side)

    groups: list[_ScoreGroup] = []
    if scores:
        groups.append((planes, scores))
    if reference is not None:
        groups.append((pair_with_reference(planes, reference), {"noisiness_against_reference": FR_PWN}))

    checked_regions = _check_regions(regions, planes.plane, min_side)
    frame_axis = _frame_axis(planes)
    tables = []
    for n, region in enumerate(checked_regions):
        with stage(n / len(checked_regions), (n + 1) / len(checked_regions)):
            columns = _measure_region(groups, region, display_range)
        if frame_axis is not None:
            columns["outlier"] = _outlying_frames(columns, frame_axis)
        if regions is not None:
            columns = {"region": np.full(planes.mapped_shape, n), **columns}
        tables.append(table_of(planes.source.array, planes.mapped, columns))
    return pd.concat(tables, ignore_index=True)


def _check_regions(shapes: object, plane: Box, min_side: int) -> list[Region]:
    """Turn a caller's shapes into regions. Without shapes, the one region is the whole plane."""
    if shapes is None:
        return [Region(plane, None)]
    regions = [Region.of(vertices, plane) for vertices in checked_shapes(shapes, "regions", areas=True)]
    for n, region in enumerate(regions):
        rows, cols = region.box.shape
        if min(rows, cols) < min_side:
            size = f"{rows} x {cols} pixels" if region.box else "none"
            raise InputError(
                f"Region {n} covers {size} of the image, and these measures need {min_side} x {min_side}. Draw it anew."
            )
    return regions


def _measure_region(groups: list[_ScoreGroup], region: Region, display_range: DisplayRange) -> dict[str, Array]:
    """Return each score of each plane inside a region, by the name of its column."""
    columns: dict[str, Array] = {}
    for n, (planes, scores) in enumerate(groups):
        inside = planes.with_data(region.cut(planes.data))
        with stage(n / len(groups), (n + 1) / len(groups)):
            values = compute_scores(inside, list(scores.values()), display_range)
        columns.update(zip(scores, values, strict=True))
    return columns


def _frame_axis(planes: Stack) -> int | None:
    """Find time among the mapped axes, or else the unlabelled pages."""
    for letter in "TI":
        if letter in planes.mapped:
            return planes.mapped.index(letter)
    return None


def _outlying_frames(columns: dict[str, Array], frame_axis: int) -> Mask:
    """Mark the planes in which any measure stands out from the frames around."""
    by_measure = [np.apply_along_axis(_hampel_outliers, frame_axis, values) for values in columns.values()]
    return np.asarray(np.any(by_measure, axis=0))


def _hampel_outliers(values: Array) -> Mask:
    """Mark the values of a series that neither its drift nor its usual scatter explains."""
    finite = values[np.isfinite(values)]
    if len(finite) < LEAST_FRAMES or not finite.any():
        return np.zeros(len(values), bool)
    # Fading and flicker act by factors, so logarithms are compared. The offset keeps that of 0 finite.
    offset = _MIN_SCATTER * np.abs(finite).mean()
    series = pd.Series(np.log(values + offset))
    trend = series.rolling(_HAMPEL_WINDOW, min_periods=1, center=True).median()
    deviations = (series - trend).abs()
    median_change = series.dropna().diff().abs().median()
    scatter = max(_MAD_TO_SIGMA * deviations.median(), median_change, _MIN_SCATTER)
    is_outlier: Mask = (deviations > _HAMPEL_THRESHOLD * scatter).to_numpy()
    return is_outlier

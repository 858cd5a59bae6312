"""`measure`: several measures for every plane and region, with the frames that stand out."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._arrays.tables import LEAST_FRAMES, table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.normalization import DisplayRange
from napari_blurkit.metrics.content import content_score
from napari_blurkit.metrics.edge_width import CPBD
from napari_blurkit.metrics.gradient import GRADIENT
from napari_blurkit.metrics.gradient_histogram import KNEE
from napari_blurkit.metrics.noise import ERROR, NOISINESS, SIGMA
from napari_blurkit.metrics.phase import coherence_score, index_score
from napari_blurkit.metrics.score import Score, paired, scores_of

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
]

_SCORES: dict[str, Score] = {
    "sharpness_index": index_score(exact=False),
    "sharpness_index_exact": index_score(exact=True),
    "phase_coherence": coherence_score(),
    "gradient_energy": GRADIENT,
    "content_q": content_score(pro=False),
    "content_qpro": content_score(pro=True),
    "cpbd": CPBD,
    "noisiness": NOISINESS,
    "noise_sigma": SIGMA,
    "noise_sigma_histogram": KNEE,
}
_NEIGHBOURS = 15
_OUTLYING, _LEAST_SCATTER = 5, 0.02
"""In standard deviations from the neighbours' median; and the least that one can be, as a share of the value."""


@capability
def measure(
    image: Any,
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
    image
        Grey or RGB, with any further axes.
    measures
        What to measure. Higher is sharper, except for noisiness and noise_sigma, where it is noisier.
    regions
        Shapes to measure inside, on every plane: each a polygon of (row, column) points.
    reference
        A clean image. It adds the column noisiness_against_reference.
    display_range
        The values that cpbd and noisiness see as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    pandas.DataFrame
        Each row has its index and position on each axis, its ``region`` and the measures. Where there are frames,
        ``outlier`` marks those in which a measure is far from that of the frames around.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> list(bk.metrics.measure(bk.simulate.focus_stack().stack, measures=["content_q"]))
    ['Z', 'Z (µm)', 'content_q']
    """
    scores = {name: _SCORES[name] for name in ([measures] if isinstance(measures, str) else measures)}
    if not scores and reference is None:
        raise InputError("No measure is chosen. Choose at least one.")
    least = max(score.least for score in [*scores.values(), ERROR])
    planes = as_planes(image, axes, least)
    passes = [(planes, scores)] * bool(scores)
    if reference is not None:
        passes.append((paired(planes, reference), {"noisiness_against_reference": ERROR}))

    tables, parts = [], _regions(regions, planes.plane, least)
    for n, region in enumerate(parts):
        columns: dict[str, Array] = {}
        for k, (source, wanted) in enumerate(passes, n * len(passes)):
            with stage(k / len(parts) / len(passes), (k + 1) / len(parts) / len(passes)):
                columns |= zip(
                    wanted,
                    scores_of(source.with_data(region.cut(source.data)), [*wanted.values()], display_range),
                    strict=True,
                )
        if frames := next((axis for axis in "TI" if axis in planes.mapped), None):
            flags = [np.apply_along_axis(outliers, planes.mapped.index(frames), one) for one in columns.values()]
            columns["outlier"] = np.any(flags, axis=0)
        numbered = {} if regions is None else {"region": np.full(planes.data.shape[:-3], n)}
        tables.append(table_of(planes.source.array, planes.mapped, numbered | columns))
    return pd.concat(tables, ignore_index=True)


def outliers(values: Array) -> Mask:
    """Mark the values of a series that its drift and its usual scatter do not explain, as Hampel does."""
    typical = np.abs(values[np.isfinite(values)]).mean() if np.isfinite(values).sum() >= LEAST_FRAMES else 0
    if not typical:
        return np.zeros(len(values), bool)
    # Fading and flicker act by factors.
    series = pd.Series(np.log(values + _LEAST_SCATTER * typical))
    distance = (series - series.rolling(_NEIGHBOURS, min_periods=1, center=True).median()).abs()
    scatter = max(1.4826 * distance.median(), series.dropna().diff().abs().median(), _LEAST_SCATTER)
    return (distance > _OUTLYING * scatter).to_numpy()  # type: ignore[no-any-return]


def _regions(shapes: Any, plane: Box, least: int) -> list[Region]:
    if shapes is None:
        return [Region(plane, None)]
    regions = [Region.of(vertices, plane) for vertices in checked_shapes(shapes, "regions", areas=True)]
    for n, region in enumerate(regions):
        if min(region.box.shape) < least:
            size = "{} x {} pixels of the image".format(*region.box.shape) if region.box else "none of the image"
            raise InputError(f"Region {n} covers {size}, and these measures need {least} x {least}. Draw it anew.")
    return regions

"""The width of the edges around each cell, and in the sharpest part of a plane.

Widths do not depend on contrast, and have no fixed scale. So they can judge a dim, a finely sampled or a very blurred
image, where the detectors that were made for photographs cannot.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import sample_boxes
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.maps.cells import CELL, CellGrid
from napari_blurkit.metrics.edge_profiles import find_edges

_POOLING_REACH = 32
"""In binned pixels. More gives a steadier width, and misses smaller objects."""
_POOLING_SIGMA = 30
"""In grey levels. More pools across stronger edges."""
_VARIANCE_OFFSET = 0.5
"""In squared pixels. Variances are averaged as logarithms, and this keeps that of a perfect step finite."""
_HALF_CONFIDENCE = 7
"""The contrast, in grey levels, for which the confidence is a half. Less trusts fainter edges, and compression too."""
_LENGTH_PSEUDOCOUNT = 0.1
"""Pixels of edge without contrast that each cell is taken to have. Less carries a width further into flat areas."""
_SHARPEST_SHARE = 0.03
"""Of the area that has edges. Less finds a smaller part in focus, and takes more specks of dust for one."""
_WINDOW_SIDE = 512
"""Of the 4 x 4 windows that stand for a larger plane. Larger ones miss fewer sharp parts, and take longer."""


def local_widths(grid: CellGrid) -> tuple[Floats, Floats]:
    """Return the sigma of the edges around each cell, in binned pixels, and the confidence in it, from 0 to 1."""
    edges = find_edges(grid.tile)
    shape = grid.cell_means.shape
    cell_side = CELL * grid.binning
    cells = np.ravel_multi_index((edges.rows // cell_side, edges.cols // cell_side), shape)

    def sum_by_cell(values: Array) -> Floats:
        return np.bincount(cells, values, grid.cell_means.size).reshape(shape).astype(np.float32)

    lengths = edges.lengths / grid.binning
    # By contrast, so that the ripples beside a blurred edge do not outvote it.
    weights = edges.contrasts * lengths
    log_variances = np.log(np.square(edges.sigmas / grid.binning) + _VARIANCE_OFFSET)
    sums = [sum_by_cell(values) for values in (weights * log_variances, weights, lengths)]
    weighted_sum, total_weight, total_length = grid.smooth_within_objects(sums, _POOLING_REACH, _POOLING_SIGMA)
    variances = np.exp(weighted_sum / (total_weight + 1e-9)) - _VARIANCE_OFFSET
    mean_contrast = total_weight / (total_length + _LENGTH_PSEUDOCOUNT)
    confidence = mean_contrast / (mean_contrast + _HALF_CONFIDENCE)
    return np.sqrt(np.maximum(variances, 0)), confidence


def sharpest_width(samples: Sequence[NormalizedTile], binning: int = 1) -> float:
    """Return the sigma of the edges in the sharpest part of a plane, in binned pixels. It is 0 if there are none."""
    windows = [window for sample in samples for window in _windows(sample)]
    measured = [local_widths(CellGrid(window, binning)) for window in windows]
    sigmas = np.concatenate([sigma.ravel() for sigma, _ in measured])
    weights = np.concatenate([confidence.ravel() for _, confidence in measured]).astype(float) ** 2
    if not weights.any():
        return 0.0
    return float(np.quantile(sigmas, _SHARPEST_SHARE, weights=weights, method="inverted_cdf"))


def _windows(tile: NormalizedTile) -> list[NormalizedTile]:
    whole = Box.of(tile.pixels.shape[:2])
    return [replace(tile, pixels=tile.pixels[box.within(whole)]) for box in sample_boxes(whole, _WINDOW_SIDE)]

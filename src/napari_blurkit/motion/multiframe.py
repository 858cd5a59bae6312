"""One scene from several recordings of it, each along its own path."""

from collections.abc import Sequence

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Floats
from napari_blurkit._inverse.convolution import StackedOperator
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.path import Path

_TILE_SIDE, _ROUNDS, _STEP_SCALE = 1024, 30, 2


def solved_together(
    paths: Sequence[Path],
    recordings: Sequence[Observation],
    survey: ImageStatistics,
    strength: float,
    start: Floats | None = None,
) -> Floats:
    """Return the scene in grey levels. The solver starts from the first recording, unless `start` is given."""
    plane = Box.of(recordings[0].values.shape)
    reach, scene = tuple(np.max([path.reach(plane) for path in paths], 0)), np.empty(plane.shape, np.float32)
    usual = np.array([np.median(one.weights[one.weights > 0]) if one.weights.any() else 1e-12 for one in recordings])
    # Scaled to be equally noisy, a poor recording does not slow the solver down.
    gains = np.sqrt(usual / usual.max()).astype(np.float32).reshape(-1, 1, 1)
    tiles = Tiling(plane.shape, _TILE_SIDE).touching().values()
    for n, tile in enumerate(tiles):
        box = tile.grown(max(reach) + 24) & plane
        values, weights, saturated = (
            np.stack([np.zeros(box.shape, bool) if part is None else part[box.slices] for part in parts])
            for parts in zip(*((one.values, one.weights, one.saturated) for one in recordings), strict=True)
        )
        operator = StackedOperator(
            [path.operator(box, reach) for path in paths], gains, (values[0] if start is None else start[box.slices])
        )
        method = Method(strength=strength, iterations=_ROUNDS, step_scale=_STEP_SCALE)
        with stage(n / len(tiles), (n + 1) / len(tiles)):
            solved = method.solve(operator, Observation(values * gains, weights / gains**2, saturated), survey)
        scene[tile.slices] = operator.visible(solved)[tile.within(box)]
    return scene

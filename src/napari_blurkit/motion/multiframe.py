"""Multi-frame deconvolution: one scene from several observations of it, each blurred along its own path."""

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
from napari_blurkit.motion.blur import SOLVER_MARGIN
from napari_blurkit.motion.consistency import reconcile
from napari_blurkit.motion.path import Path

_TILE_SIDE = 1024
"""In pixels. Larger tiles spend less time on their halos, and take more memory."""
_ITERATIONS = 30
"""More converge further, and take longer."""
_STEP_SCALE = 2
"""Bolder steps than usual, which suit an operator whose spectral bound is loose."""


def deconvolve_jointly(
    paths: Sequence[Path],
    observations: Sequence[Observation],
    statistics: ImageStatistics,
    strength: float,
    may_differ: bool = False,
) -> Floats:
    """Return the scene in grey levels. The solver starts from the first observation.

    With `may_differ`, the others count only as far as they agree with it.
    """
    plane = Box.of(observations[0].values.shape)
    kernel_shape = tuple(np.max([path.reach(plane) for path in paths], axis=0))
    # Scaled to be equally noisy, a poor observation does not slow the solver down.
    precisions = np.array([_typical_weight(observation) for observation in observations])
    gains = np.sqrt(precisions / precisions.max()).astype(np.float32).reshape(-1, 1, 1)
    method = Method(strength=strength, iterations=_ITERATIONS, step_scale=_STEP_SCALE)

    scene = np.empty(plane.shape, np.float32)
    tiles = Tiling(plane.shape, _TILE_SIDE).touching().values()
    for n, tile in enumerate(tiles):
        box = tile.grown(max(kernel_shape) + SOLVER_MARGIN) & plane
        operators = [path.operator(box, kernel_shape) for path in paths]
        operator = StackedOperator(operators, gains, observations[0].values[box.slices])
        parts = [_crop(observation, box) for observation in observations]
        if may_differ:
            parts = reconcile(operators, parts)
        with stage(n / len(tiles), (n + 1) / len(tiles)):
            solution = method.solve(operator, _stack_observations(parts, gains), statistics)
        scene[tile.slices] = operator.crop(solution)[tile.within(box)]
    return scene


def _typical_weight(observation: Observation) -> float | np.floating:
    weights = observation.weights
    return np.median(weights[weights > 0]) if weights.any() else 1e-12


def _crop(observation: Observation, box: Box) -> Observation:
    saturated = None if observation.saturated is None else observation.saturated[box.slices]
    return Observation(observation.values[box.slices], observation.weights[box.slices], saturated)


def _stack_observations(observations: Sequence[Observation], gains: Floats) -> Observation:
    """Scale each observation by its gain, and stack them as (frame, Y, X)."""
    values = np.stack([observation.values for observation in observations])
    weights = np.stack([observation.weights for observation in observations])
    saturated = np.stack([observation.saturated_mask() for observation in observations])
    return Observation(values * gains, weights / gains**2, saturated)

"""When to stop Richardson-Lucy: as soon as a large share of what an iteration changes is noise.

A trial restores a part of the image twice, once with a little more noise. The difference between the two runs' steps
shows how much of each step the noise causes. This is a Monte Carlo form of the balancing principle (Lepskii, 1990).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box, ceil_div
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._inverse.operator import Observation, Operator
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.outliers import without_outliers
from napari_blurkit.deblur.statistics import ImageStatistics

_ADDED_NOISE = 0.5
"""In standard deviations. Less disturbs the trial less, until its effect is lost in rounding."""
_MOST_NOISE_SHARE = 0.35
"""Of a step's energy. More is sharper and noisier. From 0.3 to 0.5, simulated specimens score within about 1 dB."""
_MOST_MISFITTING_ITERATIONS = 50
_MOST_FITTING_ERROR = 2
"""In variances. If the scene, blurred again, is still further from the image after those iterations, the PSF is
inexact. More iterations would mostly fit its error."""

_RIM_WIDTH = 20
"""In pixels: how far the ringing of a blank margin is taken to reach."""

_TRIAL_SIDE = 256
_TRIAL_VOLUME_SIDE = 96
_TRIAL_SLICES = 40
"""The part that Richardson-Lucy's iterations are chosen on. A larger one gives a steadier count, and takes longer."""
_NEGLIGIBLE_SHARE = 1e-3
"""Of a part's pixels. More outliers than this are an aggregate, and fewer are hot pixels."""
_AGGREGATE_PENALTY = 4
"""A part with an aggregate is chosen only if it has this many times more contrast than any without."""


def with_iteration_count(
    method: Method,
    blur: Callable[[Block], Operator],
    blocks: Sequence[Block],
    statistics: ImageStatistics,
    side: int | None = None,
) -> Method:
    """Settle Richardson-Lucy's iterations on a part of this `side`, or an image's blocks would differ in sharpness."""
    if method.name != "richardson_lucy" or method.iterations is not None:
        return method

    def merit(part: Block) -> float:
        """Prefer much contrast, and no aggregate, whose skirt would pass for contrast."""
        pixels = without_outliers(part.pixels, statistics.outlier_threshold)
        levels = statistics.normalization.levels(pixels[..., ::2, ::2])
        has_aggregate = np.isnan(levels).mean() > _NEGLIGIBLE_SHARE
        return float(np.nan_to_num(levels).std()) / (_AGGREGATE_PENALTY if has_aggregate else 1)

    side = side or (_TRIAL_VOLUME_SIDE if blocks[0].pixels.ndim == 3 else _TRIAL_SIDE)
    parts = [part for block in blocks for part in _trial_parts(block, side)]
    trial = max(parts, key=merit)
    count, psf_fits = _count_iterations(method, blur(trial), trial.pixels, statistics)
    iterations = max(1, round(count * np.sqrt(method.strength)))
    return replace(method, iterations=iterations, psf_fits=psf_fits)


def _count_iterations(
    method: Method, operator: Operator, pixels: Array, statistics: ImageStatistics
) -> tuple[int, bool]:
    """Run the trial. Return the count, and whether the PSF explained the image."""
    pixels = without_outliers(pixels, statistics.outlier_threshold)
    observation = statistics.observe(pixels)
    is_scored = np.isfinite(pixels) & _clear_of_padding(pixels)
    scenes = method.richardson_lucy_iterates(operator, observation, statistics)
    noisier_scenes = method.richardson_lucy_iterates(operator, _with_more_noise(observation), statistics)

    before = operator.crop(next(scenes)).copy()
    noisier_before = operator.crop(next(noisier_scenes)).copy()
    for count in range(2, method.most_rl_iterations):
        checkpoint()
        scene = next(scenes)
        after = operator.crop(scene).copy()
        noisier_after = operator.crop(next(noisier_scenes)).copy()
        step = after - before
        noise_in_step = (noisier_after - noisier_before - step) / _ADDED_NOISE
        if np.square(noise_in_step).sum(where=is_scored) >= _MOST_NOISE_SHARE * np.square(step).sum(where=is_scored):
            return count, True
        if count == _MOST_MISFITTING_ITERATIONS:
            residual = operator.forward(scene) + method.background_level(statistics) - observation.values
            if np.mean(np.square(residual) * observation.weights, where=is_scored) > _MOST_FITTING_ERROR:
                return count, False
        before = after
        noisier_before = noisier_after
    return method.most_rl_iterations, True


def _clear_of_padding(pixels: Array) -> Mask:
    """Mark what is not near a blank margin. No blurred scene explains its sharp rim, which would keep a trial going."""
    planes = pixels.reshape(-1, *pixels.shape[-2:])
    clear = []
    for across in (2, 1):
        is_blank = planes.min((0, across)) == planes.max((0, across))
        is_margin = np.logical_and.accumulate(is_blank) | np.logical_and.accumulate(is_blank[::-1])[::-1]
        clear.append(~ndimage.binary_dilation(is_margin, iterations=_RIM_WIDTH))
    is_clear: Mask = np.outer(*clear)
    return is_clear if is_clear.any() else ~is_clear


def _with_more_noise(observation: Observation) -> Observation:
    weights = observation.weights
    sigma = np.divide(1, np.sqrt(weights), out=np.zeros_like(weights), where=weights > 0)
    noise = sigma * np.random.default_rng(0).standard_normal(weights.shape, np.float32)
    return replace(observation, values=observation.values + _ADDED_NOISE * noise)


def _trial_parts(block: Block, side: int) -> Iterator[Block]:
    """Cover a plane with squares of at most this side, or a volume with boxes."""
    pixels = block.pixels
    slabs = [pixels]
    if pixels.ndim == 3:
        slabs = [pixels[first : first + _TRIAL_SLICES] for first in _even_starts(len(pixels), _TRIAL_SLICES)]
    rows, cols = block.box.shape
    for slab, top, left in product(slabs, _even_starts(rows, side), _even_starts(cols, side)):
        part = slab[..., top : top + side, left : left + side]
        box = Box.of(part.shape[-2:]).moved(top, left).moved(*block.box.corner)
        yield replace(block, data=part[..., np.newaxis], box=box)


def _even_starts(length: int, side: int) -> Array:
    """Return the starts of spans of `side` that cover `length`. There are an odd number, so one is in the middle."""
    starts = np.linspace(0, max(length - side, 0), ceil_div(length, side) | 1)
    return np.unique(starts.astype(int))

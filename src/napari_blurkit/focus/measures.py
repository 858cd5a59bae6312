"""Focus measures: how sharp a slice is at each place, as a multiple of what its noise alone would give.

Energies are put through a logarithm before they are averaged over a window, so a strong edge cannot outweigh the
faint texture beside it. The measures are:

octave 0 to 4
    The energy in each level of a Laplacian pyramid, from the finest to the coarsest.
texture
    Octave 1 after an erosion. That removes the trace of a lone edge, which belongs to only one of its two sides.
fine ramp, coarse ramp
    The squared gradient. Beyond what its detail accounts for, it is the blur of something nearby: a halo.
prominence
    How far a spot's brightness is from that of its wide surroundings. Blur lessens it, so it shows a plain object.
fine ridge, coarse ridge
    Octaves 1 and 2 with their sign. Fluorescence is in focus where it is brighter than its surroundings.

`blend.py` adds those of single pixels. The weighted sums of `weights.py` turn them all into scores.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.filters import binomial_blur, binomial_blur_row, erode_row
from napari_blurkit._image.jit import f32, fast_log1p, jit, jit_inline, jit_row, prefetch
from napari_blurkit._image.noise import OCTAVE_GAINS, NoiseModel
from napari_blurkit._image.resampling import downsample_2x_row, downsample_and_blur, upsample_2x, upsample_2x_row
from napari_blurkit.focus.weights import THRESHOLDS, Weights, weight_table

HALO = 48
"""How far, in pixels, the widest measure reaches, but for the faint tails of its smoothing."""

_WIDE = (
    *(("octave 1", 16), ("octave 2", 16), ("octave 3", 16), ("octave 4", 16), ("coarse ramp", 16)),
    *(("octave 0", 8), ("octave 1", 8), ("octave 2", 8), ("coarse ramp", 8)),
    *(("octave 0", 4), ("octave 1", 4), ("octave 2", 4), ("fine ramp", 4), ("coarse ridge", 4)),
)
"""The measures and windows that `_scores` computes as planes, in its order."""
_NARROW = (("octave 0", 2), ("octave 1", 2), ("fine ramp", 2), ("texture", 2), ("prominence", 2), ("fine ridge", 2))
"""Those that `_add_narrow` takes row by row, in its order."""
_OWN_MEAN = np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class FocusScores:
    """What is measured on one slice. All but `finest` are at half size."""

    finest: Floats
    """Octave 0."""
    surround: Floats
    """The brightness over a few pixels."""
    middle: Floats
    """Octave 1."""
    tones: Floats
    detail: Floats
    height: Floats
    support: Floats
    hidden: Floats | None = None
    """What has been taken off the scores for lying behind something nearer."""


class _Thresholds(NamedTuple):
    """In noise units."""

    octaves: Floats
    fine_ramp: np.float32
    coarse_ramp: np.float32
    fine_ridge: np.float32
    coarse_ridge: np.float32


class FocusMeasure:
    """Scores the slices of one stack."""

    def __init__(self, noise: NoiseModel, weights: Weights) -> None:
        """Prepare for planes in the units of `noise`."""
        scores = weights.tones, weights.detail, weights.height, weights.support
        self._weights = weight_table(scores, _WIDE + _NARROW)
        self._shot_noise_gain = f32(noise.shot_noise_gain)
        variances = [noise.in_octave(n) for n in range(len(OCTAVE_GAINS))]
        self._thresholds = _Thresholds(
            np.array([THRESHOLDS[f"octave {n}"] * variance for n, variance in enumerate(variances)], np.float32),
            f32(THRESHOLDS["fine ramp"] * variances[1] / OCTAVE_GAINS[1]),
            f32(THRESHOLDS["coarse ramp"] * variances[3] / OCTAVE_GAINS[3]),
            f32(THRESHOLDS["fine ridge"] ** 2 * variances[1]),
            f32(THRESHOLDS["coarse ridge"] ** 2 * variances[2]),
        )

    def __call__(self, brightness: Floats) -> FocusScores:
        """Measure a finite plane whose sides are multiples of 16."""
        return FocusScores(*_scores(brightness, self._shot_noise_gain, self._thresholds, self._weights))


@jit
def _scores(plane_1: Floats, gain: np.float32, thresholds: _Thresholds, weights: Floats) -> tuple[Floats, ...]:
    """Compute the fields of `FocusScores`. The number that ends a name is the width of its window, in pixels."""
    octave0_1, octave0_2, plane_2 = log_energy(plane_1, _OWN_MEAN, gain, thresholds.octaves[0])
    octave1_2, octave1_4, plane_4 = log_energy(plane_2, _OWN_MEAN, gain, thresholds.octaves[1])
    octave2_4, octave2_8, plane_8 = log_energy(plane_4, _OWN_MEAN, gain, thresholds.octaves[2])
    _, octave3_16, plane_16 = log_energy(plane_8, _OWN_MEAN, gain, thresholds.octaves[3])
    octave4_16, _, _ = log_energy(plane_16, _OWN_MEAN, gain, thresholds.octaves[4])

    octave0_2 = binomial_blur(octave0_2)
    octave0_4 = downsample_and_blur(octave0_2)
    octave1_4 = binomial_blur(octave1_4)
    octave1_8 = downsample_and_blur(octave1_4)
    octave2_8 = binomial_blur(octave2_8)
    fine_ramp_2 = _log_squared_gradient(plane_2, gain, thresholds.fine_ramp)
    coarse_ramp_8 = _log_squared_gradient(plane_8, gain, thresholds.coarse_ramp)
    mean_4 = binomial_blur(plane_4)
    coarse_ridge_4 = np.empty_like(plane_4)
    for y in range(len(plane_4)):
        _ridge_row(plane_4[y], mean_4[y], gain, thresholds.coarse_ridge, coarse_ridge_4[y])
    # fmt: off
    wide = (
        downsample_and_blur(octave1_8), downsample_and_blur(octave2_8), binomial_blur(octave3_16), octave4_16,
        downsample_and_blur(coarse_ramp_8),
        downsample_and_blur(octave0_4), octave1_8, octave2_8, coarse_ramp_8,
        octave0_4, octave1_4, octave2_4, downsample_and_blur(fine_ramp_2), coarse_ridge_4,
    )
    # fmt: on
    sums = (
        _collapse(wide, weights[0]),
        _collapse(wide, weights[1]),
        _collapse(wide, weights[2]),
        _collapse(wide, weights[3]),
    )
    brightness = plane_2, binomial_blur(plane_2), upsample_2x(upsample_2x(binomial_blur(plane_16)))
    narrow = octave0_2, octave1_2, fine_ramp_2
    scores = _add_narrow(sums, narrow, brightness, gain, thresholds.fine_ridge, weights[:, len(wide) :])
    return octave0_1, brightness[1], octave1_2, scores[0], scores[1], scores[2], scores[3]


@jit
def _add_narrow(
    sums: tuple[Floats, ...],
    measures: tuple[Floats, Floats, Floats],
    brightness: tuple[Floats, Floats, Floats],
    gain: np.float32,
    ridge_threshold: np.float32,
    weights: Floats,
) -> Floats:
    """Double each score's sum of wide measures, and add the narrow ones while their rows are in the cache.

    `brightness` holds the plane, its surround, and its wide surroundings at half the size.
    """
    octave0, octave1, ramp = measures
    plane, surround, surroundings = brightness
    rows, cols = plane.shape
    scores = np.empty((len(sums), rows, cols), np.float32)
    texture = np.empty(cols, np.float32)
    wide = np.empty(cols, np.float32)
    prominence = np.zeros(cols, np.float32)
    ridge = np.zeros(cols, np.float32)
    # Few weights need both of these.
    needs_prominence = needs_ridge = False
    for n in range(len(sums)):
        needs_prominence |= weights[n, 4] != 0
        needs_ridge |= weights[n, 5] != 0
    scratch = np.empty(cols + 2, np.float32)
    for y in range(rows):
        erode_row(octave1[max(y - 1, 0)], octave1[y], octave1[min(y + 1, rows - 1)], texture, scratch)
        if needs_prominence:
            upsample_2x_row(surroundings, y, wide, scratch, 0)
            _prominence_row(surround[y], wide, gain, prominence)
        if needs_ridge:
            _ridge_row(plane[y], surround[y], gain, ridge_threshold, ridge)
        finest = octave0[y]
        middle = octave1[y]
        gradient = ramp[y]
        prefetch(finest, octave0.strides[0])
        prefetch(middle, 2 * octave1.strides[0])
        prefetch(gradient, ramp.strides[0])
        prefetch(surround[y], surround.strides[0])
        for n in range(len(sums)):
            line = scores[n, y]
            prefetch(line, scores.strides[1])
            upsample_2x_row(sums[n], y, line, scratch, 0)
            w0, w1, w2, w3, w4, w5 = weights[n]
            for x in range(cols):
                from_planes = w0 * finest[x] + w1 * middle[x] + w2 * gradient[x]
                line[x] += from_planes + w3 * texture[x] + w4 * prominence[x] + w5 * ridge[x]
    return scores


@jit
def _collapse(planes: tuple[Floats, ...], weights: Floats) -> Floats:
    """Return the weighted sum of planes that run from small to large, at the size of the last."""
    total = np.zeros_like(planes[0])
    for n in range(len(planes)):
        if len(planes[n]) > len(total):
            total = upsample_2x(total)
        weight = weights[n]
        if weight != 0:
            sums = total.reshape(-1)
            values = planes[n].reshape(-1)
            for i in range(len(sums)):
                sums[i] += weight * values[i]
    return total


@jit_inline
def normalized_energy(energy: Any, level: Any, shot_noise_gain: Any) -> Any:
    """Divide by the noise's variance at this brightness. NaN gives 0."""
    ratio = energy / (f32(1) + shot_noise_gain * (level if level > f32(0) else f32(0)))
    return ratio if ratio > f32(0) else f32(0)


@jit
def log_energy(plane: Floats, base: Floats, gain: np.float32, threshold: np.float32) -> tuple[Floats, Floats, Floats]:
    """Return log(1 + energy / threshold), where the energy is that of ``plane - base`` over 3 x 3 pixels.

    An empty `base` stands for ``smooth(plane)``. The result halved and that smoothed plane halved are returned as
    well, since they cost little while each row is in the cache.
    """
    rows, cols = plane.shape
    logs = np.empty_like(plane)
    halves = np.empty((2, rows // 2, cols // 2), np.float32)
    means = np.empty((2, cols), np.float32)
    recent = np.empty((3, cols), np.float32)
    scratch = np.empty(cols + 2, np.float32)
    # The energies run one row ahead of their logarithms.
    for ahead in range(rows + 1):
        if ahead < rows:
            values = plane[ahead]
            mean = means[ahead % 2]
            energies = recent[ahead % 3]
            prefetch(values, 2 * plane.strides[0])
            prefetch(logs[ahead], 0)
            if ahead % 2:
                prefetch(halves[0, ahead // 2], halves.strides[1])
                prefetch(halves[1, ahead // 2], halves.strides[1])
            if len(base):
                mean = base[ahead]
            else:
                binomial_blur_row(plane[max(ahead - 1, 0)], values, plane[min(ahead + 1, rows - 1)], mean, scratch)
                if ahead % 2:
                    downsample_2x_row(means[0], means[1], halves[1, ahead // 2])
            for x in range(cols):
                detail = values[x] - mean[x]
                energies[x] = normalized_energy(detail * detail / threshold, mean[x], gain)
        if ahead:
            y = ahead - 1
            line = logs[y]
            binomial_blur_row(recent[max(y - 1, 0) % 3], recent[y % 3], recent[min(ahead, rows - 1) % 3], line, scratch)
            for x in range(cols):
                line[x] = fast_log1p(line[x])
            if y % 2:
                downsample_2x_row(logs[y - 1], line, halves[0, y // 2])
    return logs, halves[0], halves[1]


@jit
def _log_squared_gradient(plane: Floats, gain: np.float32, threshold: np.float32) -> Floats:
    rows, cols = plane.shape
    out = np.empty_like(plane)
    for y in range(rows):
        above = plane[max(y - 1, 0)]
        below = plane[min(y + 1, rows - 1)]
        values = plane[y]
        line = out[y]
        prefetch(below, plane.strides[0])
        prefetch(line, out.strides[0])
        for x in range(cols - 2):
            down = below[x + 1] - above[x + 1]
            across = values[x + 2] - values[x]
            energy = (down * down + across * across) / (f32(4) * threshold)
            line[x + 1] = fast_log1p(normalized_energy(energy, values[x + 1], gain))
        line[0] = line[1] if cols > 2 else f32(0)
        line[cols - 1] = line[cols - 2]
    return out


@jit_row
def _prominence_row(values: Floats, surroundings: Floats, gain: np.float32, out: Floats) -> None:
    """Take the root of the distance from `surroundings`, in sigmas."""
    for x in range(len(out)):
        difference = values[x] - surroundings[x]
        out[x] = np.sqrt(f32(1) + np.sqrt(normalized_energy(difference * difference, values[x], gain)))


@jit_row
def _ridge_row(values: Floats, mean: Floats, gain: np.float32, threshold: np.float32, out: Floats) -> None:
    """Take log(1 + amplitude), where the amplitude is that of ``values - mean``, with its sign."""
    for x in range(len(out)):
        detail = values[x] - mean[x]
        size = fast_log1p(np.sqrt(normalized_energy(detail * detail / threshold, mean[x], gain)))
        out[x] = size if detail > 0 else -size

"""A camera's response curve by Debevec and Malik's method, and Reinhard's tone mapping.

Both are described by Rajagopalan and Chellappa (2014), sections 9.2 and 9.3.
"""

from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
from scipy import stats

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats

SATURATION_SHARE = 0.92
"""Of the way from the darkest value to the brightest. Above it, light may have been lost, even before flat-fielding."""

_KNOTS = 64
"""Of the piecewise linear curve. More follow it more closely, each with fewer samples."""
_BRIGHTNESS_BINS = 48
_SAMPLES_PER_BIN = 12
"""More samples give a less noisy curve, and take longer."""
_SMOOTHNESS = 3.0
"""Debevec and Malik's lambda. More keeps the local gamma more constant, and fits the samples less closely."""
_REWEIGHTINGS = 4
_OUTLIER_SCALE = 0.05
"""In log light. A sample that misses the curve by more counts for less in the next fit."""
_LINEARITY_TOLERANCE = 0.06
"""A camera is linear if the ratios of its values are those of the times, within about this share."""
_MIN_SHARED_SAMPLES = 8
_MIN_RATIO_FOR_BLACK = 1.2
"""Two exposures that are more alike than this say too little about the black level."""
_MIDDLE_GREY = 0.18
"""Reinhard's key, to which the geometric mean of the light is scaled. More is brighter."""
_DISPLAY_GAMMA = 2.2


@dataclass(frozen=True, eq=False)
class Response:
    """The light that each of a camera's values stands for, on about the scale of the values."""

    values: Array
    light: Array
    times: Array
    """Each frame's exposure time, as given, or else as measured relative to the shortest."""

    @classmethod
    def fit(cls, frames: Array, times: Array | None, model: str, value_range: Array) -> "Response":
        """Fit to (frame, Y, X), from the shortest exposure up, for values within `value_range`, which is (low, high).

        `model` is "linear", "estimate" or "auto".
        """
        low, high = value_range
        knots = np.linspace(low, high, _KNOTS)
        samples = _sample_flat_regions(frames, knots)
        ratios, black = _fit_lines(samples, knots)
        if times is None:
            if model == "estimate":
                raise InputError('response="estimate" needs the times. Give them as times=.')
            return cls(knots, knots - black, np.cumprod([1, *ratios]))

        nonlinearity = np.abs(np.log(ratios * times[:-1] / times[1:])).max()
        if model == "linear" or (model == "auto" and nonlinearity < _LINEARITY_TOLERANCE):
            return cls(knots, knots - black, times)
        return cls(knots, _debevec_malik(samples, knots, times), times)

    def linearize(self, pixels: Array) -> Floats:
        """Convert values to light. Beyond its ends, the curve continues at its mean slope."""
        lowest, highest = self.values[[0, -1]]
        extrapolation = (pixels - pixels.clip(lowest, highest)) * np.ptp(self.light) / np.ptp(self.values)
        light: Array = np.interp(pixels, self.values, self.light) + extrapolation
        return light.astype(np.float32)


def tone_map(light: Array, grey_weights: Array, black: float, white: float) -> Floats:
    """Fit (Y, X, samples) between `black` and `white`, by Reinhard's L / (1 + L) and a screen's gamma."""
    luminance = np.maximum(light @ grey_weights, 0)
    floor = 1e-3 * np.nanmean(luminance) + 1e-30
    geometric_mean = np.exp(np.nanmean(np.log(luminance + floor)))
    scale = _MIDDLE_GREY / geometric_mean
    display: Array = scale * light / (1 + scale * luminance)[..., np.newaxis]
    display = np.clip(display, 0, 1) ** (1 / _DISPLAY_GAMMA)
    return np.asarray(black + (white - black) * display, np.float32)


def _saturation_level(knots: Array) -> float:
    level: float = knots[0] + SATURATION_SHARE * np.ptp(knots)
    return level


def _sample_flat_regions(frames: Array, knots: Array) -> Array:
    """Return (frame, sample) values at the flattest spots of each brightness, which neither blur nor a shift change."""
    low, high = knots[[0, -1]]
    local_means = np.empty(frames.shape, np.float32)
    for n, frame in enumerate(frames):
        local_means[n] = cv2.blur(np.nan_to_num(frame, nan=low).clip(low, high), (5, 5))

    roughness = np.zeros(frames.shape[1:], np.float32)
    for local_mean, frame in zip(local_means, frames, strict=True):
        normalized = local_mean / np.ptp(local_mean)
        roughness += cv2.blur(np.hypot(*np.gradient(normalized)), (15, 15))
        # A mean that includes a saturated pixel is saturated too.
        local_max = cv2.dilate(np.nan_to_num(frame), np.ones((5, 5)))
        local_mean[local_max > _saturation_level(knots)] = high

    candidates = local_means[:, ::2, ::2].reshape(len(frames), -1)
    candidate_roughness = roughness[::2, ::2].ravel()
    chosen = []
    for values in candidates:
        chosen += _flattest_of_each_brightness(values, candidate_roughness)
    return candidates[:, chosen].astype(float)


def _flattest_of_each_brightness(values: Array, roughness: Array) -> list[int]:
    """Return the indices of a few pixels in each bin of brightness, spread over its flattest tenth."""
    normalized = (values - values.min()) / (np.ptp(values) or 1)
    bins = np.minimum(normalized * _BRIGHTNESS_BINS, _BRIGHTNESS_BINS - 1).astype(int)
    chosen: list[int] = []
    for n in range(_BRIGHTNESS_BINS):
        members = np.flatnonzero(bins == n)
        count = max(_SAMPLES_PER_BIN, len(members) // 10)
        flattest = members[roughness[members].argsort()[:count]]
        stride = max(1, len(flattest) // _SAMPLES_PER_BIN)
        chosen.extend(flattest[::stride])
    return chosen


def _fit_lines(samples: Array, knots: Array) -> tuple[Array, float]:
    """Fit a robust line from each exposure to the next. Return their slopes, and the black level, where all meet."""
    slopes = []
    black_levels = []
    for n, (shorter, longer) in enumerate(pairwise(samples)):
        usable = np.maximum(shorter, longer) < _saturation_level(knots)
        if usable.sum() < _MIN_SHARED_SAMPLES or not np.ptp(shorter[usable]):
            raise InputError(f"Exposures {n} and {n + 1}, from the darkest, share too little that is not saturated.")
        slope, intercept = stats.siegelslopes(longer[usable][::2], shorter[usable][::2])
        slopes.append(max(slope, 1e-3))
        if slope > _MIN_RATIO_FOR_BLACK:
            black_levels.append(intercept / (1 - slope))
    black = float(np.median(black_levels)) if black_levels else 0.0
    return np.array(slopes), min(black, float(samples.min()))


def _debevec_malik(samples: Array, knots: Array, times: Array) -> Array:
    """Return the light at each knot, from g(Z) = ln E + ln t, where g is the log of the inverse response.

    The difference between two frames is free of the irradiance E, which leaves only g to solve for.
    """
    z = (samples - knots[0]) / np.ptp(knots) * (_KNOTS - 1)
    interpolation = np.maximum(1 - np.abs(z[..., np.newaxis] - np.arange(_KNOTS)), 0)  # (frame, sample, knot)
    differences = np.diff(interpolation, axis=0).reshape(-1, _KNOTS)
    log_ratios = np.repeat(np.diff(np.log(times)), samples.shape[1])

    # A value counts for less as it nears black or saturation, and a difference for as much as its poorer value.
    ramp = _KNOTS / 6
    hat = np.minimum(z - 1, SATURATION_SHARE * _KNOTS - z).clip(0, ramp) / ramp
    hat_weights = np.minimum(hat[1:], hat[:-1]).reshape(-1)

    # The last row sets g to 0 at the brightest value, which therefore stays as it is.
    constraints = np.vstack([_SMOOTHNESS * _gamma_differences(knots), np.eye(_KNOTS)[-1]])
    weights = hat_weights
    for _ in range(_REWEIGHTINGS):
        matrix = np.vstack([differences * weights[:, np.newaxis], constraints])
        right_hand_side = np.append(log_ratios * weights, np.zeros(len(constraints)))
        g = np.linalg.lstsq(matrix, right_hand_side)[0]
        residuals = differences @ g - log_ratios
        weights = hat_weights / np.sqrt(1 + np.square(residuals / _OUTLIER_SCALE))
    light: Array = np.maximum.accumulate(np.exp(g)) * knots[-1]
    return light


def _gamma_differences(knots: Array) -> Array:
    """Return the matrix from g to the changes in the local gamma, dg / d ln Z, which is what is kept smooth."""
    first_knot = max(knots[0], 0) / np.ptp(knots) * (_KNOTS - 1)  # In steps from 0.
    log_values = np.log(np.maximum(np.arange(_KNOTS) + first_knot, 0.2))
    gammas: Array = np.diff(np.eye(_KNOTS), axis=0) / np.diff(log_values)[:, np.newaxis]
    return np.diff(gammas, axis=0)

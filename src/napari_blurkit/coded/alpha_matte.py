"""Motion from the alpha matte of a blurred object (Dai and Wu, 2008; for coded exposure, Agrawal and Xu, 2009).

While the light is on, alpha rises along the motion at one rate, whatever the object's outline is. For the blur vector k
and a code of m chops, q of them open, this is the constraint ∇alpha · k = ±m/q (Rajagopalan and Chellappa, 2014,
section 7.7). It holds only on the ramps that long pulses leave. So a Hough transform first finds the k that most pixels
agree on, and weighted least squares then refines it on those pixels.
"""

from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit.coded.codes import ESTIMABLE, find_pulses
from napari_blurkit.coded.linear_blur import LinearBlur

_MIN_PULSE_SHARE = 0.2
"""The longest pulse must take this share of the code."""
_SMOOTHING_SIGMA = 1.2
"""In pixels. More gives steadier gradients, and rounds off more of each ramp."""
_MIN_PIXELS = 50
_MAX_PIXELS = 20_000
"""The gradients that are used. More is steadier, and slower."""
_ORIENTATION_CLUSTERS = 8

_MIN_LENGTH = 6
"""In pixels."""
_ANGLE_STEP = 0.5
"""In degrees. Less is slower."""
_TOLERANCE = 0.04
"""The relative error within which a pixel meets the constraint. A bin of the Hough transform is half as wide."""
_FLANK_BINS = 7
"""A peak is compared with the bins this far to each side of it."""
_MIN_PROMINENCE = 0.03
"""The share of all weight by which a peak must stand out. Less finds fainter blurs, and more false ones."""
_RIVAL_PROMINENCE = 0.75
_RIVAL_ANGLE = 10
"""The direction is ambiguous if a peak of that share of the best one's prominence is over so many degrees from it."""
_REFINEMENT_ITERATIONS = 5


class _Peak(NamedTuple):
    """The best length at one angle. Peaks sort by their prominence."""

    prominence: float
    length: float
    angle: float


def estimate_from_matte(matte: Floats, chops: Array, angle: float | None) -> LinearBlur | None:
    """Find the blur in a plane that goes from about 0 to 1, if it has one. The `angle` may be known."""
    _check_code(chops)
    gradients = _ramp_gradients(matte, duty_cycle=chops.mean())
    if len(gradients) < _MIN_PIXELS:
        return None
    weights = _orientation_weights(gradients)

    log_length_bins = np.arange(np.log(_MIN_LENGTH), np.log(max(matte.shape) / 2), _TOLERANCE / 2)
    trial_angles = np.arange(0, 180, _ANGLE_STEP) if angle is None else [angle]
    peaks = [_hough_peak(gradients, weights, log_length_bins, trial_angle) for trial_angle in trial_angles]
    best = max(peaks)
    if best.prominence < _MIN_PROMINENCE:
        return None
    if any(_is_rival(peak, best) for peak in peaks):
        raise InputError("The smeared edges run too much one way to tell the direction. Give it with angle=.")

    down, across = _refine_blur_vector(gradients, weights, best, fix_angle=angle is not None)
    length = float(np.hypot(down, across))
    if not length:
        return None
    return LinearBlur.steady(chops, length, float(np.degrees(np.arctan2(-down, across))))


def _check_code(chops: Array) -> None:
    _, pulse_lengths = find_pulses(chops)
    longest = pulse_lengths.max()
    needed = _MIN_PULSE_SHARE * len(chops)
    if longest < needed:
        raise InputError(
            f"A matte needs a pulse of at least {np.ceil(needed):g} chops, and this code's longest has {longest}. "
            f'Use method="spectrum", or expose with a code such as "{ESTIMABLE}".'
        )


def _ramp_gradients(matte: Floats, duty_cycle: float) -> Array:
    """Return the (N, 2) gradients that stand out from the noise, scaled so that the constraint is gradient · k = ±1."""
    smoothed = cv2.GaussianBlur(matte, (0, 0), _SMOOTHING_SIGMA)
    gradient = np.array(np.gradient(smoothed))
    magnitude = np.hypot(*gradient)

    # The levels that stand for an alpha of 0 and of 1 are read from the flatter half of the image.
    flat_values = smoothed[magnitude < np.quantile(magnitude, 0.5) + 1e-6]
    dark_values = flat_values[flat_values < 0.2]
    bright_values = flat_values[flat_values > 0.8]
    dark = np.median(dark_values) if dark_values.size else 0
    bright = np.median(bright_values) if bright_values.size else 1

    is_ramp = magnitude > 3 * np.median(magnitude) + 1e-3
    gradients: Array = gradient[:, is_ramp].T * duty_cycle / (bright - dark)
    stride = len(gradients) // _MAX_PIXELS + 1
    return gradients[::stride]


def _orientation_weights(gradients: Array) -> Array:
    """Weight each gradient by how rare its orientation is, since a long straight edge says one thing many times."""
    orientations = np.arctan2(*gradients.T) % np.pi
    clusters = (orientations * _ORIENTATION_CLUSTERS / np.pi).astype(int) % _ORIENTATION_CLUSTERS
    # The added count keeps a cluster of a few stray pixels from weighing as much as the others.
    cluster_sizes = np.bincount(clusters) + len(gradients) / 50
    weights: Array = 1 / cluster_sizes[clusters]
    return weights


def _hough_peak(gradients: Array, weights: Array, log_length_bins: Array, angle: float) -> _Peak:
    """Find the length that most gradients imply, if the motion was at `angle`."""
    log_lengths = -np.log(np.abs(gradients @ unit_vector(angle)) + 1e-9)
    histogram, _ = np.histogram(log_lengths, log_length_bins, weights=weights)
    accumulator = np.convolve(histogram, np.ones(3), "same")
    # A true ramp stands out from the gradients that are a little steeper or gentler.
    flanks = np.maximum(np.roll(accumulator, _FLANK_BINS), np.roll(accumulator, -_FLANK_BINS))
    prominence = (accumulator - flanks) / weights.sum()
    bin_centre = log_length_bins[prominence.argmax()] + _TOLERANCE / 4
    return _Peak(prominence.max(), np.exp(bin_centre), angle)


def _is_rival(peak: _Peak, best: _Peak) -> bool:
    angle_between = abs((peak.angle - best.angle + 90) % 180 - 90)
    return peak.prominence > _RIVAL_PROMINENCE * best.prominence and angle_between > _RIVAL_ANGLE


def _refine_blur_vector(gradients: Array, weights: Array, peak: _Peak, fix_angle: bool) -> Array:
    """Solve for k by weighted least squares, each time on the pixels that meet the constraint for the last k."""
    direction = unit_vector(peak.angle)
    basis = direction[:, np.newaxis] if fix_angle else np.eye(2)
    blur_vector = peak.length * direction
    for _ in range(_REFINEMENT_ITERATIONS):
        products = gradients @ blur_vector
        is_inlier = np.abs(np.abs(products) - 1) < _TOLERANCE
        root_weights = np.sqrt(weights) * is_inlier
        design_matrix = (gradients @ basis) * root_weights[:, np.newaxis]
        targets = np.sign(products) * root_weights
        coefficients = np.linalg.lstsq(design_matrix, targets)[0]
        blur_vector = basis @ coefficients
    return blur_vector

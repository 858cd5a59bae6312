"""Motion from a matte: while the light is on, alpha rises along the motion at one rate, whatever the outline is."""

import cv2
import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit.coded.codes import runs_of

_CLUSTERS, _TOLERANCE = 8, 0.04
_SHORTEST, _LEAST_RUN = 6, 0.2
_APART, _LEAST_RISE = 7, 0.03
_RIVAL = 0.75
_MOST_PIXELS = 20_000


def found_in(unit: Floats, chops: Array, angle: float | None) -> tuple[float, float]:
    """Return the length, which is 0 for none, and the angle."""
    if (run := runs_of(chops)[1].max()) < _LEAST_RUN * len(chops):
        raise InputError(
            f"A matte needs a pulse of at least {np.ceil(_LEAST_RUN * len(chops)):g} chops, and this code's "
            f'longest has {run}. Use method="spectrum", or an "estimable" code.'
        )
    soft = cv2.GaussianBlur(unit, (0, 0), 1.2)
    steep = np.hypot(*(slopes := np.array(np.gradient(soft))))
    flat = soft[steep < np.quantile(steep, 0.5) + 1e-6]
    low, high = (np.median(side) if side.size else end for side, end in ((flat[flat < 0.2], 0), (flat[flat > 0.8], 1)))
    # In these units, a slope times the blur's vector is 1.
    slopes = slopes[:, (steep > 3 * np.median(steep) + 1e-3)].T * chops.mean() / (high - low)
    if len(slopes := slopes[:: len(slopes) // _MOST_PIXELS + 1]) < 50:
        return 0.0, 0.0
    # A long straight edge says the same thing many times.
    clusters = (np.arctan2(*slopes.T) % np.pi * _CLUSTERS / np.pi).astype(int) % _CLUSTERS
    weights = 1 / (np.bincount(clusters) + len(slopes) / 50)[clusters]
    bins, peaks = np.arange(np.log(_SHORTEST), np.log(max(unit.shape) / 2), _TOLERANCE / 2), []
    for turn in np.arange(0, 180, 0.5) if angle is None else [angle]:
        votes = np.convolve(
            np.histogram(-np.log(np.abs(slopes @ unit_vector(turn)) + 1e-9), bins, weights=weights)[0],
            np.ones(3),
            "same",
        )
        # A plateau stands out from the slopes that are a little steeper or gentler.
        around = np.maximum(np.roll(votes, _APART), np.roll(votes, -_APART))
        rise = (votes - around) / weights.sum()
        peaks.append((rise.max(), np.exp(bins[rise.argmax()] + _TOLERANCE / 4), turn))
    if (best := max(peaks))[0] < _LEAST_RISE:
        return 0.0, 0.0
    if any(rise > _RIVAL * best[0] and abs((turn - best[2] + 90) % 180 - 90) > 10 for rise, _, turn in peaks):
        raise InputError("The smeared edges run too much one way to tell the direction. Give the angle.")
    vector, basis = best[1] * unit_vector(best[2]), np.eye(2) if angle is None else unit_vector(angle)[:, np.newaxis]
    for _ in range(5):
        rates = slopes @ vector
        roots = np.sqrt(weights) * (np.abs(np.abs(rates) - 1) < _TOLERANCE)
        vector = basis @ np.linalg.lstsq(slopes @ basis * roots[:, np.newaxis], np.sign(rates) * roots)[0]
    return float(np.hypot(*vector)), float(np.degrees(np.arctan2(-vector[0], vector[1])))

"""Evening out the exposure of slices, and finding those that are spoilt, as by a flash that misfired.

Defocus leaves a slice's mean brightness as it is, so a Hampel filter on the means finds the odd ones out.
"""

from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.typing import Array, Mask

_WINDOW = 5
"""In slices. Its median passes over two spoilt ones in a row."""
_ABOVE_USUAL_CHANGE = 8
_ABOVE_CONTRAST = 0.2
"""A spoilt slice's mean is off by this many of the usual changes between slices, and by this share of the contrast."""
_ABOVE_NEARBY_STEPS = 3
"""It is also off by this many times the largest step between the sound slices around it."""
_GREATEST_GAIN = 2.5
"""A slice that needs more than this is too noisy or too clipped to be of use."""
_GREATEST_MISFIT = 0.1
"""How far an evened slice's wide regions may be from its neighbours', as a share of the contrast."""
_REGIONS = 4
"""Along each side. More catch a smaller shadow, and change more with defocus."""


@dataclass(frozen=True)
class Exposures:
    """What to do about the exposure of each slice."""

    gains: Array
    """The factor that evens it out."""
    spoilt: Mask
    """Whether it is far from that of its neighbours."""
    left_out: Mask

    def warning(self) -> str:
        """Name the spoilt slices, if there are any."""
        sentences = []
        for slices, fate in ((self.left_out, "left out"), (self.spoilt & ~self.left_out, "evened out")):
            numbers = ", ".join(map(str, np.flatnonzero(slices)))
            if slices.sum() == 1:
                sentences.append(f"Slice {numbers} (counting from 0) is badly exposed, and was {fate}.")
            elif numbers:
                sentences.append(f"Slices {numbers} (counting from 0) are badly exposed, and were {fate}.")
        return " ".join(sentences)


def find_spoilt(overview: Array) -> Mask:
    """Mark the slices of a finite (Z, Y, X) overview whose brightness is far from that of their neighbours."""
    if len(overview) < 3:
        return np.zeros(len(overview), bool)
    means = overview.mean(axis=(1, 2))
    expected = _running_median(means)
    departures = np.abs(means - expected)
    usual_change = np.median(departures) + np.median(np.abs(np.diff(expected)))
    threshold = max(_ABOVE_USUAL_CHANGE * usual_change, _ABOVE_CONTRAST * _contrast(overview))
    suspects: Mask = departures > threshold
    # The mean can also rise to a peak of its own, through a gamma or in a sectioned stack, but it does so in steps.
    sound = np.flatnonzero(~suspects)
    for z in np.flatnonzero(suspects):
        nearest = np.sort(sound[np.abs(sound - z).argsort(kind="stable")[: _WINDOW - 1]])
        largest_step = np.abs(np.diff(means[nearest])).max(initial=0)
        suspects[z] = departures[z] > _ABOVE_NEARBY_STEPS * largest_step
    return suspects


def fit_exposures(overview: Array, present: Mask, spoilt: Mask, deflicker: bool, can_even: bool) -> Exposures:
    """Decide on each slice. `overview` and `spoilt` hold those that are `present`, which are the ones with any data.

    Spoilt slices are evened out if `can_even` and a factor mends them, and otherwise left out. With `deflicker`, all
    slices are evened out.
    """
    exposures = Exposures(np.ones(len(present)), np.zeros_like(present), np.zeros_like(present))
    if not present.any():
        return exposures
    means = overview.mean(axis=(1, 2))
    targets = np.full(len(means), np.median(means)) if deflicker else _running_median(means)
    is_lit = (means > 0) & (targets > 0)
    gains = np.divide(targets, means, out=np.ones(len(means)), where=is_lit)
    mendable = is_lit & (gains < _GREATEST_GAIN) & (gains > 1 / _GREATEST_GAIN) & can_even
    if spoilt.any():
        regions = region_means(overview, _REGIONS) * gains[:, np.newaxis, np.newaxis]
        misfits = np.sqrt(np.square(regions - _running_median(regions)).mean(axis=(1, 2)))
        mendable &= misfits <= _GREATEST_MISFIT * _contrast(overview)
    is_evened = np.where(spoilt, mendable, deflicker)
    exposures.gains[present] = np.where(is_evened, gains, 1)
    exposures.spoilt[present] = spoilt
    exposures.left_out[present] = spoilt & ~mendable
    return exposures


def region_means(overview: Array, count: int) -> Array:
    """Average (Z, Y, X) over a grid of up to `count` x `count` regions."""
    for axis in (1, 2):
        parts = np.array_split(overview, min(count, overview.shape[axis]), axis)
        overview = np.stack([part.mean(axis) for part in parts], axis)
    return overview


def _running_median(values: Array) -> Array:
    """Take the median of the nearest slices. At the ends, the window stays within the stack."""
    width = min(_WINDOW, len(values))
    firsts = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    return np.median(values[firsts[:, np.newaxis] + np.arange(width)], axis=1)


def _contrast(overview: Array) -> float:
    """Return the standard deviation within the sharper slices."""
    return float(np.quantile(overview.std(axis=(1, 2)), 0.75, method="lower"))

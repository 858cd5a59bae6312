"""What is measured in each frame on the first pass over a video: its sharpness, and the signs of a fault."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.resampling import bin_whole_blocks
from napari_blurkit._register.rigid import bandpass, nan_to_zero
from napari_blurkit.video.patches import fine_detail

_THUMBNAIL_SIDE = 48
"""In pixels. A larger thumbnail shows smaller intruders, and takes more memory for each frame."""
_LEAST_THUMBNAIL_SIDE = 4
_GREATEST_THUMBNAIL_ZOOM = 0.25
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
_HOT_PIXEL_EXCESS = 3
"""A hot pixel exceeds its brightest neighbour by this many times their range. Less takes small stars for hot pixels."""
_SUBJECT_ENERGY = 6
"""A subject has about this many times the coarse detail of the frame's emptiest quarter, or more."""


@dataclass(frozen=True, eq=False)
class FrameStatistics:
    """What is kept of a frame to judge it by."""

    thumbnail: Array
    mean: float
    std: float
    sharpness: float
    blank_margin: float
    """The share of the frame that is of one value, from a border on."""
    digest: str
    """A hash of its pixels, which is the same in every process."""
    grain_change: float = np.inf
    """From the frame before."""


class MeasuredFrame(NamedTuple):
    """A frame's statistics, and two binned images that are only needed until the next frame has been seen."""

    statistics: FrameStatistics
    band: Floats
    """Band-pass filtered, for tracking."""
    grain: Array
    """The finest detail, most of which is noise."""


def measure_frame(clip: Clip, binning: int, number: int, pixels: Array) -> MeasuredFrame:
    """Measure one frame of (Y, X, samples)."""
    grey, mean, std = clip.grey(pixels)
    blank_margin = _blank_margin(nan_to_zero(grey))
    grey = remove_hot_pixels(grey)
    statistics = FrameStatistics(
        thumbnail=_thumbnail(grey),
        mean=mean,
        std=std,
        sharpness=sharpness(grey),
        blank_margin=blank_margin,
        digest=hashlib.sha1(pixels.tobytes(), usedforsecurity=False).hexdigest(),
    )
    binned = bin_whole_blocks(grey, binning)
    grain = cv2.Laplacian(binned, -1)[::2, ::2].copy()
    return MeasuredFrame(statistics, bandpass(binned), grain)


def grain_change(grain: Array, previous_grain: Array) -> float:
    """Say how much of a frame's finest detail is new. It is NaN for a frame that has none."""
    change = quantile(np.abs(grain - previous_grain), 0.5)
    amplitude = quantile(np.abs(grain), 0.5)
    return change / (amplitude or np.nan)


def remove_hot_pixels(grey: Floats) -> Floats:
    """Level single bright pixels, which stay with the sensor and would pin any alignment to no motion."""
    grey = inpaint(grey)
    brightest = cv2.dilate(grey, _NEIGHBOURS)
    darkest = cv2.erode(grey, _NEIGHBOURS)
    is_hot = grey - brightest > _HOT_PIXEL_EXCESS * (brightest - darkest)
    return np.where(is_hot, brightest, grey)


def _thumbnail(grey: Floats) -> Array:
    zoom = min(_THUMBNAIL_SIDE / max(grey.shape), _GREATEST_THUMBNAIL_ZOOM)
    rows, cols = (max(_LEAST_THUMBNAIL_SIDE, round(side * zoom)) for side in grey.shape)
    return _shrink(grey, rows, cols)


def sharpness(grey: Floats) -> float:
    """Compare fine detail with coarse where there is a subject. The noise of an empty sky would drown a planet's."""
    rows, cols = (side // 4 for side in grey.shape)
    fine_energy = _shrink(np.square(fine_detail(grey)), rows, cols)
    fine_energy = cv2.GaussianBlur(fine_energy, (0, 0), 3)
    small = _shrink(grey, rows, cols)
    coarse_detail = cv2.GaussianBlur(small, (0, 0), 1) - cv2.GaussianBlur(small, (0, 0), 4)
    coarse_energy: Array = cv2.GaussianBlur(np.square(coarse_detail), (0, 0), 3)

    # The lower quartiles stand for the background, whose detail is noise.
    fine_floor = quantile(fine_energy, 0.25)
    coarse_floor = quantile(coarse_energy, 0.25)
    saturating = coarse_energy + _SUBJECT_ENERGY * coarse_floor + 1e-4 * coarse_energy.max() + 1e-12
    subject_weights = (coarse_energy / saturating) ** 4
    fine_total = (subject_weights * (fine_energy - fine_floor)).sum()
    coarse_total = (subject_weights * coarse_energy).sum()
    return float(np.sqrt(max(fine_total, 0) / (coarse_total or 1)))


def _blank_margin(grey: Floats) -> float:
    """Return the largest share of a frame that is of one value from a border on."""
    from_each_border = (grey, grey[::-1], grey.T, grey.T[::-1])
    return max(map(_blank_share_from_top, from_each_border))


def _blank_share_from_top(image: Floats) -> float:
    if np.ptp(image[0]) != 0:
        return 0.0
    is_blank_row = (image == image[0, 0]).all(1)
    blank_rows = np.append(is_blank_row, False).argmin()
    return float(blank_rows / len(image))


def quantile(values: Array, share: float) -> float:
    """Return a quantile of all the values, as NumPy does, but several times as fast if there are only thousands."""
    rank, fraction = divmod(share * (values.size - 1), 1)
    ordered = np.partition(values, int(rank), axis=None)
    below = float(ordered[int(rank)])
    above = float(ordered[int(rank) + 1 :].min()) if fraction else below
    return below + fraction * (above - below)


def _shrink(image: Array, rows: int, cols: int) -> Array:
    return cv2.resize(image, (cols, rows), interpolation=cv2.INTER_AREA)

"""Telling which frames are spoilt, and how.

The tracker has already sorted the frames into scenes. A frame outside any real scene is black, white, cut short or
simply unlike the rest. Within a scene, Hampel's outlier test on thumbnails finds intruders.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.frame_statistics import FrameStatistics, quantile
from napari_blurkit.video.robust import HAMPEL_THRESHOLD, median_and_sigma, nan_quantile, weighted_median

NO_FAULT = ""
INTRUDER = "intruder"
DUPLICATE = "duplicate"
MISFIT = "misfit"
OUTSIDE = "outside"

_LEAST_CONTRAST = 0.2
"""A lost frame with less than this share of the usual contrast is black or white."""
_LEAST_SCENE_LENGTH = 5
"""In frames. A shorter run, unless it is the longest, is a fault and not another scene."""
_LEAST_GRAIN_CHANGE = 0.1
"""A frame whose grain changes less than this share of what others' does is a compressed copy of the one before."""
_MOST_EXTRA_MARGIN = 0.1
"""A frame may be cut short if its blank margin exceeds the usual one by this share of the frame."""
_MOST_COMPARED = 48
"""The frames that are tested against one median. More give a steadier one, but a changing scene strays from it."""
_LEAST_COMPARED = 7
_LOCAL_CONTRAST_SHARE = 0.5
_FRAME_CONTRAST_SHARE = 0.06
"""An intruder changes a spot by more than these shares of the contrast around it, and of the frame's."""
_LEAST_GAIN = 0.05
_MOST_INTRUDERS = 1 / 3
"""If this share of the frames have an intruder, it is traffic, and they cannot all be left out."""
_MOST_RANGES_LISTED = 6


def classify_faults(
    statistics: Sequence[FrameStatistics], scenes: Array, motions: Array, shape: tuple[int, int]
) -> Array:
    """Name each frame's fault: "black", "white", "blank", "cut", "unlike", "intruder", "duplicate", or ""."""
    means = np.array([frame.mean for frame in statistics])
    contrasts = np.array([frame.std for frame in statistics])
    margins = np.array([frame.blank_margin for frame in statistics])
    faults = np.full(len(scenes), "unlike", object)
    scene_lengths = _scene_lengths(scenes)
    if scene_lengths.max() < 2:
        return np.where(contrasts > 0, faults, "blank")

    in_main_scene = scenes == scenes[scene_lengths.argmax()]
    # Dark frames, and those that end in one fill, look enough alike to pass for a scene.
    is_faint = contrasts < _LEAST_CONTRAST * np.median(contrasts[in_main_scene])
    is_cut = margins > np.median(margins[in_main_scene]) + _MOST_EXTRA_MARGIN
    in_other_scene = (scene_lengths >= _LEAST_SCENE_LENGTH) & ~is_faint & ~is_cut
    is_tracked = in_main_scene | in_other_scene
    faults[is_tracked] = NO_FAULT

    is_outlier = _find_outliers(statistics, scenes, is_tracked, motions, shape)
    if is_outlier.sum() < _MOST_INTRUDERS * is_tracked.sum():
        faults[is_outlier] = INTRUDER
    faults[is_cut & (is_outlier | ~is_tracked)] = "cut"

    is_blank = is_faint & ~is_tracked
    is_bright = means > np.median(means[in_main_scene])
    faults[is_blank & is_bright] = "white"
    faults[is_blank & ~is_bright] = "black"
    faults[_find_duplicates(statistics, is_tracked) & (faults == NO_FAULT)] = DUPLICATE
    return faults


def scene_cuts(scenes: Array) -> list[int]:
    """List the frames at which the scene changes. Those of scene -1 do not count."""
    tracked = np.flatnonzero(scenes >= 0)
    changes = np.diff(scenes[tracked]) != 0
    cuts: list[int] = tracked[1:][changes].tolist()
    return cuts


def describe_faults(numbers: ArrayLike, faults: ArrayLike) -> str:
    """Say which frames have which fault, as in "frame 0 (black); frames 20–21 (intruder)"."""
    numbers = np.asarray(numbers)
    faults = np.asarray(faults)
    descriptions = []
    for fault in dict.fromkeys(faults):
        if fault == NO_FAULT:
            continue
        spoilt = numbers[faults == fault]
        noun = "frames" if len(spoilt) > 1 else "frame"
        descriptions.append(f"{noun} {_format_ranges(spoilt)} ({fault})")
    return "; ".join(descriptions)


def _format_ranges(numbers: Array) -> str:
    """Write numbers as a few ranges, as in "3, 7–9"."""
    numbers = np.unique(numbers)
    run_starts = np.flatnonzero(np.diff(numbers) > 1) + 1
    runs = np.split(numbers, run_starts)
    ranges = [f"{run[0]}" if len(run) == 1 else f"{run[0]}–{run[-1]}" for run in runs[:_MOST_RANGES_LISTED]]
    text = ", ".join(ranges)
    unlisted = sum(map(len, runs[_MOST_RANGES_LISTED:]))
    return f"{text} and {unlisted} more" if unlisted else text


def _scene_lengths(scenes: Array) -> Array:
    """Give each frame the number of frames in its scene, which is 0 for scene -1."""
    lengths = np.bincount(scenes + 1)
    lengths[0] = 0
    return np.take(lengths, scenes + 1)


def _find_duplicates(statistics: Sequence[FrameStatistics], is_tracked: Mask) -> Mask:
    """Mark exact copies of any earlier frame, and frames that have nearly the noise of the one before."""
    _, first_occurrences = np.unique([frame.digest for frame in statistics], return_index=True)
    is_copy = np.ones(len(statistics), bool)
    is_copy[first_occurrences] = False

    changes = np.array([frame.grain_change for frame in statistics])
    tracked_changes = changes[1:][is_tracked[1:]]  # The first frame has none before it.
    usual_change = np.quantile(np.nan_to_num(tracked_changes), 0.75)
    is_copy |= changes < _LEAST_GRAIN_CHANGE * usual_change
    return is_copy


def _find_outliers(
    statistics: Sequence[FrameStatistics], scenes: Array, is_tracked: Mask, motions: Array, shape: tuple[int, int]
) -> Mask:
    """Mark the frames that differ somewhere from those around them in their scene."""
    is_outlier = np.zeros(len(scenes), bool)
    for scene in np.unique(scenes[is_tracked]):
        members = np.flatnonzero(is_tracked & (scenes == scene))
        for group in np.array_split(members, ceil_div(len(members), _MOST_COMPARED)):
            checkpoint()
            if len(group) >= _LEAST_COMPARED:
                thumbnails = [statistics[n].thumbnail for n in group]
                is_outlier[group] = _hampel_test(_align_thumbnails(thumbnails, motions[group], shape))
    return is_outlier


def _align_thumbnails(thumbnails: Sequence[Floats], motions: Array, shape: tuple[int, int]) -> Floats:
    """Warp thumbnails onto the middle one, given the motions of their frames, which are of `shape`."""
    zoom_y, zoom_x = np.divide(shape, thumbnails[0].shape)
    thumbnail_to_frame = np.array([[zoom_y, 0, (zoom_y - 1) / 2], [0, zoom_x, (zoom_x - 1) / 2], [0, 0, 1]])
    from_middle = np.linalg.inv(motions[len(motions) // 2])
    small_motions = np.linalg.inv(thumbnail_to_frame) @ motions @ from_middle @ thumbnail_to_frame
    aligned = [warp_affine(thumbnail, motion) for thumbnail, motion in zip(thumbnails, small_motions, strict=True)]
    return np.stack(aligned)


def _hampel_test(thumbnails: Floats) -> Mask:
    """Test each pixel of some aligned thumbnails against their median, and then each one's worst against the rest."""
    median_image = np.nan_to_num(nan_quantile(thumbnails, 0.5))
    residuals = np.stack([_exposure_residual(thumbnail, median_image) for thumbnail in thumbnails])
    _, sigma = median_and_sigma(residuals)
    local_contrast = cv2.morphologyEx(median_image, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    tolerance = (
        HAMPEL_THRESHOLD * sigma + _LOCAL_CONTRAST_SHARE * local_contrast + _FRAME_CONTRAST_SHARE * np.ptp(median_image)
    )
    excess = np.nan_to_num(np.abs(residuals) / (tolerance + np.float32(1e-6)))
    # At the border, turbulence brings in what is usually out of view.
    worst = excess[:, 1:-1, 1:-1].max((1, 2))
    usual_worst, worst_sigma = median_and_sigma(worst)
    is_outlier: Mask = worst > max(1, usual_worst + HAMPEL_THRESHOLD * worst_sigma)
    return is_outlier


def _exposure_residual(thumbnail: Floats, median_image: Floats) -> Array:
    """Return the difference from the median image that a change of gain and offset does not explain."""
    known = np.isfinite(thumbnail)
    if not known.any():
        return thumbnail
    centred: Array = thumbnail - quantile(thumbnail[known], 0.5)
    expected = median_image - quantile(median_image[known], 0.5)
    informative = known & (expected != 0)
    if not informative.any():
        return centred
    ratios = centred[informative] / expected[informative]
    gain = weighted_median(ratios, np.square(expected[informative], dtype=float))
    residual: Array = centred / np.float32(max(gain, _LEAST_GAIN)) - expected
    residual -= quantile(residual[known], 0.5)
    return residual

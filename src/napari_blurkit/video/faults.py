"""Telling which frames are spoilt, and how."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.rigid import warp_affine
from napari_blurkit.video.robust import HAMPEL, centre_and_spread, ranked

INTRUDER = "intruder"

_FAINT = 0.2
"""A lost frame with less than this share of the usual contrast is blank."""
_LEAST_SCENE = 5
_REPEATED = 0.1
"""A frame whose grain changes less than this share of what others' does is a compressed copy of the one before."""
_CUT = 0.1
_COMPARED, _LEAST_COMPARED = 48, 7
_SWAY, _VISIBLE = 0.5, 0.06
"""An intruder changes a spot by more than these shares of the contrast around it, and of the frame's."""
_BUSY = 1 / 3
"""If more frames than this have an intruder, it is traffic, and they cannot all be left out."""
_MOST_RUNS = 6


@dataclass(frozen=True, eq=False)
class Glance:
    """What is kept of a frame to judge it by."""

    thumbnail: Array
    level: float
    spread: float
    sharpness: float
    margin: float
    """The share of it that is of one value, from a border on."""
    digest: int
    change: float = np.inf
    """From the frame before."""


def faults_of(glances: Sequence[Glance], scenes: Array, motions: Array, shape: tuple[int, int]) -> Array:
    """Name each frame's fault: "black", "white", "cut", "unlike", "intruder", "duplicate", or ""."""
    level, spread, margin, change, digest = (
        np.array([getattr(glance, name) for glance in glances])
        for name in ("level", "spread", "margin", "change", "digest")
    )
    faults, lengths = np.full(len(scenes), "unlike", object), np.bincount(scenes + 1, scenes >= 0)[scenes + 1]
    if lengths.max() < 2:
        return np.where(spread > 0, faults, "blank")
    main = scenes == scenes[lengths.argmax()]
    # Dark frames, and those that end in one fill, look enough alike to pass for a scene.
    is_faint, is_cut = spread < _FAINT * np.median(spread[main]), margin > np.median(margin[main]) + _CUT
    followed = main | ((lengths >= _LEAST_SCENE) & ~is_faint & ~is_cut)
    is_odd = np.zeros(len(scenes), bool)
    for scene in np.unique(scenes[followed]):
        members = np.flatnonzero(followed & (scenes == scene))
        for block in np.array_split(members, -(-len(members) // _COMPARED)):
            checkpoint()
            is_odd[block] = _stands_out([glances[n].thumbnail for n in block], motions[block], shape)
    faults[followed] = ""
    faults[is_odd & (is_odd.sum() < _BUSY * followed.sum())] = INTRUDER
    faults[is_cut & (is_odd | ~followed)] = "cut"
    faults[is_faint & ~followed] = np.where(level > np.median(level[main]), "white", "black")[is_faint & ~followed]
    is_copy = ~np.isin(np.arange(len(digest)), np.unique(digest, return_index=True)[1])
    is_copy |= change < _REPEATED * np.quantile(np.nan_to_num(change[1:][followed[1:]]), 0.75)
    faults[is_copy & (faults == "")] = "duplicate"
    return faults


def later_scenes(scenes: Array) -> list[int]:
    """List the frames at which the scene changes. Those of scene -1 do not count."""
    numbers = np.flatnonzero(scenes >= 0)
    return numbers[1:][np.diff(scenes[numbers]) != 0].tolist()  # type: ignore[no-any-return]


def runs_of(numbers: Array) -> str:
    """Write numbers as a few ranges."""
    numbers = np.unique(numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    more = sum(map(len, runs[_MOST_RUNS:]))
    shown = (f"{run[0]}" if len(run) == 1 else f"{run[0]}–{run[-1]}" for run in runs[:_MOST_RUNS])
    return ", ".join(shown) + f" and {more} more" * bool(more)


def _stands_out(thumbnails: Sequence[Floats], motions: Array, shape: tuple[int, int]) -> Mask:
    """Apply Hampel's test to each spot of some thumbnails, after aligning them in place and brightness."""
    if len(thumbnails) < _LEAST_COMPARED:
        return np.zeros(len(thumbnails), bool)
    zoom = np.divide(shape, thumbnails[0].shape)
    grid = np.array([[zoom[0], 0, (zoom[0] - 1) / 2], [0, zoom[1], (zoom[1] - 1) / 2], [0, 0, 1]])
    small = np.linalg.inv(grid) @ motions @ np.linalg.inv(motions[len(motions) // 2]) @ grid
    stack = np.stack([warp_affine(one, motion) for one, motion in zip(thumbnails, small, strict=True)])
    usual = np.nan_to_num(ranked(stack, 0.5))
    errors = np.stack([_unexplained(one, usual) for one in stack])
    sway = cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    allowed = HAMPEL * centre_and_spread(errors)[1] + _SWAY * sway + _VISIBLE * np.ptp(usual)
    # At the border, turbulence brings in what is usually out of view.
    worst = np.nan_to_num(np.abs(errors) / (allowed + np.float32(1e-6)))[:, 1:-1, 1:-1].max((1, 2))
    centre, deviation = centre_and_spread(worst)
    return worst > max(1, centre + HAMPEL * deviation)  # type: ignore[no-any-return]


def _unexplained(thumbnail: Floats, usual: Floats) -> Array:
    """Return the difference that a change of exposure does not explain."""
    if not (known := np.isfinite(thumbnail)).any():
        return thumbnail
    own, other = thumbnail - np.median(thumbnail[known]), usual - np.median(usual[known])
    if not (telling := known & (other != 0)).any():
        return own
    gain = np.quantile(
        own[telling] / other[telling], 0.5, weights=np.square(other[telling], dtype=float), method="inverted_cdf"
    )
    error = own / np.float32(max(gain, 0.05)) - other
    return error - np.median(error[known])  # type: ignore[no-any-return]

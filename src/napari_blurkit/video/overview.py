"""The first pass over a video: how each frame has drifted, how sharp it is, and what is wrong with it."""

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np
import pandas as pd

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import centre_of, translation_matrices
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.rigid import bandpass
from napari_blurkit._register.similarity import unbin_motion
from napari_blurkit._register.tracking import Tracker
from napari_blurkit.video.faults import INTRUDER, Glance, faults_of, later_scenes, runs_of
from napari_blurkit.video.kernel_regression import detail_of

_TRACKED_SIDE, _THUMBNAIL_SIDE = 512, 48
FAVOUR = 8
"""The power of its quality that a frame counts with. Calm air is sharp, and also true in shape."""


@dataclass(frozen=True, eq=False)
class Overview:
    """A few numbers for each frame."""

    shape: tuple[int, int]
    motions: Array
    """From the result's grid to each frame, as 3 x 3 matrices. Those of lost frames are interpolated."""
    quality: Array
    """Fine detail over coarse, relative to the median frame's."""
    faults: Array
    """A word, or nothing."""
    scenes: Array
    """A number for each scene, and -1 for frames that were lost."""
    usable: Array
    """The numbers of the frames to use."""

    @classmethod
    def of(cls, clip: Clip, model: str, least: int, *, is_film: bool = False) -> "Overview":
        """Track the frames by a "rough" shift, a "shift" or a "rigid" motion, from the first good one.

        At `least` so many must be good. `is_film` is for making a video, which may have passers-by and cuts.
        """
        binning = max(1, min(round(np.sqrt(np.prod(clip.shape)) / _TRACKED_SIDE), min(clip.shape) // 32))
        track, glances, scenes, motions = Tracker(model), list[Glance](), list[int](), list[Array]()
        previous = None
        for glance, band, grain in clip.map_frames(partial(_glance, clip, binning)):
            scene, motion = track(band) if band.any() else (-1, np.eye(3))
            glances.append(glance if previous is None else replace(glance, change=_change(grain, previous)))
            scenes.append(scene)
            motions.append(unbin_motion(motion, binning))
            previous = grain
        faults = faults_of(glances, np.array(scenes), np.array(motions), clip.shape)
        faults[faults == INTRUDER * is_film] = ""
        is_lost = ~np.isin(faults, ("", INTRUDER, "duplicate"))
        if (good := int(np.isin(faults, ("", "duplicate")).sum())) < least:
            raise InputError(
                f"There are too few usable frames: {good} of {len(clip)}, and this needs {least}. The others are "
                f"blank, or have no detail in common: {listed(clip.first + np.arange(len(clip)), faults)}."
            )
        if cuts := later_scenes(followed := np.where(is_lost, -1, scenes)):
            text = f"There is a scene cut at frame {', '.join(str(clip.first + n) for n in cuts[:10])}."
            if not is_film:
                raise InputError(
                    f"{text} Choose one scene with first and last, such as last={clip.first + cuts[0] - 1}."
                )
            warn(f"{text} Each scene is followed on its own.")
        known, sharpness = np.flatnonzero(~is_lost), np.array([glance.sharpness for glance in glances])
        filled = np.apply_along_axis(lambda line: np.interp(range(len(line)), known, line[known]), 0, motions)
        quality = sharpness / (np.median(sharpness[known]) or 1)
        return cls(
            clip.shape, filled @ np.linalg.inv(filled[0]), quality, faults, followed, np.flatnonzero(faults == "")
        )

    @property
    def is_lost(self) -> Mask:
        """Which frames could not be followed."""
        return self.scenes < 0

    @property
    def drift(self) -> Array:
        """How far the middle of the scene has moved in each frame, down and across."""
        middle = np.append(centre_of(self.shape), 1)
        return (self.motions @ middle - middle)[:, :2]  # type: ignore[no-any-return]

    def shares_of(self, numbers: Array) -> Floats:
        """Say how much each of some frames counts toward the true shape. Where all are equally sharp, it is even."""
        trust = np.minimum(self.quality[numbers], np.quantile(self.quality[numbers], 0.95)) ** FAVOUR + 1e-12
        return (trust / trust.sum()).astype(np.float32)  # type: ignore[no-any-return]

    def centred(self) -> "Overview":
        """Put the result's grid where the scene is on average."""
        mean = np.average(self.drift[self.usable], 0, self.shares_of(self.usable))
        return replace(self, motions=self.motions @ translation_matrices(-mean))

    def best_spread(self, count: int) -> Array:
        """Choose the sharpest frame in each of up to `count` equal stretches."""
        stretches = np.array_split(self.usable, min(count, len(self.usable)))
        return np.array([stretch[self.quality[stretch].argmax()] for stretch in stretches])

    def warn_of_faults(self, first: int) -> None:
        """List the spoilt frames in a warning, for a result that has no table. They count from `first`."""
        if spoilt := listed(first + np.arange(len(self.faults)), self.faults):
            warn(f"Left out as spoilt: {spoilt}.")

    def columns(self) -> dict[str, Array]:
        """List all this for a table."""
        (down, across), turn = self.drift.T, np.degrees(np.arctan2(self.motions[:, 1, 0], self.motions[:, 0, 0]))
        return {
            "frame": np.arange(len(self.faults)),
            "quality": self.quality,
            "used": np.isin(np.arange(len(self.faults)), self.usable),
            "fault": self.faults.astype(str),
            "drift Y (px)": down,
            "drift X (px)": across,
            "turn (°)": turn,
        }


def listed(numbers: Array | pd.Series, faults: Array | pd.Series) -> str:
    """Say which frames have which fault."""
    numbers, faults = np.asarray(numbers), np.asarray(faults)
    spoilt = {kind: numbers[faults == kind] for kind in dict.fromkeys(faults) if kind}
    return "; ".join(f"frame{'s' * (len(own) > 1)} {runs_of(own)} ({kind})" for kind, own in spoilt.items())


def without_hot_pixels(grey: Floats) -> Floats:
    """Level single bright pixels, which stay with the sensor and would pin any alignment to no motion."""
    grey, ring = inpaint(grey), np.pad(np.zeros((1, 1), np.uint8), 1, constant_values=1)
    high, low = cv2.dilate(grey, ring), cv2.erode(grey, ring)
    return np.where(grey - high > 3 * (high - low), high, grey)


def _glance(clip: Clip, binning: int, number: int, pixels: Array) -> tuple[Glance, Floats, Array]:
    grey, level, spread = clip.grey(pixels)
    margin, grey = _blank_margin(np.nan_to_num(grey)), without_hot_pixels(grey)
    rows, cols = (side // binning for side in grey.shape)
    view = cv2.resize(grey[: rows * binning, : cols * binning], (cols, rows), interpolation=cv2.INTER_AREA)
    size = [max(4, round(side * min(_THUMBNAIL_SIDE / max(grey.shape), 0.25))) for side in grey.shape[::-1]]
    thumbnail = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    glance = Glance(thumbnail, level, spread, _sharpness(grey), margin, hash(np.ascontiguousarray(pixels).tobytes()))
    return glance, bandpass(view), cv2.Laplacian(view, -1)[::2, ::2]


def _change(grain: Array, before: Array) -> float:
    """Say how much of the finest detail, most of which is noise, is new."""
    return float(np.median(np.abs(grain - before)) / (np.median(np.abs(grain)) or np.nan))


def _sharpness(grey: Floats) -> float:
    """Compare fine detail with coarse where there is a subject. The noise of an empty sky would drown a planet's."""
    size = [side // 4 for side in grey.shape[::-1]]
    small, fine = (cv2.resize(one, size, interpolation=cv2.INTER_AREA) for one in (grey, np.square(detail_of(grey))))
    coarse = np.square(cv2.GaussianBlur(small, (0, 0), 1) - cv2.GaussianBlur(small, (0, 0), 4))
    fine, coarse = (cv2.GaussianBlur(energy, (0, 0), 3) for energy in (fine, coarse))
    subject = (coarse / (coarse + 6 * np.quantile(coarse, 0.25) + 1e-4 * coarse.max() + 1e-12)) ** 4
    return float(np.sqrt(max((subject * (fine - np.quantile(fine, 0.25))).sum(), 0) / ((subject * coarse).sum() or 1)))


def _blank_margin(grey: Floats) -> float:
    """Return the largest share of a frame that is of one value from a border on."""
    sides = (grey, grey[::-1], grey.T, grey.T[::-1])
    return max(
        float(np.append((side == side[0, 0]).all(1), False).argmin() / len(side)) if np.ptp(side[0]) == 0 else 0.0
        for side in sides
    )

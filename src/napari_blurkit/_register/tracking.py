"""Template tracking: following a scene from frame to frame, however far it drifts and while it slowly changes.

Each frame is registered to a template, which is the running mean of the frames before it. A frame that does not
correlate with any recent template starts a new scene. All frames are band-pass filtered.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._register.rigid import ncc, refine_motion, refine_roughly, search_large_shift, search_shift
from napari_blurkit._register.warp import warp_affine

_EXACT_MODELS = ("shift", "rigid")
_TEMPLATE_FRAMES = 10
"""The length of the running mean. Against it, errors add up this many times more slowly than from frame to frame."""
_LOST_SHARE = 0.45
"""A frame shows something else if it has less than this share of the usual correlation with the template."""
_DOUBTFUL_SHARE = 0.7
"""Under this share of the usual correlation, a long jump is looked for."""
_LEAST_JUMP_CORRELATION = 0.7
_LEAST_JUMP_GAIN = 0.1
"""A long jump is believed only if it correlates that well, and this much better than the nearby match."""
_CHANCE_CORRELATION = 25
"""Divided by the root of the number of pixels, this is a correlation that noise does not reach."""
_MOST_CHANCE_CORRELATION = 0.5
"""No more than this is asked of a small frame."""
_CONTRAST_WINDOW = (15, 15)
_LEAST_FIELD_CORRELATION = 0.5
_LEAST_FIELD_GAIN = 1.5
"""The field overrules its brightest part if it correlates that well, and differs this many times less."""
_SAME_MOTION = 1
"""In pixels. Two peaks this near are one."""
_SENSOR_MOTION = 0.1
"""In pixels. What moves less may be a pattern on the sensor."""
_MOST_UNCOVERED = 0.12
"""Once a frame misses this share of the template, the template is moved onto it. Each move blurs it a little."""
_REMEMBERED_SCENES = 3
"""More recognise a scene after more interruptions, and take longer over each frame that matches none."""


class Tracker:
    """Sorts frames into scenes, and finds each one's motion from the first frame of its scene."""

    def __init__(self, model: str) -> None:
        """Find a "rough" shift, an exact "shift", a "rough rigid" motion or an exact "rigid" one."""
        self._model = model
        self._scenes: list[_Scene] = []
        self._scene_count = 0

    def track(self, band: Floats) -> tuple[int, Array]:
        """Return the number of the next frame's scene, and the motion from that scene's first frame to it."""
        scene, motion = self._match(band)
        # The longest scenes are tried first, and outlast any run of spoilt frames.
        others = _longest_first([other for other in self._scenes if other is not scene])
        self._scenes = _longest_first([scene, *others[: _REMEMBERED_SCENES - 1]])
        return scene.number, motion

    def _match(self, band: Floats) -> tuple["_Scene", Array]:
        """Add a frame to the first scene that it belongs to, or else start a new one."""
        for scene in self._scenes:
            motion = scene.follow(band)
            if motion is not None:
                return scene, motion
        scene = _Scene(self._scene_count, band, self._model)
        self._scene_count += 1
        return scene, np.eye(3)


class _Scene:
    """The template of one scene, and where it was last seen."""

    def __init__(self, number: int, band: Floats, model: str) -> None:
        self.number = number
        self.length = 1
        self._model = model
        self._template = band
        self._usual_correlation = 0.0  # Unknown until there is a second frame.
        self._first_to_template = np.eye(3)
        self._template_to_latest = np.eye(3)

    def follow(self, band: Floats) -> Array | None:
        """Take in a frame and return the motion from the scene's first frame, or None if it shows something else."""
        motion, correlation = self._register(band)
        chance = min(_CHANCE_CORRELATION / np.sqrt(band.size), _MOST_CHANCE_CORRELATION)
        if correlation < max(_LOST_SHARE * self._usual_correlation, chance):
            return None
        from_first = motion @ self._first_to_template
        averaged_frames = min(self.length, _TEMPLATE_FRAMES / 2)
        self._usual_correlation += (correlation - self._usual_correlation) / averaged_frames
        self.length += 1
        self._update_template(band, motion)
        return from_first

    def _register(self, band: Floats) -> tuple[Array, float]:
        """Find the motion from the template, near the latest frame's or else anywhere, and its correlation."""
        shift = search_shift(self._template, warp_affine(band, self._template_to_latest))
        motion, correlation = self._refine(band, self._template_to_latest @ shift)
        if self._model in _EXACT_MODELS and (of_field := self._follow_field(band, motion)):
            return of_field
        if correlation < (self._usual_correlation or 1) * _DOUBTFUL_SHARE:
            jump, jump_correlation = self._refine(band, search_large_shift(self._template, band))
            if jump_correlation > max(correlation + _LEAST_JUMP_GAIN, _LEAST_JUMP_CORRELATION):
                return jump, jump_correlation
        return motion, correlation

    def _follow_field(self, band: Floats, motion: Array) -> tuple[Array, float] | None:
        """Return the motion of most of the field and its correlation, if `motion` is only that of something bright."""
        template, frame = _equalize_contrast(self._template), _equalize_contrast(band)
        start = self._template_to_latest @ search_shift(template, warp_affine(frame, self._template_to_latest))
        if np.abs(start - motion)[:2, 2].max() < _SAME_MOTION:
            return None
        rival = refine_motion(template, frame, start, turns=self._model == "rigid")
        if np.abs(rival - self._template_to_latest)[:2, 2].max() < _SENSOR_MOTION:
            return None
        correlation = ncc(template, warp_affine(frame, rival))
        correlation_before = ncc(template, warp_affine(frame, motion))
        is_better = _LEAST_FIELD_GAIN * (1 - correlation) < 1 - correlation_before
        return (rival, correlation) if is_better and correlation > _LEAST_FIELD_CORRELATION else None

    def _refine(self, band: Floats, motion: Array) -> tuple[Array, float]:
        if self._model in _EXACT_MODELS:
            candidates = [refine_motion(self._template, band, motion, turns=self._model == "rigid")]
        elif self._model == "rough rigid":
            candidates = [motion, refine_roughly(self._template, band, motion)]
        else:
            candidates = [motion]
        scored = [(candidate, ncc(self._template, warp_affine(band, candidate))) for candidate in candidates]
        return max(scored, key=lambda pair: pair[1])

    def _update_template(self, band: Floats, motion: Array) -> None:
        registered = warp_affine(band, motion)
        averaged_frames = np.float32(min(self.length, _TEMPLATE_FRAMES))
        mean = self._template + (registered - self._template) / averaged_frames
        # Where one of the two is NaN, `fmax` gives the other.
        self._template = np.where(np.isnan(mean), np.fmax(self._template, registered), mean)
        self._template_to_latest = motion
        if np.isnan(registered).mean() > _MOST_UNCOVERED:
            on_frame = warp_affine(self._template, np.linalg.inv(motion))
            self._template = np.where(np.isnan(on_frame), band, on_frame)
            self._first_to_template = motion @ self._first_to_template
            self._template_to_latest = np.eye(3)


def _equalize_contrast(band: Floats) -> Floats:
    """Divide by the local contrast, so that each part of the field counts by its area. NaN stays."""
    energy = cv2.blur(np.square(np.nan_to_num(band)), _CONTRAST_WINDOW)
    equalized: Array = band / np.sqrt(np.maximum(energy, np.float32(1e-6)))
    return equalized


def _longest_first(scenes: list[_Scene]) -> list[_Scene]:
    return sorted(scenes, key=lambda scene: -scene.length)

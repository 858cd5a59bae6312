"""Following a scene from frame to frame, however far it drifts and while it slowly changes."""

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._register.rigid import ncc, refine_motion, search_shift, searched_far, warp_affine

_MEMORY = 10
"""In frames. Against their running mean, errors add up this many times more slowly than from frame to frame."""
_LOST = 0.45
"""A frame shows something else if it is less like the running mean than this share of what is usual."""
_DOUBTFUL = 0.7
"""Under this share of the usual likeness, a long jump is looked for, which must itself be this alike."""
_CHANCE = 25
"""Over the root of the number of pixels, a likeness that noise does not reach."""
_REMEMBERED_SCENES = 3


class _Scene:
    def __init__(self, number: int, band: Floats) -> None:
        self.number, self._mean, self._count, self._usual = number, band, 1, 0.0
        self._anchor, self._motion = np.eye(3), np.eye(3)

    def follow(self, band: Floats, model: str) -> Array | None:
        alike, motion = self._fitted(
            band, self._motion @ search_shift(self._mean, warp_affine(band, self._motion)), model
        )
        if alike < (self._usual or 1) * _DOUBTFUL:
            far_alike, far = self._fitted(band, searched_far(self._mean, band), model)
            alike, motion = (far_alike, far) if far_alike > max(alike + 0.1, _DOUBTFUL) else (alike, motion)
        here = warp_affine(band, motion)
        if alike < max(_LOST * self._usual, min(_CHANCE / np.sqrt(band.size), 0.5)):
            return None
        self._usual += (alike - self._usual) / min(self._count, _MEMORY / 2)
        self._count += 1
        mixed = self._mean + (here - self._mean) / np.float32(min(self._count, _MEMORY))
        self._mean, self._motion = np.where(np.isnan(mixed), np.fmax(self._mean, here), mixed), motion
        whole = motion @ self._anchor
        if np.isnan(here).mean() > 0.12:
            kept = warp_affine(self._mean, np.linalg.inv(motion))
            self._mean, self._motion, self._anchor = np.where(np.isnan(kept), band, kept), np.eye(3), whole
        return whole

    def _fitted(self, band: Floats, motion: Array, model: str) -> tuple[float, Array]:
        motion = motion if model == "rough" else refine_motion(self._mean, band, motion, turns=model == "rigid")
        return ncc(self._mean, warp_affine(band, motion)), motion


class Tracker:
    """Sorts frames into scenes, and finds each one's motion from the first frame of its scene."""

    def __init__(self, model: str) -> None:
        """Find a "rough" shift, an exact "shift", or a "rigid" motion."""
        self._model, self._scenes = model, list[_Scene]()
        self._lengths: dict[int, int] = {}

    def __call__(self, band: Floats) -> tuple[int, Array]:
        """Return the next frame's scene, and the motion from that scene's first frame to it."""
        for scene in self._scenes:
            if (motion := scene.follow(band, self._model)) is not None:
                break
        else:
            scene, motion = _Scene(len(self._lengths), band), np.eye(3)
        self._lengths[scene.number] = self._lengths.get(scene.number, 0) + 1
        # The longest scenes are tried first, and outlast any run of spoilt frames.
        others = sorted((one for one in self._scenes if one is not scene), key=self._rank)
        self._scenes = sorted([scene, *others[: _REMEMBERED_SCENES - 1]], key=self._rank)
        return scene.number, motion

    def _rank(self, scene: _Scene) -> int:
        return -self._lengths[scene.number]

"""Registering frames to a reference, and making one that has the scene's mean geometry."""

from functools import partial
from typing import Any

import cv2
import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.flow import DenseFlow, flow_from_affine, invert_flow, remap
from napari_blurkit._register.rigid import bandpass, refine_motion, warp_affine
from napari_blurkit._register.spline import SplineFlow
from napari_blurkit.video.mean import Mean
from napari_blurkit.video.overview import Overview, without_hot_pixels

NONRIGID: dict[str, Any] = {"flow": DenseFlow, "spline": SplineFlow}

_SAMPLED_PIXELS, _LEAST_SAMPLED, _MOST_SAMPLED = 40 << 20, 12, 50
_RIGID_SAMPLE = 12


class Registration:
    """Finds the field from a reference to any frame. Both are grey, as `Clip.grey` gives them."""

    def __init__(self, reference: Floats, model: str) -> None:
        """Prepare for a "shift", a "rigid" motion, dense "flow" or a "spline"."""
        self.reference, self._model = reference, model
        self._flow = NONRIGID[model](reference) if model in NONRIGID else None
        self._band = reference if self._flow else bandpass(reference)

    def __reduce__(self) -> tuple[Any, ...]:
        return Registration, (self.reference, self._model)

    def motion(self, grey: Floats, drift: Array) -> Array:
        """Find the exact shift or rigid motion, given the rough one."""
        return refine_motion(self._band, bandpass(without_hot_pixels(grey)), drift, turns=self._model == "rigid")

    def field(self, grey: Floats, drift: Array) -> Floats:
        """Find the field, given the rough motion `drift`."""
        if self._flow is None:
            return flow_from_affine(self.motion(grey, drift), grey.shape)
        # Whole pixels, so that nothing is blurred on the way.
        drift = np.column_stack([drift[:, :2], drift[:, 2].round()])
        return flow_from_affine(drift, grey.shape, self._flow(self._matched(warp_affine(grey, drift))))

    def view(self, grey: Floats, field: Floats) -> tuple[Floats, Mask]:
        """Return a registered frame, as bright as the reference and filled up from it, and where it is real."""
        view, seen = remap(grey, field)
        return self._matched(np.where(seen, view, np.float32(np.nan))), seen

    def _matched(self, view: Floats) -> Floats:
        known = np.isfinite(view)
        own, other = (cv2.meanStdDev(one, mask=known.view(np.uint8)) for one in (view, self.reference))
        gain = np.float32(other[1].item() / (own[1].item() or np.inf))
        return np.where(known, (view - np.float32(own[0].item())) * gain + np.float32(other[0].item()), self.reference)


def sample_of(overview: Overview) -> Array:
    """Choose the frames to learn from: as many as can be held, and no more than it takes."""
    return overview.best_spread(int(np.clip(_SAMPLED_PIXELS // np.prod(overview.shape), _LEAST_SAMPLED, _MOST_SAMPLED)))


def settled(clip: Clip, overview: Overview, model: str, rounds: int = 2) -> Registration:
    """Make a reference: the mean of some frames, and for a non-rigid `model` the mean of them registered to that."""
    sample = sample_of(overview) if model in NONRIGID else overview.best_spread(_RIGID_SAMPLE)
    steps = 1 + rounds * (model in NONRIGID)
    registration = None
    for n in range(steps):
        mean, shift = Mean(), np.zeros((*clip.shape, 2), np.float32)
        with stage(n / steps, (n + 1) / steps):
            views = clip.map_frames(partial(_registered, clip, overview, registration), sample)
            for (view, seen, field), share in zip(views, overview.shares_of(sample), strict=True):
                mean.add(view[..., np.newaxis], share * seen)
                shift += share * field
        reference = mean.image()[..., 0]
        registration = Registration(remap(reference, invert_flow(shift))[0] if n else reference, model)
    return registration  # type: ignore[return-value]


def _registered(
    clip: Clip, overview: Overview, registration: Registration | None, number: int, pixels: Array
) -> tuple[Array, Mask, Floats]:
    """Return a frame on the reference's grid, where it is seen, and its field beyond the drift."""
    grey, drift = clip.grey(pixels)[0], flow_from_affine(overview.motions[number], clip.shape)
    field = drift if registration is None else registration.field(grey, overview.motions[number])
    view, seen = remap(grey, field) if registration is None else registration.view(grey, field)
    return view, seen, field - drift

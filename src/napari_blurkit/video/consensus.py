"""Checking registered frames against the scene that most of them agree on.

The scene is the median of a sample of frames. A region of a frame does not fit if it differs from that by much more
than frames usually do there, and by more than aliasing explains. A frame does not fit if much of its detail does not.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
from skimage.filters import apply_hysteresis_threshold

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.flow import remap
from napari_blurkit.video.robust import nan_quantile

_SMOOTHING_SIGMA = 1.0
"""In pixels. Frames are compared without their finest detail, which differs between them because it is aliased."""
_REGION_SIGMA = 1.5
"""In pixels, of the window over which differences are pooled. Larger finds fainter misfits, and misses smaller ones."""
_USUAL_MULTIPLE = 8
"""A region may have this many times its usual squared difference. With less, noise is taken for a misfit."""
_ALLOWED_SHIFT = 0.15
"""In pixels: an error of registration that is allowed however well the other frames agree."""
_ALIASED_SHARE = 0.05
"""The share of the finest detail's energy that may come through the smoothing as aliasing."""
_LEAST_TOLERANCE = 1e-4
"""As a share of the scene's variance. It keeps rounding from counting where there is neither noise nor detail."""
_HYSTERESIS = (0.5, 2)
"""In tolerances. A misfit must exceed the second somewhere, and then reaches as far as it exceeds the first."""
_MARGIN = np.ones((5, 5), np.uint8)
"""What is left out around a misfit, whose faint rim would pass the test."""
_MOST_FLICKER = 0.5
"""In standard deviations of the scene. A frame may be this much brighter or darker as a whole."""
_MOST_MISFIT_DETAIL = 0.25
_USUAL_MISFIT_MULTIPLE = 2
"""A frame that misses that share of the scene's detail, and this multiple of the median frame's, is left out whole."""
_TRIMMING_STEPS = 2
_TRIMMED_MULTIPLE = 2
"""The median is taken again so often, without the frames that are this many times as far from it as most."""
_LEAST_FRAMES = 3
"""Fewer cannot outvote each other."""


class View(NamedTuple):
    """A grey frame on the scene's grid. It is NaN where the frame shows nothing."""

    smooth: Floats
    fine_energy: Floats
    """The square of what the smoothing took off."""

    @classmethod
    def of(cls, grey: Floats, flow: Floats) -> "View":
        """Warp a frame, given the flow from the scene to it."""
        filled = inpaint(grey)
        smooth = cv2.GaussianBlur(filled, (0, 0), _SMOOTHING_SIGMA)
        planes = np.stack([smooth, np.square(grey - smooth)], -1)
        # The smoothing has made up what lies beyond the border.
        planes[[0, -1]] = planes[:, [0, -1]] = np.nan
        warped, valid = remap(planes, flow)
        warped[~valid] = np.nan
        return cls(warped[..., 0], warped[..., 1])


@dataclass(frozen=True, eq=False)
class Consensus:
    """The scene that most frames show, and how far one may stray from it."""

    scene: Floats
    tolerance: Floats
    """The squared difference that is allowed at each place. It is NaN where too few frames show that place."""
    detail: Floats
    """The scene's local contrast."""
    most_misfit_detail: float = _MOST_MISFIT_DETAIL

    @classmethod
    def of(cls, views: list[View]) -> "Consensus":
        """Find what the majority of some frames agree on."""
        stack = np.stack([view.smooth for view in views])
        scene = _trimmed_median(stack)
        filled = inpaint(scene)
        usual_energy = nan_quantile(np.stack([_residual_energy(frame, scene) for frame in stack]), 0.5)
        # A compressed video repeats most blocks exactly, so a place is taken to be no quieter than most.
        usual_energy = np.maximum(usual_energy, np.nanmedian(usual_energy))
        fine_energy = _local_mean(nan_quantile(np.stack([view.fine_energy for view in views]), 0.5))
        gradient_energy = _local_mean(np.square(np.gradient(filled)).sum(0))
        tolerance = (
            _USUAL_MULTIPLE * usual_energy
            + _ALLOWED_SHIFT**2 * gradient_energy
            + _ALIASED_SHARE * fine_energy
            + _LEAST_TOLERANCE * filled.var()
        )
        tolerance[np.isfinite(stack).sum(0) < _LEAST_FRAMES] = np.nan
        consensus = cls(scene, tolerance, np.sqrt(gradient_energy))
        usual_share = np.median([consensus._share_of_detail(view, consensus.misfit(view)) for view in views])
        most_misfit_detail = max(_MOST_MISFIT_DETAIL, _USUAL_MISFIT_MULTIPLE * float(usual_share))
        return replace(consensus, most_misfit_detail=most_misfit_detail)

    def misfit(self, view: View) -> Mask:
        """Mark where a frame does not fit, on the scene's grid."""
        excess = np.nan_to_num(_residual_energy(view.smooth, self.scene) / self.tolerance)
        is_outlier = apply_hysteresis_threshold(excess, *_HYSTERESIS)
        return cv2.dilate(is_outlier.astype(np.uint8), _MARGIN).astype(bool)

    def rejects(self, view: View, misfit: Mask) -> bool:
        """Say whether so much of a frame does not fit that the rest cannot be trusted."""
        return self._share_of_detail(view, misfit) > self.most_misfit_detail

    def _share_of_detail(self, view: View, region: Mask) -> float:
        shown_detail = np.where(np.isfinite(view.smooth), self.detail, 0)
        return float(shown_detail[region].sum() / (shown_detail.sum() or 1))


def _trimmed_median(stack: Floats) -> Array:
    """Return the median of the frames that agree best. Where those show nothing, it is the median of all."""
    median_of_all = nan_quantile(stack, 0.5)
    median = median_of_all
    for _ in range(_TRIMMING_STEPS):
        distances = np.array([_mean_distance(frame, median) for frame in stack])
        nearest = stack[distances <= _TRIMMED_MULTIPLE * np.median(distances)]
        is_decided = np.isfinite(nearest).sum(0) >= _LEAST_FRAMES
        median = np.where(is_decided, nan_quantile(nearest, 0.5), median_of_all)
    return median


def _mean_distance(frame: Floats, scene: Floats) -> float:
    distances = np.abs(frame - scene)
    known = distances[np.isfinite(distances)]
    return float(known.mean()) if known.size else np.inf


def _residual_energy(frame: Floats, scene: Floats) -> Array:
    """Return the local mean square of the difference that flicker does not explain. NaN stays."""
    difference = frame - scene
    known = np.isfinite(difference)
    if known.any():
        limit = _MOST_FLICKER * scene[known].std()
        difference -= np.median(difference[known]).clip(-limit, limit)
    return np.where(known, _local_mean(np.square(difference)), np.nan)


def _local_mean(image: Array) -> Array:
    """Average in a Gaussian window, over the pixels that are not NaN."""
    known = np.isfinite(image).astype(np.float32)
    total = cv2.GaussianBlur(np.nan_to_num(image), (0, 0), _REGION_SIGMA)
    mean: Array = total / (cv2.GaussianBlur(known, (0, 0), _REGION_SIGMA) + np.float32(1e-6))
    return mean

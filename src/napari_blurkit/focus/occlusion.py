"""What is near hides what is behind it. Slices come from the near end, and the first peak of focus wins."""

from dataclasses import replace

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32
from napari_blurkit.focus.measures import FocusScores

_NOISE_MARGIN = f32(0.7)
"""How far the texture must fall from its peak to show a surface. Less finds fainter ones, and some that are noise."""
_PENALTY = f32(30)
"""The score that a slice loses for each unit of that fall. It must outweigh the strongest texture behind."""


class Occlusion:
    """Tracks where a textured surface has already come into focus and gone out again."""

    def __init__(self) -> None:
        """Start in front of everything."""
        self._peak: Floats | np.float32 = f32(0)
        self._deepest_fall: Floats | np.float32 = f32(0)
        self._least_support: Floats | np.float32 = f32(np.inf)

    def penalised(self, sharpness: FocusScores) -> FocusScores:
        """Take in the next slice, and lower its scores where it lies behind such a surface."""
        eroded = np.asarray(cv2.erode(sharpness.middle, np.ones((3, 3), np.uint8)), np.float32)
        texture = binomial_blur(eroded)
        self._peak = np.maximum(self._peak, texture)
        self._deepest_fall = np.maximum(self._deepest_fall, self._peak - texture - _NOISE_MARGIN)
        hidden = _PENALTY * self._deepest_fall
        self._least_support = np.minimum(self._least_support, sharpness.support)
        return replace(
            sharpness,
            tones=sharpness.tones - hidden,
            detail=sharpness.detail - hidden,
            height=sharpness.height - hidden,
            support=np.maximum(sharpness.support - hidden, self._least_support),
            hidden=hidden,
        )

"""Aligning and ranking a frame whose border cuts the subject.

That border looks like a sharp edge, and holds a correlation back. So the frame and the reference are both cropped to
what they share, and it cuts the subject alike in the two.
"""

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit.video.frame_statistics import sharpness

LEAST_SHARE = 0.5
"""A frame that shows less of the subject is left out. With less, it can be neither ranked nor aligned surely."""
_LEAST_OVERLAP = 16
"""In pixels, along each axis."""
_LEAST_CORRELATION = 0.5
_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-5)
_SMOOTHING_SIDE = 5
_CROPS = 3
"""The rough shift is held back, so the first crop may be off."""


def compare_overlap(reference: Floats, grey: Floats, motion: Array) -> tuple[Array, float] | None:
    """Return a frame's exact shift from the reference, and its sharpness over the reference's.

    `motion` is the rough shift. There is no result if they share too little.
    """
    plane = Box.of(grey.shape)
    for _ in range(_CROPS):
        down, across = motion[:2, 2].round().astype(int)
        shared = plane & plane.moved(-down, -across)
        if min(shared.shape) < _LEAST_OVERLAP:
            return None
        fixed = reference[shared.slices]
        moving = grey[shared.moved(down, across).slices]
        residual = _maximize_correlation(fixed, moving)
        if residual is None:
            return None
        motion = translation_matrices(np.add(residual, (down, across)))
        if np.abs(residual).max() <= 0.5:
            break
    if fixed.var() * fixed.size < LEAST_SHARE * reference.var() * reference.size:
        return None
    return motion, sharpness(moving) / (sharpness(fixed) or np.inf)


def _maximize_correlation(fixed: Floats, moving: Floats) -> Array | None:
    """Find a small shift by the enhanced correlation coefficient, which needs no wide filter."""
    start = np.eye(2, 3, dtype=np.float32)
    everywhere = np.ones(fixed.shape, np.uint8)
    try:
        correlation, warp = cv2.findTransformECC(
            fixed, moving, start, cv2.MOTION_TRANSLATION, _CRITERIA, everywhere, _SMOOTHING_SIDE
        )
    except cv2.error:  # This is how it says that the images have nothing in common.
        return None
    return warp[::-1, 2] if correlation > _LEAST_CORRELATION else None

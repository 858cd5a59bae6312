"""Judging a deblurred patch without the truth, by its derivative along the motion.

A streak spreads that derivative out, and follows each edge with its negative, a streak's length away. Undoing the right
streak reverses both. Undoing a wrong one leaves ghosts: each edge is repeated at that distance. A streak is given as
its length down and across.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._register.rigid import ncc
from napari_blurkit._register.warp import warp_affine

_SMOOTHING = 0.7
"""In pixels. More hides more noise, and more of a short blur."""
_SHORTEST_ECHO = 6
"""In pixels. Nearer than this, the two sides of any thin line pass for an echo."""
_CERTAIN_ECHO = -0.35
"""A streak's is near -0.5. Smooth cells reach about -0.3 with no blur at all."""

# These four parted the frames that gained from those that lost, in rendered pans with right and wrong blurs.
_LEAST_SPARSITY_GAIN = 0.025
_BLURRED_ECHO = -0.25
_LEAST_ECHO_RISE = 0.1
_GHOST_ECHO = 0.12


def is_sharper(restored: Floats, blurred: Floats, streak: Array) -> bool:
    """Say whether edges have become crisper or, in a texture that has none, whether the streak's echo has faded."""
    if _edge_sparsity(restored, streak) > _edge_sparsity(blurred, streak) + _LEAST_SPARSITY_GAIN:
        return True
    echo = _echo(blurred, streak)
    return echo < _BLURRED_ECHO and _echo(restored, streak) > echo + _LEAST_ECHO_RISE


def streak_evidence(blurred: Floats, streak: Array) -> float:
    """Say by how much an image has more of a streak's echo than a sharp one can have, from 0 to about 0.15."""
    if np.hypot(*streak) < _SHORTEST_ECHO:
        return 0.0
    return max(_CERTAIN_ECHO - _echo(blurred, streak), 0)


def has_ghosts(restored: Floats, streak: Array) -> bool:
    """Say whether edges are repeated along the streak."""
    return _echo(restored, streak) > _GHOST_ECHO


def _edge_sparsity(image: Floats, streak: Array) -> float:
    """Return the log of the L2 over the L1 norm of the derivative along a streak."""
    magnitude = np.abs(_derivative_along(image, streak)) + 1e-30
    return float(np.log(np.sqrt(np.square(magnitude).mean()) / magnitude.mean()))


def _echo(image: Floats, streak: Array) -> float:
    """Return how well the edges correlate with those a streak further on. It is about 0 in a sharp image."""
    along = int(np.abs(streak).argmax())
    # The second derivative has next to no correlation of its own.
    curvature = np.diff(_derivative_along(image, streak), axis=along).astype(np.float32)
    return ncc(curvature, warp_affine(curvature, translation_matrices(streak)))


def _derivative_along(image: Floats, streak: Array) -> Array:
    down, across = np.gradient(cv2.GaussianBlur(image, (0, 0), _SMOOTHING).astype(float))
    derivative: Array = streak[0] * down + streak[1] * across
    return derivative

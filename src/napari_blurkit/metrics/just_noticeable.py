"""What an eye can just notice on an ordinary screen: of a difference in brightness, and of blur."""

import numpy as np

from napari_blurkit._core.typing import Array

FOVEA = 64
"""The pixels across the two degrees that are seen sharply, at 60 cm from a screen of 31.5 pixels to the centimetre."""

_JUST_NOTICEABLE_AT_MID_GREY = 4.33
"""In grey levels, by Ahumada and Peterson's model of that screen, from 0 to 175 cd/m², for 8 x 8 blocks."""
_LUMINANCE_MASKING = 0.649
_DARKEST = 16
"""The model would let any difference be seen on black, but a lit room does not."""

LOW_CONTRAST, FAINT_EDGE_WIDTH, STRONG_EDGE_WIDTH = 50, 5, 3
"""Ferzli and Karam's just-noticeable blur: an edge's width in pixels, up to a contrast and above it."""


def just_noticeable_difference(level: Array) -> Array:
    """Return the least visible step, in grey levels, on a ground of `level`."""
    return _JUST_NOTICEABLE_AT_MID_GREY * (np.maximum(level, _DARKEST) / 128) ** _LUMINANCE_MASKING


def just_noticeable_width(contrast: Array) -> Array:
    """Return the width at which 63% of viewers see that an edge is blurred."""
    return np.where(contrast <= LOW_CONTRAST, FAINT_EDGE_WIDTH, STRONG_EDGE_WIDTH)

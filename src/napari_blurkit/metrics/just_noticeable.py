"""What an eye can just notice on an ordinary screen: of a difference in brightness, and of blur.

The just-noticeable difference (JND) and the just-noticeable blur (JNB) follow T. Zhu, 2016, sections 3.3 and 4.3.2.
"""

import numpy as np

from napari_blurkit._core.typing import Array

FOVEA = 64
"""The pixels across the two degrees that are seen sharply, at 60 cm from a screen of 31.5 pixels to the centimetre."""

FAINT_EDGE_WIDTH = 5
"""Ferzli and Karam's just-noticeable blur: the width, in pixels, of an edge of up to `_MAX_FAINT_CONTRAST`."""
_STRONG_EDGE_WIDTH = 3
"""The same for an edge of more contrast."""
_MAX_FAINT_CONTRAST = 50
"""In grey levels."""

_MID_GREY = 128
_JND_AT_MID_GREY = 4.33
"""In grey levels, by Ahumada and Peterson's model of that screen, from 0 to 175 cd/m², for 8 x 8 blocks."""
_LUMINANCE_EXPONENT = 0.649
"""The power of the background's brightness that the JND grows with, in equation 3.14."""
_DARKEST_BACKGROUND = 16
"""In grey levels. The model would let any difference be seen on black, but a lit room does not."""


def just_noticeable_difference(background: Array) -> Array:
    """Return the least visible step on a background of some brightness. Both are in grey levels."""
    return _JND_AT_MID_GREY * (np.maximum(background, _DARKEST_BACKGROUND) / _MID_GREY) ** _LUMINANCE_EXPONENT


def just_noticeable_width(contrast: Array) -> Array:
    """Return the width, in pixels, at which 63% of viewers see that an edge of some contrast is blurred."""
    return np.where(contrast <= _MAX_FAINT_CONTRAST, FAINT_EDGE_WIDTH, _STRONG_EDGE_WIDTH)

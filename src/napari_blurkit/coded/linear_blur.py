"""What each method of `estimate_motion` finds."""

from dataclasses import dataclass

from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import psf_taps


@dataclass(frozen=True, eq=False)
class LinearBlur:
    """A coded blur along a straight line."""

    length: float
    """In pixels."""
    angle: float
    """Of the line, in degrees. The motion may have gone either way along it."""
    taps: Array
    """The 1-D PSF along the line."""
    parameters: dict[str, float]
    """Those of a motion whose speed changes."""

    @classmethod
    def steady(cls, chops: Array, length: float, angle: float) -> "LinearBlur":
        """Describe a motion at constant speed."""
        return cls(length, angle, psf_taps(chops, length), {})

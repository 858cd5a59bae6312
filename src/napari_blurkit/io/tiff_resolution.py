"""The pixel size in a TIFF's resolution tags, unless they hold a printer's or a screen's setting."""

import math
from typing import Any

from tifffile import TiffPage

from napari_blurkit._arrays.units import MICRON, standard_unit
from napari_blurkit.io.series import Series, Step

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: MICRON}
"""By the ResolutionUnit tag. Its value 2 is left out: dots per inch are a printer's setting."""
_PRINT_DOTS_PER_INCH = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 720, 1200)
_PRINT_TOLERANCE = 5e-4
"""Relative. It allows for 28.35 dots per cm, where 72 per inch are 28.346."""
_MAX_PER_MICRON = 100
"""Where the units conflict, more pixels than this are not those of a micron."""
_MICRONS_PER_INCH = 25400
_MICRONS_PER_CM = 1e4


def apply_resolution(series: Series, page: TiffPage, imagej_metadata: dict[str, Any]) -> None:
    """Read the pixel size from the resolution tags, each of which is a number of pixels over a length."""
    tagged_unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    steps = {}
    for axis in "YX":
        resolution = page.tags.valueof(f"{axis}Resolution")
        pixels, length = resolution[:2] if isinstance(resolution, tuple) else (resolution, 1)
        unit = imagej_metadata.get(f"{axis.lower()}unit") or imagej_metadata.get("unit") or tagged_unit
        if not (unit and pixels and length):
            continue
        # Micro-Manager tells ImageJ of µm, and stores pixels per cm.
        is_per_cm = tagged_unit == "cm" and standard_unit(unit) == (MICRON, 1) and pixels / length > _MAX_PER_MICRON
        steps[axis] = (length / pixels, "cm" if is_per_cm else unit)
    if not all(map(_is_print_setting, steps.values())):
        series.steps |= steps


def _is_print_setting(step: Step) -> bool:
    """Say whether a pixel's size is one of the usual dots per inch, in whatever unit it is stored."""
    size, unit = step
    _, factor = standard_unit(unit) or (unit, math.nan)
    dots_per_cm = _MICRONS_PER_CM / (size * factor)
    for dots_per_inch in _PRINT_DOTS_PER_INCH:
        exact = dots_per_inch * _MICRONS_PER_CM / _MICRONS_PER_INCH
        # Some programs keep only whole dots per cm, or tenths.
        is_rounded = any(math.isclose(dots_per_cm, near) for near in (int(exact), round(exact), round(exact, 1)))
        if is_rounded or math.isclose(dots_per_cm, exact, rel_tol=_PRINT_TOLERANCE):
            return True
    return False

"""The units of a height map: µm where it is calibrated, and otherwise pixels and slices."""

from dataclasses import dataclass

import xarray as xr

from napari_blurkit._arrays.axes import letter_of
from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON, standard_unit
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import steps_of

PIXELS = "px"
SLICES = "slices"


@dataclass(frozen=True)
class Scale:
    """What one row, one column and one unit of the stored height measure."""

    dy: float
    dx: float
    lateral_unit: str
    dz: float
    """Negative where larger values lie deeper."""
    height_unit: str

    @classmethod
    def of(cls, height: xr.DataArray, pixel_size: float | None, z_step: float | None, invert: bool = False) -> "Scale":
        """Read the calibration of a lettered height map, and complete it with the caller's."""
        dy, dx = (pixel_size or physical_step(height, axis, MICRON) for axis in "YX")
        lateral = (abs(dy), abs(dx), MICRON) if dy and dx else (1.0, 1.0, PIXELS)
        dz, height_unit = _height_scale(height.attrs.get("units"), z_step)
        return cls(*lateral, -dz if invert else dz, height_unit)

    @property
    def is_physical(self) -> bool:
        """Whether heights and distances are both in µm, so that one figure may combine them."""
        return self.lateral_unit == self.height_unit

    def refusal(self, figure: str) -> str:
        """Say why a figure that combines heights and distances cannot be given, and what to do."""
        missing = []
        if self.lateral_unit != MICRON:
            missing.append("pixel_size=")
        if self.height_unit != MICRON:
            missing.append("z_step=")
        return (
            f"{figure} would mix distances in {self.lateral_unit} with heights in {self.height_unit}. "
            f"Give {' and '.join(missing)} in µm, or fuse a calibrated stack."
        )

    def require_physical(self, figure: str) -> None:
        """Refuse a figure that would mix pixels or slices with anything else."""
        if not self.is_physical:
            raise InputError(self.refusal(figure))


def slice_spacing(height: xr.DataArray) -> float:
    """Return the distance between the slices that a height came from, in its own units, or 0 if that is unknown."""
    for step in reversed(steps_of(height.attrs)):
        for axis in step.get("dropped", ()):
            if letter_of(axis["axis"]) not in ("C", "S") and axis["size"] > 1:
                return float(abs(axis["last"] - axis["first"]) / (axis["size"] - 1))
    _, unit = _height_scale(height.attrs.get("units"), None)
    return 1.0 if unit == SLICES else 0.0


def _height_scale(units: object, z_step: float | None) -> tuple[float, str]:
    unit, factor = standard_unit(units) or (None, 1.0)
    if unit != MICRON:
        return (1.0, SLICES) if z_step is None else (z_step, MICRON)
    if z_step is not None:
        raise InputError(f"z_step={z_step:g} is for heights in slices, but these are in {units} already. Leave it out.")
    return factor, MICRON

"""``blurkit info``: what a file holds."""

from pathlib import Path
from typing import Annotated

import xarray as xr
from cyclopts import Parameter

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._core.provenance import steps_of
from napari_blurkit.io.reading import open_series


def info(path: Annotated[Path, Parameter(name="FILE", help="An image file, or a folder of slices.")], /) -> None:
    """Print an image's axes, shape and calibration, without reading its pixels."""
    for n, series in enumerate(open_series(path)):
        array = series.to_xarray()
        axes, shape = "".join(map(str, array.dims)), " x ".join(map(str, array.shape))
        lines = [
            f"series {n}" + (f": {series.name}" if series.name else ""),
            f"axes {axes}, shape {shape}, {array.dtype}",
        ]
        lines += [f"{axis}: {_calibration(array, axis)}" for axis in axes if axis != "S"]
        if series.smaller:
            lines.append(f"{1 + len(series.smaller)} levels of resolution")
        if unit := array.attrs.get("units"):
            lines.append(f"values in {unit}")
        lines += [f"made by {step.get('function')} {step.get('options', '')}" for step in steps_of(array.attrs)]
        # Names come from the file, and must not be able to steer the terminal.
        print(*("".join(c if c.isprintable() else " " for c in line) for line in lines), sep="\n  ")


def _calibration(array: xr.DataArray, axis: str) -> str:
    if (found := positions(array, axis)) is None:
        return ", ".join(map(str, array[axis].values)) if axis in array.coords else "not calibrated"
    values, unit = found
    return f"step {(values[-1] - values[0]) / max(len(values) - 1, 1):.6g} {unit or ''}".rstrip()

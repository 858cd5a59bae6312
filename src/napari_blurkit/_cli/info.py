"""``blurkit info``: what a file holds."""

from pathlib import Path
from typing import Annotated

import xarray as xr
from cyclopts import Parameter

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._cli.flags import as_flags
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import steps_of
from napari_blurkit.io.contents import Contents
from napari_blurkit.io.reading import list_contents
from napari_blurkit.io.series import Series

PATTERN_HELP = "How to read the names of a folder's files, such as `{well}_z{z}_{c}.tif`."

_MOST_DESCRIBED = 12
"""Of a folder's stacks. The rest are only named, since describing one opens all its files."""


def info(
    path: Annotated[Path, Parameter(name="FILE", help="An image file, or a folder of slices.")],
    /,
    *,
    pattern: Annotated[str | None, Parameter(help=PATTERN_HELP)] = None,
) -> None:
    """Print an image's axes, shape and calibration, without reading its pixels."""
    contents = list_contents(path, pattern)
    for sentence in contents.description:
        print(_make_printable(sentence))
    for number, name in enumerate(contents.names):
        lines = [f"series {number}: {name}" if name else f"series {number}"]
        if not contents.has_stacks:
            lines += _describe_series(contents.open(number))
        elif number < _MOST_DESCRIBED:
            lines += _describe_stack(contents, number)
        print("\n  ".join(map(_make_printable, lines)))


def _describe_stack(contents: Contents, number: int) -> list[str]:
    """One damaged well does not hide the others."""
    try:
        return _describe_series(contents.open(number))
    except FileError as error:
        return [as_flags(str(error))]


def _describe_series(series: Series) -> list[str]:
    array = series.to_xarray()
    axes = "".join(map(str, array.dims))
    shape = " x ".join(map(str, array.shape))
    lines = [f"axes {axes}, shape {shape}, {array.dtype}"]
    for axis in axes.replace("S", ""):
        lines.append(f"{axis}: {_describe_axis(array, axis)}")
    if series.lower_levels:
        lines.append(f"{1 + len(series.lower_levels)} levels of resolution")
    unit = array.attrs.get("units")
    if unit:
        lines.append(f"values in {unit}")
    for call in steps_of(array.attrs):
        lines.append(f"made by {call.get('function')} {call.get('options', '')}")
    return lines


def _describe_axis(array: xr.DataArray, axis: str) -> str:
    """Give an axis's mean step, or the names along it."""
    if axis not in array.coords:
        return "not calibrated"
    calibration = positions(array, axis)
    if calibration is None:
        return ", ".join(map(str, array[axis].values))
    values, unit = calibration
    step = (values[-1] - values[0]) / max(len(values) - 1, 1)
    return f"step {step:.6g} {unit or ''}".rstrip()


def _make_printable(line: str) -> str:
    """Names come from the file, and must not be able to steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in line)

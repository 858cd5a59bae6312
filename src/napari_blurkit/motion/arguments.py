"""Checking what a user knows about the motion, and reading the other images that go with a blurred one."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.typing import Array
from napari_blurkit.io.shapes import COLUMN_NAMES, ROW_NAMES
from napari_blurkit.io.sheet import Sheet

T = TypeVar("T")

Image = Annotated[Any, Given.IMAGE]
Table = Annotated[Any, Given.TABLE]

_ASPECT_TOLERANCE = 0.06
"""The share by which the proportions of two images of one view may differ."""


def required(value: T | None, name: str, advice: str) -> T:
    """Refuse an argument that a dock has left empty."""
    if value is None:
        raise InputError(f"This needs {name}. {advice}")
    return value


def as_finite_array(value: object, name: str) -> Array:
    """Return an array, a table or the numbers in a file as finite floats. Errors call it `name`."""
    if isinstance(value, str | PathLike):
        value = _read_numbers(Path(value))
    if isinstance(value, list):
        value = [getattr(item, "params", item) for item in value]  # The matrices of scikit-image's transforms.
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers, and not empty.")
    return array


def select_columns(table: object, *columns: tuple[str, ...]) -> object:
    """Put a DataFrame's columns in order, each found by any of its names. Anything else is taken to be in order."""
    if not isinstance(table, pd.DataFrame) or not all(isinstance(name, str) for name in table):
        return table
    header = [name.strip().lower() for name in table]
    indices = []
    for synonyms in columns:
        matches = [header.index(name) for name in synonyms if name in header]
        if not matches:
            raise InputError(f"The table has no column {synonyms[0]!r}. It has {header}.")
        indices.append(matches[0])
    return table.iloc[:, indices]


def as_points(value: object, name: str) -> Array:
    """Return (point, 2) rows and columns. Coordinates on other axes, which come first, are dropped."""
    points = np.atleast_2d(as_finite_array(select_columns(value, ROW_NAMES, COLUMN_NAMES), name))
    if points.ndim != 2 or points.shape[1] < 2:
        raise InputError(f"{name} must be (row, column) points, but have the shape {points.shape}.")
    return points[:, -2:]


def as_matrices(value: object, name: str, columns: int) -> Array:
    """Return (matrix, 3, columns), from matrices that come stacked, each on a line, or one under another."""
    array = as_finite_array(value, name)
    is_stacked = array.shape[1:] == (3, columns)
    is_flattened = array.shape[1:] == (3 * columns,)
    is_concatenated = array.shape[1:] == (columns,) and len(array) % 3 == 0
    if not (is_stacked or is_flattened or is_concatenated):
        raise InputError(f"{name} must be matrices of 3 x {columns}, but have the shape {array.shape}.")
    return array.reshape(-1, 3, columns)


def as_companion(other: Any, source: InputArray, name: str) -> InputArray:
    """Label the axes of an image that lies on the source's grid. It stands for all places on the axes that it lacks."""
    if not hasattr(other, "dtype"):
        other = np.asarray(other)
    if other.dtype == bool:
        other = other.astype(np.uint8)
    companion = as_input(other, _matching_axes(other.shape, source), "I")
    if any(source.array.sizes.get(axis) != size for axis, size in companion.array.sizes.items()):
        raise InputError(
            f"The {name} has the shape {other.shape}, which does not match the image's {source.array.shape}."
        )
    return companion


def has_same_aspect(zoom: Array) -> bool:
    """Say whether two images can show the same view, given the ratios of their heights and of their widths."""
    return bool(abs(np.log(zoom[0] / zoom[1])) <= _ASPECT_TOLERANCE)


def _matching_axes(shape: tuple[int, ...], source: InputArray) -> str | None:
    """Return the source's axes, with or without its colours, if an array of this shape has them."""
    for axes in (source.axes, source.axes.replace("S", "")):
        if shape == tuple(source.array.sizes[axis] for axis in axes):
            return axes
    return None


def _read_numbers(path: Path) -> object:
    if path.suffix.lower() == ".npy":
        return np.load(path)
    return Sheet.read(path).matrix()

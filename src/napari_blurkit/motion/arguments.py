"""Checking what a user knows about the motion, and reading the other images that go with a blurred one."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet

Image = Annotated[Any, Given.IMAGE]
Table = Annotated[Any, Given.TABLE]


def required(value: Any, name: str, advice: str) -> Any:
    """Refuse what a dock leaves empty."""
    if value is None:
        raise InputError(f"This needs {name}. {advice}")
    return value


def numbers_in(value: Any, name: str) -> Array:
    """Return an array, a table or the numbers in a file as finite floats."""
    if isinstance(value, str | PathLike):
        value = np.load(value) if Path(value).suffix.lower() == ".npy" else Sheet.read(Path(value)).matrix()
    try:
        found = np.asarray([getattr(one, "params", one) for one in value] if isinstance(value, list) else value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not found.size or not np.isfinite(found).all():
        raise InputError(f"{name} must be finite numbers, and not empty.")
    return found


def by_name(table: Any, *wanted: tuple[str, ...]) -> Any:
    """Put a DataFrame's columns in order, each by any of its names. Anything else is taken to be in order."""
    if not isinstance(table, pd.DataFrame) or not all(isinstance(name, str) for name in table):
        return table
    names = [name.strip().lower() for name in table]
    if missing := [words[0] for words in wanted if not set(words) & set(names)]:
        raise InputError(f"The table has no column {missing[0]!r}. It has {names}.")
    return table.iloc[:, [next(names.index(word) for word in words if word in names) for words in wanted]]


def matrices_in(value: Any, name: str, columns: int) -> Array:
    """Return matrices of 3 rows, which come stacked, one under another, or each on a line."""
    found = numbers_in(value, name)
    if not (
        found.shape[1:] in ((3, columns), (3 * columns,)) or (found.shape[1:] == (columns,) and len(found) % 3 == 0)
    ):
        raise InputError(f"{name} must be matrices of 3 x {columns}, but have the shape {found.shape}.")
    return found.reshape(-1, 3, columns)


def as_companion(other: Any, source: InputArray, name: str) -> InputArray:
    """Label an image that lies on the source's grid. Along the axes that it lacks, it is repeated."""
    other = other if hasattr(other, "dtype") else np.asarray(other)
    other, sizes = other.astype(np.uint8) if other.dtype == bool else other, source.array.sizes
    alike = [
        axes for axes in (source.axes, source.axes.replace("S", "")) if other.shape == tuple(sizes[a] for a in axes)
    ]
    found = as_input(other, alike[0] if alike else None, "I")
    if any(sizes.get(axis) != size for axis, size in found.array.sizes.items()):
        raise InputError(
            f"The {name} has the shape {other.shape}, which does not match the image's {source.array.shape}."
        )
    return found

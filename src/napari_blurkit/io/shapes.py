"""Reading the CSV that napari saves a layer of shapes, points or tracks as."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_blurkit._arrays.regions import outline
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet

# What each column may be called, in lower case.
TRACK_NAMES = ("track_id", "track id", "track", "id", "particle")
TIME_NAMES = ("t", "time", "frame")
SLICE_NAMES = ("z", "slice")
ROW_NAMES = ("y", "row")
COLUMN_NAMES = ("x", "column")


def read_shapes(path: Path) -> list[Array]:
    """Return each shape's (row, column) vertices."""
    sheet = Sheet.read(path)
    names = _column_names(sheet)
    if not {"index", "shape-type", "axis-1"}.issubset(names):
        raise FileError(
            f"{path} holds no shapes. Save a Shapes layer from napari as CSV, with the columns index, shape-type, "
            "axis-0 and axis-1."
        )
    index_column = names.index("index")
    type_column = names.index("shape-type")
    vertices_by_shape: dict[tuple[str, str], list[Array]] = {}
    for vertex, (line_number, row) in zip(_coordinates(sheet), sheet.rows.items(), strict=True):
        if len(row) <= max(index_column, type_column):
            raise FileError(f"Line {line_number} of {path} lacks its index or its shape-type.")
        shape = (row[index_column], row[type_column].lower())
        vertices_by_shape.setdefault(shape, []).append(vertex)
    return [outline(shape_type, np.array(vertices)) for (_, shape_type), vertices in vertices_by_shape.items()]


def read_points(path: Path) -> Array:
    """Return each point's (row, column)."""
    return _coordinates(Sheet.read(path))


def read_voxels(path: Path) -> Array:
    """Return each point's index on every axis: all of napari's, or else (slice, row, column) after any time."""
    sheet = Sheet.read(path)
    names = _column_names(sheet)
    if "axis-2" in names:
        return np.column_stack([sheet.numbers(names.index(name)) for name in sorted(names) if name.startswith("axis-")])
    slice_column = _find_column(sheet, SLICE_NAMES)
    if slice_column is None:
        raise FileError(f"{path} needs the columns axis-0, axis-1 and axis-2, or z, y and x. It has {sheet.header}.")
    columns = [column for column in (_find_column(sheet, TIME_NAMES), slice_column) if column is not None]
    return np.column_stack([*map(sheet.numbers, columns), _coordinates(sheet)])


def read_tracks(path: Path) -> Array:
    """Return each vertex's (track, time, row, column). Without a column of tracks, all are one track."""
    sheet = Sheet.read(path)
    time_column = _find_column(sheet, TIME_NAMES)
    if time_column is None:
        raise FileError(f"{path} holds no tracks. It needs the columns track_id, t, y and x, and has {sheet.header}.")
    times = sheet.numbers(time_column)
    track_column = _find_column(sheet, TRACK_NAMES)
    track_ids = np.zeros_like(times) if track_column is None else sheet.numbers(track_column)
    return np.column_stack([track_ids, times, _coordinates(sheet)])


def _column_names(sheet: Sheet) -> list[str]:
    return [name.lower() for name in sheet.header]


def _find_column(sheet: Sheet, synonyms: Sequence[str]) -> int | None:
    """Return the number of the first column that has one of these names."""
    for column, name in enumerate(_column_names(sheet)):
        if name in synonyms:
            return column
    return None


def _coordinates(sheet: Sheet) -> Array:
    """Return the (row, column) on each line: napari's last two axes, or else the columns that are named so."""
    names = _column_names(sheet)
    napari_axes = [name for name in names if name.startswith("axis-")]
    napari_axes.sort(key=lambda name: (len(name), name))  # axis-9 comes before axis-10.
    candidates = [tuple(napari_axes[-2:]), *zip(ROW_NAMES, COLUMN_NAMES, strict=True)]
    for pair in candidates:
        if len(pair) == 2 and set(pair).issubset(names):
            return np.column_stack([sheet.numbers(names.index(name)) for name in pair])
    raise FileError(f"{sheet.path} needs the columns axis-0 and axis-1, or y and x, in pixels. It has {sheet.header}.")

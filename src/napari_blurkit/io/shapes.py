"""Reading the CSV that napari saves a layer of shapes, points or tracks as."""

from pathlib import Path

import numpy as np

from napari_blurkit._arrays.regions import outline
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet

TRACK, TIME = ("track_id", "track id", "track", "id", "particle"), ("t", "time", "frame")
ROW, COLUMN = ("y", "row"), ("x", "column")


def read_shapes(path: Path) -> list[Array]:
    """Return each shape's (row, column) vertices."""
    sheet, names = _opened(path)
    if not {"index", "shape-type", "axis-1"} <= set(names):
        raise FileError(
            f"{path} holds no shapes. Save a Shapes layer from napari as CSV, with the columns index, shape-type, "
            "axis-0 and axis-1."
        )
    shapes: dict[tuple[str, str], list[Array]] = {}
    for point, row in zip(_places(sheet, names), sheet.rows.values(), strict=True):
        shapes.setdefault((row[names.index("index")], row[names.index("shape-type")].lower()), []).append(point)
    return [outline(kind, np.array(points)) for (_, kind), points in shapes.items()]


def read_points(path: Path) -> Array:
    """Return each point's (row, column)."""
    return _places(*_opened(path))


def read_tracks(path: Path) -> Array:
    """Return each vertex's (track, time, row, column)."""
    sheet, names = _opened(path)
    track, time = (next((n for n, name in enumerate(names) if name in words), None) for words in (TRACK, TIME))
    if time is None:
        raise FileError(f"{path} holds no tracks. It needs the columns track_id, t, y and x, and has {sheet.header}.")
    times = sheet.numbers(time)
    return np.column_stack([0 * times if track is None else sheet.numbers(track), times, _places(sheet, names)])


def _opened(path: Path) -> tuple[Sheet, list[str]]:
    sheet = Sheet.read(path)
    return sheet, [name.lower() for name in sheet.header]


def _places(sheet: Sheet, names: list[str]) -> Array:
    for pair in (sorted(name for name in names if name.startswith("axis-"))[-2:], *zip(ROW, COLUMN, strict=True)):
        if len(pair) == 2 and set(pair) <= set(names):
            return np.column_stack([sheet.numbers(names.index(name)) for name in pair])
    raise FileError(f"{sheet.path} needs the columns axis-0 and axis-1, or y and x, in pixels. It has {sheet.header}.")

"""Reading the CSV that napari saves a Shapes layer as, also after a spreadsheet has saved it again."""

import csv
from pathlib import Path

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.shapes import outline
from napari_blurkit._core.typing import Array

_LARGEST_BYTES = 64 << 20


def read_shapes(path: Path) -> list[Array]:
    """Return each shape's (row, column) vertices."""
    advice = "Save a Shapes layer from napari as CSV, with the columns index, shape-type, axis-0 and axis-1."
    if (path := path.expanduser()).stat().st_size > _LARGEST_BYTES:
        raise FileError(f"{path} is too large to be a table of shapes. {advice}")
    raw = path.read_bytes()
    lines = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").splitlines()
    start = next((n for n, line in enumerate(lines) if "axis-1" in line.lower()), None)
    if start is None:
        raise FileError(f"{path} holds no shapes. {advice}")
    rows = csv.reader(lines[start:], delimiter=max(",;\t", key=lines[start].count), skipinitialspace=True)
    header = [name.strip().lower() for name in next(rows)]
    axes = sorted(name for name in header if name.startswith("axis-"))[-2:]
    shapes: dict[tuple[str, str], list[list[float]]] = {}
    for number, row in enumerate(rows, start + 2):
        cells = dict(zip(header, map(str.strip, row), strict=False))
        if any(cells.values()):
            try:
                point = [float(cells[axis].replace(",", ".")) for axis in axes]
                shapes.setdefault((cells["index"], cells["shape-type"].lower()), []).append(point)
            except (KeyError, ValueError):
                raise FileError(f"Line {number} of {path} is not a shape's vertex: {row}. {advice}") from None
    return [outline(kind, np.array(points)) for (_, kind), points in shapes.items()]

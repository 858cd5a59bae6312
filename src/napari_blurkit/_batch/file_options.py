"""Options that name a file, such as a reference image or a table of shapes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_blurkit._core.options import Given, options_of
from napari_blurkit.io.reading import imread
from napari_blurkit.io.shapes import read_points, read_shapes, read_tracks, read_voxels

_READERS: dict[Given, Callable[[Path], object]] = {
    Given.IMAGE: imread,
    Given.LABELS: imread,
    Given.SHAPES: read_shapes,
    Given.POINTS: read_points,
    Given.VOXELS: read_voxels,
    Given.TRACKS: read_tracks,
    Given.TABLE: Path,  # A function reads its own table.
}


def option_files(options: dict[str, Any]) -> list[Path]:
    """List the files that `options` name, which no result may replace."""
    return [value for value in options.values() if isinstance(value, Path)]


def read_option_files(function: Callable[..., object], options: dict[str, Any]) -> dict[str, Any]:
    """Replace each path among `options` with what its file holds."""
    readers = {name: _READERS[option.given] for name, option in options_of(function).items() if option.given}
    loaded = dict(options)
    for name, value in options.items():
        if isinstance(value, Path):
            loaded[name] = readers[name](value)
    return loaded

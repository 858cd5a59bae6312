"""Joining the images of several files into one, along the axes of their grid."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blurkit._arrays.optics import OF_CHANNEL
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.bracket import match_bracket
from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.indexing import ChunkReader, Index, flat_index
from napari_blurkit.io.naming.grids import FileGrid
from napari_blurkit.io.series import Series, Step

_SPARE_LETTERS = "PIABDEFG"
"""For an axis whose own letter is taken."""
_SAME_PIXEL_SIZE_TOLERANCE = 1e-3
"""A relative difference between two files' pixel sizes that is not worth a warning."""


def stack_series(folder: Path, grid: FileGrid, members: Sequence[Series]) -> Series:
    """Join one series from each file, given in the grid's order. The first lends its metadata to the whole."""
    match_bracket(members)
    _check_same_shape_and_dtype(members)
    _warn_of_other_pixel_sizes(members)
    reference = members[0]
    outer_axes, inner_axes = _assign_letters(grid, reference)
    readers = [(member.path, _reader_like(reference, member)) for member in members]
    stack = replace(
        reference,
        path=folder,
        axes=outer_axes + inner_axes,
        shape=grid.shape + reference.shape,
        read=_GridReader(readers, grid.shape),
        chunks={axis: size for axis, size in reference.chunks.items() if axis not in outer_axes},
        name=grid.name,
        steps=dict(reference.steps),
        positions=dict(reference.positions),
        optics=dict(reference.optics),
        note=None,
        lower_levels=[],
        other_files=[member.path for member in members],
    )
    if "C" in outer_axes:
        _describe_channels(stack, grid, grid.along("C", members))
    return stack


def are_alike(images: Sequence[Series]) -> bool:
    """Say whether images have the same shape and type, so that they can be stacked."""
    return len(set(map(_format_layout, images))) == 1


def _describe_channels(stack: Series, grid: FileGrid, channels: Sequence[Series]) -> None:
    """Take each channel's name from its file's name or else its tags, and its colour and optics from the tags."""
    tagged_names = [_only(channel.channel_names) for channel in channels]
    if len(set(tagged_names)) < len(channels):
        tagged_names = [None] * len(channels)
    stack.channel_names = [value.text or name for value, name in zip(grid.channels, tagged_names, strict=True)]
    stack.channel_colors = [_only(channel.channel_colors) for channel in channels]
    for key in OF_CHANNEL:
        stack.optics[key] = [_only(channel.optics.get(key, ())) for channel in channels]


def _only(values: Any) -> Any:
    return values[0] if len(values) == 1 else None


def _assign_letters(grid: FileGrid, reference: Series) -> tuple[str, str]:
    """Return the axes of the grid and those within a file, with no letter used twice."""
    file_axes = "".join(squeezed_sizes(reference))
    spare = (letter for letter in _SPARE_LETTERS if letter not in file_axes + grid.axes)
    outer_axes = "".join(next(spare) if axis in file_axes else axis for axis in grid.axes)
    # An axis of length 1 within the files gives its letter up to the names.
    inner_axes = "".join(next(spare) if axis in outer_axes else axis for axis in reference.axes)
    return outer_axes, inner_axes


def squeezed_sizes(series: Series) -> dict[str, int]:
    """List the axes that `imread` would give, in its order."""
    sizes = {axis: size for axis, size in series.sizes.items() if size > 1 or axis in "YX"}
    if "S" in sizes:
        sizes["S"] = sizes.pop("S")  # RGB samples come last.
    return sizes


def _check_same_shape_and_dtype(members: Sequence[Series]) -> None:
    layouts = [_format_layout(member) for member in members]
    usual_layout, _ = Counter(layouts).most_common(1)[0]
    usual_member = members[layouts.index(usual_layout)]
    for member, layout in zip(members, layouts, strict=True):
        if layout != usual_layout:
            raise FileError(
                f"{member.path} has the size {layout}, but {usual_member.path.name} has {usual_layout}. "
                "Move the odd file away, or open only the files of one stack."
            )


def _format_layout(series: Series) -> str:
    shape = " x ".join(map(str, squeezed_sizes(series).values()))
    return f"{shape} {np.dtype(series.dtype).name}"


def _warn_of_other_pixel_sizes(members: Sequence[Series]) -> None:
    reference = members[0]
    if "X" not in reference.steps:
        return
    for member in members:
        if "X" in member.steps and not _is_same_step(member.steps["X"], reference.steps["X"]):
            message = f"{member.path} has another pixel size than {reference.path.name}, whose size is used for all."
            warn(message)
            return


def _is_same_step(first: Step, second: Step) -> bool:
    first_size, first_unit = first
    second_size, second_unit = second
    return first_unit == second_unit and math.isclose(first_size, second_size, rel_tol=_SAME_PIXEL_SIZE_TOLERANCE)


@dataclass(frozen=True)
class _GridReader:
    """Reads a chunk from the file that its leading indices point to."""

    readers: list[tuple[Path, ChunkReader]]
    grid_shape: tuple[int, ...]

    def __dask_tokenize__(self) -> object:
        _, first_reader = self.readers[0]
        return [str(path) for path, _ in self.readers], first_reader

    def __call__(self, index: Index) -> Array:
        path, read = self.readers[flat_index(index, self.grid_shape)]
        with explain_read_errors(path):
            return read(index[len(self.grid_shape) :])


def _reader_like(reference: Series, member: Series) -> ChunkReader:
    """Make `member` readable in the chunks of `reference`, although it may be a TIFF among PNGs."""
    if (member.axes, member.shape, member.chunks) == (reference.axes, reference.shape, reference.chunks):
        return member.read
    return partial(_read_reshaped, member, reference)


def _read_reshaped(member: Series, reference: Series, index: Index) -> Array:
    squeezed_axes = list(squeezed_sizes(reference))
    stored_order = [squeezed_axes.index(axis) for axis in reference.axes if axis in squeezed_axes]
    pixels = member.to_xarray().data.transpose(stored_order)
    chunk = pixels.reshape(reference.shape)[index]
    return np.asarray(chunk.compute(scheduler="synchronous"))

"""Reading a folder, or a selection of files, as one image."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import RECORD, steps_of
from napari_blurkit._core.typing import Array
from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.file_names import FileGrid, IncompleteGridError, infer_grid, natural_key
from napari_blurkit.io.formats import format_of, open_file
from napari_blurkit.io.indexing import ChunkReader, Index, flat_index
from napari_blurkit.io.series import Series, Step

_SPARE_LETTERS = "PIABDEFG"
"""For an axis whose own letter is taken."""
_SAME_PIXEL_SIZE_TOLERANCE = 1e-3
"""A relative difference between two files' pixel sizes that is not worth a warning."""


def is_hidden(path: Path) -> bool:
    """Say whether a name is that of a hidden or temporary file, such as systems and editors leave in a folder."""
    return path.name.startswith((".", "~"))


def list_images(folder: Path) -> list[Path]:
    """List the files that hold images, in natural order. Hidden files are not among them."""
    files = [path for path in folder.iterdir() if not is_hidden(path) and format_of(path)]
    return sorted(files, key=lambda path: natural_key(path.name))


def holds_images(path: Path) -> bool:
    """Say whether `imread` would take `path` for an image."""
    if format_of(path):
        return True
    return path.is_dir() and bool(list_images(path))


def open_files(files: Sequence[Path]) -> list[Series]:
    """Stack the files along the axes that their names give: the first image of each, then the second, and so on."""
    series_of_first = open_file(files[0])
    folder = Path(os.path.commonpath(files))
    # A dataset that spans several files, as Micro-Manager writes them, is whole when any one is opened.
    dataset_files = {file for series in series_of_first for file in (series.path, *series.other_files)}
    if dataset_files.issuperset(files):
        return series_of_first

    series_by_file = {files[0]: series_of_first}
    for file in files[1:]:
        series_by_file[file] = open_file(file)
    series_by_file = _drop_earlier_results(series_by_file)

    names = [str(file.relative_to(folder).with_suffix("")) for file in series_by_file]
    try:
        grid = infer_grid(names)
    except IncompleteGridError as error:
        raise FileError(f"The images in {folder} do not make a whole stack: {error}.") from None
    if grid.gaps:
        warnings.warn(f"The {grid.gaps} numbers in {folder} skip some values. Files may be missing.", stacklevel=2)

    contents = list(series_by_file.values())
    if len(set(map(len, contents))) > 1:
        warnings.warn(f"Only some of the files in {folder} have further series, which are left out.", stacklevel=2)
    ordered_contents = [contents[n] for n in grid.order]
    return [_stack_series(folder, grid, members) for members in zip(*ordered_contents, strict=False)]


def _drop_earlier_results(series_by_file: dict[Path, list[Series]]) -> dict[Path, list[Series]]:
    """Leave out results that were saved beside their slices, or they would become slices themselves."""
    results = [file for file, all_series in series_by_file.items() if steps_of({RECORD: all_series[0].note})]
    slice_count = len(series_by_file) - len(results)
    if not results or slice_count < 2:
        return series_by_file
    warnings.warn(f"Left out of the stack, as earlier results: {', '.join(map(str, results))}.", stacklevel=2)
    return {file: all_series for file, all_series in series_by_file.items() if file not in results}


def _stack_series(folder: Path, grid: FileGrid, members: Sequence[Series]) -> Series:
    """Join one series from each file, given in the grid's order. The first lends its metadata to the whole."""
    _check_same_shape_and_dtype(members)
    _warn_of_other_pixel_sizes(members)
    reference = members[0]
    outer_axes, inner_axes = _assign_letters(grid, reference)
    readers = [(member.path, _reader_like(reference, member)) for member in members]
    return replace(
        reference,
        path=folder,
        axes=outer_axes + inner_axes,
        shape=grid.shape + reference.shape,
        read=_GridReader(readers, grid.shape),
        chunks={axis: size for axis, size in reference.chunks.items() if axis not in outer_axes},
        name="",
        note=None,
        lower_levels=[],
        other_files=[member.path for member in members],
    )


def _assign_letters(grid: FileGrid, reference: Series) -> tuple[str, str]:
    """Return the axes of the grid and those within a file, with no letter used twice."""
    file_axes = "".join(_squeezed_sizes(reference))
    spare = (letter for letter in _SPARE_LETTERS if letter not in file_axes + grid.axes)
    outer_axes = "".join(next(spare) if axis in file_axes else axis for axis in grid.axes)
    # An axis of length 1 within the files gives its letter up to the names.
    inner_axes = "".join(next(spare) if axis in outer_axes else axis for axis in reference.axes)
    return outer_axes, inner_axes


def _squeezed_sizes(series: Series) -> dict[str, int]:
    """List the axes that `imread` would give, in its order."""
    sizes = {axis: size for axis, size in zip(series.axes, series.shape, strict=True) if size > 1 or axis in "YX"}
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
    shape = " x ".join(map(str, _squeezed_sizes(series).values()))
    return f"{shape} {np.dtype(series.dtype).name}"


def _warn_of_other_pixel_sizes(members: Sequence[Series]) -> None:
    reference = members[0]
    if "X" not in reference.steps:
        return
    for member in members:
        if "X" in member.steps and not _is_same_step(member.steps["X"], reference.steps["X"]):
            message = f"{member.path} has another pixel size than {reference.path.name}, whose size is used for all."
            warnings.warn(message, stacklevel=2)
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
    squeezed_axes = list(_squeezed_sizes(reference))
    stored_order = [squeezed_axes.index(axis) for axis in reference.axes if axis in squeezed_axes]
    pixels = member.to_xarray().data.transpose(stored_order)
    chunk = pixels.reshape(reference.shape)[index]
    return np.asarray(chunk.compute(scheduler="synchronous"))

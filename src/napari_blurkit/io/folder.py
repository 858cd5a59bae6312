"""Reading a folder, or a selection of files, as one image."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import RECORD, steps_of
from napari_blurkit._core.typing import Array
from napari_blurkit.io.file_names import Grid, IncompleteGridError, arrange, natural_key
from napari_blurkit.io.formats import format_of, open_file
from napari_blurkit.io.series import Index, Series, blaming


def images_in(folder: Path) -> list[Path]:
    """List the files that hold images, in natural order. Hidden files and system litter are not among them."""
    files = [path for path in folder.iterdir() if not path.name.startswith((".", "~")) and format_of(path)]
    return sorted(files, key=lambda path: natural_key(path.name))


def holds_images(path: Path) -> bool:
    """Say whether `imread` would take `path` for an image."""
    return bool(format_of(path) or (path.is_dir() and images_in(path)))


def open_files(files: Sequence[Path]) -> list[Series]:
    """Stack the files along the axes that their names give: the first image of each, then the second, and so on."""
    first, folder = open_file(files[0]), Path(os.path.commonpath(files))
    # A dataset that spans several files, as Micro-Manager writes them, is whole when any one is opened.
    if set(files) <= {file for series in first for file in (series.path, *series.other_files)}:
        return first
    opened = _without_results({files[0]: first} | {file: open_file(file) for file in files[1:]})
    try:
        grid = arrange([str(file.relative_to(folder).with_suffix("")) for file in opened])
    except IncompleteGridError as error:
        raise FileError(f"The images in {folder} do not make a whole stack: {error}.") from None
    if grid.gaps:
        warnings.warn(f"The {grid.gaps} numbers in {folder} skip some values. Files may be missing.", stacklevel=2)
    if len({len(found) for found in opened.values()}) > 1:
        warnings.warn(f"Only some of the files in {folder} have further series, which are left out.", stacklevel=2)
    contents = list(opened.values())
    return [_stacked(folder, grid, members) for members in zip(*(contents[n] for n in grid.order), strict=False)]


def _without_results(opened: dict[Path, list[Series]]) -> dict[Path, list[Series]]:
    """Leave out results that were saved beside their slices, or they would become slices themselves."""
    results = [file for file, found in opened.items() if steps_of({RECORD: found[0].stored})]
    if not results or len(opened) - len(results) < 2:
        return opened
    warnings.warn(f"Left out of the stack, as earlier results: {', '.join(map(str, results))}.", stacklevel=2)
    return {file: found for file, found in opened.items() if file not in results}


def _stacked(folder: Path, grid: Grid, members: Sequence[Series]) -> Series:
    _check_alike(members)
    model = members[0]
    inner = "".join(_sizes(model))
    spare = (letter for letter in "PIABDEFG" if letter not in inner + grid.axes)
    outer = "".join(next(spare) if axis in inner else axis for axis in grid.axes)
    # An axis of length 1 within the files gives its letter up to the names.
    axes = outer + "".join(next(spare) if axis in outer else axis for axis in model.axes)
    return replace(
        model,
        path=folder,
        axes=axes,
        shape=grid.shape + model.shape,
        read=_Members([(member.path, _reader_like(model, member)) for member in members], grid.shape),
        chunks={axis: size for axis, size in model.chunks.items() if axis not in outer},
        name="",
        stored=None,
        smaller=[],
        other_files=[member.path for member in members],
    )


def _sizes(series: Series) -> dict[str, int]:
    """List the axes that `imread` would give, in its order."""
    pairs = sorted(zip(series.axes, series.shape, strict=True), key=lambda pair: pair[0] == "S")
    return {axis: size for axis, size in pairs if size > 1 or axis in "YX"}


def _check_alike(members: Sequence[Series]) -> None:
    kinds = [f"{' x '.join(map(str, _sizes(member).values()))} {np.dtype(member.dtype).name}" for member in members]
    usual = Counter(kinds).most_common(1)[0][0]
    for member, kind in zip(members, kinds, strict=True):
        if kind != usual:
            example = members[kinds.index(usual)].path.name
            raise FileError(
                f"{member.path} has the size {kind}, but {example} has {usual}. "
                "Move the odd file away, or open only the files of one stack."
            )
    for member in members:
        if (own := member.steps.get("X")) and (first := members[0].steps.get("X")) and not _is_same(own, first):
            message = f"{member.path} has another pixel size than {members[0].path.name}, whose size is used for all."
            warnings.warn(message, stacklevel=2)
            break


def _is_same(a: tuple[float, str], b: tuple[float, str]) -> bool:
    return a[1] == b[1] and math.isclose(a[0], b[0], rel_tol=1e-3)


@dataclass(frozen=True)
class _Members:
    members: list[tuple[Path, Callable[[Index], Array]]]
    shape: tuple[int, ...]

    def __dask_tokenize__(self) -> object:
        return [str(path) for path, _ in self.members], self.members[0][1]

    def __call__(self, index: Index) -> Array:
        count = len(self.shape)
        path, read = self.members[int(np.ravel_multi_index([side.start for side in index[:count]], self.shape))]
        with blaming(path):
            return read(index[count:])


def _reader_like(model: Series, member: Series) -> Callable[[Index], Array]:
    """Make `member` readable in the chunks of `model`, although it may be a TIFF among PNGs."""
    if (member.axes, member.shape, member.chunks) == (model.axes, model.shape, model.chunks):
        return member.read
    return partial(_read_reshaped, member, model)


def _read_reshaped(member: Series, model: Series, index: Index) -> Array:
    letters = list(_sizes(model))
    pixels = member.to_xarray().data.transpose([letters.index(axis) for axis in model.axes if axis in letters])
    return np.asarray(pixels.reshape(model.shape)[index].compute(scheduler="synchronous"))

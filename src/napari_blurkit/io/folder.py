"""Reading a folder, or a selection of files, as the stacks that their names describe."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import checkpoint, warn
from napari_blurkit.io.contents import Contents, contents_of
from napari_blurkit.io.formats import open_file
from napari_blurkit.io.listing import is_result
from napari_blurkit.io.naming.fields import list_briefly
from napari_blurkit.io.naming.grids import FileGrid
from napari_blurkit.io.naming.layout import STRAYS, Layout, arrange, as_one_stack
from napari_blurkit.io.series import Series
from napari_blurkit.io.sidecars import apply_sidecar
from napari_blurkit.io.stacking import are_alike, squeezed_sizes, stack_series

Joining: TypeAlias = Literal["always", "outside plates", "never"]
"""When stacks that are alike, such as stage positions, become one image with another axis."""


@dataclass
class _Files:
    """Opens the files below a folder, and remembers those that were only looked at."""

    folder: Path
    _peeked: dict[str, list[Series]] = field(default_factory=dict)

    def peek(self, file: str) -> list[Series]:
        """Return a file's images, or none if it is damaged. That is reported when its stack is opened."""
        checkpoint()
        if file not in self._peeked:
            try:
                self._peeked[file] = open_file(self.folder / file)
            except FileError:
                return []
        return self._peeked[file]

    def take(self, file: str) -> list[Series]:
        """Return a file's images, which the caller may change."""
        checkpoint()
        return self._peeked.pop(file, None) or open_file(self.folder / file)


def open_folder(folder: Path, names: Sequence[str], pattern: str | None, joining: Joining = "always") -> Contents:
    """List the stacks that some files make. They are given by their paths below `folder`."""
    files = _Files(folder)
    if not pattern and _is_one_dataset(files, names):
        return contents_of(folder, files.take(names[0]))

    layout = _lay_out(files, names, pattern or None)
    for reason, left_out in layout.left_out.items():
        warn(f"Left out of {folder}, as {reason}: {list_briefly(left_out)}.")
    for remark in layout.remarks:
        warn(f"In {folder}, {remark}")

    grids = _choose_grids(files, layout, joining)
    contents = _list_stacks(files, grids) if len(grids) > 1 else contents_of(folder, _open_grid(files, grids[0]))
    return replace(contents, pattern=pattern, description=_describe(grids))


def is_one_picture(series: Series) -> bool:
    """Say whether an image is a single plane, in any number of channels."""
    return set(squeezed_sizes(series)).issubset("CYXS")


def _is_one_dataset(files: _Files, names: Sequence[str]) -> bool:
    """A dataset that spans several files, as Micro-Manager writes them, is whole when any one is opened."""
    dataset = {file for series in files.peek(names[0]) for file in (series.path, *series.other_files)}
    return all(files.folder / name in dataset for name in names)


def _lay_out(files: _Files, names: Sequence[str], pattern: str | None) -> Layout:
    layout = arrange(tuple(names), pattern)
    results = _find_earlier_results(files, layout)
    if results and len(names) - len(results) >= 2:
        paths = [str(files.folder / name) for name in names if name in results]
        warn(f"Left out of the stack, as earlier results: {list_briefly(paths)}.")
        layout = arrange(tuple(name for name in names if name not in results), pattern)
    if pattern or not _are_numbered_stacks(files, layout):
        return layout
    members = [file for grid in layout.grids for file in grid.files]
    left_out = dict(layout.left_out)
    return replace(as_one_stack(members + left_out.pop(STRAYS, [])), left_out=left_out)


def _find_earlier_results(files: _Files, layout: Layout) -> set[str]:
    """Find results that were saved beside their slices, or they would become slices themselves."""

    def is_earlier(file: str) -> bool:
        return any(map(is_result, files.peek(file)[:1]))

    suspects = list(layout.left_out.get(STRAYS, ()))
    for grid in layout.grids:
        # Of several stacks, only the first file of each is looked at, and in a plate none.
        if len(layout.grids) == 1 or (not layout.is_plate and is_earlier(grid.files[0])):
            suspects += grid.files
    return set(filter(is_earlier, suspects))


def _are_numbered_stacks(files: _Files, layout: Layout) -> bool:
    """Say whether each file is a whole stack, so that its number counts specimens and no slices."""
    is_unlabelled = all(grid.axes == "I" and "/" not in grid.files[0] for grid in layout.grids)
    if layout.is_plate or not is_unlabelled:
        return False
    return not all(map(is_one_picture, files.peek(layout.grids[0].files[0])[:1]))


def _choose_grids(files: _Files, layout: Layout, joining: Joining) -> list[FileGrid]:
    may_join = joining == "always" or (joining == "outside plates" and not layout.is_plate)
    if layout.joined is None or not may_join:
        return layout.grids
    firsts = [series for grid in layout.grids for series in files.peek(grid.files[0])[:1]]
    return [layout.joined] if are_alike(firsts) else layout.grids


def _list_stacks(files: _Files, grids: Sequence[FileGrid]) -> Contents:
    """List each stack once for every image that the very first file holds, which is nearly always one."""
    count = len(files.peek(grids[0].files[0])) or 1
    names = [grid.name if count == 1 else f"{grid.name}_series{n}" for grid in grids for n in range(count)]
    extras = frozenset(number for number in range(len(names)) if grids[number // count].is_extra)
    return Contents(files.folder, names, partial(_open_listed, files, grids, count), has_stacks=True, extras=extras)


def _open_listed(files: _Files, grids: Sequence[FileGrid], count: int, number: int) -> Series:
    grid = grids[number // count]
    all_series = _open_grid(files, grid)
    if len(all_series) < count:
        raise FileError(f"{files.folder / grid.files[0]} holds {len(all_series)} images, but other files {count}.")
    if len(all_series) > count:
        warn(f"{files.folder / grid.files[0]} has further series, which are left out. Open it alone to see them.")
    return all_series[number % count]


def _open_grid(files: _Files, grid: FileGrid) -> list[Series]:
    """Stack the first image of each file, then the second, and so on."""
    folder = files.folder
    if _is_one_dataset(files, grid.files) and len(grid.files) > 1:
        return files.take(grid.files[0])
    if grid.problem:
        raise FileError(
            f"The images in {folder} do not make a whole stack: {grid.problem}. "
            f"If the names were misread, change the fields in pattern={grid.pattern!r}."
        )
    if grid.gaps:
        warn(f"The {grid.gaps} numbers in {folder / grid.name} skip some values. Files may be missing.")

    by_file = [files.take(file) for file in grid.files]
    if len(set(map(len, by_file))) > 1:
        warn(f"Only some of the files in {folder} have further series, which are left out.")
    stacks = [stack_series(folder, grid, members) for members in zip(*by_file, strict=False)]
    for stack in stacks:
        apply_sidecar(stack, grid)
    return stacks


def _describe(grids: Sequence[FileGrid]) -> list[str]:
    """Say, for each pattern, how many stacks it gives and what the first is like."""
    by_pattern: dict[str, list[FileGrid]] = {}
    for grid in grids:
        by_pattern.setdefault(grid.pattern, []).append(grid)
    sentences = []
    for pattern, alike in by_pattern.items():
        sizes = " x ".join(f"{size} {axis}" for axis, size in zip(alike[0].axes, alike[0].shape, strict=True))
        extent = sizes or "one file"
        if len({(grid.axes, grid.shape) for grid in alike}) > 1:
            extent = "different sizes"
        stacks = "one stack" if len(alike) == 1 else f"{len(alike)} stacks"
        sentences.append(f"The names were read as {pattern}: {stacks} of {extent}.")
    return sentences

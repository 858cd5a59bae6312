"""Finding a batch's inputs, and a name of its own for each one's results."""

import glob
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit.io.folder import is_one_picture
from napari_blurkit.io.formats import format_of, is_plain_folder, open_file, stem_of
from napari_blurkit.io.listing import is_part_of_parent, list_images, pattern_depth, saved_pattern, scan
from napari_blurkit.io.naming.fields import Role
from napari_blurkit.io.naming.layout import arrange
from napari_blurkit.io.naming.numbers import natural_key
from napari_blurkit.io.naming.patterns import match_pattern
from napari_blurkit.io.naming.vocabulary import role_of_folder

WHOLE_FOLDER = ""
"""The name of the input that is the batch's own folder. Its stacks are named for themselves alone."""

_MOST_SAMPLED = 32
"""The files that are opened to tell a folder of slices from a folder of stacks."""


def find_inputs(source: str, target: Path, *, needs_stacks: bool, pattern: str | None) -> dict[str, Path]:
    """List the images and the folders of slices in a folder, or that match wildcards, by their results' name."""
    source_path = Path(source).expanduser().absolute()
    target = target.expanduser().resolve()
    # Results are named by their input's path below this folder.
    root = next(path for path in (source_path, *source_path.parents) if is_plain_folder(path))
    search = _Search(needs_stacks, pattern)
    has_wildcards = not source_path.exists()
    if has_wildcards:
        paths = search.match(root, source_path.relative_to(root))
    elif source_path == root:
        paths = search.within_root(root)
    else:
        paths = [source_path]

    # What a recursive search finds in the target is taken for the results of an earlier run.
    is_recursive = has_wildcards and "**" in source
    homes = {path if path == root else path.parent for path in paths}
    if not is_recursive and any(home.resolve() == target for home in homes):
        raise InputError(f"The results cannot go into {target}, where the inputs are. Choose another folder.")
    paths = [path for path in paths if not path.resolve().is_relative_to(target)]
    if not paths:
        fitting = f" that fit the pattern {pattern!r}" if pattern else ""
        raise InputError(f"No images{fitting} were found in {source}.")
    inputs = _name_results(root, [path for path in paths if path != root])
    return {WHOLE_FOLDER: root} | inputs if root in paths else inputs


@dataclass(frozen=True)
class _Search:
    """Decides which files and folders are inputs."""

    needs_stacks: bool
    """Whether the function can do nothing with a single picture."""
    pattern: str | None

    def match(self, root: Path, wildcards: Path) -> list[Path]:
        """The folders before the wildcards, `root`, are taken as they are, since a name may hold brackets."""
        matches = glob.glob(str(wildcards), root_dir=root, recursive=True)  # noqa: PTH207
        paths = {root / match for match in matches}
        files = [] if self.pattern else [path for path in paths if format_of(path)]
        folders = {path for path in paths if is_plain_folder(path) and self._is_input(path)}
        parts = {folder for folder in folders if folder.parent in folders and is_part_of_parent(folder.name)}
        return [*files, *(folders - parts)]

    def within_root(self, root: Path) -> list[Path]:
        """The root's own files are one input if they are slices, and otherwise an input each."""
        images, subfolders = scan(root)
        if self._spans_subfolders(root):
            return [root]
        is_one_input = self._is_input(root) and bool(self.pattern or saved_pattern(root))
        if is_one_input or (self.needs_stacks and not self.pattern and _are_slices(root, images)):
            own = [root]
        else:
            own = [] if self.pattern else [root / name for name in images]
        return own + self._within(root, subfolders)

    def _within(self, folder: Path, subfolders: Sequence[str]) -> list[Path]:
        """List the folders of slices, and look further down in folders that hold no images."""
        paths = []
        for path in (folder / name for name in subfolders):
            if self._is_input(path):
                paths.append(path)
            elif not path.is_symlink():
                paths += self._within(path, scan(path)[1])
        return paths

    def _is_input(self, folder: Path) -> bool:
        images, _ = scan(folder)
        if self.pattern:
            images = [name for name in images if match_pattern(self.pattern, name)]
        return bool(images) or self._spans_subfolders(folder)

    def _spans_subfolders(self, folder: Path) -> bool:
        """Say whether each stack has its files in several of a folder's subfolders."""
        pattern = self.pattern or saved_pattern(folder)
        if pattern:
            depth = pattern_depth(pattern)
            files = list_images(folder, pattern) if depth else []
            return any(file.count("/") == depth and match_pattern(pattern, file) for file in files)
        images, subfolders = scan(folder)
        if any(map(is_part_of_parent, subfolders)):
            return True
        slices = [name for name in subfolders if role_of_folder(name) is Role.SLICE]
        return self.needs_stacks and not images and len(slices) > 1 and _holds_one_slice(folder / slices[0])


def _holds_one_slice(folder: Path) -> bool:
    """Say whether a folder such as ``z01`` has pictures but no stack, unlike that of a zebrafish number 1."""
    images, _ = scan(folder)
    if not images:
        return False
    axes = "".join(grid.axes for grid in arrange(tuple(images)).grids)
    return "Z" not in axes and "I" not in axes and _are_pictures(folder, images)


def _are_slices(folder: Path, images: Sequence[str]) -> bool:
    return len(images) > 1 and _are_pictures(folder, images)


def _are_pictures(folder: Path, images: Sequence[str]) -> bool:
    """Say whether a sample of the files are single planes. Those that cannot be read do not count."""
    found = False
    for name in images[:: ceil_div(len(images), _MOST_SAMPLED)]:
        with suppress(FileError):
            if not all(map(is_one_picture, open_file(folder / name))):
                return False
            found = True
    return found


def _name_results(root: Path, paths: list[Path]) -> dict[str, Path]:
    """Name each input without its ending, unless another would then have the same name in any letter case."""
    short_names = {path: str(path.relative_to(root).with_name(stem_of(path))) for path in paths}
    counts = Counter(name.casefold() for name in short_names.values())
    inputs = {}
    for path, short_name in short_names.items():
        is_unique = counts[short_name.casefold()] == 1
        name = short_name if is_unique else str(path.relative_to(root))
        inputs[name] = path
    return {name: inputs[name] for name in sorted(inputs, key=natural_key)}

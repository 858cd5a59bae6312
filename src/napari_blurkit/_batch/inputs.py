"""Finding a batch's inputs, and a name of its own for each one's results."""

import glob
from collections import Counter
from pathlib import Path

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.file_names import natural_key
from napari_blurkit.io.folder import holds_images, is_hidden
from napari_blurkit.io.formats import is_plain_folder, stem_of


def find_inputs(source: str, target: Path) -> dict[str, Path]:
    """List the images and the folders of slices in a folder, or that match a pattern, by their results' name."""
    source_path = Path(source).expanduser().absolute()
    target = target.expanduser().resolve()
    # Results are named by their input's path below this folder.
    root = next(path for path in (source_path, *source_path.parents) if is_plain_folder(path))
    is_pattern = not source_path.exists()
    if is_pattern:
        paths = _match_pattern(root, source_path.relative_to(root))
    elif source_path == root:
        paths = _search_folder(root)
    else:
        paths = [source_path]

    # What a recursive pattern finds in the target is taken for the results of an earlier run.
    is_recursive = is_pattern and "**" in source
    if not is_recursive and any(path.parent.resolve() == target for path in paths):
        raise InputError(f"The results cannot go into {target}, where the inputs are. Choose another folder.")
    paths = [path for path in paths if not path.resolve().is_relative_to(target)]
    if not paths:
        raise InputError(f"No images were found in {source}.")
    return _name_results(root, paths)


def _match_pattern(root: Path, pattern: Path) -> list[Path]:
    """The folders that a pattern starts with, `root`, are taken as they are, since a name may hold brackets."""
    matches = glob.glob(str(pattern), root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / match for match in matches]
    return [path for path in paths if holds_images(path)]


def _search_folder(folder: Path) -> list[Path]:
    """List a folder's images and folders of slices, and look further down in folders that hold neither."""
    paths = []
    for path in folder.iterdir():
        if is_hidden(path):
            continue
        if holds_images(path):
            paths.append(path)
        elif path.is_dir() and not path.is_symlink():
            paths += _search_folder(path)
    return paths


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

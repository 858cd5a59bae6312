"""Finding a batch's inputs, and a name of its own for each one's results."""

import glob
from collections import Counter
from pathlib import Path

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.file_names import natural_key
from napari_blurkit.io.folder import holds_images
from napari_blurkit.io.formats import is_store, stem_of


def find_inputs(source: str, target: Path) -> dict[str, Path]:
    """List the images and the folders of slices in a folder, or that match a pattern, by their results' name."""
    given, target = Path(source).expanduser().absolute(), target.expanduser().resolve()
    root = next(path for path in (given, *given.parents) if path.is_dir() and not is_store(path))
    if given.exists():
        paths = _within(given) if given == root else [given]
    else:
        # The folders that a pattern starts with are taken as they are, since a name may hold brackets.
        matches = glob.glob(str(given.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        paths = [root / match for match in matches if holds_images(root / match)]
    if any(path.parent.resolve() == target for path in paths) and (given.exists() or "**" not in source):
        raise InputError(f"The results cannot go into {target}, where the inputs are. Choose another folder.")
    paths = [path for path in paths if not path.resolve().is_relative_to(target)]
    if not paths:
        raise InputError(f"No images were found in {source}.")

    names = {path: str(path.relative_to(root).with_name(stem_of(path))) for path in paths}
    clashes = Counter(name.casefold() for name in names.values())
    unique = {
        str(path.relative_to(root)) if clashes[name.casefold()] > 1 else name: path for path, name in names.items()
    }
    return {name: unique[name] for name in sorted(unique, key=natural_key)}


def _within(folder: Path) -> list[Path]:
    """List a folder's images and folders of slices, and look further down in folders that hold neither."""
    found = []
    for path in folder.iterdir():
        if not path.name.startswith((".", "~")):
            found += [path] if holds_images(path) else _within(path) if path.is_dir() and not path.is_symlink() else []
    return found

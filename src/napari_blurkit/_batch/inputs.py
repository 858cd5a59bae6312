"""Finding a batch's inputs, and a name of its own for each one's results."""

import glob
import os
from collections import Counter
from pathlib import Path

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.folder import holds_images
from napari_blurkit.io.formats import is_store, stem_of
from napari_blurkit.io.names import natural_key


def find_inputs(source: str, target: Path) -> dict[str, Path]:
    """List the images and the folders of slices in a folder, or that match a pattern, by their results' name."""
    given, target = Path(source).expanduser(), target.expanduser().resolve()
    if given.exists():
        candidates = list(given.iterdir()) if given.is_dir() and not is_store(given) else [given]
    else:
        candidates = _matches(given)
    paths = [path.absolute() for path in candidates if not path.name.startswith((".", "~")) and holds_images(path)]
    if any(path.parent.resolve() == target for path in paths) and (given.exists() or "**" not in source):
        raise InputError(f"The results cannot go into {target}, where the inputs are. Choose another folder.")
    paths = [path for path in paths if not path.resolve().is_relative_to(target)]
    if not paths:
        raise InputError(f"No images were found in {source}.")

    root = Path(os.path.commonpath([path.parent for path in paths]))
    names = {path: str(path.relative_to(root).with_name(stem_of(path))) for path in paths}
    clashes = Counter(name.casefold() for name in names.values())
    unique = {
        str(path.relative_to(root)) if clashes[name.casefold()] > 1 else name: path for path, name in names.items()
    }
    return {name: unique[name] for name in sorted(unique, key=natural_key)}


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern. The folders that it starts with are taken as they are, since a name may hold brackets."""
    root = next(parent for parent in pattern.absolute().parents if parent.is_dir())
    rest = str(pattern.absolute().relative_to(root))
    return [root / match for match in glob.glob(rest, root_dir=root, recursive=True)]  # noqa: PTH207

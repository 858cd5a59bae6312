"""`imwrite`: checking the destination, streaming the chunks into a draft, and putting it in place."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.scheduler import store
from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit.io.atomic import draft_of, publish
from napari_blurkit.io.folder import images_in
from napari_blurkit.io.formats import FORMATS, format_of, is_store
from napari_blurkit.io.reading import Location, absolute
from napari_blurkit.io.series import files_behind
from napari_blurkit.io.table import table_writer


def imwrite(path: Location, array: Any, *, axes: str | None = None, overwrite: bool = False) -> None:
    """Save an image with its calibration and the record of how it was made.

    A lazy image is written chunk by chunk. The file appears under its name only when it is whole.

    Parameters
    ----------
    path
        The ending chooses the format: .ome.tif, .ome.zarr, .png, a video's (.mkv, .avi, .mp4, .mov, .webm),
        or .csv.
    array
        The image, or a pandas DataFrame for .csv.
    axes
        One letter for each axis. Needed where the array has no labels and more than one axis before the plane.
    overwrite
        Replace an existing file. A file that the image is read from is never replaced.
    """
    write_all([(path, array)], axes=axes, overwrite=overwrite)


def write_all(
    outputs: Sequence[tuple[Location, Any]],
    *,
    axes: str | None = None,
    overwrite: bool = False,
    also_read: Sequence[Path] = (),
) -> None:
    """Save several images in one computation, so that they share their work. If that fails, none appears.

    Neither the files that they are made from nor those in `also_read` are ever replaced.
    """
    paths = [absolute(path)[0].resolve() for path, _ in outputs]
    if len(set(paths)) < len(paths):
        raise InputError(f"Two results cannot share one file: {', '.join(map(str, paths))}.")
    contents = [content if isinstance(content, pd.DataFrame) else _lettered(content, axes) for _, content in outputs]
    writers = [_writer_for(path, content) for path, content in zip(paths, contents, strict=True)]
    inputs = {file.resolve() for content in contents for file in _inputs_of(content)}
    inputs |= {path.resolve() for path in absolute(list(also_read)) if not path.is_dir() or is_store(path)}
    for path in paths:
        _check_destination(path, inputs, overwrite)

    with _blaming_writes(paths), ExitStack() as cleanup:
        drafts = [cleanup.enter_context(draft_of(path)) for path in paths]
        with ExitStack() as files:
            opened = [files.enter_context(w(draft, c)) for w, draft, c in zip(writers, drafts, contents, strict=True)]
            images = [pair for pair in opened if pair is not None]
            store([array.data for array, _ in images], [target for _, target in images])
        checkpoint()
        for draft, path in zip(drafts, paths, strict=True):
            _check_destination(path, inputs, overwrite)
            publish(draft, path)


def _writer_for(path: Path, content: Any) -> Any:
    if isinstance(content, pd.DataFrame) != (path.suffix.lower() == ".csv"):
        raise InputError(f"{path} has the wrong ending: a table, and only a table, is written as .csv.")
    return table_writer if isinstance(content, pd.DataFrame) else image_writer(path)


def image_writer(path: Path) -> Any:
    """Find the writer for a name.

    A writer is a context manager on a path and an array. It gives the array as the file orders it and a target
    that chunks can be assigned to, and it finishes the file on leaving.
    """
    if (kind := format_of(path)) is None or kind.writer is None:
        known = " ".join(suffix for kind in FORMATS if kind.writer for suffix in kind.suffixes)
        raise InputError(f"{path} cannot be written in a format of that name. End it with one of: {known}.")
    return kind.load(kind.writer)


def _lettered(array: Any, axes: str | None) -> xr.DataArray:
    if getattr(array, "dtype", None) == np.bool_:
        array = array.astype(np.uint8)
    lettered = as_input(array, axes, leading="I").array
    return lettered if lettered.dtype.isnative else lettered.astype(lettered.dtype.newbyteorder("="))


def _inputs_of(content: Any) -> list[Path]:
    source = content.attrs.get(SOURCE)
    named = absolute(source if isinstance(source, str | list) else [])
    read = files_behind(content.data) if isinstance(content, xr.DataArray) else []
    # A folder stands for the files that are read from it or, once those are forgotten, for all its images.
    folders = {path for path in named + read if path.is_dir() and not is_store(path)}
    return [*{*named, *read} - folders, *(file for folder in folders - {*read} for file in images_in(folder))]


def _check_destination(path: Path, inputs: set[Path], overwrite: bool) -> None:
    for source in inputs:
        nested = path.is_relative_to(source) or source.is_relative_to(path)
        if nested or (path.exists() and source.exists() and path.samefile(source)):
            raise FileError(f"{path} is this image's own input, which is never overwritten. Choose another name.")
    if path.is_dir() and not is_store(path):
        raise FileError(f"{path} is a folder that exists and is not a Zarr image. Choose another name.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or ask to overwrite it.")


@contextmanager
def _blaming_writes(paths: list[Path]) -> Iterator[None]:
    """Name the destination in the system's errors, such as a full disk, which name only the draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise FileError(f"{' and '.join(map(str, paths))} could not be written: {error.strerror}.") from error

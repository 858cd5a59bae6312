"""`imwrite`: checking the destination, streaming the chunks into a draft, and putting it in place."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.scheduler import store
from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit.io.atomic import draft_of, move_into_place
from napari_blurkit.io.errors import explain_write_errors
from napari_blurkit.io.formats import find_image_writer, is_plain_folder
from napari_blurkit.io.listing import list_images
from napari_blurkit.io.mesh import Mesh, check_mesh_ending, mesh_writer
from napari_blurkit.io.reading import PathOrStr, absolute_paths
from napari_blurkit.io.series import files_read_by
from napari_blurkit.io.table import table_writer

_Content: TypeAlias = xr.DataArray | pd.DataFrame | Mesh
_Writer: TypeAlias = Callable[[Path, Any], AbstractContextManager[tuple[xr.DataArray, object] | None]]
"""A `formats.Writer` of images, or the writer of tables or of meshes, which gives no target."""


def imwrite(
    path: PathOrStr, array: ArrayLike | pd.DataFrame, *, axes: str | None = None, overwrite: bool = False
) -> None:
    """Save an image with its calibration and the record of how it was made.

    A lazy image is written chunk by chunk. The file appears under its name only when it is whole.

    Parameters
    ----------
    path : str or path
        The ending chooses the format: .ome.tif, .ome.zarr, .png, .jpg, a video's (.mkv, .avi, .mp4, .mov,
        .webm), or .csv.
    array : (..., Y, X) or (..., Y, X, S) array, or pandas.DataFrame
        The image, or a table for .csv. Measured intensities are never rescaled: what a format cannot hold is
        refused. Only a photograph is converted, for PNG and JPEG.
    axes : str, optional
        One letter for each axis. Needed where the array has no labels and more than one axis before the plane.
    overwrite : bool
        Replace an existing file. A file that the image is read from is never replaced.

    See Also
    --------
    imread : Open an image.

    Examples
    --------
    The axes and their calibration come back as they were saved:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> import xarray as xr
    >>> depths = ("Z", [0.0, 0.5, 1.0], {"units": "µm"})
    >>> stack = xr.DataArray(np.zeros((3, 40, 50), np.uint16), dims=("Z", "Y", "X"), coords={"Z": depths})
    >>> bk.io.imwrite("stack.ome.tif", stack)
    >>> saved = bk.io.imread("stack.ome.tif")
    >>> saved.dims, saved.Z.values.tolist(), saved.Z.units
    (('Z', 'Y', 'X'), [0.0, 0.5, 1.0], 'µm')
    """
    write_all([(path, array)], axes=axes, overwrite=overwrite)


def write_all(
    outputs: Sequence[tuple[PathOrStr, ArrayLike | pd.DataFrame | Mesh]],
    *,
    axes: str | None = None,
    overwrite: bool = False,
    also_read: Sequence[Path] = (),
) -> None:
    """Save several images in one computation, so that they share their work. If that fails, none appears.

    Neither the files that they are made from nor those in `also_read` are ever replaced.
    """
    paths = [path.resolve() for path in absolute_paths([path for path, _ in outputs])]
    if len(set(paths)) < len(paths):
        raise InputError(f"Two results cannot share one file: {', '.join(map(str, paths))}.")
    contents = [_prepare(content, axes) for _, content in outputs]
    writers = [_find_writer(path, content) for path, content in zip(paths, contents, strict=True)]
    inputs = {file.resolve() for content in contents for file in _input_files(content, paths)}
    inputs |= {path.resolve() for path in absolute_paths(also_read) if not is_plain_folder(path)}
    for path in paths:
        _check_destination(path, inputs, overwrite)

    with explain_write_errors(paths), ExitStack() as cleanup:
        drafts = [cleanup.enter_context(draft_of(path)) for path in paths]
        _write_drafts(writers, drafts, contents)
        checkpoint()
        for draft, path in zip(drafts, paths, strict=True):
            # A file may have appeared there meanwhile.
            _check_destination(path, inputs, overwrite)
            move_into_place(draft, path)


def _write_drafts(writers: Sequence[_Writer], drafts: Sequence[Path], contents: Sequence[_Content]) -> None:
    """Open all the files, compute all the images into them at once, and finish the files."""
    with ExitStack() as open_files:
        sources = []
        targets = []
        for writer, draft, content in zip(writers, drafts, contents, strict=True):
            opened = open_files.enter_context(writer(draft, content))
            if opened is not None:
                image, target = opened
                sources.append(image.data)
                targets.append(target)
        store(sources, targets)


def _prepare(content: Any, axes: str | None) -> _Content:
    """Make an image a lazy DataArray of numbers in native byte order, with a letter for each axis. All else stays."""
    if isinstance(content, pd.DataFrame | Mesh):
        return content
    if getattr(content, "dtype", None) == np.bool_:
        content = content.astype(np.uint8)
    image = as_input(content, axes, leading="I").array
    if image.dtype.isnative:
        return image
    return image.astype(image.dtype.newbyteorder("="))


def _find_writer(path: Path, content: _Content) -> _Writer:
    if isinstance(content, Mesh):
        check_mesh_ending(path)
        return mesh_writer
    is_table = isinstance(content, pd.DataFrame)
    is_csv = path.suffix.lower() == ".csv"
    if is_table != is_csv:
        raise InputError(f"{path} has the wrong ending: a table, and only a table, is written as .csv.")
    if is_table:
        return table_writer
    return find_image_writer(path)


def _input_files(content: _Content, destinations: Sequence[Path]) -> list[Path]:
    """List the files that an image or a table was made from: those that its attrs name, and those still to be read."""
    if isinstance(content, Mesh):
        return []
    source = content.attrs.get(SOURCE)
    named_paths = set(absolute_paths(source)) if isinstance(source, str | list) else set()
    read_paths = set(files_read_by(content.data)) if isinstance(content, xr.DataArray) else set()
    files = []
    for path in named_paths | read_paths:
        # A folder stands for the files that are read from it or, once those are forgotten, for all its images.
        if not is_plain_folder(path):
            files.append(path)
        elif path not in read_paths and any(_may_replace(destination, path) for destination in destinations):
            files += [path / name for name in list_images(path)]
    return files


def _may_replace(destination: Path, folder: Path) -> bool:
    """Say whether a folder must be searched at all, which takes a while in a large plate."""
    return destination.exists() or destination.is_relative_to(folder.resolve())


def _check_destination(path: Path, inputs: set[Path], overwrite: bool) -> None:
    if any(_overlaps(path, source) for source in inputs):
        raise FileError(f"{path} is this image's own input, which is never overwritten. Choose another name.")
    if is_plain_folder(path):
        raise FileError(f"{path} is a folder that exists and is not a Zarr image. Choose another name.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or replace it with overwrite=True.")


def _overlaps(path: Path, source: Path) -> bool:
    """Say whether one path lies within the other, or both are names of one file."""
    if path.is_relative_to(source) or source.is_relative_to(path):
        return True
    return path.exists() and source.exists() and path.samefile(source)

"""`imread`: a file, a folder or a selection of files, as a lazy DataArray."""

import os
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import xarray as xr

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit.io.contents import Contents, contents_of
from napari_blurkit.io.folder import Joining, open_folder
from napari_blurkit.io.formats import is_plain_folder, open_file
from napari_blurkit.io.listing import list_images, saved_pattern
from napari_blurkit.io.series import Series

PathOrStr = str | PathLike[str]


def imread(path: PathOrStr | Sequence[PathOrStr], series: int = 0, *, pattern: str | None = None) -> xr.DataArray:
    """Open an image without reading its pixels.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder of images, or a list of files. Several files are stacked by their names.
    series : int
        Which image to open, in a file or folder that holds several. `series_names` lists them.
    pattern : str, optional
        How to read the names of a folder's files, such as ``"{well}_z{z}_{c}.tif"``. By default that is worked out.
        ``{z}``, ``{c}``, ``{t}`` and ``{i}`` are axes, and ``{well}``, ``{site}`` and ``{name}`` tell stacks apart.
        ``*`` stands for any text. Files that do not fit are left out.

    Returns
    -------
    image : (..., Y, X) or (..., Y, X, S) xarray.DataArray
        A lazy array whose dims are letters, such as T, C, Z, Y, X, and S for RGB samples. Axes of length 1 are
        left out. The coords hold the calibration, in µm and seconds, and the channels' names and colours.

    See Also
    --------
    series_names : List the images in a file.
    imwrite : Save an image.

    Examples
    --------
    The labelled numbers in the names of a folder's files become axes:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> for z in range(3):
    ...     for c in range(2):
    ...         bk.io.imwrite(f"cell/cell_z{z}_c{c}.png", np.full((40, 50), 10 * z + c, np.uint8))
    >>> stack = bk.io.imread("cell")
    >>> dict(stack.sizes)
    {'C': 2, 'Z': 3, 'Y': 40, 'X': 50}
    >>> int(stack.isel(C=1, Z=2).max())  # This reads the pixels of one file.
    21

    A pattern says otherwise. Here each `c` is a stack of its own:

    >>> dict(bk.io.imread("cell", series=1, pattern="cell_z{z}_{name}.png").sizes)
    {'Z': 3, 'Y': 40, 'X': 50}
    """
    return with_source(list_contents(path, pattern).open(series), path)


def series_names(path: PathOrStr | Sequence[PathOrStr], *, pattern: str | None = None) -> list[str]:
    """List the images in a file or folder, in the order that `imread` numbers them.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder of images, or a list of files.
    pattern : str, optional
        How to read the names of a folder's files, as for `imread`.

    Returns
    -------
    names : list of str
        One for each image. An image that has no name is called "series 0", "series 1" and so on.

    See Also
    --------
    imread : Open one of the images.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> import tifffile
    >>> with tifffile.TiffWriter("slide.ome.tif") as tiff:
    ...     _ = tiff.write(np.zeros((20, 30), np.uint8), metadata={"Name": "overview"})
    ...     _ = tiff.write(np.zeros((40, 50), np.uint8), metadata={"Name": "detail"})
    >>> names = bk.io.series_names("slide.ome.tif")
    >>> names
    ['overview', 'detail']
    >>> bk.io.imread("slide.ome.tif", series=names.index("detail")).shape
    (40, 50)
    """
    return [name or f"series {number}" for number, name in enumerate(list_contents(path, pattern).names)]


def list_contents(
    path: PathOrStr | Sequence[PathOrStr], pattern: str | None = None, joining: Joining = "always"
) -> Contents:
    """List the images at `path`, opening as few files as that takes."""
    paths = absolute_paths(path)
    if not paths:
        raise InputError("The list of files is empty.")
    for file in paths:
        if not file.exists():
            raise FileNotFoundError(f"{file} does not exist.")

    first = paths[0]
    if len(paths) == 1 and is_plain_folder(first):
        pattern = pattern or saved_pattern(first)
        files = list_images(first, pattern)
        if not files:
            raise FileError(f"The folder {first} holds no images.")
        return open_folder(first, files, pattern, joining)
    if len(paths) == 1 and not pattern:
        return contents_of(first, open_file(first))
    folder = Path(os.path.commonpath([file.parent for file in paths]))
    files = sorted({file.relative_to(folder).as_posix() for file in paths})
    return open_folder(folder, files, pattern or saved_pattern(folder), joining)


def with_source(series: Series, path: PathOrStr | Sequence[PathOrStr]) -> xr.DataArray:
    """Return a series as an array whose attrs say where it was read from."""
    paths = [str(file) for file in absolute_paths(path)]
    source = paths[0] if len(paths) == 1 else paths
    return series.to_xarray().assign_attrs({SOURCE: source})


def absolute_paths(path: PathOrStr | Sequence[PathOrStr]) -> list[Path]:
    """Make paths absolute, since the pixels are read later, perhaps from another folder or machine."""
    paths = [path] if isinstance(path, str | PathLike) else path
    return [Path(file).expanduser().absolute() for file in paths]

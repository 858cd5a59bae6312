"""`imread`: a file, a folder or a selection of files, as a lazy DataArray."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import xarray as xr

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit.io.folder import images_in, open_files
from napari_blurkit.io.formats import is_store, open_file
from napari_blurkit.io.series import Series

Location = str | PathLike[str]


def imread(path: Location | Sequence[Location], series: int = 0) -> xr.DataArray:
    """Open an image without reading its pixels.

    Parameters
    ----------
    path
        A file, a folder of images, or a list of files. Several files are stacked by their names.
    series
        Which image to open, in a file that holds several. `series_names` lists them.

    Returns
    -------
    xarray.DataArray
        A lazy array whose dims are letters, such as T, C, Z, Y, X, and S for RGB samples. Axes of length 1 are
        left out. The coords hold the calibration, in µm and seconds, and the channels' names and colours.
    """
    found = open_series(path)
    if not -len(found) <= series < len(found):
        raise InputError(f"{found[0].path} has no series {series}. It holds {len(found)}, counted from 0.")
    return with_source(found[series], path)


def series_names(path: Location | Sequence[Location]) -> list[str]:
    """List the images in a file, in the order that `imread` numbers them."""
    return [series.name or f"series {n}" for n, series in enumerate(open_series(path))]


def open_series(path: Location | Sequence[Location]) -> list[Series]:
    """Describe every image at `path`."""
    paths = absolute(path)
    if not paths:
        raise InputError("The list of files is empty.")
    for one in paths:
        if not one.exists():
            raise FileNotFoundError(f"{one} does not exist.")
    if len(paths) > 1:
        return open_files(paths)
    if not paths[0].is_dir() or is_store(paths[0]):
        return open_file(paths[0])
    if not (files := images_in(paths[0])):
        raise FileError(f"The folder {paths[0]} holds no images.")
    return open_files(files)


def with_source(series: Series, path: Location | Sequence[Location]) -> xr.DataArray:
    """Return a series as an array that knows where it came from."""
    paths = [str(one) for one in absolute(path)]
    return series.to_xarray().assign_attrs({SOURCE: paths[0] if len(paths) == 1 else paths})


def absolute(path: Location | Sequence[Location]) -> list[Path]:
    """Make paths absolute, since the pixels are read later, perhaps from another folder or machine."""
    return [Path(one).expanduser().absolute() for one in ([path] if isinstance(path, str | PathLike) else path)]

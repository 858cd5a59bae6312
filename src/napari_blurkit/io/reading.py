"""`imread`: a file, a folder or a selection of files, as a lazy DataArray."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import xarray as xr

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit.io.folder import list_images, open_files
from napari_blurkit.io.formats import is_plain_folder, open_file
from napari_blurkit.io.series import Series

PathOrStr = str | PathLike[str]


def imread(path: PathOrStr | Sequence[PathOrStr], series: int = 0) -> xr.DataArray:
    """Open an image without reading its pixels.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder of images, or a list of files. Several files are stacked by their names.
    series : int
        Which image to open, in a file that holds several. `series_names` lists them.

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
    """
    all_series = open_series(path)
    count = len(all_series)
    if not -count <= series < count:
        raise InputError(f"{all_series[0].path} has no series {series}. It holds {count}, counted from 0.")
    return with_source(all_series[series], path)


def series_names(path: PathOrStr | Sequence[PathOrStr]) -> list[str]:
    """List the images in a file, in the order that `imread` numbers them.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder of images, or a list of files.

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
    return [series.name or f"series {number}" for number, series in enumerate(open_series(path))]


def open_series(path: PathOrStr | Sequence[PathOrStr]) -> list[Series]:
    """Describe every image at `path`."""
    paths = absolute_paths(path)
    if not paths:
        raise InputError("The list of files is empty.")
    for file in paths:
        if not file.exists():
            raise FileNotFoundError(f"{file} does not exist.")
    if len(paths) > 1:
        return open_files(paths)

    only_path = paths[0]
    if not is_plain_folder(only_path):
        return open_file(only_path)
    files = list_images(only_path)
    if not files:
        raise FileError(f"The folder {only_path} holds no images.")
    return open_files(files)


def with_source(series: Series, path: PathOrStr | Sequence[PathOrStr]) -> xr.DataArray:
    """Return a series as an array whose attrs say where it was read from."""
    paths = [str(file) for file in absolute_paths(path)]
    source = paths[0] if len(paths) == 1 else paths
    return series.to_xarray().assign_attrs({SOURCE: source})


def absolute_paths(path: PathOrStr | Sequence[PathOrStr]) -> list[Path]:
    """Make paths absolute, since the pixels are read later, perhaps from another folder or machine."""
    paths = [path] if isinstance(path, str | PathLike) else path
    return [Path(file).expanduser().absolute() for file in paths]

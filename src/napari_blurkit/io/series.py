"""What every reader returns: a description of an image whose pixels have not been read."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from textwrap import shorten
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from napari_blurkit._arrays.optics import with_optics
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._core.errors import CancelledError, FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.stored import restore

Index = tuple[slice, ...]

LONGEST_AXIS, MOST_BYTES, MOST_CHUNKS, LARGEST_CHUNK = 10**8, 10**16, 10**9, 8 << 30
_PLANE_CHUNK_BYTES, _TILE_SIDE = 64 << 20, 2048
_SMALLEST_STEP = 1e-9
"""In µm or seconds. Instruments write smaller ones as placeholders."""

_LONGEST_CAUSE = 120
"""Some libraries quote the bytes that they choked on."""

_FILES_BY_LAYER: dict[str, list[Path]] = {}


@dataclass
class Series:
    """One image in a file."""

    path: Path
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], Array]
    """Reads one chunk, and may leave out its axes of length 1. It must pickle, and so holds no open file."""
    chunks: dict[str, int | tuple[int, ...]] = field(default_factory=dict)
    """By default a chunk is one whole plane."""
    name: str = ""
    steps: dict[str, tuple[float, str]] = field(default_factory=dict)
    """The size and unit of each calibrated axis's step."""
    origins: dict[str, float] = field(default_factory=dict)
    """Where an axis starts, in its step's unit."""
    channel_names: Sequence[str | None] = ()
    channel_colors: Sequence[str | None] = ()
    wavelengths: Sequence[Any] = ()
    """Each channel's emission, in nm."""
    aperture: Any = None
    refractive_index: Any = None
    """Of the immersion. All three may be text, missing or nonsense, as instruments write them."""
    stored: str | None = None
    """What `stored.describe` put into the file."""
    smaller: list["Series"] = field(default_factory=list)
    """The lower levels of a pyramid."""
    other_files: list[Path] = field(default_factory=list)

    def to_xarray(self) -> xr.DataArray:
        """Return the lazy image, with RGB samples last and no other axis of length 1 but Y and X."""
        kept = [n for n, axis in enumerate(self.axes) if self.shape[n] > 1 or axis in "YX"]
        array = xr.DataArray(self._lazy(kept), dims=[self.axes[n] for n in kept])
        array = array.assign_coords(self._coords(dict(array.sizes))).transpose(..., *"S" * ("S" in array.dims))
        array.name = self.name or None
        return restore(with_optics(array, self.aperture, self.refractive_index, self.wavelengths), self.stored)

    def pyramid(self, ndim: int) -> list[xr.DataArray]:
        """Return the lower levels, as far as they still have `ndim` axes."""
        return [array for level in self.smaller if (array := level.to_xarray()).ndim == ndim]

    def turn_upright(self, orientation: int) -> None:
        """Undo the way that the camera was held, which `orientation` gives as EXIF numbers it."""
        if orientation not in range(2, 9) or "YX" not in self.axes:
            return
        y = self.axes.index("Y")
        self.read = partial(_read_turned, self.read, y, self.shape[y : y + 2], orientation)
        self.chunks = {axis: size for axis, size in self.chunks.items() if axis not in "YX"}
        self.smaller = []
        if orientation >= 5:
            self.shape = (*self.shape[:y], self.shape[y + 1], self.shape[y], *self.shape[y + 2 :])
            self.steps = {{"Y": "X", "X": "Y"}.get(axis, axis): step for axis, step in self.steps.items()}

    def _lazy(self, kept: list[int]) -> da.Array:
        sizes = dict(zip(self.axes, self.shape, strict=True))
        chunks = [self.chunks.get(axis, size if axis in "YXS" else 1) for axis, size in sizes.items()]
        self._check_size([min(np.max(chunk), size) for chunk, size in zip(chunks, self.shape, strict=True)])
        files, dtype = [self.path, *self.other_files], np.dtype(self.dtype).newbyteorder("=")
        # The name changes with the files, or a cache would serve what an earlier version of them held.
        versions = [(str(file), (status := file.stat()).st_mtime_ns, status.st_size) for file in files]
        name = f"imread-{tokenize(versions, self.axes, self.shape, self.read)}"
        _FILES_BY_LAYER[name] = files
        pixels = _Pixels(self.path, self.read, kept, self.shape, dtype)
        meta = np.empty((0,) * len(kept), dtype)
        return da.from_array(pixels, [chunks[n] for n in kept], name, getitem=_Pixels.chunk, meta=meta)  # type: ignore[no-any-return]

    def _check_size(self, chunk: Sequence[int]) -> None:
        claim = f"{self.path} claims the shape {' x '.join(map(str, self.shape))}"
        if min(self.shape) < 1:
            raise FileError(f"{claim}, which holds no pixels.")
        size, chunk_size = (math.prod(map(int, s)) * np.dtype(self.dtype).itemsize for s in (self.shape, chunk))
        if (
            max(self.shape) > LONGEST_AXIS
            or size > min(MOST_BYTES, MOST_CHUNKS * chunk_size)
            or chunk_size > LARGEST_CHUNK
        ):
            raise FileError(f"{claim}, a size beyond the limits of any real file. Its header is probably damaged.")

    def _coords(self, sizes: dict[Any, int]) -> dict[str, Any]:
        coords: dict[str, Any] = {}
        for axis, (step, unit) in self.steps.items():
            standard, factor = standard_unit(unit) or (None, 0)
            if axis in sizes and _SMALLEST_STEP < abs(step * factor) < math.inf:
                values = (self.origins.get(axis, 0) + step * np.arange(sizes[axis])) * factor
                coords[axis] = (axis, values, {"units": standard})
        if len(self.channel_names) == sizes.get("C") and any(self.channel_names):
            coords["C"] = [name or f"channel {n}" for n, name in enumerate(self.channel_names)]
        if len(self.channel_colors) == sizes.get("C") and any(self.channel_colors):
            coords["color"] = ("C", [color or "" for color in self.channel_colors])
        return coords


def files_behind(data: da.Array) -> list[Path]:
    """List the files that computing a lazy array would read: those from `imread`, and Zarr stores opened otherwise."""
    layers = data.dask.layers
    wrapped = (
        getattr(v, "value", v) for name in layers if str(name).startswith("original-") for v in layers[name].values()
    )
    opened = (getattr(array, "store", None) for array in wrapped)
    stores = [Path(root) for store in opened if (root := getattr(store, "root", None) or getattr(store, "path", None))]
    return stores + [file for name in layers for file in _FILES_BY_LAYER.get(name, ())]


def tile_chunks(rows: int, cols: int, pixel_bytes: int, unit: tuple[int, int] = (1, 1)) -> dict[str, Any]:
    """Split a plane that is too large for one chunk, along the `unit` that the file can decode on its own."""
    if rows * cols * pixel_bytes <= _PLANE_CHUNK_BYTES:
        return {}
    wide = min(cols, -(-_TILE_SIDE // unit[1]) * unit[1])
    return {"Y": -(-(_TILE_SIDE**2) // wide // unit[0]) * unit[0] or unit[0], "X": wide}


def hex_color(red: int, green: int, blue: int) -> str:
    """Write a colour as ``#rrggbb``."""
    return f"#{red & 255:02x}{green & 255:02x}{blue & 255:02x}"


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises into an error that names the file."""
    try:
        yield
    except (FileError, CancelledError, MemoryError, Warning):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise FileError(f"{error.filename or path} cannot be read: {error.strerror or error}.") from error
    except Exception as error:
        cause = shorten(str(error).rstrip("."), _LONGEST_CAUSE, placeholder="") or type(error).__name__
        raise FileError(f"{path} cannot be read, and may be damaged or truncated: {cause}.") from error


class _Pixels:
    """Stands for the squeezed image in a dask graph."""

    def __init__(
        self, path: Path, read: Callable[[Index], Array], kept: list[int], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._path, self._read, self._kept, self._full_ndim = path, read, kept, len(shape)
        self.shape, self.ndim, self.dtype = tuple(shape[n] for n in kept), len(kept), dtype

    def chunk(self, index: Index) -> Array:
        given = dict(zip(self._kept, index, strict=True))
        with blaming(self._path):
            pixels = self._read(tuple(given.get(n, slice(0, 1)) for n in range(self._full_ndim)))
            return pixels.reshape([side.stop - side.start for side in index]).astype(self.dtype, copy=False)


def _read_turned(
    read: Callable[[Index], Array], y: int, plane: tuple[int, ...], orientation: int, index: Index
) -> Array:
    index = (*index[:y], slice(0, plane[0]), slice(0, plane[1]), *index[y + 2 :])
    block = read(index).reshape([side.stop - side.start for side in index])
    if orientation >= 5:
        block = block.swapaxes(y, y + 1)
    return np.flip(block, (y,) * (orientation in (3, 4, 7, 8)) + (y + 1,) * (orientation in (2, 3, 6, 7)))

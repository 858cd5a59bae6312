"""What every reader returns: a description of an image whose pixels have not been read."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._arrays.optics import with_optics
from napari_blurkit._arrays.photo import TRANSFER_CURVE, WHITE_LEVEL
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.indexing import ChunkReader, Index, chunk_shape
from napari_blurkit.io.note import apply_note
from napari_blurkit.io.orientation import CORRECTIONS, UPRIGHT, UprightReader

Chunks: TypeAlias = dict[str, int | tuple[int, ...]]
"""By axis: the size of its chunks, or the size of each one."""
Step: TypeAlias = tuple[float, str]
"""The distance between neighbours along an axis, and its unit as the file spells it."""
Positions: TypeAlias = tuple[Sequence[float] | Array, str]
"""Where each index of an axis lies, and the unit as the file spells it."""

# No real file goes beyond these limits, so a header that does is damaged.
_MAX_AXIS_LENGTH = 10**8
_MAX_IMAGE_BYTES = 10**16
_MAX_CHUNK_COUNT = 10**9
_MAX_CHUNK_BYTES = 8 * 2**30
_HARMLESS_PIXELS = 10**7
"""A plane of no more pixels is cheap to try, whatever the size of its file."""

_PLANE_CHUNK_BYTES = 64 * 2**20
_TILE_SIDE = 2048
"""A plane of more bytes than that is read in tiles of about this side. Larger ones make fewer tasks, in more memory."""
_MIN_STEP = 1e-9
"""In µm or seconds. Instruments write smaller ones as placeholders."""

_FILES_BY_LAYER: dict[str, list[Path]] = {}
"""The files behind each dask layer that `imread` has made, so that `imwrite` can refuse to replace them."""


@dataclass
class Series:
    """One image in a file."""

    path: Path
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: ChunkReader
    chunks: Chunks = field(default_factory=dict)
    """By default a chunk is one whole plane."""
    name: str = ""
    steps: dict[str, Step] = field(default_factory=dict)
    """For each calibrated axis."""
    origins: dict[str, float] = field(default_factory=dict)
    """Where an axis starts, in its step's unit."""
    channel_names: Sequence[str | None] = ()
    channel_colors: Sequence[str | None] = ()
    optics: dict[str, object] = field(default_factory=dict)
    """By the keys of `_arrays/optics.py`. Values may be text, missing or nonsense, as instruments write them."""
    note: str | None = None
    """What `encode_note` put into the file."""
    lower_levels: list["Series"] = field(default_factory=list)
    """The levels of a pyramid below the full resolution."""
    other_files: list[Path] = field(default_factory=list)
    """The files that hold the pixels, where `path` may not be the only one."""
    positions: dict[str, Positions] = field(default_factory=dict)
    """For each axis that is unevenly spaced. They take the place of its step and origin, if there is one for each."""
    attrs: dict[str, object] = field(default_factory=dict)
    """For the array's attrs, such as `photo_attrs` gives. They must be text or numbers."""
    pixel_aspect: float = 1
    """An uncalibrated pixel's width over its height."""
    orientation: int = UPRIGHT
    """The tag that `apply_orientation` was last given."""

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        return dict(zip(self.axes, self.shape, strict=True))

    def to_xarray(self) -> xr.DataArray:
        """Return the lazy image, with RGB samples last and no other axis of length 1 but Y and X."""
        kept_axes = [n for n, axis in enumerate(self.axes) if self.shape[n] > 1 or axis in "YX"]
        dims = [self.axes[n] for n in kept_axes]
        array = xr.DataArray(self._to_dask(kept_axes), dims=dims, attrs=self._array_attrs())
        array = array.assign_coords(self._axis_coords(array.sizes) | self._channel_coords(array.sizes))
        array = array.transpose(..., "S", missing_dims="ignore")
        array.name = self.name or None
        array = with_optics(array, self.optics)
        return apply_note(array, self.note)

    def pyramid(self, ndim: int) -> list[xr.DataArray]:
        """Return the lower levels, as far as they still have `ndim` axes."""
        levels = [level.to_xarray() for level in self.lower_levels]
        return [level for level in levels if level.ndim == ndim]

    def apply_orientation(self, orientation: int) -> None:
        """Undo the way that the camera was held, which `orientation` gives as EXIF numbers it."""
        if orientation not in CORRECTIONS or "YX" not in self.axes:
            self.orientation = UPRIGHT
            return
        self.orientation = orientation
        correction = CORRECTIONS[orientation]
        y_axis = self.axes.index("Y")
        rows, cols = self.shape[y_axis : y_axis + 2]
        self.read = UprightReader(self.read, y_axis, (rows, cols), correction)
        self.chunks = {axis: size for axis, size in self.chunks.items() if axis not in "YX"}
        self.lower_levels = []
        if correction.transpose:
            self.shape = (*self.shape[:y_axis], cols, rows, *self.shape[y_axis + 2 :])
            swapped = {"Y": "X", "X": "Y"}
            self.steps = {swapped.get(axis, axis): step for axis, step in self.steps.items()}
            self.pixel_aspect = 1 / self.pixel_aspect

    def _array_attrs(self) -> dict[str, object]:
        """Return the attrs. Unless a reader says otherwise, a transfer curve spans the range of its integers."""
        attrs = dict(self.attrs)
        dtype = np.dtype(self.dtype)
        if TRANSFER_CURVE in attrs and dtype.kind == "u":
            attrs.setdefault(WHITE_LEVEL, int(np.iinfo(dtype).max))
        return attrs

    def _to_dask(self, kept_axes: list[int]) -> da.Array:
        """Make the lazy array, with only the axes whose numbers are `kept_axes`."""
        default_chunks = {axis: size if axis in "YXS" else 1 for axis, size in self.sizes.items()}
        chunks = [self.chunks.get(axis, default) for axis, default in default_chunks.items()]
        largest_chunk = [min(np.max(chunk), size) for chunk, size in zip(chunks, self.shape, strict=True)]
        self._check_size(largest_chunk)

        # The name changes with the files, or a cache would serve what an earlier version of them held.
        files = [self.path, *self.other_files]
        versions = [_file_version(file) for file in files]
        name = f"imread-{tokenize(versions, self.axes, self.shape, self.read)}"
        _FILES_BY_LAYER[name] = files

        dtype = np.dtype(self.dtype).newbyteorder("=")
        image = _SqueezedImage(self.path, self.read, kept_axes, self.shape, dtype)
        kept_chunks = [chunks[n] for n in kept_axes]
        meta = np.empty((0,) * len(kept_axes), dtype)
        data: da.Array = da.from_array(image, kept_chunks, name, getitem=_SqueezedImage.read_chunk, meta=meta)
        return data

    def _check_size(self, largest_chunk: Sequence[int]) -> None:
        claim = f"{self.path} claims the shape {' x '.join(map(str, self.shape))}"
        if min(self.shape) < 1:
            raise FileError(f"{claim}, which holds no pixels.")
        # In Python's integers, which cannot overflow.
        itemsize = np.dtype(self.dtype).itemsize
        image_bytes = math.prod(map(int, self.shape)) * itemsize
        chunk_bytes = math.prod(map(int, largest_chunk)) * itemsize
        if (
            max(self.shape) > _MAX_AXIS_LENGTH
            or image_bytes > _MAX_IMAGE_BYTES
            or image_bytes > _MAX_CHUNK_COUNT * chunk_bytes
            or chunk_bytes > _MAX_CHUNK_BYTES
        ):
            raise FileError(f"{claim}, a size beyond the limits of any real file. Its header is probably damaged.")

    def _axis_coords(self, sizes: Mapping[Hashable, int]) -> dict[str, object]:
        """Return the positions along each axis that has plausible ones, or a plausible step, in µm or seconds."""
        coords: dict[str, object] = {}
        if self.pixel_aspect != 1:
            coords["X"] = self.pixel_aspect * np.arange(sizes["X"])
        for axis, (step, file_unit) in self.steps.items():
            conversion = standard_unit(file_unit)
            if conversion is None or axis not in sizes:
                continue
            unit, factor = conversion
            if _MIN_STEP < abs(step * factor) < math.inf:
                positions = self.origins.get(axis, 0) + step * np.arange(sizes[axis])
                coords[axis] = (axis, positions * factor, {"units": unit})
        for axis, (values, file_unit) in self.positions.items():
            conversion = standard_unit(file_unit)
            if conversion and len(values) == sizes.get(axis) and np.isfinite(values).all():
                unit, factor = conversion
                coords[axis] = (axis, np.asarray(values, float) * factor, {"units": unit})
        return coords

    def _channel_coords(self, sizes: Mapping[Hashable, int]) -> dict[str, object]:
        """Return the channels' names and colours, if the file lists as many as there are channels."""
        coords: dict[str, object] = {}
        channel_count = sizes.get("C")
        if len(self.channel_names) == channel_count and any(self.channel_names):
            coords["C"] = [name or f"channel {n}" for n, name in enumerate(self.channel_names)]
        if len(self.channel_colors) == channel_count and any(self.channel_colors):
            coords["color"] = ("C", [color or "" for color in self.channel_colors])
        return coords


class _SqueezedImage:
    """Stands for a series in a dask graph, without its axes of length 1."""

    def __init__(
        self, path: Path, read: ChunkReader, kept_axes: list[int], full_shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._path = path
        self._read = read
        self._kept_axes = kept_axes
        self._full_ndim = len(full_shape)
        self.shape = tuple(full_shape[n] for n in kept_axes)
        self.ndim = len(kept_axes)
        self.dtype = dtype

    def read_chunk(self, index: Index) -> Array:
        spans = dict(zip(self._kept_axes, index, strict=True))
        full_index = tuple(spans.get(n, slice(0, 1)) for n in range(self._full_ndim))
        with explain_read_errors(self._path):
            pixels = self._read(full_index).reshape(chunk_shape(index))
            return pixels.astype(self.dtype, copy=False)


def check_plane_fits(path: Path, plane: tuple[int, int], max_pixels_per_byte: float) -> None:
    """Refuse a plane that the file could not hold even at its format's best compression, before memory is set aside."""
    rows, cols = plane
    file_bytes = path.stat().st_size
    if rows * cols > max(_HARMLESS_PIXELS, max_pixels_per_byte * file_bytes):
        raise FileError(
            f"{path} claims {rows} x {cols} pixels, a size beyond the limits of a file of {file_bytes} bytes. "
            "It is truncated, or its header is damaged."
        )


def _file_version(file: Path) -> tuple[str, int, int]:
    status = file.stat()
    return str(file), status.st_mtime_ns, status.st_size


def files_read_by(data: da.Array) -> list[Path]:
    """List the files that computing a lazy array would read: those from `imread`, and Zarr stores opened otherwise."""
    files: list[Path] = []
    for name, layer in data.dask.layers.items():
        files += _FILES_BY_LAYER.get(name, ())
        # This is where `dask.array.from_array` keeps the array that it wraps.
        if str(name).startswith("original-"):
            for node in layer.values():
                wrapped_array = getattr(node, "value", node)
                store = getattr(wrapped_array, "store", None)
                root = getattr(store, "root", None) or getattr(store, "path", None)
                if root:
                    files.append(Path(root))
    return files


def tile_chunks(rows: int, cols: int, pixel_bytes: int, segment_shape: tuple[int, int] = (1, 1)) -> Chunks:
    """Split a plane that is too large for one chunk, into multiples of the segment that the file can decode alone."""
    if rows * cols * pixel_bytes <= _PLANE_CHUNK_BYTES:
        return {}
    segment_rows, segment_cols = segment_shape
    tile_cols = min(cols, ceil_div(_TILE_SIDE, segment_cols) * segment_cols)
    # A wider tile has fewer rows, so that its area stays the same.
    tile_rows = ceil_div(_TILE_SIDE**2, tile_cols)
    return {"Y": ceil_div(tile_rows, segment_rows) * segment_rows, "X": tile_cols}


def hex_color(red: int, green: int, blue: int) -> str:
    """Write a colour as ``#rrggbb``, from the lowest byte of each number."""
    return f"#{red & 0xFF:02x}{green & 0xFF:02x}{blue & 0xFF:02x}"

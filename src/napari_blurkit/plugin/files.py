"""napari's reader and writer."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit.io.folder import holds_images
from napari_blurkit.io.formats import stem_of
from napari_blurkit.io.reading import absolute_paths, open_series, with_source
from napari_blurkit.io.writing import imwrite
from napari_blurkit.plugin.from_layers import State, array_of, as_channels, axes_of
from napari_blurkit.plugin.to_layers import LayerData, image_layers


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Claim files of a known format, and folders that hold some."""
    known = all(map(holds_images, absolute_paths(path)))
    return read if known and "://" not in str(path) else None


def read(path: str | list[str]) -> list[LayerData]:
    """Open every series as layers. Only the first is shown, so the others cost one plane each, for their contrast."""
    all_series = open_series(path)
    layers = []
    for n, series in enumerate(all_series):
        name = stem_of(series.path)
        if len(all_series) > 1:
            name += f" {series.name or n}"
        full = with_source(series, path)
        smaller = [xr.DataArray(level.data, dims=full.dims) for level in series.pyramid(full.ndim)]
        layers += image_layers([full, *smaller], name, _opening_code(path, n), visible=n == 0)
    return layers


def _opening_code(path: str | list[str], series: int) -> str:
    paths = [str(one) for one in absolute_paths(path)]
    arguments = [repr(paths if len(paths) > 1 else paths[0])]
    if series:
        arguments.append(f"series={series}")
    return f"bk.io.imread({', '.join(arguments)})"


def write_one(path: str, data: Any, state: State) -> list[str]:
    """Save one layer."""
    return write_channels(path, [(data, dict(state), "image")])


def write_channels(path: str, layers: list[LayerData]) -> list[str]:
    """Save layers as the channels of one file. napari's dialog has already asked before replacing a file."""
    try:
        imwrite(path, _joined(layers), overwrite=True)
    except ValueError as error:
        # napari would swallow a ValueError, and say only that this plugin cannot write the file.
        raise FileError(f"{Path(path).name} was not saved. {error}") from error
    return [path]


def _joined(layers: list[LayerData]) -> xr.DataArray:
    states = [state for _, state, _ in layers]
    arrays = [array_of(data, state, axes_of(data, state, leading="I")) for data, state, _ in layers]
    joined = as_channels(arrays, states)
    if len({array.dtype for array in arrays}) > 1:
        kinds = ", ".join(f"{array.name!r} is {array.dtype}" for array in arrays)
        raise InputError(f"Channels must have one type, but {kinds}. Save them one by one.")
    if any(not np.allclose(state[key], states[0][key]) for state in states for key in ("scale", "translate")):
        raise InputError("Channels must share a scale and a position. Save them one by one.")
    return joined

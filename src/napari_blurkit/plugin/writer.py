"""napari's writer."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit.io.writing import imwrite
from napari_blurkit.plugin.from_layers import State, array_of, as_channels, axes_of
from napari_blurkit.plugin.to_layers import LayerData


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

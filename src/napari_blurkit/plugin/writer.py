"""napari's writer.

napari may hand it any image layer that its own writer would have saved, even when that one is asked for by name.
So a layer that Blurkit's formats cannot describe is passed on to napari's.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from napari.utils.io import imsave
from napari.utils.notifications import show_warning

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit.io.atomic import draft_of, move_into_place
from napari_blurkit.io.errors import explain_write_errors
from napari_blurkit.io.writing import imwrite
from napari_blurkit.plugin.from_layers import State, array_of, as_channels, axes_of, levels_of
from napari_blurkit.plugin.layer_metadata import notes_in
from napari_blurkit.plugin.to_layers import LayerData

_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
_NAPARI_SUFFIXES = (".tif", ".tiff", *_PICTURE_SUFFIXES)
"""Those that both writers claim."""


def write_one(path: str, data: Any, state: State) -> list[str]:
    """Save one layer."""
    return write_channels(path, [(data, dict(state), "image")])


def write_channels(path: str, layers: list[LayerData]) -> list[str]:
    """Save layers as the channels of one file. napari's dialog has already asked before replacing a file."""
    try:
        imwrite(path, _joined(layers), overwrite=True)
    except ValueError as refusal:
        if len(layers) > 1 or not path.lower().endswith(_NAPARI_SUFFIXES):
            raise _not_saved(path, refusal) from refusal
        data, state, _ = layers[0]
        try:
            _write_plain(Path(path), levels_of(data, state)[0], state)
        except (ValueError, TypeError, KeyError) as error:
            raise _not_saved(path, refusal) from error
    return [path]


def _not_saved(path: str, refusal: ValueError) -> FileError:
    # napari would swallow a ValueError, and say only that this plugin cannot write the file.
    return FileError(f"{Path(path).name} was not saved. {refusal}")


def _write_plain(path: Path, pixels: Any, state: State) -> None:
    """Save the pixels alone, with napari's own function, and say what the file lacks."""
    losses = []
    if path.suffix.lower() in _PICTURE_SUFFIXES and pixels.dtype.kind == "f":
        pixels = _as_displayed(pixels, state)
        losses.append("in 8 bits, between its contrast limits. A TIFF would keep its values")
    if notes_in(state["metadata"]) or any(step != 1 for step in state["scale"]):
        losses.append("without its calibration")
    with explain_write_errors([path]), draft_of(path) as draft:
        imsave(str(draft), pixels)
        move_into_place(draft, path)
    for loss in losses:
        show_warning(f"{path.name} was saved {loss}.")


def _as_displayed(pixels: Any, state: State) -> Any:
    black, white = state["contrast_limits"]
    brightness = np.clip((np.asarray(pixels, float) - black) / (white - black), 0, 1) ** state["gamma"]
    return np.rint(255 * np.nan_to_num(brightness)).astype(np.uint8)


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

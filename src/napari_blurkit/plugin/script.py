"""Python that repeats a run. Every name and path goes in through `repr`, so text stays text."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from napari.layers import Image

from napari_blurkit.plugin.computing import Calculation, Outcome
from napari_blurkit.plugin.notes import fingerprint, notes_in

_MOST_NUMBERS = 10_000
"""An array that is larger, and is no layer, is left for the user to fill in."""


def script_for(outcome: Outcome) -> str:
    """Write a script that needs no viewer if the layers are still as they were opened, and otherwise uses them."""
    entry, source, layers = outcome.entry, outcome.source, outcome.source.layers
    makes_layers = any(output.kind.is_layer for output in entry.outputs)
    notes = [notes_in(layer.metadata) for layer in layers]
    uses_layers = any(isinstance(value, xr.DataArray) for value in outcome.options.values())
    arguments = "".join(f", {name}={_code(value, makes_layers)}" for name, value in outcome.options.items())

    as_opened = all(map(_is_as_opened, layers)) and len({n.get("code") for n in notes}) == 1
    if as_opened and notes[0]["axes"] == source.axes and not uses_layers:
        code, indices = notes[0]["code"], [n["channel_index"] for n in notes if "channel_index" in n]
        if indices and indices != list(range(notes[0]["channel_count"])):
            code += f".isel(C={indices if len(indices) > 1 else indices[0]})"
        if source.picked:
            code += f".isel({', '.join(f'{axis}={index}' for axis, index in source.picked.items())})"
        parts = ", ".join(f"result.{output.field}" for output in entry.outputs if output.pick is None)
        call = f"result = bk.{entry.name}({'like=' * entry.is_model}stack{arguments})\n" + (parts and f"# {parts}\n")
        return f"import napari_blurkit as bk\n\nstack = {code}\n{call}"

    start = "import napari\nimport napari_blurkit as bk\n\nviewer = napari.current_viewer()\n"
    if makes_layers:
        named = ", ".join(f"viewer.layers[{layer.name!r}]" for layer in layers)
        return (
            f"{start}source = {f'[{named}]' if len(layers) > 1 else named}\n"
            f"layers = bk.plugin.apply(viewer, bk.{entry.name}, source{arguments}, axes={source.axes!r})\n"
        )
    data = [f"viewer.layers[{layer.name!r}].data{'[0]' * layer.multiscale}" for layer in layers]
    stack, axes = (data[0], source.axes) if len(data) == 1 else (f"da.stack([{', '.join(data)}])", f"C{source.axes}")
    if source.picked:
        stack += f"[{', '.join(str(source.picked.get(axis, ':')) for axis in axes)}]"
        axes = "".join(axis for axis in axes if axis not in source.picked)
    imports = "import dask.array as da\n" * (len(data) > 1)
    return f"{imports}{start}stack = {stack}\nresult = bk.{entry.name}(stack{arguments}, axes={axes!r})\n"


def script_without_image(done: Calculation) -> str:
    """Write the one call."""
    arguments = ", ".join(f"{name}={_code(value, False)}" for name, value in done.options.items())
    return f"import napari_blurkit as bk\n\nresult = bk.{done.entry.name}({arguments})\n"


def _code(value: Any, as_layer: bool) -> str:
    if isinstance(value, xr.DataArray) and value.name:
        return f"viewer.layers[{value.name!r}]" + ("" if as_layer else ".data")
    if isinstance(value, Path):
        return repr(str(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(_code(item, as_layer) for item in value)}]"
    if np.size(value) > _MOST_NUMBERS:
        return "..."
    return repr(np.asarray(value).tolist() if hasattr(value, "dtype") else value)


def _is_as_opened(layer: Image) -> bool:
    data = layer.data[0] if layer.multiscale else layer.data
    return notes_in(layer.metadata).get("fingerprint") == fingerprint(data, layer.scale, layer.translate, layer.units)

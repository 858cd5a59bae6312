"""Python that repeats a run. Every name and path goes in through `repr`, so text stays text."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._catalogue.entry import Output, whole_result
from napari_blurkit.plugin.computing import Calculation, Outcome
from napari_blurkit.plugin.layer_metadata import Code

_IN_THE_CONSOLE = """import napari
import napari_blurkit as bk

viewer = napari.current_viewer()  # This needs the layers, so run it in napari's console.
"""
_MOST_NUMBERS = 10_000
"""An array that is larger, and is no layer, is left for the user to fill in."""


def script_for(outcome: Outcome) -> str:
    """Write a script that repeats every step from the files on. If some layer has no such past, it uses the viewer."""
    if call := _call(outcome, ["stack"]):
        return _script_from_files(outcome, call)
    if any(output.kind.is_layer for output in outcome.entry.outputs):
        return _script_on_layers(outcome)
    return _script_on_data(outcome)


def _script_from_files(outcome: Outcome, call: Code) -> str:
    steps: dict[str, str] = {}
    stack = _spell_out(_stack(outcome), steps)
    result = _spell_out(call, steps)
    lines = ["import napari_blurkit as bk", ""]
    lines += [f"{name} = {code}" for code, name in steps.items()]
    lines += [f"stack = {stack}", f"result = {result}"]
    if parts := [f"result.{output.field}" for output in outcome.entry.outputs if output.pick is None]:
        lines.append(f"# {', '.join(parts)}")
    return "\n".join(lines) + "\n"


def _script_on_layers(outcome: Outcome) -> str:
    source = outcome.source
    layers = ", ".join(f"viewer.layers[{layer.name!r}]" for layer in source.layers)
    if len(source.layers) > 1:
        layers = f"[{layers}]"
    arguments = _arguments(outcome, as_layers=True)
    call = f"bk.plugin.apply(viewer, bk.{outcome.entry.name}, source{arguments}, axes={source.axes!r})"
    return f"{_IN_THE_CONSOLE}source = {layers}\nlayers = {call}\n"


def _script_on_data(outcome: Outcome) -> str:
    source = outcome.source
    arrays = [f"viewer.layers[{layer.name!r}].data{'[0]' if layer.multiscale else ''}" for layer in source.layers]
    imports = ""
    stack = arrays[0]
    axes = source.axes
    if len(arrays) > 1:
        imports = "import dask.array as da\n"
        stack = f"da.stack([{', '.join(arrays)}])"
        axes = f"C{axes}"
    if source.picked:
        stack += f"[{', '.join(str(source.picked.get(axis, ':')) for axis in axes)}]"
        axes = "".join(axis for axis in axes if axis not in source.picked)
    call = f"bk.{outcome.entry.name}(stack{_arguments(outcome, as_layers=False)}, axes={axes!r})"
    return f"{imports}{_IN_THE_CONSOLE}stack = {stack}\nresult = {call}\n"


def _arguments(outcome: Outcome, as_layers: bool) -> str:
    return "".join(f", {name}={_code(value, as_layers)}" for name, value in outcome.options.items())


def script_without_image(done: Calculation) -> str:
    """Write the one call."""
    arguments = ", ".join(f"{name}={_code(value, False)}" for name, value in done.options.items())
    return f"import napari_blurkit as bk\n\nresult = bk.{done.entry.name}({arguments})\n"


def code_for(outcome: Outcome, output: Output) -> Code:
    """Return what makes one output without a viewer, if anything does."""
    if output.pick not in (None, whole_result):
        return []
    call = _call(outcome, _stack(outcome))
    if not call:
        return []
    return [call] if output.pick else [call, f".{output.field}"]


def _stack(outcome: Outcome) -> Code:
    source = outcome.source
    picked = ", ".join(f"{axis}={index}" for axis, index in source.picked.items())
    return [*source.code, f".isel({picked})"] if picked else source.code


def _call(outcome: Outcome, stack: Code) -> Code:
    """Return the call on `stack`, or nothing if the source or an option cannot be made without the viewer."""
    if not outcome.source.code or outcome.source.region:
        return []
    keyword = "like=" if outcome.entry.is_model else ""
    call = [f"bk.{outcome.entry.name}({keyword}", *stack]
    for name, value in outcome.options.items():
        code = value.encoding.get("code") if isinstance(value, xr.DataArray) else [_code(value, False)]
        if not code:
            return []
        call += [f", {name}=", *code]
    return [*call, ")"]


def _spell_out(code: Code, steps: dict[str, str]) -> str:
    """Spell an expression out. The earlier steps in it are named, once each, in `steps`."""

    def named(step: Code) -> str:
        return steps.setdefault(_spell_out(step, steps), f"step{len(steps) + 1}")

    return "".join(piece if isinstance(piece, str) else named(piece) for piece in code)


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

"""Python that repeats a run. Every name and path goes in through `repr`, so text stays text."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._catalogue.entry import Output, whole_result
from napari_blurkit.plugin.computing import Calculation, Outcome
from napari_blurkit.plugin.layer_metadata import Code

_IN_THE_CONSOLE = "viewer = napari.current_viewer()  # This needs the layers, so run it in napari's console.\n"
_MOST_NUMBERS = 10_000
"""An array that is larger, and is no layer, is left for the user to fill in."""


def script_for(outcome: Outcome) -> str:
    """Write a script that repeats every step from the files on. If some layer has no such past, it uses the viewer."""
    entry, source, layers = outcome.entry, outcome.source, outcome.source.layers
    if call := _call(outcome, ["stack"]):
        steps: dict[str, str] = {}
        stack, result = _written(_stack(outcome), steps), _written(call, steps)
        lines = [*(f"{name} = {code}" for code, name in steps.items()), f"stack = {stack}", f"result = {result}"]
        parts = ", ".join(f"result.{output.field}" for output in entry.outputs if output.pick is None)
        return "\n".join(["import napari_blurkit as bk", "", *lines, parts and f"# {parts}\n"])

    makes_layers = any(output.kind.is_layer for output in entry.outputs)
    arguments = "".join(f", {name}={_code(value, makes_layers)}" for name, value in outcome.options.items())
    start = "import napari\nimport napari_blurkit as bk\n\n" + _IN_THE_CONSOLE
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


def code_for(outcome: Outcome, output: Output) -> Code:
    """Return what makes one output without a viewer, if anything does."""
    call = output.pick in (None, whole_result) and _call(outcome, _stack(outcome))
    return [call, "" if output.pick else f".{output.field}"] if call else []


def _stack(outcome: Outcome) -> Code:
    picked = ", ".join(f"{axis}={index}" for axis, index in outcome.source.picked.items())
    return [*outcome.source.code, picked and f".isel({picked})"]


def _call(outcome: Outcome, stack: Code) -> Code:
    call = [f"bk.{outcome.entry.name}({'like=' * outcome.entry.is_model}", *stack]
    for name, value in outcome.options.items():
        if not (code := value.encoding.get("code") if isinstance(value, xr.DataArray) else [_code(value, False)]):
            return []
        call += [f", {name}=", *code]
    return [*call, ")"] if outcome.source.code and not outcome.source.region else []


def _written(code: Code, steps: dict[str, str]) -> str:
    """Spell an expression out. The earlier steps in it are named, once each, in `steps`."""

    def named(step: Code) -> str:
        return steps.setdefault(_written(step, steps), f"step{len(steps) + 1}")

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

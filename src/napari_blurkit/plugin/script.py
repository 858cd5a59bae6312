"""Python that repeats a run. Every name and path goes in through `repr`, so text stays text."""

from napari.layers import Image

from napari_blurkit._core.options import options_of
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.notes import fingerprint, notes_in


def script_for(outcome: Outcome) -> str:
    """Write a script that needs no viewer if the layers are still as they were opened, and otherwise uses them."""
    entry, source, layers = outcome.entry, outcome.source, outcome.source.layers
    values = {name: option.default for name, option in options_of(entry.function).items()} | outcome.options
    plain = {
        name: value.item() if hasattr(value, "item") else value for name, value in values.items() if name != "axes"
    }
    arguments = "".join(f", {name}={value!r}" for name, value in plain.items())

    notes = [notes_in(layer.metadata) for layer in layers]
    if all(map(_is_as_opened, layers)) and len({n.get("code") for n in notes}) == 1 and notes[0]["axes"] == source.axes:
        code, indices = notes[0]["code"], [n["channel_index"] for n in notes if "channel_index" in n]
        if indices and indices != list(range(notes[0]["channel_count"])):
            code += f".isel(C={indices if len(indices) > 1 else indices[0]})"
        parts = ", ".join(f"result.{output.field}" for output in entry.outputs)
        return f"import napari_blurkit as bk\n\nstack = {code}\nresult = bk.{entry.name}(stack{arguments})\n# {parts}\n"

    named = ", ".join(f"viewer.layers[{layer.name!r}]" for layer in layers)
    return (
        "import napari\nimport napari_blurkit as bk\n\nviewer = napari.current_viewer()\n"
        f"source = {f'[{named}]' if len(layers) > 1 else named}\n"
        f"layers = bk.plugin.apply(viewer, bk.{entry.name}, source{arguments}, axes={source.axes!r})\n"
    )


def _is_as_opened(layer: Image) -> bool:
    data = layer.data[0] if layer.multiscale else layer.data
    return notes_in(layer.metadata).get("fingerprint") == fingerprint(data, layer.scale, layer.translate, layer.units)

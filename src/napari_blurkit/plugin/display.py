"""Putting results on top of their source, or updating the layers that an earlier run left there."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_blurkit._catalogue.entry import Kind, Output
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.layer_metadata import KEY, Notes, fingerprint_of, notes_in, role_of
from napari_blurkit.plugin.layer_styles import look_of
from napari_blurkit.plugin.layer_updates import add_or_update, remove_stale, show_colorbar
from napari_blurkit.plugin.overlays import dots_layer, kernel_layer, marks_layer, traces_layer
from napari_blurkit.plugin.script import code_for, script_for
from napari_blurkit.plugin.source import require_present, transform_of, with_first_axis
from napari_blurkit.plugin.to_layers import plain_attrs

_OVERLAYS = (Kind.MAP, Kind.LABELS)


def show(viewer: ViewerModel, outcome: Outcome, *, select: bool = True) -> list[Layer]:
    """Show an outcome, and return its layers with the main result first. A preview shows only that."""
    source, entry = outcome.source, outcome.entry
    require_present(viewer, source.layers)
    selection, shown = set(viewer.layers.selection), list[Layer]()
    for output in entry.outputs[:1] if source.region else entry.outputs:
        part = "preview" if source.region else output.field
        role = " ".join([entry.name, *output.variant(outcome.options), part])
        first = len(shown)
        if output.marked or output.drawn:
            shown += _show_marks(viewer, outcome, output, role)
        elif output.kind is Kind.KERNEL and output.field in outcome.levels[0]:
            shown.append(_show_kernel(viewer, outcome, output, role))
        elif output.field in outcome.levels[0]:
            shown += _show_on_source(viewer, outcome, output, role)
        for layer in shown[first:] if not (output.marked or output.drawn) else ():
            layer.metadata[KEY] |= Notes(code=code_for(outcome, output), fingerprint=fingerprint_of(layer))
        remove_stale(viewer, {f"{role} {parent.unique_id}" for parent in source.layers}, shown)
    for layer in shown:
        layer.metadata[KEY]["script"] = script_for(outcome)
    # Two coloured overlays would mix into colours that neither bar explains.
    for layer in viewer.layers if entry.outputs[0].kind in _OVERLAYS else ():
        if role_of(layer) and notes_in(layer.metadata).get("overlay") and layer not in shown:
            layer.visible = False
    # Adding a layer selects it, and the hidden one that came last is not what the user wants to adjust.
    wanted = {shown[0]} if shown and select and not source.region else selection & set(viewer.layers)
    if wanted != set(viewer.layers.selection):
        viewer.layers.selection = wanted
    return shown


def _show_on_source(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Iterator[Layer]:
    source, levels = outcome.source, [results[output.field] for results in outcome.levels]
    by_channel, is_overlay = len(source.layers) > 1 and "C" in levels[0].dims, output.kind in _OVERLAYS
    make, has_bar = Labels if output.kind is Kind.LABELS else Image, output.kind not in (Kind.IMAGE, Kind.LABELS)
    # The range of a map follows the calibration.
    renewed = ("contrast_limits",) * has_bar + ("visible",) * is_overlay
    for n, parent in enumerate(source.layers if by_channel else source.layers[:1]):
        data, options = _placed([level.isel(C=n) for level in levels] if by_channel else levels, parent, outcome)
        options |= look_of(output, parent, outcome, n if by_channel else None)
        notes = options["metadata"][KEY]
        is_main = output is outcome.entry.outputs[0] and not source.region
        notes |= Notes(overlay=is_overlay, picture=is_main and output.kind is Kind.IMAGE)
        if by_channel:
            channel = str(source.array["C"].values[n])
            notes |= Notes(group=f"{role} {source.layers[0].unique_id}", channel=channel)
            notes |= Notes(channel_index=n, channel_count=len(source.layers))
        layer = add_or_update(
            viewer, f"{role} {parent.unique_id}", make, data, options, renewed=renewed, on_demand=outcome.on_demand
        )
        if has_bar:
            show_colorbar(viewer, layer)
        yield layer


def _show_kernel(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Layer:
    parent = outcome.source.layers[0]
    data, options = kernel_layer(outcome.levels[0][output.field], outcome.source)
    options["name"] = f"{parent.name} {output.title}"
    options["metadata"][KEY]["is_psf"] = output.is_psf
    return add_or_update(viewer, f"{role} {parent.unique_id}", Image, data, options, renewed=("contrast_limits",))


def _show_marks(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Iterator[Layer]:
    source, parent = outcome.source, outcome.source.layers[0]
    if (content := (outcome.reports | outcome.levels[0]).get(output.field)) is None:
        return
    if output.marked:
        make, data, options = marks_layer(content, output.marked, source)
    else:
        make, data, options = (dots_layer if output.kind is Kind.KERNEL else traces_layer)(content, source)
    renewed = tuple(key for key in options if key.endswith(("features", "limits", "color", "size")))
    options["name"] = f"{parent.name} {output.title}"
    yield add_or_update(viewer, f"{role} {parent.unique_id}", make, data, options, renewed=renewed)


def _placed(levels: list[xr.DataArray], parent: Image, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
    """Shape a result like its parent. napari lines axes up from the right, so only leading ones can be left out."""
    source, present = outcome.source, levels[0].dims
    axes = source.axes if not parent.rgb or source.axes[-1] in present else source.axes[:-1]
    added = "".join(str(axis) for axis in present if str(axis) not in source.axes)
    dropped = 0 if added else next(n for n, axis in enumerate(axes) if axis in present)
    sizes = dict(zip(source.axes, parent.data.shape, strict=True))
    kept = added + axes[dropped:]
    repeated = {axis: sizes[axis] for axis in kept if axis not in present}
    data = [level.expand_dims(repeated).transpose(*kept).data for level in levels]

    options = transform_of(parent, dropped)
    if grid := outcome.grid | {axis: (part.start, 1) for axis, part in source.region.items()}:
        corner, steps = np.transpose([grid.get(axis, (0, 1)) for axis in source.axes[: parent.ndim]])
        options["translate"] = parent.affine.inverse(parent.data_to_world(corner))[dropped:]
        options["scale"] = options["scale"] * steps[dropped:]
    for axis in reversed(added):
        options = with_first_axis(options, axis)
    notes = Notes(axes=kept, repeated="".join(repeated), attrs=plain_attrs(levels[0]))
    notes["positions"] = notes_in(parent.metadata).get("positions", {})
    options |= {"rgb": parent.rgb and axes == source.axes, "multiscale": len(data) > 1, "metadata": {KEY: notes}}
    # napari's cache would keep the blanks that stand in for parts still being computed.
    return data if len(data) > 1 else data[0], options | {"cache": False}

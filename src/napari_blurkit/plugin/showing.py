"""Putting results on top of their source, or updating the layers that an earlier run left there."""

from typing import Any

import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_blurkit._catalogue.entry import Kind
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.looks import look_of
from napari_blurkit.plugin.notes import KEY, Notes, claim, notes_in, role_of
from napari_blurkit.plugin.on_demand import keep_browsable
from napari_blurkit.plugin.script import script_for
from napari_blurkit.plugin.source import require_present
from napari_blurkit.plugin.to_layers import plain_attrs

_OVERLAYS = (Kind.MAP, Kind.LABELS)


def show(viewer: ViewerModel, outcome: Outcome) -> list[Layer]:
    """Show an outcome, and return its layers with the main result first. A preview shows only that."""
    source, entry = outcome.source, outcome.entry
    require_present(viewer, source.layers)
    selection, script, shown = set(viewer.layers.selection), script_for(outcome), []
    outputs = [output for output in entry.outputs if output.kind.is_layer]
    for output in outputs[:1] if source.region else outputs:
        levels = [results[output.field] for results in outcome.levels]
        by_channel = len(source.layers) > 1 and "C" in levels[0].dims
        role = f"{entry.name} {'preview' if source.region else output.field}"
        for n, parent in enumerate(source.layers if by_channel else source.layers[:1]):
            arrays = [level.isel(C=n) for level in levels] if by_channel else levels
            data, options = _placed(arrays, parent, outcome)
            options |= look_of(output, parent, outcome, covers=n == 0)
            notes = options["metadata"][KEY]
            notes |= Notes(script=script, overlay=output.kind in _OVERLAYS)
            if by_channel:
                channel = str(source.array["C"].values[n])
                notes |= Notes(group=f"{role} {source.layers[0].unique_id}", channel=channel, channel_index=n)
            shown.append(
                _add_or_update(viewer, f"{role} {parent.unique_id}", output.kind, data, options, outcome.on_demand)
            )
        _remove_stale(viewer, {f"{role} {parent.unique_id}" for parent in source.layers}, shown)
    if shown:
        # Two coloured overlays would mix into colours that neither bar explains.
        for layer in viewer.layers if outputs[0].kind in _OVERLAYS else ():
            if role_of(layer) and notes_in(layer.metadata).get("overlay") and layer not in shown:
                layer.visible = False
        # Adding a layer selects it, and the hidden one that came last is not what the user wants to adjust.
        viewer.layers.selection = selection & set(viewer.layers) if source.region else {shown[0]}
    return shown


def transform_of(layer: Layer, dropped: int = 0) -> dict[str, Any]:
    """Return the options that put a new layer exactly on `layer`, without its first `dropped` axes."""
    return {
        "scale": layer.scale[dropped:],
        "translate": layer.translate[dropped:],
        "rotate": layer.rotate[dropped:, dropped:],
        # The shear is the upper triangle of a matrix, row by row.
        "shear": layer.shear[sum(layer.ndim - 1 - n for n in range(dropped)) :],
        "affine": layer.affine.affine_matrix[dropped:, dropped:],
        "units": layer.units[dropped:],
        "axis_labels": layer.axis_labels[dropped:],
    }


def _placed(levels: list[xr.DataArray], parent: Image, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
    """Shape a result like its parent. napari lines axes up from the right, so only leading ones can be left out."""
    source, present = outcome.source, levels[0].dims
    axes = source.axes if not parent.rgb or source.axes[-1] in present else source.axes[:-1]
    dropped = next(n for n, axis in enumerate(axes) if axis in present)
    sizes = dict(zip(source.axes, parent.data.shape, strict=True))
    kept = axes[dropped:]
    repeated = {axis: sizes[axis] for axis in kept if axis not in present}
    data = [level.expand_dims(repeated).transpose(*kept).data for level in levels]

    options = transform_of(parent, dropped)
    if start := outcome.first_slice | {axis: part.start for axis, part in source.region.items()}:
        corner = [start.get(axis, 0) for axis in source.axes[: parent.ndim]]
        options["translate"] = parent.affine.inverse(parent.data_to_world(corner))[dropped:]
    notes = Notes(axes=kept, repeated="".join(repeated), attrs=plain_attrs(levels[0]))
    notes["positions"] = notes_in(parent.metadata).get("positions", {})
    options |= {"rgb": parent.rgb and axes == source.axes, "multiscale": len(data) > 1, "metadata": {KEY: notes}}
    # napari's cache would keep the blanks that stand in for parts still being computed.
    return data if len(data) > 1 else data[0], options | {"cache": False}


def _add_or_update(
    viewer: ViewerModel, role: str, kind: Kind, data: Any, options: dict[str, Any], on_demand: bool
) -> Layer:
    old = next((layer for layer in viewer.layers if role_of(layer) == role), None)
    make = Labels if kind is Kind.LABELS else Image
    form = make, len(options["scale"]), options["rgb"], options["multiscale"]
    if old is not None and (type(old), old.ndim, getattr(old, "rgb", False), old.multiscale) == form:
        old.data = data
        old.metadata.update(options["metadata"])
        for key in transform_of(old):
            setattr(old, key, options[key])
        # The look is the user's by now, except for the range of a map, which follows the calibration.
        if make is Image and old.colorbar.visible:
            old.contrast_limits_range = old.contrast_limits = options["contrast_limits"]
        layer = old
    else:
        if old is not None:
            viewer.layers.remove(old)
        # Born hidden, or it would compute its first plane, which is not the one in view, on this thread.
        layer = make(
            data, **{key: options[key] for key in options if key != "rgb" or make is Image} | {"visible": False}
        )
    claim(layer, role)
    if on_demand:
        keep_browsable(viewer, layer)
    if layer is not old:
        viewer.add_layer(layer)
    if layer is not old or kind in _OVERLAYS:
        layer.visible = options["visible"]
    if make is Image and kind is not Kind.IMAGE:
        layer.colorbar.visible = True
    return layer


def _remove_stale(viewer: ViewerModel, roles: set[str], current: list[Layer]) -> None:
    """Remove, say, the second channel's height once a lead channel gives one height for all."""
    for layer in list(viewer.layers):
        if role_of(layer) in roles and layer not in current:
            viewer.layers.remove(layer)

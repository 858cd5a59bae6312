"""Putting results on top of their source, or updating the layers that an earlier run left there."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_blurkit._catalogue.entry import Grid, Kind, Output
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.contrast import Contrast, follow_view, hull
from napari_blurkit.plugin.file_notes import plain_attrs
from napari_blurkit.plugin.layer_metadata import KEY, Notes, fingerprint_of, notes_in
from napari_blurkit.plugin.layer_styles import pixels_at_hand, style_of
from napari_blurkit.plugin.layer_updates import add_or_update, remove_owned, role_of, show_colorbar
from napari_blurkit.plugin.overlays import dots_layer, kernel_layer, marks_layer, traces_layer
from napari_blurkit.plugin.script import code_for, script_for
from napari_blurkit.plugin.source import Source, require_present, transform_of, with_first_axis

_OVERLAYS = (Kind.MAP, Kind.LABELS)
_NEARLY_ALL = 0.9
"""Someone who has this much of an image in view has not zoomed in, and will not mind the view being fitted anew."""


def show(viewer: ViewerModel, outcome: Outcome, *, select: bool = True) -> list[Layer]:
    """Show an outcome, and return its layers with the main result first. A preview shows only that."""
    source = outcome.source
    outputs = outcome.entry.outputs
    require_present(viewer, source.layers)
    selection = set(viewer.layers.selection)
    shown: list[Layer] = []
    for output in outputs[:1] if source.region else outputs:
        shown += _show_output(viewer, outcome, output)
    script = script_for(outcome)
    for layer in shown:
        layer.metadata[KEY]["script"] = script
    if outputs[0].kind in _OVERLAYS:
        _hide_other_overlays(viewer, shown)
    # Adding a layer selects it, and the hidden one that came last is not what the user wants to adjust.
    wanted = {shown[0]} if shown and select and not source.region else selection & set(viewer.layers)
    if wanted != set(viewer.layers.selection):
        viewer.layers.selection = wanted
    return shown


def _show_output(viewer: ViewerModel, outcome: Outcome, output: Output) -> list[Layer]:
    part = "preview" if outcome.source.region else output.field
    role = " ".join([outcome.entry.name, *output.variant(outcome.options), part])
    layers: list[Layer] = []
    if output.marked or output.drawn:
        layers += _show_marks(viewer, outcome, output, role)
    elif output.field in outcome.levels[0]:
        show_layers = _show_kernel if output.kind is Kind.KERNEL else _show_on_source
        layers += show_layers(viewer, outcome, output, role)
        for layer in layers:
            layer.metadata[KEY] |= Notes(code=code_for(outcome, output), fingerprint=fingerprint_of(layer))
    # The second channel's height is stale, say, once a lead channel gives one height for all.
    roles = {f"{role} {parent.unique_id}" for parent in outcome.source.layers}
    remove_owned(viewer, [layer for layer in viewer.layers if role_of(layer) in roles and layer not in layers])
    return layers


def _hide_other_overlays(viewer: ViewerModel, shown: list[Layer]) -> None:
    """Two coloured overlays would mix into colours that neither bar explains."""
    for layer in viewer.layers:
        if role_of(layer) and notes_in(layer.metadata).get("overlay") and layer not in shown:
            layer.visible = False


def _show_on_source(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Iterator[Layer]:
    source = outcome.source
    levels = [results[output.field] for results in outcome.levels]
    is_overlay = output.kind in _OVERLAYS
    has_bar = output.kind not in (Kind.IMAGE, Kind.LABELS)
    is_picture = output is outcome.entry.outputs[0] and output.kind is Kind.IMAGE and not source.region
    renewed: tuple[str, ...] = ()
    if has_bar:
        renewed += ("contrast_limits",)  # The range of a map follows the calibration.
    if is_overlay:
        renewed += ("visible",)
    for channel, parent, own_levels in by_channel(levels, source):
        data, options = place_on(parent, own_levels, source, outcome.grid)
        pixels = None if output.kind is Kind.LABELS else pixels_at_hand(outcome, output, channel)
        contrast = None if pixels is None else Contrast.of(pixels, options["rgb"])
        options |= style_of(output, parent, outcome, channel, contrast)
        notes = options["metadata"][KEY]
        notes |= Notes(overlay=is_overlay, picture=is_picture)
        if "contrast_limits" in options:
            notes["contrast"] = list(options["contrast_limits"])
        if channel is not None:
            notes |= Notes(group=f"{role} {source.layers[0].unique_id}", channel=str(source.array["C"].values[channel]))
            notes |= Notes(channel_index=channel, channel_count=len(source.layers))
        kind = Labels if output.kind is Kind.LABELS else Image
        own_role = f"{role} {parent.unique_id}"
        layer = add_or_update(viewer, own_role, kind, data, options, renewed=renewed, on_demand=outcome.on_demand)
        if isinstance(layer, Image):
            _fit_slider(layer, contrast)
        if has_bar:
            show_colorbar(viewer, layer)
        yield layer


def _fit_slider(layer: Image, contrast: Contrast | None) -> None:
    if contrast is not None:
        layer.contrast_limits_range = hull(layer.contrast_limits, contrast.extremes)
    follow_view(layer)


def _show_kernel(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Iterator[Layer]:
    parent = outcome.source.layers[0]
    # Each kernel lies below those that come before it.
    kernels = [one.field for one in outcome.entry.outputs if one.kind is Kind.KERNEL and one.field in outcome.levels[0]]
    above = [outcome.levels[0][field] for field in kernels[: kernels.index(output.field)]]
    data, options = kernel_layer(outcome.levels[0][output.field], outcome.source, above)
    options["name"] = f"{parent.name} {output.title}"
    options["metadata"][KEY]["is_psf"] = output.is_psf
    was_zoomed_out = _is_zoomed_out(viewer, parent)
    count = len(viewer.layers)
    layer = add_or_update(viewer, f"{role} {parent.unique_id}", Image, data, options, renewed=("contrast_limits",))
    layer.contrast_limits_range = layer.contrast_limits
    if was_zoomed_out and len(viewer.layers) > count:
        viewer.fit_to_view()
    yield layer


def _is_zoomed_out(viewer: ViewerModel, layer: Image) -> bool:
    seen = np.ptp(layer.corner_pixels[:, -2:], axis=0)
    shape = np.asarray(layer.level_shapes[layer.data_level][: layer.ndim][-2:])
    return viewer.dims.ndisplay == 2 and bool((seen >= _NEARLY_ALL * shape).all())


def _show_marks(viewer: ViewerModel, outcome: Outcome, output: Output, role: str) -> Iterator[Layer]:
    source = outcome.source
    parent = source.layers[0]
    content = (outcome.reports | outcome.levels[0]).get(output.field)
    if content is None:
        return
    if output.marked:
        kind, data, options = marks_layer(content, output.marked, source)
    elif output.kind is Kind.KERNEL:
        kind, data, options = dots_layer(content, source)
    else:
        kind, data, options = traces_layer(content, source)
    renewed = tuple(key for key in options if key.endswith(("features", "limits", "color", "size")))
    options["name"] = f"{parent.name} {output.title}"
    yield add_or_update(viewer, f"{role} {parent.unique_id}", kind, data, options, renewed=renewed)


def by_channel(levels: list[xr.DataArray], source: Source) -> Iterator[tuple[int | None, Image, list[xr.DataArray]]]:
    """Split an image into one for each of the source's layers. One with no channels goes with the first layer."""
    if len(source.layers) == 1 or "C" not in levels[0].dims:
        yield None, source.layers[0], levels
        return
    for channel, parent in enumerate(source.layers):
        yield channel, parent, [level.isel(C=channel) for level in levels]


def place_on(parent: Image, levels: list[xr.DataArray], source: Source, grid: Grid) -> tuple[Any, dict[str, Any]]:
    """Shape a result like its parent. napari lines axes up from the right, so only leading ones can be left out."""
    present = "".join(map(str, levels[0].dims))
    lost_colours = parent.rgb and source.axes[-1] not in present
    axes = source.axes[:-1] if lost_colours else source.axes
    added = "".join(axis for axis in present if axis not in source.axes)
    dropped = 0 if added else next(n for n, axis in enumerate(axes) if axis in present)
    kept = added + axes[dropped:]
    sizes = dict(zip(source.axes, parent.data.shape, strict=True))
    repeated = {axis: sizes[axis] for axis in kept if axis not in present}
    data = [level.expand_dims(repeated).transpose(*kept).data for level in levels]

    options = transform_of(parent, dropped)
    grid = grid | {axis: (part.start, 1) for axis, part in source.region.items()}
    if grid:
        corner, steps = np.transpose([grid.get(axis, (0, 1)) for axis in source.axes[: parent.ndim]])
        options["translate"] = parent.affine.inverse(parent.data_to_world(corner))[dropped:]
        options["scale"] = options["scale"] * steps[dropped:]
    for axis in reversed(added):
        options = with_first_axis(options, axis)

    notes = Notes(axes=kept, repeated="".join(repeated), attrs=plain_attrs(levels[0]))
    notes["positions"] = source.notes.get("positions", {})
    if source.notes.get("calibration"):
        notes["calibration"] = source.notes["calibration"]
    options["metadata"] = {KEY: notes}
    options["rgb"] = parent.rgb and not lost_colours
    options["multiscale"] = len(data) > 1
    options["cache"] = False  # napari's cache would keep the blanks that stand in for parts still being computed.
    return data if len(data) > 1 else data[0], options

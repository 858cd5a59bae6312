"""Adding and updating the layers that the plugin owns."""

from typing import Any
from weakref import WeakSet

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_blurkit.plugin.layer_metadata import KEY, claim, role_of
from napari_blurkit.plugin.on_demand import keep_browsable

_TRANSFORM = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_guarded: WeakSet[Any] = WeakSet()


def add_or_update(
    viewer: ViewerModel,
    role: str,
    make: type[Layer],
    data: Any,
    options: dict[str, Any],
    *,
    renewed: tuple[str, ...] = (),
    on_demand: bool = False,
) -> Layer:
    """Put `data` into the layer that has `role`, or else into a new one.

    An old layer's look is the user's by now, so of `options` it takes only the placing and those that are `renewed`.
    """
    layer = next((layer for layer in viewer.layers if role_of(layer) == role), None)
    form = make, len(options["scale"]), options.get("rgb", False), options.get("multiscale", False)
    if layer is not None and (type(layer), layer.ndim, getattr(layer, "rgb", False), layer.multiscale) == form:
        layer.data = data
        layer.metadata.update(options["metadata"])
        if "contrast_limits" in renewed:
            layer.contrast_limits_range = options["contrast_limits"]
        for key in (*_TRANSFORM, *renewed):
            if key in options:
                setattr(layer, key, options[key])
    else:
        if layer is not None:
            viewer.layers.remove(layer)
        # Born hidden, or it would compute its first plane, which is not the one in view, on this thread.
        layer = make(
            data, **{key: options[key] for key in options if key != "rgb" or make is Image} | {"visible": False}
        )
        if make is Labels:
            layer.events.paint.connect(_disown)
    claim(layer, role)
    if on_demand:
        keep_browsable(viewer, layer)
    if layer not in viewer.layers:
        viewer.add_layer(layer)
        layer.visible = options["visible"]
    return layer


def show_colorbar(viewer: ViewerModel, layer: Layer) -> None:
    """Show a layer's colour bar. napari can crash on removing one, unless its canvas is the current GL context."""
    layer.colorbar.visible = True
    canvas = getattr(getattr(getattr(viewer, "_window", None), "_qt_viewer", None), "canvas", None)
    native: Any = getattr(canvas, "native", None)
    if hasattr(native, "makeCurrent") and native not in _guarded:
        _guarded.add(native)
        viewer.layers.events.removing.connect(lambda event: native.makeCurrent(), position="first")


def remove_stale(viewer: ViewerModel, roles: set[str], current: list[Layer]) -> None:
    """Remove, say, the second channel's height once a lead channel gives one height for all."""
    for layer in list(viewer.layers):
        if role_of(layer) in roles and layer not in current:
            viewer.layers.remove(layer)


def _disown(event: Any) -> None:
    """Leave a mask that the user has corrected alone, and let the next run make another."""
    event.source.metadata.get(KEY, {}).pop("owner", None)

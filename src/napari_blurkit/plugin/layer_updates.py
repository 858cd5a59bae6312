"""Adding, updating and removing the layers that the plugin owns. One that the user has changed is theirs."""

import zlib
from collections.abc import Iterable
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_blurkit.plugin.layer_metadata import KEY, fingerprint_of, full_size_data, notes_in
from napari_blurkit.plugin.on_demand import keep_browsable

_TRANSFORM = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_guarded: WeakSet[Any] = WeakSet()


def claim(layer: Layer, role: str) -> None:
    """Mark `layer`, as it is now, as the one that the plugin may update for `role`."""
    notes = layer.metadata.setdefault(KEY, {})
    notes.update(made_from=role, owner=str(layer.unique_id), name=layer.name)
    note_own_edit(layer)


def note_own_edit(layer: Layer) -> None:
    """Take the layer's data as it is now for the plugin's own work."""
    notes_in(layer.metadata)["checksum"] = _checksum(layer)


def disown(layer: Layer) -> None:
    """Leave a layer to the user for good."""
    notes_in(layer.metadata).pop("owner", None)


def role_of(layer: Layer) -> str | None:
    """Return what `claim` marked `layer` as. A copy of such a layer is the user's own, and has no role."""
    notes = notes_in(layer.metadata)
    return notes.get("made_from") if notes.get("owner") == str(layer.unique_id) else None


def is_untouched(layer: Layer) -> bool:
    """Say whether a layer of the plugin's has been neither renamed, moved nor edited. Its look does not count."""
    notes = notes_in(layer.metadata)
    return role_of(layer) is not None and notes["name"] == layer.name and notes["checksum"] == _checksum(layer)


def _checksum(layer: Layer) -> str:
    data = full_size_data(layer)
    content = 0
    if isinstance(data, np.ndarray):
        # A plane that is only repeated along an axis is read once.
        once = data[*(slice(None) if stride else slice(1) for stride in data.strides)]
        content = zlib.crc32(np.ascontiguousarray(once).data)
    placing = [np.asarray(matrix).tolist() for matrix in (layer.rotate, layer.shear, layer.affine.affine_matrix)]
    return repr((fingerprint_of(layer), placing, content))


def owned_layer(viewer: ViewerModel, role: str) -> Layer | None:
    """Find the layer that has `role`, unless the user has made it theirs."""
    for layer in viewer.layers:
        if role_of(layer) == role:
            if is_untouched(layer):
                return layer
            disown(layer)
    return None


def add_or_update(
    viewer: ViewerModel,
    role: str,
    kind: type[Layer],
    data: Any,
    options: dict[str, Any],
    *,
    renewed: tuple[str, ...] = (),
    on_demand: bool = False,
) -> Layer:
    """Put `data` into the layer that has `role`, or else into a new one.

    An old layer's look is the user's by now, so of `options` it takes only the placing and those that are `renewed`.
    """
    layer = owned_layer(viewer, role)
    if layer is not None and not _can_hold(layer, kind, options):
        viewer.layers.remove(layer)
        layer = None
    is_new = layer is None
    if layer is None:
        # Born hidden, or it would compute its first plane, which is not the one in view, on this thread.
        own_options = {key: value for key, value in options.items() if key != "rgb" or kind is Image}
        layer = kind(data, **own_options | {"visible": False})
        # Docks that see it being added go by its role.
        layer.metadata[KEY]["made_from"] = role
    else:
        _update(layer, data, options, renewed)
    if on_demand:
        keep_browsable(viewer, layer)
    if is_new:
        viewer.add_layer(layer)
        layer.visible = options["visible"]
    claim(layer, role)
    return layer


def _can_hold(layer: Layer, kind: type[Layer], options: dict[str, Any]) -> bool:
    return (
        type(layer) is kind
        and layer.ndim == len(options["scale"])
        and getattr(layer, "rgb", False) == options.get("rgb", False)
        and layer.multiscale == options.get("multiscale", False)
    )


def _update(layer: Layer, data: Any, options: dict[str, Any], renewed: tuple[str, ...]) -> None:
    options["metadata"][KEY]["made_from"] = role_of(layer)
    if isinstance(layer, Image) and list(layer.contrast_limits) == notes_in(layer.metadata).get("contrast"):
        renewed += ("contrast_limits",)
    layer.metadata.update(options["metadata"])
    layer.data = data
    for key in (*_TRANSFORM, *renewed):
        if key in options:
            setattr(layer, key, options[key])


def remove_owned(viewer: ViewerModel, layers: Iterable[Layer]) -> None:
    """Remove those of the plugin's `layers` that are still in the viewer, and that the user has not made theirs."""
    for layer in list(layers):
        if layer in viewer.layers and is_untouched(layer):
            viewer.layers.remove(layer)


def show_colorbar(viewer: ViewerModel, layer: Layer) -> None:
    """Show a layer's colour bar. napari can crash on removing one, unless its canvas is the current GL context."""
    layer.colorbar.visible = True
    native: Any = viewer
    for name in ("_window", "_qt_viewer", "canvas", "native"):
        native = getattr(native, name, None)
    if hasattr(native, "makeCurrent") and native not in _guarded:
        _guarded.add(native)
        viewer.layers.events.removing.connect(lambda event: native.makeCurrent(), position="first")

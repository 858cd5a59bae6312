"""Choosing the layer to work on, and saying what its axes are."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QSignalBlocker, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QCheckBox, QComboBox, QHBoxLayout, QLabel, QLineEdit, QWidget

from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.docks.form import add_row, form_in, wrapped
from napari_blurkit.plugin.from_layers import axes_of, siblings_of, state_of
from napari_blurkit.plugin.layer_metadata import notes_in
from napari_blurkit.plugin.source import Source


class SourceChooser(QWidget):
    """Follows the viewer's Image layers by itself, so that it works wherever it is docked."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, entries: Sequence[Entry]) -> None:
        """Offer the layers of `viewer` to a dock's functions."""
        super().__init__()
        self._viewer, self._leading, self._own = viewer, entries[0].leading, {entry.name for entry in entries}
        self._layers: list[Image] = []
        self.layer: Image | None = None
        self.layer_box, self.axes_edit, self.all_channels = QComboBox(), QLineEdit(), QCheckBox()
        self._shape = QLabel()
        self.layer_box.setToolTip("The image to work on.")
        self.axes_edit.setToolTip(
            wrapped("One letter for each axis: T time, Z depth, C channel, Y rows, X columns, S RGB samples, I pages.")
        )
        self.axes_edit.setFixedWidth(64)
        self.all_channels.setToolTip("Work on this layer together with the other channels of its image.")
        self.all_channels.setChecked(True)

        axes = QWidget()
        line = QHBoxLayout(axes)
        line.setContentsMargins(0, 0, 0, 0)
        line.addWidget(self.axes_edit)
        line.addWidget(self._shape, 1)
        self._form = form_in(self)
        for label, control in (("Layer", self.layer_box), ("Axes", axes), ("", self.all_channels)):
            add_row(self._form, label, control)

        self.layer_box.currentIndexChanged.connect(lambda n: self._choose(self._layers[n] if n >= 0 else None))
        self.axes_edit.textEdited.connect(lambda: self.changed.emit())
        self.all_channels.toggled.connect(lambda: self.changed.emit())
        for event in ("inserted", "removed", "reordered", "renamed"):
            getattr(viewer.layers.events, event).connect(self._list_layers)
        self._list_layers()

    def source(self, siblings: bool = True) -> Source:
        """Take a snapshot of the chosen layer and, with `siblings`, of its other channels if they are wanted."""
        layers = self.layers() if siblings or self.layer is None else [self.layer]
        return Source.of(self._viewer, layers, self.axes_edit.text().strip() or None, self._leading)

    def avoid(self, layer: Image | None) -> None:
        """Go back to the newest other image if `layer`, which has turned out to be something else, is chosen."""
        others = [n for n, one in enumerate(self._layers) if one is not layer and self._is_likely(one)]
        if layer is self.layer and others:
            self.layer_box.setCurrentIndex(others[-1])

    def offer_siblings(self, offered: bool) -> None:
        """Grey out the box for all channels, for a function that takes only one."""
        self.all_channels.setEnabled(offered)

    def layers(self) -> list[Image]:
        """List the chosen layer, with its sibling channels if they are wanted."""
        if self.layer is None:
            return []
        return siblings_of(self.layer, self._layers) if self.all_channels.isChecked() else [self.layer]

    def channel_names(self) -> list[str]:
        """Name the channels of the choice. Those along a layer's own C axis have no names."""
        layers = self.layers()
        if len(layers) != 1:
            return [notes_in(layer.metadata).get("channel", layer.name) for layer in layers]
        return [""] * dict(zip(self.axes_edit.text().upper(), layers[0].data.shape, strict=False)).get("C", 0)

    def _list_layers(self, event: Any = None) -> None:
        self._layers = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        chosen = self.layer if self.layer in self._layers else None
        least = 2 if self._leading == "I" else 3
        stacks = [one for one in self._layers if one.ndim >= least and self._is_likely(one)]
        images = [one for one in self._layers if not any(map(notes_in(one.metadata).get, ("overlay", "kernel")))]
        new: Any = event.value if getattr(event, "type", None) == "inserted" else None
        # A result is hidden while it is being added.
        is_shown = new in stacks and (new.visible or notes_in(new.metadata).get("picture"))
        if is_shown and chosen not in siblings_of(new, self._layers):
            chosen = new
        shown = [one for one in (self._viewer.layers.selection.active, *stacks[::-1]) if one in stacks and one.visible]
        chosen = chosen or (shown or stacks[::-1] or images[::-1] or [None])[0]
        with QSignalBlocker(self.layer_box):
            self.layer_box.clear()
            self.layer_box.addItems([layer.name for layer in self._layers])
            self.layer_box.setCurrentIndex(-1 if chosen is None else self._layers.index(chosen))
        self._choose(chosen)

    def _is_likely(self, layer: Image) -> bool:
        """Say whether it is a picture that was opened, or that another dock made. The newest is the likely choice."""
        notes = notes_in(layer.metadata)
        if "made_from" not in notes:
            return not notes.get("kernel")
        return notes.get("picture", False) and notes["made_from"].split()[0] not in self._own

    def _choose(self, layer: Image | None) -> None:
        if layer is not self.layer:
            self.layer = layer
            self.axes_edit.clear()
            if layer is not None:
                with suppress(InputError):  # Left empty for the user to fill in. Run says why.
                    self.axes_edit.setText(axes_of(layer.data, state_of(layer), self._leading))
        count = 0 if layer is None else len(siblings_of(layer, self._layers))
        self._shape.setText("" if layer is None else "×".join(map(str, layer.data.shape)))
        self.all_channels.setText(f"All {count} channels")
        self._form.setRowVisible(self.all_channels, count > 1)
        self.changed.emit()

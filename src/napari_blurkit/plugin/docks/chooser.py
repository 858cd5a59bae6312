"""Choosing the layer to work on, and saying what its axes are."""

from collections.abc import Sequence
from contextlib import suppress

from magicgui.widgets import CheckBox, Container, Label, LineEdit, Widget
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event, EventEmitter

from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.docks.base import group
from napari_blurkit.plugin.from_layers import axes_of, siblings_of, state_of
from napari_blurkit.plugin.layer_metadata import notes_in
from napari_blurkit.plugin.option_widgets import LayerChoice, wrap_tooltip
from napari_blurkit.plugin.source import Source

_AXES_HELP = "One letter for each axis: T time, Z depth, C channel, Y rows, X columns, S RGB samples, I pages."
_AXES_WIDTH = 64


class SourceChooser(Container[Widget]):
    """The layer, its axes, and whether its other channels go with it."""

    def __init__(self, viewer: ViewerModel, entries: Sequence[Entry]) -> None:
        """Offer the layers of `viewer` to a dock's functions."""
        self._viewer = viewer
        self._leading = entries[0].leading
        self._own_functions = {entry.name for entry in entries}
        self._followed: Image | None = None
        self._found_axes = ""
        self.choice = LayerChoice(kind=Image, choices=self._images, label="Layer", tooltip="The image to work on.")
        self.axes = LineEdit(tooltip=wrap_tooltip(_AXES_HELP))
        self.axes.max_width = _AXES_WIDTH
        self._shape = Label()
        axes_row = group([self.axes, self._shape], layout="horizontal", labels=False)
        axes_row.label = "Axes"
        axes_row.native.layout().addStretch()
        self.all_channels = CheckBox(value=True, tooltip="Work on this layer with the other channels of its image.")
        super().__init__(widgets=[self.choice, axes_row, self.all_channels])
        self.margins = (0, 0, 0, 0)
        self.choice.changed.connect(self._follow, priority=1)
        self._choose_likeliest()
        self._follow()

    @property
    def layer(self) -> Image | None:
        """The chosen layer."""
        layer: Image | None = self.choice.value
        return layer

    def layers(self) -> list[Image]:
        """List the chosen layer, with its sibling channels if they are wanted."""
        if self.layer is None:
            return []
        return self._siblings() if self.all_channels.value else [self.layer]

    def source(self, siblings: bool = True) -> Source:
        """Take a snapshot of the chosen layer and, with `siblings`, of its other channels if they are wanted."""
        layers = self.layers() if siblings or self.layer is None else [self.layer]
        return Source.of(self._viewer, layers, self.axes.value.strip() or None, self._leading)

    def channel_names(self) -> list[str]:
        """Name the channels of the choice. Those along a layer's own C axis have no names."""
        layers = self.layers()
        if len(layers) != 1:
            return [notes_in(layer.metadata).get("channel", layer.name) for layer in layers]
        sizes = dict(zip(self.axes.value.upper(), layers[0].data.shape, strict=False))
        return ["" for _ in range(sizes.get("C", 0))]

    def avoid(self, layer: Image | None) -> None:
        """Go back to the newest other image if `layer`, which has turned out to be something else, is chosen."""
        others = [other for other in self._images() if other is not layer and self._is_likely(other)]
        if layer is self.layer and others:
            self.choice.value = others[-1]

    def on_layers_changed(self, added: Layer | None) -> None:
        """List the layers anew, and go on to one that was `added` if it is likely to be wanted."""
        chosen = self._followed if self._followed in self._viewer.layers else None
        with self.choice.changed.blocked():
            self.choice.reset_choices()
            if added in self._candidates() and _is_shown(added) and chosen not in siblings_of(added, self._images()):
                self.choice.value = added
            elif chosen is None:
                self._choose_likeliest()
        self._follow()
        self.changed.emit(self)

    def _images(self, choice: object = None) -> list[Image]:
        return [layer for layer in self._viewer.layers if isinstance(layer, Image)]

    def _siblings(self) -> list[Image]:
        return siblings_of(self.layer, self._images()) if self.layer in self._images() else []

    def _candidates(self) -> list[Image]:
        least_ndim = 2 if self._leading == "I" else 3
        return [layer for layer in self._images() if layer.ndim >= least_ndim and self._is_likely(layer)]

    def _is_likely(self, layer: Image) -> bool:
        """Say whether it is a picture that was opened, or that another dock made."""
        notes = notes_in(layer.metadata)
        if "made_from" not in notes:
            return not notes.get("kernel")
        function = notes["made_from"].split()[0]
        return notes.get("picture", False) and function not in self._own_functions

    def _choose_likeliest(self) -> None:
        """Take the selected layer, or else the newest likely one that is shown, or else the newest that will do."""
        candidates = self._candidates()[::-1]
        active = self._viewer.layers.selection.active
        shown = [layer for layer in (active, *candidates) if layer in candidates and layer.visible]
        pictures = [layer for layer in self._images()[::-1] if not _is_overlay_or_kernel(layer)]
        if in_order := [*shown, *candidates, *pictures]:
            self.choice.value = in_order[0]

    def _follow(self) -> None:
        """Watch the chosen layer, and describe it."""
        if self.layer is not self._followed:
            for event in _watched_events(self._followed):
                event.disconnect(self._on_data_replaced)
            self._followed = self.layer
            for event in _watched_events(self._followed):
                event.connect(self._on_data_replaced)
            self.axes.value = self._found_axes = self._find_axes()
        self._describe()

    def _on_data_replaced(self, event: Event) -> None:
        """Find the axes anew. Those that the user has typed stay for as long as they fit."""
        typed = self.axes.value.strip()
        still_fits = typed != self._found_axes and len(typed) == len(event.source.data.shape)
        self._found_axes = self._find_axes()
        if not still_fits:
            self.axes.value = self._found_axes
        self._describe()
        self.changed.emit(self)

    def _find_axes(self) -> str:
        if self.layer is not None:
            with suppress(InputError):  # Left empty for the user to fill in. Run says why.
                return axes_of(self.layer.data, state_of(self.layer), self._leading)
        return ""

    def _describe(self) -> None:
        self._shape.value = "" if self.layer is None else "×".join(map(str, self.layer.data.shape))
        count = len(self._siblings())
        self.all_channels.text = f"All {count} channels"
        self.all_channels.visible = count > 1


def _watched_events(layer: Image | None) -> list[EventEmitter]:
    return [] if layer is None else [layer.events.data, layer.events.axis_labels]


def _is_shown(layer: Layer) -> bool:
    # A result is hidden while it is being added.
    return bool(layer.visible or notes_in(layer.metadata).get("picture"))


def _is_overlay_or_kernel(layer: Image) -> bool:
    notes = notes_in(layer.metadata)
    return bool(notes.get("overlay") or notes.get("kernel"))

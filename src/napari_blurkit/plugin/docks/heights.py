"""The Heights dock: the common dock, which finds a height layer and what belongs to it, and follows a dragged line."""

from contextlib import suppress
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._catalogue.topography import HEIGHTS
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import steps_of
from napari_blurkit.plugin.docks.following import ShapeFollower
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.from_layers import state_of
from napari_blurkit.plugin.layer_metadata import notes_in
from napari_blurkit.plugin.source import Source

_COMPANIONS = ("confidence", "image")
"""The options that take the output of the same name from the run that made the height."""
_SHARED = ("regions", "labels", "confidence", "invert", "min_confidence", "pixel_size", "z_step")
"""The options that keep their values from one task to the next."""
_ADVICE = {
    "topography.profile": ("add_line", "Drag a line. The plot follows as you draw or move it."),
    "topography.level": ("add_rectangle", "Drag boxes on what should be flat and at height 0, and press Run."),
    "topography.step_height": ("add_rectangle", "Drag a box on the base, then one on the other face, and press Run."),
}


class HeightsDock(FunctionDock):
    """Measures a height map, or exports it as a mesh."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *HEIGHTS)
        self._form = self.options
        self._paired: object = None
        self._follower = ShapeFollower(self)
        self.chooser.all_channels.value = False
        self.chooser.changed.connect(self._choose_companions)
        self.task.changed.connect(self._carry_options_over)
        self.viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        for layer in self.viewer.layers:
            self._take_if_height(layer)
        self._choose_companions()

    def source_for(self, entry: Entry) -> Source:
        """Take one layer, since each channel's height has a confidence of its own."""
        return self.chooser.source(siblings=False).only(entry.keeps)

    def drawing_tool(self, kind: type[Layer]) -> tuple[str, str]:
        """A profile runs along a line, and all else is measured in boxes."""
        return _ADVICE.get(self.entry.name, ("add_rectangle", "Drag a box around each region, and press Run."))

    def _on_inserted(self, event: Event) -> None:
        self._take_if_height(event.value)
        self._choose_companions()

    def _take_if_height(self, layer: Layer) -> None:
        if isinstance(layer, Image) and _is_height(layer) and not notes_in(layer.metadata).get("channel_index"):
            self.layer.value = layer

    def _choose_companions(self) -> None:
        """Do so anew whenever another height is chosen, or the images change. In between, the choice is the user's."""
        self.chooser.all_channels.visible = False
        height = self.chooser.layer
        images = [layer for layer in self.viewer.layers if isinstance(layer, Image)]
        companions = {name: _companion(height, name, images) for name in _COMPANIONS}
        pairing = (height, companions, [layer for layer in images if layer.name.lower().endswith(_COMPANIONS)])
        if pairing == self._paired:
            return
        self._paired = pairing
        for form in self.tasks.forms.values():
            for choice in form.layer_choices():
                if choice.name in companions:
                    choice.reset_choices()
                    choice.value = companions[choice.name]

    def _carry_options_over(self) -> None:
        left = {widget.name: widget for widget in self._form if widget.name in _SHARED}
        self._form = self.options
        for form in self.tasks.forms.values():
            for widget in form:
                if widget.name in left:
                    with suppress(InputError):  # Text that is no number is not carried over.
                        widget.value = left[widget.name].value


def _steps_of(layer: Image) -> list[dict[str, Any]]:
    return steps_of(notes_in(state_of(layer)["metadata"]).get("attrs", {}))


def _is_height(layer: Image) -> bool:
    """Say whether a function made it as a height, in this viewer or before it was saved."""
    last = (_steps_of(layer) or [{}])[-1]
    outputs = [output for entry in ENTRIES if entry.name == last.get("function") for output in entry.outputs]
    return any(
        output.kind is Kind.HEIGHT and output.field == (last.get("output") or outputs[0].field) for output in outputs
    )


def _companion(height: Image | None, output: str, images: list[Image]) -> Image | None:
    """Find another output of the run that made a height. A levelled height has lost what its confidence left out."""
    if height is None:
        return None
    steps = _steps_of(height)
    is_levelled = bool(steps) and steps[-1].get("function") == "topography.level"
    if is_levelled and output == "image":
        steps.pop()
    if not steps:
        return None
    wanted = [*steps[:-1], steps[-1] | {"output": output}]
    for layer in reversed(images):
        if _steps_of(layer) == wanted and (is_levelled or _origin(layer) == _origin(height)):
            return layer
    return None


def _origin(layer: Image) -> object:
    """Tell apart the results that share a record: those of two channels, or of two stacks that were never files."""
    notes = notes_in(layer.metadata)
    return notes.get("made_from", "").split()[-1:], notes.get("channel_index")

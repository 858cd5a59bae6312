"""A Labels layer of slice numbers that the fused image follows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels
from napari.utils.events import Event

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD, with_step
from napari_blurkit.focus.retouch import Change, Retoucher
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.docks.base import settling_timer
from napari_blurkit.plugin.docks.jobs import JobPanel
from napari_blurkit.plugin.layer_metadata import notes_in
from napari_blurkit.plugin.layer_updates import claim, is_untouched, note_own_edit, role_of
from napari_blurkit.plugin.source import shown_index, slider_place, transform_of

_SETTLE_MILLISECONDS = 40
_SCRIPT_REMARK = "# The retouching by hand is not repeated here.\n"


class Retouching:
    """Retouches the time point in view, in place, until it is stopped."""

    def __init__(
        self, viewer: ViewerModel, outcome: Outcome, images: list[Image], jobs: JobPanel, on_lost: Callable[[], None]
    ) -> None:
        """Add the Labels layer, or take up the one from before. `on_lost` is called if the user removes it."""
        source = outcome.source
        parent = source.layers[0]
        if outcome.on_demand:
            raise InputError("This result is computed as you browse, and cannot be retouched. Fuse one stack of it.")
        if source.axes[: parent.ndim][-2:] != "YX":
            raise InputError(f"Retouching needs Y and X as the last two axes, but the axes are {source.axes}.")
        self._viewer = viewer
        self._outcome = outcome
        self._images = images
        self._jobs = jobs
        self._on_lost = on_lost
        image = outcome.levels[0]["image"]
        at = shown_index(image, slider_place(viewer, parent, source.axes))
        role = f"retouch {sorted(at.items())} {parent.unique_id}"
        if role not in outcome.tools:
            outcome.tools[role] = Retoucher(source.array.isel(at), image.isel(at), **outcome.options)
        self._retoucher: Retoucher = outcome.tools[role]

        self.labels = _labels_layer(viewer, role, parent, (image.sizes["Y"], image.sizes["X"]))
        self.labels.contour = 1
        self.labels.visible = True
        viewer.layers.selection.active = self.labels
        self.labels.mode = "paint"

        self._settle = settling_timer(jobs.native, _SETTLE_MILLISECONDS, self._follow)
        self._connections = [
            # Undo and redo raise only `set_data`.
            *((event, self._follow_soon) for event in (self.labels.events.paint, self.labels.events.set_data)),
            (viewer.dims.events.point, self._load_brush),
            (viewer.layers.events.removed, self._on_removed),
        ]
        for event, slot in self._connections:
            event.connect(slot)
        self._load_brush()
        self._follow_soon()

    @property
    def has_changed_pixels(self) -> bool:
        """Whether any of the image comes from a painted slice."""
        return bool(self._retoucher.labels.any())

    def stop(self) -> None:
        """Stop following. What was painted stays in the image, and the Labels layer stays for another time."""
        self._settle.stop()
        self._settle.deleteLater()
        for event, slot in self._connections:
            event.disconnect(slot)
        self.labels.mode = "pan_zoom"

    def _load_brush(self, event: object = None) -> None:
        source = self._outcome.source
        place = slider_place(self._viewer, source.layers[0], source.axes)
        self.labels.selected_label = 1 + place[self._outcome.consumed]

    def _on_removed(self, event: Event) -> None:
        if event.value is self.labels:
            self._on_lost()

    def _follow_soon(self, event: object = None) -> None:
        self._settle.start()

    def _follow(self) -> None:
        if self._jobs.busy:
            self._settle.start()
        elif not np.array_equal(self.labels.data, self._retoucher.labels):
            self._jobs.start("Retouching…", partial(self._retoucher.prepare, np.array(self.labels.data)), self._show)

    def _show(self, change: Change) -> None:
        untouched = [image for image in self._images if is_untouched(image)]
        self._retoucher.apply(change)
        for image in untouched:
            note_own_edit(image)
        for image in self._images:
            notes = notes_in(image.metadata)
            if not notes["script"].endswith(_SCRIPT_REMARK):
                notes["script"] += _SCRIPT_REMARK
                notes["code"] = []
                record = with_step(notes["attrs"], function="retouched by hand")
                notes["attrs"][RECORD] = record
                self._outcome.levels[0]["image"].attrs[RECORD] = record
            image.refresh()


def _labels_layer(viewer: ViewerModel, role: str, parent: Image, shape: tuple[int, int]) -> Labels:
    """Take up the layer that was painted on before, or add an empty one."""
    for layer in viewer.layers:
        if role_of(layer) == role and layer.data.shape == shape:
            return layer
    placing = transform_of(parent, parent.ndim - 2)
    layer = viewer.add_labels(np.zeros(shape, np.int32), name=f"{parent.name} retouch", **placing)
    claim(layer, role)
    return layer

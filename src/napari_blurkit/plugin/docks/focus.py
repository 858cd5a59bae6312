"""The Focus stack dock: the common dock, with a 3-D surface and retouching."""

from functools import partial

from napari.components import ViewerModel
from napari.layers import Layer

from napari_blurkit._catalogue import FUSE, PROJECT
from napari_blurkit.plugin.docks.base import button
from napari_blurkit.plugin.docks.comparing import RESULT
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.retouching import Retouching
from napari_blurkit.plugin.layer_updates import claim, disown, remove_owned
from napari_blurkit.plugin.source import slider_place
from napari_blurkit.plugin.surface import Relief, is_to_scale, relief_of, surface_of

_OBLIQUE_VIEW = (0, 0, 45)


class FocusDock(FunctionDock):
    """Fuses or projects a z-stack."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, FUSE, PROJECT)
        self._surface: Layer | None = None
        self._hidden: list[Layer] = []
        self._retouching: Retouching | None = None
        self.surface_button = button(
            "3-D surface",
            "Show the height as a surface, with the fused image draped over it.",
            lambda: self.jobs.attempt(self._toggle_surface),
            checkable=True,
        )
        self.retouch_button = button(
            "Retouch",
            "Paint where the fused image should come from one slice. Label 1 is the first slice.",
            lambda: self.jobs.attempt(self._toggle_retouching),
            checkable=True,
        )
        self.add_result_tool(self.surface_button)
        self.add_result_tool(self.retouch_button)

    def on_result(self) -> None:
        """Let go of the tools that showed the old result, and offer them only for a fusion."""
        super().on_result()
        is_fusion = self.outcome is not None and self.outcome.entry is FUSE
        self.surface_button.enabled = is_fusion
        self.retouch_button.enabled = is_fusion
        self._leave_surface()
        if self._retouching is not None:
            self._stop_retouching()
            if is_fusion:
                self.retouch_button.native.click()

    def _toggle_surface(self) -> str | None:
        if self._surface is None:
            self._start_surface()
            return None
        self._leave_surface()
        return ""

    def _start_surface(self) -> None:
        self.surface_button.native.setChecked(False)
        self.comparer.choice.value = RESULT
        outcome = self.outcome
        if outcome is not None:
            place = slider_place(self.viewer, outcome.source.layers[0], outcome.source.axes)
            self.jobs.start("Making the surface…", partial(relief_of, outcome, place), self._show_surface)

    def _show_surface(self, relief: Relief) -> str | None:
        outcome = self.outcome
        if outcome is None:
            return None
        data, options = surface_of(outcome, relief, self._fused_layers())
        # In 3-D napari would load every visible stack whole, and it would hide the surface.
        self._hidden = [layer for layer in self.viewer.layers if layer.visible]
        for layer in self._hidden:
            layer.visible = False
        self._surface = self.viewer.add_surface(data, **options)
        claim(self._surface, "surface")
        self.viewer.dims.ndisplay = 3
        self.viewer.scene.camera.angles = _OBLIQUE_VIEW
        self.surface_button.native.setChecked(True)
        advice = "Drag to turn the surface. Press the button again to go back."
        return advice if is_to_scale(outcome) else f"{advice} The Z step is unknown, so the height is not to scale."

    def _leave_surface(self) -> None:
        surface = self._surface
        self._surface = None
        self.surface_button.native.setChecked(False)
        if surface is not None:
            if self.outcome is not None:
                remove_owned(self.viewer, [surface])
            self.viewer.dims.ndisplay = 2
            for layer in self._hidden:
                layer.visible = True

    def _toggle_retouching(self) -> str:
        if self._retouching is not None or self.outcome is None:
            self._finish_retouching()
            return ""
        self._leave_surface()
        self.retouch_button.native.setChecked(False)
        images = self._fused_layers()
        self._retouching = Retouching(self.viewer, self.outcome, images, self.jobs, self._finish_retouching)
        self.retouch_button.native.setChecked(True)
        return "The brush takes the slice that the Z slider shows. Hide the fused layer to look for it; erase to undo."

    def _fused_layers(self) -> list[Layer]:
        return [] if self.outcome is None else self.results[: len(self.outcome.source.layers)]

    def _finish_retouching(self) -> None:
        """Stop, and leave a retouched image to the user, since the next run would no longer repeat the retouching."""
        if self._retouching is not None and self._retouching.has_changed_pixels:
            for image in self._fused_layers():
                disown(image)
        self._stop_retouching()

    def _stop_retouching(self) -> None:
        if self._retouching is not None:
            self._retouching.stop()
        self._retouching = None
        self.retouch_button.native.setChecked(False)

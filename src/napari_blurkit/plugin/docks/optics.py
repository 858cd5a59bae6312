"""Asking for just those of the microscope's values that an image lacks, and modelling its PSF with them."""

from typing import Any

import xarray as xr
from magicgui.widgets import ComboBox, Container, Label, create_widget
from napari.layers import Layer
from napari.utils.notifications import show_warning

from napari_blurkit._arrays.optics import MODALITY, first_optics_of
from napari_blurkit._catalogue.psf import CONFOCAL, WIDEFIELD
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import options_of
from napari_blurkit.plugin.applying import apply
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.option_widgets import label_of, widget_options, wrap_tooltip
from napari_blurkit.psf.microscope import ASKED_OPTICS, missing_optics

_MODELS = {"widefield": WIDEFIELD, "confocal": CONFOCAL}


class MissingOptics(Container[Any]):
    """A control for each value that a model needs. Only those that the chosen image lacks are in view."""

    def __init__(self, dock: FunctionDock) -> None:
        """Make the controls, for the image that is chosen in `dock`."""
        self._dock = dock
        self._is_wanted = False
        self._missing: list[str] = []
        heading = Label(value="With no PSF, a model needs these too:", name="heading", gui_only=True)
        tooltip = wrap_tooltip("The kind of microscope. A spinning disc is confocal.")
        modality = ComboBox(choices=list(_MODELS), name="modality", label="Microscope", tooltip=tooltip)
        options = options_of(CONFOCAL.function)
        fields = [
            create_widget(None, name=name, options=widget_options(options[name]) | {"placeholder": "needed"})
            for name in ASKED_OPTICS
        ]
        super().__init__(widgets=[modality, *fields], visible=False)
        self.native.layout().insertWidget(0, heading.native)
        self._heading = heading
        self.margins = (0, 0, 0, 0)
        modality.changed.connect(lambda *_: self.ask(self._is_wanted))

    def ask(self, is_wanted: bool) -> None:
        """Show what the image lacks, if a model `is_wanted` at all. A colour photograph is not asked."""
        self._is_wanted = is_wanted
        image = self._image() if is_wanted else None
        self._missing = []
        if image is not None and "S" not in image.dims and missing_optics(image):
            stated = first_optics_of(image).get(MODALITY)
            if stated in _MODELS:
                with self.modality.changed.blocked():
                    self.modality.value = stated
            self.modality.visible = stated not in _MODELS
            self._missing = missing_optics(image, modality=self.modality.value)
        for name in ASKED_OPTICS:
            self[name].visible = name in self._missing
        self.visible = bool(self._missing)

    def add_psf(self) -> Layer | None:
        """Model the PSF from the answers, as a layer. There is none if nothing was asked."""
        self.ask(self._is_wanted)
        if not self._missing:
            return None
        answers = {name: self._value_of(name) for name in self._missing}
        if blank := [label_of(name) for name, value in answers.items() if value is None]:
            raise InputError(f"There is no PSF. Choose its layer, or fill in for a model of one: {', '.join(blank)}.")
        entry = _MODELS[self.modality.value]
        source = self._dock.source_for(entry)
        if len(self._dock.source_for(self._dock.entry).layers) > 1:
            show_warning("This channel's model will serve all channels. Run each on its own to give it its own model.")
        return apply(self._dock.viewer, entry.function, source.layers, axes=source.axes, **answers)[0]

    def _value_of(self, name: str) -> float | None:
        widget: Any = self[name]
        value: float | None = widget.value
        return value

    def _image(self) -> xr.DataArray | None:
        try:
            return self._dock.source_for(WIDEFIELD).array
        except InputError:
            return None

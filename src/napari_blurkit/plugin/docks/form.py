"""A function's options as a magicgui form, and the choice between a dock's functions."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

from magicgui.types import Undefined
from magicgui.widgets import CheckBox, ComboBox, Container, FileEdit, Select, Widget, create_widget
from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtWidgets import QAbstractItemView

from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.options import Option, options_of
from napari_blurkit.plugin.docks.base import button, group, narrow
from napari_blurkit.plugin.layer_metadata import KEY, notes_in
from napari_blurkit.plugin.option_widgets import Choice, LayerChoice, label_of, widget_options, wrap_tooltip

_LIST_HEIGHT = 130
_NAMED_OPTION = re.compile(r"""(?<![\w'"/\\.-])(?P<name>[a-z_]+)=(?P<value>"[^"]*"|'[^']*'|[\w.+-]*\w)?""")


class OptionsForm(Container[Any]):
    """A widget for each option, under the option's name. ``axes`` belongs with the input. Advanced ones are folded."""

    def __init__(self, function: Callable[..., Any], viewer: ViewerModel | None) -> None:
        """Make the widgets, set to the defaults. With no viewer, images and shapes come from files."""
        self._options = {name: option for name, option in options_of(function).items() if name != "axes"}
        widgets = {name: _create(option, viewer) for name, option in self._options.items()}
        self._advanced = [widget for name, widget in widgets.items() if self._options[name].advanced]
        self.advanced_button = button(
            "", "Show or hide the options that are seldom needed.", self._fold, checkable=True
        )
        self.advanced_button.gui_only = True
        basic = [widget for name, widget in widgets.items() if not self._options[name].advanced]
        toggle = [self.advanced_button] if self._advanced else []
        super().__init__(widgets=[*basic, *toggle, *self._advanced])
        self.margins = (0, 0, 0, 0)
        self._by_name = widgets
        self._fold()

    def __getattribute__(self, name: str) -> Any:
        """Let an option come before a property of the container that has the same name, such as its height."""
        is_option = name in super().__getattribute__("__dict__").get("_by_name", ())
        return self._by_name[name] if is_option else super().__getattribute__(name)

    def values(self) -> dict[str, Any]:
        """Return the options as they are set."""
        return {name: self._widget_of(name).value for name in self._options}

    def layer_choices(self) -> list[LayerChoice]:
        """List the options that take a layer."""
        return [widget for widget in self if isinstance(widget, LayerChoice)]

    def offer_channels(self, names: Sequence[str]) -> None:
        """List the channels that could lead the others."""
        if "channel" not in self._options:
            return
        leads = [(f"led by {n}: {name}" if name else f"led by channel {n}", n) for n, name in enumerate(names)]
        choice = self._widget_of("channel")
        choice.offer([(self._options["channel"].unset, None), *leads])
        choice.enabled = bool(leads)

    def take_if_meant(self, layer: Layer) -> None:
        """Choose `layer` for each option that it is plainly meant for."""
        for choice in self.layer_choices():
            if layer in choice.choices and _is_meant(layer, self._options[choice.name], choice):
                choice.value = layer

    def reword(self, text: str) -> str:
        """Name options and their choices in a message as this form does."""

        def with_label(match: re.Match[str]) -> str:
            name, value = match.group("name", "value")
            if name not in self._options and name != "axes":
                return match.group()
            if value in (None, "True"):
                return label_of(name)
            return f"{label_of(name)} {value}"

        text = _NAMED_OPTION.sub(with_label, text)
        for option in self._options.values():
            for choice in option.choices:
                text = re.sub(rf"(?<![\w./\\-]){choice}(?![\w/\\-]|\.\w)", choice.replace("_", " "), text)
        return text

    def _widget_of(self, name: str) -> Any:
        return self[name]

    def _fold(self) -> None:
        is_open = self.advanced_button.native.isChecked()
        self.advanced_button.text = "▾ Advanced" if is_open else "▸ Advanced"
        for widget in self._advanced:
            widget.visible = is_open


def _create(option: Option, viewer: ViewerModel | None) -> Widget:
    options = widget_options(option, from_files=viewer is None)
    if option.name == "channel":
        options = {"label": options["label"], "tooltip": options["tooltip"], "widget_type": Choice, "nullable": False}
        options["choices"] = [(option.unset, None)]
    elif options["widget_type"] is LayerChoice and viewer is not None:
        # napari finds the viewer through the window, which a dock does not have until it is docked.
        options["choices"] = lambda choice: [layer for layer in viewer.layers if isinstance(layer, choice.kind)]
    value = Undefined if option.default is inspect.Parameter.empty else option.default
    widget = create_widget(value, name=option.name, options=options)
    if isinstance(widget, CheckBox):
        widget.text = options["label"]
    elif isinstance(widget, FileEdit):
        narrow(widget)
    elif isinstance(widget, Select):
        widget.native.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
        widget.max_height = _LIST_HEIGHT
    return widget


def _is_meant(layer: Layer, option: Option, choice: LayerChoice) -> bool:
    """Say whether it is a kernel for a PSF, is named after the option, or is a drawing that the task cannot do without.

    Any other drawing may be a note of the user's, and must not change what a dock does.
    """
    if option.name == "psf":
        return bool(notes_in(layer.metadata).get("is_psf"))
    if isinstance(layer, Image):
        return bool(layer.name.lower().endswith(option.name))
    is_needed = option.default is inspect.Parameter.empty and choice.value is None
    return is_needed and KEY not in layer.metadata


class Tasks(Container[Widget]):
    """A choice between functions, if there are several, above the chosen one's options."""

    def __init__(self, entries: Sequence[Entry], viewer: ViewerModel | None, question: str = "") -> None:
        """Make a form for each of `entries`, and show the first."""
        self._entries = {entry.name: entry for entry in entries}
        titles = [(entry.full_title if viewer is None else entry.title, entry.name) for entry in entries]
        self.choice = ComboBox(choices=titles, label="Task")
        self.forms = {entry.name: OptionsForm(entry.function, viewer) for entry in entries}
        self.header = group([self.choice], labels=not question)
        if question:
            self.header.insert(0, create_widget(question, widget_type="Label"))
        super().__init__(widgets=[self.header, *self.forms.values()], labels=False)
        self.margins = (0, 0, 0, 0)
        self.choice.changed.connect(self._show_form)
        self._show_form()

    @property
    def entry(self) -> Entry:
        """The chosen function."""
        return self._entries[self.choice.value]

    @property
    def form(self) -> OptionsForm:
        """Its options."""
        return self.forms[self.choice.value]

    def offer_channels(self, names: Sequence[str]) -> None:
        """List the channels that could lead the others."""
        for form in self.forms.values():
            form.offer_channels(names)

    def _show_form(self) -> None:
        for form in self.forms.values():
            form.visible = form is self.form
        summary = (self.entry.function.__doc__ or "").splitlines()[0]
        self.choice.tooltip = wrap_tooltip(summary.replace("`", ""))

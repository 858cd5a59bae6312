"""The magicgui widget for each parameter of a function: a stock one wherever one fits.

The docks' forms are built from this, and so is ``magicgui(function)`` in a user's script.
"""

import re
from collections.abc import Callable, Iterable
from functools import partial
from textwrap import fill
from typing import Any, get_args, get_origin

import numpy as np
from magicgui.type_map import get_widget_class
from magicgui.widgets import CheckBox, ComboBox, FileEdit, FloatSpinBox, LineEdit, Select, SpinBox
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Option, Range, options_of
from napari_blurkit.plugin.layer_arguments import read_layer, read_voxels

LAYER_KINDS: dict[Given | None, type[Layer]] = {
    Given.IMAGE: Image,
    Given.LABELS: Labels,
    Given.SHAPES: Shapes,
    Given.POINTS: Points,
    Given.VOXELS: Points,
    Given.TRACKS: Tracks,
}

_UNITS = {
    "px": "focal_length length extent travel longest sigma radius size largest",
    "µm": "pixel_size z_step focus_depth bead_diameter",
    "nm": "wavelength excitation",
    "m": "distance",
    "s": "exposure start readout chop",
    "°": "angle",
    "px/s": "speed",
    "e⁻/s": "signal",
    "e⁻": "read_noise",
    "dB": "limit",
}
_WIDEST_SPIN = 1e5
"""The ratio of a range's ends beyond which no step suits both, and a spin box would round its small values."""
_TOOLTIP_WIDTH = 70


class ValueEdit(LineEdit):
    """A line of text that stands for a number, a word or a few of either. Empty means None."""

    def __init__(self, *, kind: type = float, many: bool = False, placeholder: str = "", **options: Any) -> None:
        """Take values of `kind`, or with `many` a tuple of them."""
        self._kind = kind
        self._many = many
        super().__init__(**options)
        self.native.setPlaceholderText(placeholder)

    def get_value(self) -> Any:
        """Read the text."""
        text = str(super().get_value()).strip()
        if not text:
            return None
        separators = "," if self._kind is str else r"[\s,;]+"
        words = [word.strip() for word in re.split(separators, text)] if self._many else [text]
        try:
            values = tuple(self._kind(word) for word in words if word)
        except ValueError:
            wanted = "a whole number" if self._kind is int else "a number"
            raise InputError(f"{label_of(self.name)} cannot be {text!r}. It needs {wanted}.") from None
        return values if self._many else values[0]

    def set_value(self, value: Any) -> None:
        """Write the text, with every digit that matters."""
        values = [] if value is None else np.ravel(value).tolist()
        super().set_value(", ".join(f"{one:.12g}" if isinstance(one, float) else str(one) for one in values))


class ChannelEdit(ValueEdit):
    """A channel's index or name, where no dock is there to list them."""

    def get_value(self) -> Any:
        """Read the text."""
        text = super().get_value()
        return int(text) if text and re.fullmatch(r"-?\d+", text) else text


class Choice(ComboBox):
    """A choice that keeps its value, and its order, when its entries are renamed or replaced."""

    def offer(self, choices: Iterable[tuple[str, Any]]) -> None:
        """Offer values under their labels from now on."""
        listed = list(choices)
        self._default_choices = lambda widget: listed
        self.reset_choices()

    def reset_choices(self, *_: Any) -> None:
        """List the choices anew. magicgui itself goes by the labels, and would drop a layer that was renamed."""
        before = self.get_value()
        with self.changed.blocked():
            self.native.clear()
            super().reset_choices()
            if before in self.choices:
                self.value = before
        if self.get_value() != before:
            self.changed.emit(self.get_value())


class LayerChoice(Choice):
    """napari's own chooser of the layers of one kind."""

    null_string = "none"

    def __init__(self, *, kind: type[Layer], **options: Any) -> None:
        """Offer the layers of `kind` in the viewer that it is docked in."""
        self.kind = kind
        _, napari_options = get_widget_class(annotation=kind)
        super().__init__(
            **{**options, "annotation": kind, "choices": options.get("choices", napari_options["choices"])}
        )


def label_of(name: str) -> str:
    """Name an option as a dock does. Whatever is drawn is Shapes, in every dock."""
    return {"regions": "Shapes"}.get(name) or name.replace("_", " ").capitalize().replace("Psf", "PSF")


def wrap_tooltip(text: str) -> str:
    """Break a tooltip into lines, which Qt does not do for plain text."""
    return fill(text, _TOOLTIP_WIDTH)


def widget_options(option: Option, from_files: bool = False) -> dict[str, Any]:
    """Return what `create_widget` needs for an option. With `from_files`, images and shapes are not layers."""
    units = [unit for unit, names in _UNITS.items() if option.name in names.split() and not option.given]
    common = {"label": ", ".join([label_of(option.name), *units]), "tooltip": wrap_tooltip(option.help)}
    return common | _widget_for(option, from_files)


def _widget_for(option: Option, from_files: bool) -> dict[str, Any]:
    kind = option.plain_type
    text_edit = {"widget_type": ValueEdit, "placeholder": option.unset if option.optional else ""}
    if option.given in LAYER_KINDS and not from_files:
        return {"widget_type": LayerChoice, "kind": LAYER_KINDS[option.given], "nullable": True}
    if option.given:
        return {"widget_type": FileEdit, "nullable": True}
    if option.name == "channel":
        return text_edit | {"widget_type": ChannelEdit, "kind": str}
    if option.choices:
        choices = [(choice.replace("_", " "), choice) for choice in option.choices]
        return {"widget_type": Select if option.many else ComboBox, "choices": choices}
    if kind is bool:
        return {"widget_type": CheckBox}
    if get_origin(kind) is tuple:
        return text_edit | {"kind": get_args(kind)[0], "many": True}
    if kind is str and not option.optional:
        return {"widget_type": LineEdit}
    limits = option.range
    if option.optional or limits is None or (kind is float and 0 < _WIDEST_SPIN * limits.low < limits.high):
        return text_edit | {"kind": kind}
    if kind is int:
        return {"widget_type": SpinBox, "min": int(limits.low), "max": int(limits.high), "step": 1}
    return {"widget_type": FloatSpinBox, "min": limits.low, "max": limits.high, "step": _step_for(limits)}


def _step_for(limits: Range) -> float:
    """Choose a spin box's step. It also sets the decimals, of which there are at least two."""
    if 0 < limits.low < 0.01:
        return limits.low
    if limits.high <= 2:
        return 0.05
    return 0.25 if limits.low < 0.1 else 0.5


def parameter_options(function: Callable[..., Any], name: str) -> dict[str, Any]:
    """Return the options for one parameter of ``magicgui(function)``. Its layer choosers give the layer's content."""
    option = options_of(function).get(name)
    if option is not None:
        options = widget_options(option)
    else:
        options = {"widget_type": LayerChoice, "kind": Image, "label": label_of(name), "nullable": name == "like"}
    if options["widget_type"] is LayerChoice:
        leading = {"stack": "Z", "frames": "T"}.get(name, "I")
        options |= {"bind": partial(_content_of, leading, option.given if option else None), "visible": True}
    return options


def _content_of(leading: str, given: Given | None, widget: LayerChoice) -> object:
    layer = widget.get_value()
    if layer is None:
        return None
    return read_voxels(layer, None) if given is Given.VOXELS else read_layer(layer, None, leading)

"""A control for each kind of option."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_origin

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks
from qtpy.QtCore import QObject, QSignalBlocker, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFileDialog,
    QHBoxLayout,
    QLineEdit,
    QMenu,
    QPushButton,
    QSpinBox,
    QWidget,
    QWidgetAction,
)

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Option, Range
from napari_blurkit.plugin.layer_metadata import KEY, notes_in

_ANY_NUMBER = Range(0, 1e6)
_LAYERS: dict[Given | None, type[Layer]] = {
    Given.IMAGE: Image,
    Given.LABELS: Labels,
    Given.SHAPES: Shapes,
    Given.POINTS: Points,
    Given.TRACKS: Tracks,
}


class Control(QObject):
    """A widget, and the value that it stands for."""

    changed = Signal()
    native: Any

    @property
    def value(self) -> Any:
        """The option's value."""
        return self._get()

    @value.setter
    def value(self, value: Any) -> None:
        self._set(value)

    def _get(self) -> Any:
        raise NotImplementedError

    def _set(self, value: Any) -> None:
        raise NotImplementedError

    def _tell(self, *_: object) -> None:
        self.changed.emit()


class Switch(Control):
    """Yes or no."""

    def __init__(self) -> None:
        """Start off."""
        super().__init__()
        self.native = QCheckBox()
        self.native.toggled.connect(self._tell)
        self._get, self._set = self.native.isChecked, self.native.setChecked  # type: ignore[method-assign]


class Number(Control):
    """A number in a range. Where None is allowed, the step below the range stands for it."""

    def __init__(self, option: Option) -> None:
        """Take the range from `option`."""
        super().__init__()
        limits, whole = option.range or _ANY_NUMBER, option.plain_type is int
        self._kind, self._optional, self._least = option.plain_type, option.optional, limits.low
        step = 1 if whole else 0.05 if limits.high <= 2 else 0.25 if limits.low < 0.1 else 0.5
        self.native = QSpinBox() if whole else QDoubleSpinBox()
        if not whole:
            self.native.setDecimals(_decimals(limits))
        self.native.setRange(self._kind(limits.low - step * self._optional), self._kind(limits.high))
        self.native.setSingleStep(step)
        self.native.setSpecialValueText(option.unset * self._optional)
        self.native.setKeyboardTracking(False)
        self.native.valueChanged.connect(self._tell)

    def _get(self) -> Any:
        return None if self._optional and self.native.value() < self._least else self.native.value()

    def _set(self, value: Any) -> None:
        self.native.setValue(self.native.minimum() if value is None else self._kind(value))


def _decimals(limits: Range) -> int:
    if 0 < limits.low < 0.01:
        return 6 if limits.low < 1e-4 else 4
    return 3 if limits.low and limits.high <= 2 else 2


class Numbers(Control):
    """A few numbers on one line, or none."""

    def __init__(self, name: str, single: bool = False) -> None:
        """Start empty. With `single`, the value is one number and not a tuple."""
        super().__init__()
        self._name, self._single, self.native = name, single, QLineEdit()
        self.native.setPlaceholderText("automatic")
        self.native.editingFinished.connect(self._tell)

    def _get(self) -> Any:
        try:
            if not (text := self.native.text().strip()):
                return None
            return float(text) if self._single else tuple(map(float, re.findall(r"[^\s,;]+", text)))
        except ValueError:
            raise InputError(f"{label_of(self._name)} cannot be {self.native.text()!r}.") from None

    def _set(self, value: Any) -> None:
        self.native.setText(" ".join(f"{number:g}" for number in np.ravel(() if value is None else value)))


class Words(Control):
    """A line of text or, if `many`, a list with commas."""

    def __init__(self, option: Option, many: bool = False) -> None:
        """Start empty."""
        super().__init__()
        self._many, self.native = many, QLineEdit()
        self.native.setPlaceholderText(option.unset * option.optional)
        self.native.textEdited.connect(self._tell)

    def _get(self) -> Any:
        text = self.native.text().strip()
        return (tuple(word.strip() for word in text.split(",")) if text else None) if self._many else text

    def _set(self, value: Any) -> None:
        if value != self._get():
            self.native.setText(", ".join(value or ()) if self._many else value)


class Choice(Control):
    """One of a list."""

    def __init__(self, choices: Sequence[tuple[str, Any]]) -> None:
        """Offer values under their labels."""
        super().__init__()
        self.native = QComboBox()
        self.choices: list[Any] = []
        self.offer(choices)
        self.native.currentIndexChanged.connect(self._tell)

    def offer(self, choices: Sequence[tuple[str, Any]]) -> None:
        """Change the list. The value stays if it is still there."""
        before = self.value
        with QSignalBlocker(self.native):
            self.native.clear()
            self.native.addItems([label for label, _ in choices])
            self.choices = [value for _, value in choices]
            self.native.setCurrentIndex(self.choices.index(before) if before in self.choices else 0)
        if self.value != before:
            self._tell()

    def _get(self) -> Any:
        return self.choices[self.native.currentIndex()] if self.choices else None

    def _set(self, value: Any) -> None:
        self.native.setCurrentIndex(self.choices.index(value))


class Choices(Control):
    """Any of a list, ticked in a menu."""

    def __init__(self, choices: Sequence[str]) -> None:
        """Start with none."""
        super().__init__()
        self.native = QPushButton()
        menu, self.boxes = QMenu(self.native), {name: QCheckBox(name.replace("_", " ")) for name in choices}
        self.native.setMenu(menu)
        for box in self.boxes.values():
            # A box of its own, unlike a checkable entry, leaves the menu open for the next tick.
            entry = QWidgetAction(menu)
            entry.setDefaultWidget(box)
            menu.addAction(entry)
            box.toggled.connect(self._on_toggled)

    def _on_toggled(self) -> None:
        self.native.setText(f"{len(self.value)} of {len(self.boxes)} chosen")
        self._tell()

    def _get(self) -> Any:
        return [name for name, box in self.boxes.items() if box.isChecked()]

    def _set(self, value: Any) -> None:
        for name, box in self.boxes.items():
            box.setChecked(name in value)


class LayerChoice(Choice):
    """One of the viewer's layers of a type, or none."""

    def __init__(self, viewer: ViewerModel, option: Option) -> None:
        """Follow the layers of `viewer`, and choose a new one that is meant for `option`."""
        super().__init__([("none", None)])
        self._viewer, self._option, self.kind = viewer, option, _LAYERS[option.given]
        for event in ("inserted", "removed", "reordered", "renamed"):
            getattr(viewer.layers.events, event).connect(self._list_layers)
        self._list_layers()

    def _list_layers(self, event: Any = None) -> None:
        offered = [one for one in self._viewer.layers if isinstance(one, self.kind)]
        self.offer([("none", None), *((layer.name, layer) for layer in offered)])
        takes_old = event is None and (self._option.default is not None or self.kind is Image)
        for layer in [event.value] if getattr(event, "type", None) == "inserted" else offered * takes_old:
            if layer in offered and self._is_meant(layer):
                self.value = layer

    def _is_meant(self, layer: Layer) -> bool:
        """Say whether it is a kernel for a PSF, an image that is named after the option, or drawn by the user."""
        if self._option.name == "psf":
            return bool(notes_in(layer.metadata).get("is_psf"))
        return layer.name.lower().endswith(self._option.name) if self.kind is Image else KEY not in layer.metadata


class FileChoice(Control):
    """A file or a folder, typed or chosen."""

    def __init__(self, folder: bool = False) -> None:
        """Start empty."""
        super().__init__()
        self._folder, self.native, self.edit, browse = folder, QWidget(), QLineEdit(), QPushButton("…")
        browse.setToolTip(f"Choose a {'folder' if folder else 'file'}.")
        browse.clicked.connect(self._browse)
        line = QHBoxLayout(self.native)
        line.setContentsMargins(0, 0, 0, 0)
        line.addWidget(self.edit)
        line.addWidget(browse)

    def _browse(self) -> None:
        if self._folder:
            chosen = QFileDialog.getExistingDirectory(self.native, "Choose a folder", self.edit.text())
        else:
            chosen, _ = QFileDialog.getOpenFileName(self.native, "Choose a file", self.edit.text())
        self.edit.setText(chosen or self.edit.text())

    def _get(self) -> Any:
        return Path(text) if (text := self.edit.text().strip()) else None

    def _set(self, value: Any) -> None:
        self.edit.setText(str(value or ""))


def label_of(name: str) -> str:
    """Name an option as a dock does."""
    return name.replace("_", " ").capitalize().replace("Psf", "PSF")


def control_for(option: Option, viewer: ViewerModel | None) -> Control:
    """Make an option's control, set to its default. With no viewer, images and shapes come from files."""
    if option.given:
        return LayerChoice(viewer, option) if viewer is not None and option.given in _LAYERS else FileChoice()
    control: Control
    if option.name == "channel":
        control = Choice([(option.unset, None)])
    elif option.many:
        control = Choices(option.choices)
    elif option.choices:
        control = Choice([(choice.replace("_", " "), choice) for choice in option.choices])
    elif option.plain_type in (str, tuple[str, ...]):
        control = Words(option, many=option.plain_type is not str)
    elif get_origin(option.plain_type) is tuple:
        control = Numbers(option.name)
    elif option.plain_type is float and option.range is None:
        control = Numbers(option.name, single=True)
    else:
        control = Switch() if option.type is bool else Number(option)
    control.value = option.default
    return control

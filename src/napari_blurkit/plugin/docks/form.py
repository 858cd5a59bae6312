"""Controls for a function's options, made from its signature."""

from collections.abc import Callable, Sequence
from textwrap import fill
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import Qt, QTimer, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QComboBox, QFormLayout, QPushButton, QScrollArea, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.options import options_of
from napari_blurkit.plugin.docks.controls import Choice, Control, control_for, label_of

_DOCK_WIDTH, _LABEL_WIDTH = 320, 64
_UNITS = {
    "px": "focal_length length extent travel longest sigma radius size largest",
    "µm": "pixel_size z_step",
    "nm": "wavelength",
    "m": "distance",
    "s": "exposure start readout chop",
    "°": "angle",
    "px/s": "speed",
    "e⁻/s": "signal",
    "e⁻": "read_noise",
    "dB": "limit",
}


class OptionsForm(QWidget):
    """One row for each option but ``axes``, which belongs with the input. Advanced ones are folded away."""

    changed = Signal()

    def __init__(self, function: Callable[..., Any], viewer: ViewerModel | None) -> None:
        """Make the controls, set to the defaults."""
        super().__init__()
        basic, advanced = QWidget(), QWidget()
        forms = {False: form_in(basic), True: form_in(advanced)}
        self.controls: dict[str, Control] = {}
        for option in options_of(function).values():
            if option.name != "axes":
                self.controls[option.name] = control = control_for(option, viewer)
                control.native.setToolTip(wrapped(option.help))
                control.changed.connect(self.changed)
                add_row(forms[option.advanced], _label(option.name), control.native)

        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(basic)
        if forms[True].rowCount():
            folded = QCollapsible("Advanced")
            folded.addWidget(advanced)
            folded.setContentsMargins(0, 0, 0, 0)
            layout.addWidget(folded)

    def values(self) -> dict[str, Any]:
        """Return the options as they are set."""
        return {name: control.value for name, control in self.controls.items()}

    def offer_channels(self, names: Sequence[str]) -> None:
        """List the channels that could lead the others."""
        if isinstance(control := self.controls.get("channel"), Choice):
            leads = [(f"led by {n}: {name}" if name else f"led by channel {n}", n) for n, name in enumerate(names)]
            control.offer([(control.native.itemText(0), None), *leads])
            control.native.setEnabled(bool(leads))


class Tasks(QWidget):
    """A choice between functions, if there are several, above the chosen one's options."""

    switched, changed = Signal(), Signal()

    def __init__(self, entries: Sequence[Entry], viewer: ViewerModel | None, question: str = "") -> None:
        """Make a form for each of `entries`, and show the first."""
        super().__init__()
        self.choice = Choice([(entry.title if viewer else entry.full_title, entry) for entry in entries])
        self.forms = {entry.name: OptionsForm(entry.function, viewer) for entry in entries}
        header, layout = QWidget(), QVBoxLayout(self)
        add_row(rows := form_in(header), question or "Task", self.choice.native)
        if question:
            rows.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapAllRows)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(header)
        header.setVisible(len(entries) > 1)
        for form in self.forms.values():
            layout.addWidget(form)
            form.changed.connect(self.changed)
        self.choice.changed.connect(self._show_form)
        self._show_form()

    @property
    def entry(self) -> Entry:
        """The chosen function."""
        return self.choice.value  # type: ignore[no-any-return]

    @property
    def form(self) -> OptionsForm:
        """Its options."""
        return self.forms[self.entry.name]

    def offer_channels(self, names: Sequence[str]) -> None:
        """List the channels that could lead the others."""
        for form in self.forms.values():
            form.offer_channels(names)

    def _show_form(self) -> None:
        for form in self.forms.values():
            form.setVisible(form is self.form)
        self.choice.native.setToolTip(wrapped((self.entry.function.__doc__ or "").splitlines()[0].replace("`", "")))
        self.switched.emit()


def _label(name: str) -> str:
    units = [unit for unit, names in _UNITS.items() if name in names.split()]
    return ", ".join([label_of(name), *units])


def column_in(dock: QWidget) -> QVBoxLayout:
    """Give `dock` a column that scrolls, so that it never forces the window off a small screen."""
    content, area, outer = QWidget(), QScrollArea(), QVBoxLayout(dock)
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setMinimumWidth(_DOCK_WIDTH)
    area.setWidget(content)
    outer.setContentsMargins(0, 0, 0, 0)
    outer.addWidget(area)
    return QVBoxLayout(content)


def form_in(widget: QWidget) -> QFormLayout:
    """Give `widget` a form layout that lines up with the others in a dock."""
    form = QFormLayout(widget)
    form.setContentsMargins(0, 0, 0, 0)
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return form


def add_row(form: QFormLayout, label: str, control: QWidget) -> None:
    """Add a labelled control that a long name cannot widen."""
    form.addRow(label or " ", control)
    form.labelForField(control).setMinimumWidth(_LABEL_WIDTH)  # type: ignore[union-attr]
    if isinstance(control, QComboBox):
        control.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        control.setMinimumContentsLength(12)


def button(text: str, tooltip: str, action: Callable[[], object], *, checkable: bool = False) -> QPushButton:
    """Make a button."""
    made = QPushButton(text)
    made.setToolTip(wrapped(tooltip))
    made.setCheckable(checkable)
    made.clicked.connect(lambda: action())
    return made


def settling_timer(parent: QWidget, milliseconds: int, action: Callable[[], object]) -> QTimer:
    """Make a timer that runs `action` once, when it has not been restarted for `milliseconds`."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer


def wrapped(text: str) -> str:
    """Break a tooltip into lines, which Qt does not do for plain text."""
    return fill(text, 70)

"""What every dock is: a column of magicgui widgets that scrolls, joins the others' tabs and runs one job at a time."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from magicgui.widgets import Container, FileEdit, PushButton, Widget
from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QComboBox, QDockWidget, QLabel, QMainWindow, QScrollArea, QSizePolicy, QWidget

from napari_blurkit.plugin.docks.jobs import JobPanel
from napari_blurkit.plugin.option_widgets import wrap_tooltip

W = TypeVar("W", bound=QWidget)

_DOCK_WIDTH = 320
_NARROWEST_CHOICE = 80
"""In pixels. Without it, a choice is at least as wide as its longest entry."""
_BROWSE_WIDTH = 32
_PLACED = "blurkit_placed"


class Dock(Container[Widget]):
    """The widgets go into `column`. When it is first shown it joins another dock's tabs, and then it is left alone."""

    def __init__(self) -> None:
        """Start with an empty column."""
        self.column: Container[Widget] = Container(labels=False)
        super().__init__(widgets=[self.column], labels=False)
        self.jobs = JobPanel()
        self.results: list[Layer] = []
        self.margins = (0, 0, 0, 0)
        self.native.layout().addWidget(_scroll_area(self.column.native))
        self._watcher = _Watcher(self.native, self.jobs, self.line_up)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    @property
    def is_in_view(self) -> bool:
        """Whether any of it is on screen. A dock behind another's tab is not."""
        return bool(self.native.isVisible() and not self.native.visibleRegion().isEmpty())

    def forms(self) -> list[Container[Any]]:
        """List the forms that are in view, whose labels are lined up."""
        return []

    def line_up(self) -> None:
        """Give all labels one width. That depends on the font, which is napari's only once the dock is shown."""
        _line_up(self.forms())

    def wait(self) -> list[Layer]:
        """Keep the window alive until the work is done. Return its layers, main result first, or raise its error."""
        self.jobs.wait()
        return list(self.results)


class _Watcher(QObject):
    """Tabs a dock when it is first shown, and stops its work when it or the viewer closes."""

    def __init__(self, content: Any, jobs: JobPanel, on_shown: Callable[[], None]) -> None:
        super().__init__(content)
        self._jobs = jobs
        # Both wait until napari has finished moving the dock.
        self._shown = settling_timer(self, 0, self._join_tabs)
        self._shown.timeout.connect(lambda: on_shown())
        self._hidden = settling_timer(self, 0, self._cancel_if_closed)
        content.installEventFilter(self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:  # noqa: N802
        if watched is None or event is None:
            return False
        if event.type() == QEvent.Type.Show and not watched.property(_PLACED):
            self._shown.start()
        elif event.type() == QEvent.Type.Hide and not event.spontaneous():
            self._hidden.start()
        return False

    def _cancel_if_closed(self) -> None:
        outermost: Any = self.parent()
        while outermost.parentWidget() is not None:
            outermost = outermost.parentWidget()
        if not outermost.isVisible():
            self._jobs.cancel()

    def _join_tabs(self) -> None:
        """Above one another, three docks would not fit a laptop's screen."""
        content: Any = self.parent()
        content.setProperty(_PLACED, True)
        frame = _ancestor(content, QDockWidget)
        window = _ancestor(frame, QMainWindow)
        if frame is None or window is None or frame.isFloating():
            return
        for other in window.findChildren(QDockWidget):
            other_content = other.widget()
            is_ours = other is not frame and other_content is not None and other_content.property(_PLACED)
            is_beside = window.dockWidgetArea(other) == window.dockWidgetArea(frame)
            if is_ours and is_beside and not (other.isHidden() or other.isFloating()):
                window.tabifyDockWidget(other, frame)
                frame.raise_()
                return


def _ancestor(widget: QWidget | None, kind: type[W]) -> W | None:
    while widget is not None and not isinstance(widget, kind):
        widget = widget.parentWidget()
    return widget


def _scroll_area(content: QWidget) -> QScrollArea:
    """Let a dock scroll, so that it never forces the window off a small screen."""
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setMinimumWidth(_DOCK_WIDTH)
    area.setWidget(content)
    return area


def group(widgets: Sequence[Widget] = (), *, layout: str = "vertical", labels: bool = True) -> Container[Widget]:
    """Put widgets together, with no margin of their own."""
    container: Container[Widget] = Container(widgets=widgets, layout=layout, labels=labels)
    container.margins = (0, 0, 0, 0)
    return container


def button(text: str, tooltip: str, action: Callable[[], object], *, checkable: bool = False) -> PushButton:
    """Make a button."""
    made = PushButton(text=text, tooltip=wrap_tooltip(tooltip))
    made.native.setCheckable(checkable)
    # Buttons in a row share its width evenly, whatever their texts.
    made.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    made.native.clicked.connect(lambda *_: action())
    return made


def narrow(edit: FileEdit) -> FileEdit:
    """Let a file chooser fit a dock."""
    edit.choose_btn.text = "…"
    edit.choose_btn.max_width = _BROWSE_WIDTH
    edit.line_edit.min_width = _BROWSE_WIDTH
    return edit


def _line_up(forms: Iterable[Container[Widget]]) -> None:
    """Give the labels of several forms one width, and keep long names from widening them."""
    labels = []
    for form in forms:
        for widget in form:
            row = widget.native.parentWidget()
            if row is not form.native:
                labels.append(row.findChild(QLabel, options=Qt.FindChildOption.FindDirectChildrenOnly))
        for box in form.native.findChildren(QComboBox):
            box.setMinimumWidth(_NARROWEST_CHOICE)
    for label in labels:
        label.setMinimumWidth(0)
    width = max((label.sizeHint().width() for label in labels), default=0)
    for label in labels:
        label.setMinimumWidth(width)


def settling_timer(parent: QObject, milliseconds: int, action: Callable[[], object]) -> QTimer:
    """Make a timer that runs `action` once, when it has not been restarted for `milliseconds`."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer

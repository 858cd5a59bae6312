"""Keeping the plugin's docks in tabs. Above one another, three would not fit a laptop's screen."""

from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget


class Tabbed(QWidget):
    """A dock's content. When it is first shown it joins another's tabs, and after that its place is the user's."""

    def __init__(self) -> None:
        """Start unplaced."""
        super().__init__()
        self._is_placed, self._placing = False, QTimer(self)
        self._placing.setSingleShot(True)
        self._placing.timeout.connect(self._join_tabs)

    def showEvent(self, event: Any) -> None:  # noqa: N802
        """Wait until napari has put it somewhere."""
        if not self._is_placed:
            self._placing.start(0)
        super().showEvent(event)

    def _join_tabs(self) -> None:
        self._is_placed = True
        if (dock := _ancestor(self, QDockWidget)) is None or (window := _ancestor(dock, QMainWindow)) is None:
            return
        for other in window.findChildren(QDockWidget):
            is_ours = other is not dock and any(content._is_placed for content in other.findChildren(Tabbed))
            is_beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
            if is_ours and is_beside and not (other.isHidden() or other.isFloating() or dock.isFloating()):
                window.tabifyDockWidget(other, dock)
                dock.raise_()
                return


def _ancestor(widget: Any, kind: type) -> Any:
    while widget is not None and not isinstance(widget, kind):
        widget = widget.parentWidget()
    return widget

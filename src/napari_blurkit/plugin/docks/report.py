"""A result's plot and table. Clicking a point or a row says which plane it stands for."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.components import ViewerModel
from napari.utils.theme import get_theme
from qtpy.QtCore import QAbstractTableModel, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableView, QTabWidget

from napari_blurkit._plots.plot import Plot, Rows
from napari_blurkit._plots.tables import HIGHLIGHT_COLOUR

_PANEL_HEIGHT = 85
_LEAST_HEIGHT = 210
_NEAR_PIXELS = 30
"""How far from a point a click may be."""


class Report(QTabWidget):
    """Hidden while there is nothing to report."""

    chosen = Signal(int)

    def __init__(self, viewer: ViewerModel) -> None:
        """Start empty."""
        super().__init__()
        self._viewer = viewer
        self.canvas = FigureCanvasQTAgg(Figure(layout="constrained"))
        self.view = QTableView()
        self.table: pd.DataFrame | None = None
        self.rows: Rows = {}
        self.canvas.setToolTip("Where a point stands for a plane, click it to go there.")
        self.canvas.mpl_connect("button_press_event", self._on_click)
        self.view.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.view.verticalHeader().hide()  # type: ignore[union-attr]
        self.view.clicked.connect(lambda index: self.chosen.emit(index.row()))
        self.addTab(self.canvas, "Plot")
        self.addTab(self.view, "Table")
        self.hide()

    def present(self, reports: dict[str, Any]) -> None:
        """Show the first table and the first plot among `reports`."""
        self.table = next((report for report in reports.values() if isinstance(report, pd.DataFrame)), None)
        plot = next((report for report in reports.values() if isinstance(report, Plot)), None)
        self.view.setModel(None if self.table is None else _Model(self.table, self.view))
        self.view.resizeColumnsToContents()
        self.canvas.figure.clear()
        self.rows = {} if plot is None else self._draw(plot)
        panels = self.canvas.figure.axes
        grid = panels[0].get_gridspec() if panels else None
        rows = grid.nrows if grid else 0
        self.setMinimumHeight(max(_LEAST_HEIGHT, 50 + _PANEL_HEIGHT * rows))
        had_plot = self.isTabVisible(0)
        self.setTabVisible(0, plot is not None)
        self.setTabVisible(1, self.table is not None)
        if plot is not None and not had_plot:
            self.setCurrentIndex(0)
        self.setVisible(bool(reports))

    def _draw(self, plot: Plot) -> Rows:
        theme = get_theme(self._viewer.theme)
        ink = theme.text.as_hex()
        paper = theme.background.as_hex()
        inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
        self.canvas.figure.set_facecolor(paper)
        with rc_context(dict.fromkeys(inked, ink) | {"axes.facecolor": paper, "font.size": 8}):
            rows = plot.draw_on(self.canvas.figure)
        for panel in self.canvas.figure.axes:
            # Ticks are made anew at each drawing, long after the colours above have been given back.
            panel.tick_params(colors=ink, labelsize=7)
        self.canvas.draw_idle()
        return rows

    def _on_click(self, event: Any) -> None:
        near = []
        for line, rows in self.rows.items():
            if line.axes is event.inaxes:
                on_screen = line.axes.transData.transform(line.get_xydata())
                distance = np.linalg.norm(on_screen - (event.x, event.y), axis=1)
                near += [(distance[n], int(rows[n])) for n in np.flatnonzero(distance < _NEAR_PIXELS)]
        if near:
            _, row = min(near)
            self.view.selectRow(row)
            self.chosen.emit(row)


class _Model(QAbstractTableModel):
    """Shows a DataFrame of any length, with outliers and faults in red."""

    def __init__(self, table: pd.DataFrame, parent: Any) -> None:
        super().__init__(parent)
        self._table = table

    def rowCount(self, parent: Any = None) -> int:  # noqa: N802
        return len(self._table)

    def columnCount(self, parent: Any = None) -> int:  # noqa: N802
        return len(self._table.columns)

    def headerData(self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:  # noqa: N802
        wanted = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return str(self._table.columns[section]).replace("_", " ") if wanted else None

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            cell = self._table.iat[index.row(), index.column()]
            return f"{cell:.5g}" if isinstance(cell, float | np.floating) else str(cell)
        if role == Qt.ItemDataRole.ForegroundRole:
            is_odd = any(self._table[name].iat[index.row()] for name in ("outlier", "fault") if name in self._table)
            return QColor(HIGHLIGHT_COLOUR) if is_odd else None
        return None

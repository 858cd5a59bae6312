"""Running a dock's task again while its shapes are dragged, or the sliders moved."""

import numpy as np
from napari.layers import Shapes
from napari.utils.events import EventEmitter

from napari_blurkit.plugin.docks.base import settling_timer
from napari_blurkit.plugin.docks.function import FunctionDock

_RERUN_MILLISECONDS = 120
"""Less follows the mouse more closely, and makes it less smooth."""


class ShapeFollower:
    """Does so while the dock is in view, for the tasks that work only on the place in view."""

    def __init__(self, dock: FunctionDock) -> None:
        """Follow whichever shapes the task of `dock` is given."""
        self._dock = dock
        self._shapes: Shapes | None = None
        self._last_run: object = None
        self._timer = settling_timer(dock.native, _RERUN_MILLISECONDS, lambda: self._run_if_moved())
        dock.tasks.changed.connect(self._follow_shapes)
        dock.viewer.dims.events.point.connect(self._run_soon)
        self._follow_shapes()

    def _follow_shapes(self) -> None:
        chosen = next((choice.value for choice in self._dock.options.layer_choices() if choice.kind is Shapes), None)
        if chosen is self._shapes:
            return
        for event in _drawing_events(self._shapes):
            event.disconnect(self._run_soon)
        self._shapes = chosen
        for event in _drawing_events(chosen):
            event.connect(self._run_soon)

    def _run_soon(self, event: object = None) -> None:
        is_following = self._shapes is not None and self._dock.entry.keeps is not None and self._dock.is_in_view
        # Not restarted, or nothing would happen until the mouse came to rest.
        if is_following and not self._timer.isActive():
            self._timer.start()

    def _run_if_moved(self) -> None:
        dock = self._dock
        if self._shapes is None or not dock.is_in_view:
            return
        if dock.jobs.busy:
            self._timer.start()
            return
        drawn = [np.asarray(shape).tolist() for shape in self._shapes.data]
        wanted = (drawn, dock.viewer.dims.point[:-2])
        if drawn and wanted != self._last_run:
            self._last_run = wanted
            dock.run(quietly=True)


def _drawing_events(shapes: Shapes | None) -> list[EventEmitter]:
    return [] if shapes is None else [shapes.events.data, shapes.events.set_data]

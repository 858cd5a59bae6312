import threading

import npe2
import pytest
from napari.components import ViewerModel


@pytest.fixture
def model():
    """A viewer with no window."""
    npe2.PluginManager.instance().discover()
    return ViewerModel()


@pytest.fixture
def viewer(qtbot):
    """A real window. A worker thread that outlives it fails the test."""
    import napari

    made = napari.Viewer()
    yield made
    if made in napari.Viewer._instances:
        made.close()
    qtbot.waitUntil(
        lambda: not any(thread.name.startswith("blurkit") for thread in threading.enumerate()), timeout=30_000
    )


@pytest.fixture
def dock(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "Focus stack")[1]


@pytest.fixture
def finish(qtbot):
    """Wait for a dock's job, and return its message."""

    def wait(dock):
        qtbot.waitUntil(lambda: not dock.jobs.busy, timeout=120_000)
        return dock.jobs.message.value

    return wait

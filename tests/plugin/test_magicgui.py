"""The docks and the functions as magicgui widgets, driven as a script would drive them."""

import inspect

import npe2
import numpy as np
import pytest
from magicgui import magicgui
from magicgui.widgets import Container

import napari_blurkit as bk
from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.options import options_of
from napari_blurkit.plugin.docks.form import OptionsForm

pytestmark = pytest.mark.window

DOCKS = [one.display_name for one in npe2.PluginManifest.from_distribution("napari-blurkit").contributions.widgets]


def defaults_of(function):
    defaults = {name: option.default for name, option in options_of(function).items()}
    return {name: None if value is inspect.Parameter.empty else value for name, value in defaults.items()}


def as_tuples(values):
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_every_form_starts_at_the_functions_own_defaults(qapp, model, entry):
    defaults = defaults_of(entry.function)
    wrapped = as_tuples(magicgui(entry.function).asdict())
    assert {name: wrapped[name] for name in defaults} == defaults
    defaults.pop("axes", None)
    for viewer in (model, None):
        form = OptionsForm(entry.function, viewer)
        assert as_tuples(form.values()) == defaults
        assert all(widget.tooltip for widget in form)


def test_every_dock_is_a_container_and_all_use_one_word_for_shapes(viewer):
    for name in DOCKS:
        dock = viewer.window.add_plugin_dock_widget("napari-blurkit", name)[1]
        assert isinstance(dock, Container)
        assert isinstance(dock.options, Container)
        assert any(one is dock for one in viewer.window.dock_widgets.values())
        assert not [widget for form in dock.tasks.forms.values() for widget in form if widget.label == "Regions"]


@pytest.mark.parametrize("name", DOCKS)
def test_no_task_is_wider_than_its_dock(viewer, qtbot, name):
    viewer.add_image(np.zeros((9, 9)), name="a very long name " * 9)
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", name)[1]
    qtbot.wait(50)

    def fits():
        assert dock.column.native.minimumSizeHint().width() <= dock.native.minimumSizeHint().width(), dock.task.value

    for task in dock.task.choices:
        dock.task.value = task
        dock.options.advanced_button.native.click()
        qtbot.wait(1)
        qtbot.waitUntil(fits)  # A layout may take several turns of the event loop to settle.


def test_a_wrapped_function_runs_on_a_layer(viewer, small):
    form = magicgui(bk.focus.fuse)
    viewer.window.add_dock_widget(form)
    viewer.add_image(small)
    form.method.value = "select"
    fusion = form()
    np.testing.assert_array_equal(fusion.image, bk.focus.fuse(small, method="select").image)
    assert fusion.height.attrs["units"] == "µm"


def test_a_script_gets_the_layers_or_the_error(viewer, dock, small):
    dock.run()
    with pytest.raises(ValueError, match="no image layer"):
        dock.wait()
    layer = viewer.add_image(small)
    viewer.add_image(small[::-1])
    dock.layer.value = layer
    dock.options.method.value = "pyramid"
    dock.options.deflicker.value = True  # It is folded away.
    dock.run()
    image, height, _ = dock.wait()
    expected = bk.focus.fuse(small, method="pyramid", deflicker=True)
    np.testing.assert_array_equal(image.data, expected.image)
    np.testing.assert_allclose(height.data, expected.height)

    dock.options.dark.value = viewer.add_image(np.zeros((5, 5)))
    dock.run()
    with pytest.raises(ValueError, match="dark frame"):
        dock.wait()
    dock.run()
    dock.jobs.cancel()
    with pytest.raises(CancelledError):
        dock.wait()


def test_advanced_options_unfold(dock):
    assert (dock.options.method.visible, dock.options.prefer.visible) == (True, False)
    dock.options.advanced_button.native.click()
    assert dock.options.prefer.visible


def test_typed_numbers_keep_their_digits_and_nonsense_is_named(qapp, model):
    form = OptionsForm(bk.coded.find_code, model)
    form.chop.value = 2.5e-6
    form.open_chops.value = 7
    assert (form.values()["chop"], form.values()["open_chops"]) == (2.5e-6, 7)
    form.open_chops.native.setText("7.5")
    with pytest.raises(ValueError, match=r"Open chops cannot be '7\.5'"):
        form.values()


def test_an_error_names_the_control(viewer, finish, small):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Deblur")[1]
    viewer.add_image(small[0])
    dock.options.psf.value = viewer.add_image(bk.psf.gaussian(1))
    dock.options.iterations.value = 0
    dock.run()
    assert finish(dock).startswith("Iterations 0 must be a whole number")
    reworded = dock.options.reword("Use hot_pixels=True or prior='hyper_laplacian' on /a/prior=1/hyper_laplacian.tif")
    assert reworded == "Use Hot pixels or Prior 'hyper laplacian' on /a/prior=1/hyper_laplacian.tif"


def test_a_renamed_layer_stays_chosen(viewer, small):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Deblur")[1]
    viewer.add_image(small[1])
    image = viewer.add_image(small[0])
    psf = dock.options.psf.value = viewer.add_image(bk.psf.gaussian(1))
    image.name, psf.name = "one", "two"
    assert (dock.layer.value, dock.options.psf.value, dock.options.psf.current_choice) == (image, psf, "two")

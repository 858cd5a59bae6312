import numpy as np
import pytest
import tifffile
import xarray as xr
from napari.layers import Points, Vectors
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._arrays.optics import optics_of, with_optics
from napari_blurkit.plugin.from_layers import array_of, as_channels, state_of


@pytest.fixture
def psf_dock(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "PSF")[1]


def test_the_kernel_saves_and_reopens_and_the_edges_lie_on_the_chart(model, tmp_path):
    (source,) = model.open_sample("napari-blurkit", "chart")
    kernel, edges = bk.plugin.apply(model, bk.psf.from_edges, source)
    assert isinstance(edges, Vectors)
    ends = np.concatenate([edges.data[:, 0], edges.data.sum(1)])
    assert abs(np.median(ndimage.map_coordinates(source.data.astype(float), ends.T, order=1)) - 125) < 3
    assert np.std(ndimage.map_coordinates(source.data.astype(float), ends.T, order=1)) < 12
    kernel.save(str(tmp_path / "psf.ome.tif"), plugin="napari-blurkit")
    back = bk.io.imread(tmp_path / "psf.ome.tif")
    assert np.array_equal(back.values, bk.psf.from_edges(source.data).kernel)
    assert float(back.X[1] - back.X[0]) == 0.5
    assert bk.plugin.apply(model, bk.psf.from_edges, source, shapes=[[(85, 15), (85, 60)]]) == [kernel, edges]
    assert len(edges.data) == 1


def test_beads(model):
    (source,) = model.open_sample("napari-blurkit", "beads")
    kernel, rings = bk.plugin.apply(model, bk.psf.from_points, source)
    assert (kernel.ndim, list(kernel.scale)) == (3, list(source.scale))
    assert isinstance(rings, Points)
    assert len(rings.data) == 16
    assert rings.name == "beads widths"


def test_a_reopened_psf_lies_beside_the_image_and_leaves_its_slider_alone(model, tmp_path):
    (source,) = model.open_sample("napari-blurkit", "beads")
    bk.io.imwrite(tmp_path / "psf.ome.tif", bk.psf.from_points(bk.simulate.beads()).kernel)
    slider = model.dims.range[0]
    (psf,) = model.open(tmp_path / "psf.ome.tif", plugin="napari-blurkit")
    assert psf.extent.world[1, -1] < source.extent.world[0, -1]
    assert model.dims.range[0] == pytest.approx(slider)
    np.testing.assert_allclose(psf.scale, source.scale)


@pytest.mark.window
def test_the_fit_follows_a_line_on_the_plane_in_view(viewer, psf_dock, qtbot):
    planes = [np.hstack([bk.simulate.chart(sigma=s)[:170, :170] for s in pair]) for pair in ((1, 1), (2, 4))]
    viewer.add_image(np.stack(planes), scale=(1, 2, 2), translate=(0, 30, 0))
    viewer.dims.set_current_step(0, 1)
    psf_dock.draw_button.native.click()
    shapes = viewer.layers["shapes"]
    shapes.add_lines([[(85, 15), (85, 60)]])

    def sigma():
        return psf_dock.outcome and psf_dock.outcome.reports["edges"].sigma[0]

    qtbot.waitUntil(lambda: sigma() == pytest.approx(2, rel=0.03), timeout=120_000)
    assert set(viewer.layers.selection) == {shapes}
    shapes.data = [np.array([(85, 180), (85, 240)])]
    qtbot.waitUntil(lambda: sigma() == pytest.approx(4, rel=0.03), timeout=20_000)
    before = viewer.layers[-1].edge_color.copy()
    psf_dock.colour.value = "length"
    assert viewer.layers[-1].edge_contrast_limits[0] > 10
    assert np.allclose(viewer.layers[-1].edge_color, before, atol=0.02)  # A lone edge is in the middle of any scale.

    psf_dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["layers"] == psf_dock.results
    shapes.data = [np.array([(5, 5), (5, 30)])]
    qtbot.waitUntil(lambda: "crosses no clean" in psf_dock.jobs.message.value, timeout=20_000)
    assert psf_dock.report.isHidden()


@pytest.mark.window
def test_the_model_is_prefilled_from_the_file(viewer, psf_dock, finish, tmp_path):
    xml = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="Instrument:0">
    <Objective ID="Objective:0" LensNA="0.3"/><Objective ID="Objective:1" LensNA="1.2"/></Instrument>
    <Image ID="Image:0"><ObjectiveSettings ID="Objective:1" RefractiveIndex="1.33"/>
    <Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="32" SizeY="32" SizeZ="5" SizeC="2" SizeT="1"
     PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.25"><Channel ID="Channel:0" EmissionWavelength="460"/>
    <Channel ID="Channel:1" EmissionWavelength="610"/><TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((10, 32, 32), "u1"), description=xml, metadata=None)
    viewer.open(tmp_path / "a.ome.tif", plugin="napari-blurkit")
    psf_dock.layer.native.setCurrentIndex(1)
    psf_dock.task.native.setCurrentText("Model: widefield")
    values = {"numerical_aperture": 1.2, "wavelength": 610, "refractive_index": 1.33, "pixel_size": 0.1, "z_step": 0.25}
    assert psf_dock.options.values() == values | dict.fromkeys(("specimen_index", "focus_depth", "depth"))
    psf_dock.run_button.native.click()
    finish(psf_dock)
    assert np.allclose(viewer.layers[-1].data, bk.psf.widefield(**values, like=bk.io.imread(tmp_path / "a.ome.tif")))
    psf_dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert np.allclose(names["result"], viewer.layers[-1].data)


def test_each_channel_keeps_its_optics_through_layers(model, tmp_path):
    optics = {"specimen_index": 1.33, "pinhole": [None, 1.2], "modality": ["transmitted light", "confocal"]}
    image = with_optics(xr.DataArray(np.ones((2, 3, 8, 8), "u1"), dims=tuple("CZYX")), optics)
    bk.io.imwrite(tmp_path / "a.ome.tif", image)
    layers = model.open(tmp_path / "a.ome.tif", plugin="napari-blurkit")
    states = [state_of(layer) for layer in layers]
    arrays = [array_of(layer.data, state, "ZYX") for layer, state in zip(layers, states, strict=True)]
    assert optics_of(as_channels(arrays, states)) == optics

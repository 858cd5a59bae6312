import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture
def deblur(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "Deblur")[1]


@pytest.mark.window
def test_a_model_a_preview_in_depth_and_a_script(viewer, deblur, finish, qtbot):
    beads = bk.simulate.beads()[10:22, :64, :64]
    viewer.add_image(beads, name="beads")
    deblur.run_button.native.click()
    assert "There is no PSF" in finish(deblur)
    deblur.task.native.setCurrentText("Model: widefield")
    for name, value in {"numerical_aperture": 1.2, "wavelength": 500, "refractive_index": 1.33, "depth": 5}.items():
        deblur.options[name].value = value
    deblur.run_button.native.click()
    finish(deblur)
    assert (deblur.entry.name, deblur.options.values()["psf"]) == ("deblur.deconvolve", viewer.layers[-1])
    kernel = viewer.layers[-1].data
    deblur.options.iterations.value = 3
    deblur.preview.box.native.setChecked(True)
    qtbot.waitUntil(lambda: "beads preview" in viewer.layers, timeout=120_000)
    assert viewer.layers["beads preview"].data.shape[0] == 12
    deblur.run_button.native.click()
    assert finish(deblur).startswith("Restored by 3 iterations")
    result = viewer.layers["beads deconvolved"]
    assert np.allclose(result.data, bk.deblur.deconvolve(beads, kernel, iterations=3), atol=0.5)
    deblur.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["layers"] == [result]


def test_a_measured_grid_keeps_off_the_sliders_and_survives_a_file(model, tmp_path, monkeypatch):
    centres = (np.arange(360) + 0.5) % 90 - 45
    discs = 50 + 150 * np.clip(26.5 - np.hypot(centres, centres[:, None]), 0, 1)
    strips = [
        ndimage.gaussian_filter(discs, s)[:, 30 * n : 30 * n + 30] for n, s in enumerate(np.geomspace(1.2, 2.6, 12))
    ]
    source = model.add_image(image := np.hstack(strips))
    grid = bk.plugin.apply(model, bk.psf.from_edges, source)[1]
    assert model.dims.ndim == 2
    expected = bk.deblur.deconvolve(image, bk.psf.from_edges(image).grid, iterations=2)
    assert np.allclose(bk.plugin.apply(model, bk.deblur.deconvolve, source, psf=grid, iterations=2)[0].data, expected)
    monkeypatch.chdir(tmp_path)
    grid.save("grid.ome.tif", plugin="napari-blurkit")
    bk.io.imwrite("image.ome.tif", image)
    assert run(["deconvolve", "image.ome.tif", "out.ome.tif", "--psf", "grid.ome.tif", "--iterations", "2"]) == 0
    assert np.allclose(bk.io.imread("out.ome.tif").values, expected)
    assert run(["deconvolve", "image.ome.tif", "other.ome.tif"]) == 1


def test_blind_shows_its_kernel_and_frames_become_one(model):
    frames = np.stack([bk.simulate.shaken(seed=seed).blurred.values[100:228, 200:328] for seed in (0, 1)])
    source = model.add_image(frames, axis_labels=tuple("TYX"))
    image, kernel = bk.plugin.apply(model, bk.deblur.blind, source, size=19)
    expected = bk.deblur.blind(frames, size=19)
    assert np.array_equal(image.data[1].compute(), expected.image[1])
    assert np.array_equal(kernel.data, expected.kernel)
    image, kernels = bk.plugin.apply(model, bk.deblur.blind, source, size=19, joint=True)
    assert (image.data.shape, kernels.data.shape) == ((128, 128), (2, 19, 19))


def test_the_other_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("a.ome.tif", image := bk.simulate.defocused().blurred[:96, -96:])
    for command in (
        "deblur-defocus",
        "deblur-selective",
        "unsharp",
        "sharpen --plot p.png",
        "deblur-blind --size 9 --kernel k.tif",
    ):
        name, *flags = command.split()
        assert run([name, "a.ome.tif", f"{name}.ome.tif", *flags]) == 0
        result = bk.io.imread(f"{name}.ome.tif")
        assert (result.dims, float(result.X[1] - result.X[0])) == (image.dims, 0.5)
        assert float(result.mean()) == pytest.approx(float(image.mean()), rel=0.005)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_picture_comes_back_as_a_picture(dtype, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    white = np.iinfo(dtype).max
    image = (white * ndimage.gaussian_filter(np.pad(np.ones((20, 20)), 20), 2)).astype(dtype)
    bk.io.imwrite("a.png", image)
    bk.io.imwrite("k.tif", kernel := bk.psf.gaussian(2.3))
    assert run(["deconvolve", "a.png", "b.png", "--psf", "k.tif"]) == 0
    saved = bk.io.imread("b.png").values
    assert saved.dtype == dtype
    assert np.allclose(saved, bk.deblur.deconvolve(image, kernel).clip(0, white), atol=0.51)
    bk.io.imwrite("a.mkv", np.stack([image] * 2), axes="TYX")
    assert run(["deconvolve", "a.mkv", "b.mkv", "--psf", "k.tif"]) == 0
    frames = bk.deblur.deconvolve(np.stack([image] * 2), kernel)
    assert np.array_equal(bk.io.imread("b.mkv").values, frames.clip(0, white).round())


@pytest.mark.window
def test_a_psf_opened_last_is_not_taken_for_the_image(viewer, deblur, finish, qtbot):
    image = viewer.add_image(bk.simulate.chart().values[:96, :96], name="image")
    kernel = deblur.options.psf.value = viewer.add_image(bk.psf.gaussian(2))
    assert deblur.chooser.layer is image
    deblur.preview.box.native.setChecked(True)
    qtbot.waitUntil(lambda: "image preview" in viewer.layers, timeout=120_000)
    deblur.options.psf.value = None
    qtbot.waitUntil(lambda: "image preview" not in viewer.layers, timeout=20_000)
    with pytest.raises(ValueError, match="both the image and the PSF"):
        bk.plugin.apply(viewer, bk.deblur.deconvolve, kernel, psf=kernel)


def asked(deblur):
    if deblur.optics.native.isHidden():
        return []
    return [widget.name for widget in deblur.optics if not widget.native.parentWidget().isHidden()]


def test_run_alone_takes_the_haze_off_the_sample(viewer, deblur):
    (source,) = viewer.open_sample("napari-blurkit", "widefield")
    assert not asked(deblur)
    deblur.options.iterations.value = 15
    deblur.run()
    (result,) = deblur.wait()
    assert "with a widefield model of the PSF, by 15 iterations" in deblur.jobs.message.value
    assert np.median(result.data) - 100 < 0.7 * (np.median(source.data) - 100)


def test_the_dock_asks_for_just_what_the_image_lacks(viewer, deblur, finish, tmp_path):
    whole = bk.simulate.widefield_stack()[10:20, :64, :64]
    bare = whole.copy()
    bare.attrs = {"numerical_aperture": 1.4}
    bk.io.imwrite(path := tmp_path / "a.ome.tif", bare)
    viewer.open(path, plugin="napari-blurkit")
    assert asked(deblur) == ["modality", "wavelength", "refractive_index"]
    deblur.optics.modality.value = "confocal"
    assert asked(deblur) == ["modality", "wavelength", "refractive_index", "excitation", "pinhole"]
    deblur.optics.modality.value = "widefield"

    deblur.optics.wavelength.value = 520
    deblur.options.iterations.value = 5
    deblur.run()
    assert finish(deblur).endswith("for a model of one: Refractive index.")
    deblur.optics.refractive_index.value = 1.518
    deblur.run()
    np.testing.assert_allclose(deblur.wait()[0].data, bk.deblur.deconvolve(whole, iterations=5), rtol=1e-3)
    assert not asked(deblur)


def test_the_pages_of_a_plain_tiff_are_deconvolved_as_a_stack(viewer, deblur, tmp_path):
    whole = bk.simulate.widefield_stack()[10:20, :64, :64]
    tifffile.imwrite(path := tmp_path / "a.tif", whole.values, metadata=None)
    viewer.open(path, plugin="napari-blurkit")
    answers = {"numerical_aperture": 1.4, "wavelength": 520, "refractive_index": 1.518}
    answers |= {"pixel_size": float(whole.X[1] - whole.X[0]), "z_step": float(whole.Z[1] - whole.Z[0])}
    assert asked(deblur) == ["modality", *answers]
    for name, value in answers.items():
        deblur.optics[name].value = value
    deblur.options.iterations.value = 5
    deblur.run()
    np.testing.assert_allclose(deblur.wait()[0].data, bk.deblur.deconvolve(whole, iterations=5), rtol=0.02)
    assert viewer.dims.range[0].step == 1
    assert len({unit for layer in viewer.layers for unit in layer.units}) == 1

    coarser = viewer.add_image(whole.values, scale=(0.5, 0.18, 0.18), units="um", axis_labels=tuple("ZYX"))
    (restored,) = bk.plugin.apply(viewer, bk.deblur.deconvolve, coarser, psf=deblur.options.psf.value, iterations=5)
    doubled = whole.assign_coords({axis: (2 * whole[axis]).assign_attrs(units="µm") for axis in "ZYX"})
    expected = bk.deblur.deconvolve(doubled, bk.psf.widefield(like=whole), iterations=5)
    np.testing.assert_allclose(restored.data, expected, rtol=0.02)


def test_a_series_that_is_browsed_is_restored_as_a_script_would(viewer):
    rng = np.random.default_rng(0)
    light = bk.simulate.beads().max("Z").values[:96, :96]
    frames = np.stack([rng.poisson(light * fade) for fade in (1, 0.8, 0.5, 0.3, 0.1)])
    source = viewer.add_image(frames, axis_labels=tuple("TYX"))
    psf = bk.psf.gaussian(2)
    (result,) = bk.plugin.apply(viewer, bk.deblur.deconvolve, source, psf=psf)
    np.testing.assert_allclose(np.asarray(result.data[4]), bk.deblur.deconvolve(frames, psf, axes="TYX")[4], rtol=1e-4)

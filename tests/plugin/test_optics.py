"""Every part that the viewer fuses on its own follows the optics of the whole."""

import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit.plugin import computing


@pytest.fixture
def nuclei(scene):
    return scene("confocal").stack.values[:, 0]


def test_a_browsed_series_has_one_answer(model, nuclei, scene, monkeypatch):
    monkeypatch.setattr(computing, "_SERIES_BYTES", 0)
    unlike = scene("fluorescence").stack.values[:, 0]
    series = da.from_array(np.stack([nuclei, unlike, nuclei, nuclei]), (1, 1, -1, -1))
    image = bk.plugin.apply(model, bk.focus.fuse, model.add_image(series), axes="TZYX")[0]
    assert bk.focus.fuse(unlike).optics == ("widefield",)
    np.testing.assert_array_equal(image.data[1, 0], bk.focus.fuse(unlike, optics="confocal").image)


@pytest.mark.window
def test_a_preview_with_a_dark_frame_is_fused_as_the_whole_is(viewer, dock, qtbot, finish, nuclei):
    stack = nuclei.copy()
    stack[:, 100:400, 100:400] = np.random.default_rng(0).normal(100, 2, (len(stack), 300, 300))
    source = viewer.add_image(stack)
    dark = viewer.add_image(np.full((512, 512), 100, np.uint16))
    viewer.layers.selection = {source}
    dock.options.dark.value = dark
    viewer.scene.camera.zoom *= 6
    qtbot.waitUntil(lambda: 0 < np.ptp(source.corner_pixels[:, 2]) < 280)
    dock.preview.box.native.click()
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=60_000)
    preview = viewer.layers[2]
    seen = stack[:, *(slice(int(at), int(at) + n) for at, n in zip(preview.translate, preview.data.shape, strict=True))]
    np.testing.assert_array_equal(preview.data, bk.focus.fuse(seen, optics="confocal", dark=seen[0] * 0 + 100).image)
    assert bk.focus.fuse(seen).optics != ("confocal",)
    dock.run_button.native.click()
    assert "Fused as confocal" in finish(dock)

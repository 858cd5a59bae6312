import numpy as np
import pandas as pd
import pytest
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture(scope="module")
def frames():
    made = bk.simulate.turbulent(count=10).frames[:, 40:140, 60:180].copy()
    made[4] = 0
    return made


@pytest.mark.window
def test_a_region_stages_arrows_and_a_warning(viewer, finish, frames):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Video")[1]
    viewer.add_image(frames, name="air", scale=(1, 2, 2))
    dock.draw_button.native.click()
    viewer.layers["shapes"].add_rectangles([[(10, 20), (89, 99)]])
    dock.options.first.value = 2
    dock.run_button.native.click()
    assert "7 of 8 frames were used. Spoilt: frame 4 (black)" in finish(dock)
    assert [layer.visible for layer in dock.results] == [True, False, False]
    assert dock.results[0].translate.tolist() == [20, 40]
    expected = bk.video.remove_turbulence(frames[2:, 10:90, 20:100]).image
    np.testing.assert_allclose(dock.results[0].data, expected, atol=0.01)
    dock.report.chosen.emit(2)
    assert viewer.dims.point[0] == 4
    dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["layers"] == dock.results
    dock.arrows_button.native.click()
    assert viewer.layers["air displacement"].data[0, 0].tolist() == [2, 11.5, 21.5]

    dock.task.native.setCurrentText("Super-resolve")
    dock.run_button.native.click()
    assert "Left out as spoilt: frame 4 (black)" in finish(dock)
    assert (dock.results[0].scale.tolist(), dock.results[0].translate.tolist()) == ([1, 1], [19.5, 39.5])


def test_a_new_video_lies_on_its_frames(model, frames):
    source = model.add_image(frames, scale=(0.5, 1, 1))
    (layer,) = bk.plugin.apply(model, bk.video.stabilize, source, first=5)
    assert layer.translate.tolist() == [2.5, 0, 0]
    assert np.array_equal(np.asarray(layer.data[3]), bk.video.stabilize(frames[5:]).video[3])


def test_the_shell_and_a_batch(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("air.mkv", frames)
    assert run(["remove-turbulence", "air.mkv", "still.png", "--frames", "frames.csv", "--plot", "plot.png"]) == 0
    assert "Spoilt: frame 4 (black)" in capsys.readouterr().out
    assert pd.read_csv("frames.csv")["used"].tolist() == [n != 4 for n in range(10)]
    assert (
        np.abs(bk.io.imread("still.png").values - bk.video.remove_turbulence(frames).image.values.clip(0, 255)).max()
        <= 0.5
    )
    assert run(["batch", "super-resolve", "*.mkv", "out", "--last", "5"]) == 0
    assert "Left out as spoilt: frame 4 (black)" in pd.read_csv("out/summary.csv")["message"][0]

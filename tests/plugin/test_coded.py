import numpy as np
import pandas as pd
import pytest
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.mark.window
def test_decoding_and_then_designing_with_no_image(viewer, finish, tmp_path):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Coded exposure")[1]
    (source,) = viewer.open_sample("napari-blurkit", "smear")
    dock.run_button.native.click()
    finish(dock)
    assert dock.results[0].data.shape == (240, 260)
    assert dock.results[0].extent.world.mean(0) == pytest.approx(source.extent.world.mean(0))
    dock.task.native.setCurrentText("Find a code")
    dock.options.chops.value = 12
    dock.run_button.native.click()
    found = bk.coded.find_code(chops=12)
    assert finish(dock) == str(found)
    assert dock.tasks.forms["coded.decode"].values()["code"] == found.code
    dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["result"].code == found.code
    dock.save(tmp_path / "pulses.csv")
    finish(dock)
    assert pd.read_csv(tmp_path / "pulses.csv").equals(found.pulses)


@pytest.mark.window
def test_a_small_masked_video_is_decoded_once_and_kept(viewer, finish):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Coded exposure")[1]
    viewer.open_sample("napari-blurkit", "masked")
    dock.task.native.setCurrentText("Decode a masked video")
    dock.run_button.native.click()
    finish(dock)
    fast = dock.results[0].data
    assert isinstance(fast, np.ndarray)
    assert fast.std(axis=(1, 2)).min() > 0


def test_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["pulse-times", "pulses.csv", "--code", "0011", "--plot", "code.png"]) == 0
    assert pd.read_csv("pulses.csv").to_numpy().tolist() == [[0.002, 0.002]]
    assert run(["plan-exposure", "--signal", "31250"]) == 0
    assert "1.229634" in capsys.readouterr().out
    assert run(["noise-gain", "--code", "12"]) == 1
    bk.io.imwrite("smear.ome.tif", smear := bk.simulate.strobed().blurred[:40])
    assert run(["batch", "decode", "smear.*", "out", "--length", "52"]) == 0
    assert np.array_equal(bk.io.imread("out/smear.ome.tif").values, bk.coded.decode(smear, length=52))
    made = bk.simulate.strobed(system="crops")
    bk.io.imwrite("crops.tif", made.blurred[:2])
    bk.io.imwrite("gallery.tif", made.given["gallery"][:2])
    assert run(["label-crops", "crops.tif", "labels.csv", "--gallery", "gallery.tif", "--labels", "=A1", "b"]) == 0
    assert pd.read_csv("labels.csv")["label"].tolist() == ["'=A1", "b"]


def test_one_masked_frame_becomes_a_video_on_top_of_it(model):
    frame = bk.simulate.chart().values[:32, :32]
    layer = model.add_image(frame, scale=(2, 3), translate=(5, 7), rotate=10)
    options = {"masks": np.indices((2, 32, 32)).sum(0) % 2, "flow": False}
    (video,) = bk.plugin.apply(model, bk.coded.decode_video, layer, **options)
    np.testing.assert_allclose(video.data, bk.coded.decode_video(frame, **options), rtol=1e-5)
    assert video.data_to_world((1, 4, 9)) == pytest.approx((1, *layer.data_to_world((4, 9))))

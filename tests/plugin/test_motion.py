import numpy as np
import pandas as pd
import pytest
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture(scope="module")
def streaked():
    return bk.simulate.moving().blurred[:128, :160]


@pytest.mark.window
def test_points_are_drawn_and_the_path_is_shown(viewer, finish, streaked, tmp_path):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Motion")[1]
    viewer.add_image(streaked, name="scan")
    dock.task.native.setCurrentText("Where streaks start and end")
    dock.run_button.native.click()
    assert "needs points" in finish(dock)
    dock.draw_button.native.click()
    viewer.layers["points"].add([(50, 40), (41, 59)])
    for _ in range(2):
        dock.run_button.native.click()
        assert "about 21 px" in finish(dock)
    image, dots, lines = dock.results
    assert np.array_equal(image.data, bk.motion.deblur_points(streaked, [(50, 40), (41, 59)]).image)
    assert dots.data.mean(0) == pytest.approx((63.5, 79.5), abs=0.5)
    assert lines.data[:47, 1].sum(0) == pytest.approx((-9, 19), abs=0.1)

    (log := tmp_path / "it's.csv").write_text("t (s);x (µm);y (µm)\n0;0;0\n1;9,5;-4,5", encoding="utf-8")
    dock.task.native.setCurrentText("A stage's or gyroscope's log")
    dock.options.log.value = log
    dock.run_button.native.click()
    assert "about 21 px" in finish(dock)
    dock.options.columns.value = ("t", "y: -x (px)")
    dock.run_button.native.click()
    assert "'y (µm)' as pixel position -x" in finish(dock)
    dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["layers"] == dock.results


def test_tracks_and_labels_are_read_from_layers(model, streaked):
    source = model.add_image(streaked.values)
    tracks = model.add_tracks([(0, 0, 25, 20), (0, 1, 20.5, 29.5)], scale=(1, 2, 2))
    assert np.array_equal(
        bk.plugin.apply(model, bk.motion.deblur_tracks, source, tracks=tracks)[0].data,
        bk.motion.deblur_tracks(streaked.values, [(0, 0, 50, 40), (0, 1, 41, 59)]).image,
    )
    mask = model.add_labels(np.pad(np.full((60, 80), 7), ((34, 34), (40, 40))))
    image = bk.plugin.apply(model, bk.motion.deblur_objects, source, mask=mask, length=21, angle=25)[0]
    assert np.array_equal(image.data != source.data, (image.data != source.data) & (mask.data > 0))
    assert (image.data != source.data).mean() > 0.1


def test_the_shell(streaked, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("scan.ome.tif", streaked)
    poses = np.tile(np.eye(3), (30, 1, 1))
    poses[:, :2, 2] = np.linspace((4.3, -9.2), (-4.3, 9.2), 30)
    np.savetxt("poses.csv", poses.reshape(-1, 9), delimiter=",")
    assert (
        run(
            [
                "deblur-path",
                "scan.ome.tif",
                "a.tif",
                "--homographies",
                "poses.csv",
                "--psfs",
                "psfs.ome.tif",
                "--path",
                "path.csv",
            ]
        )
        == 0
    )
    assert np.array_equal(bk.io.imread("a.tif").values, bk.motion.deblur_path(streaked, poses))
    assert np.abs(bk.deblur.deconvolve(streaked, bk.io.imread("psfs.ome.tif")) - bk.io.imread("a.tif")).mean() < 4
    (tmp_path / "tracks.csv").write_text("track_id,t,y,x\n0,0,50,40\n0,1,41,59")
    assert run(["deblur-tracks", "scan.ome.tif", "b.png", "--tracks", "tracks.csv"]) == 0
    assert "about 21 px" in capsys.readouterr().out
    assert run(["batch", "estimate-linear", "scan.*", "out", "--exposure", "0.1"]) == 0
    assert pd.read_csv("out/table.csv")["speed (µm/s)"][0] == pytest.approx(105, rel=0.03)
    bk.io.imwrite("bracket.tif", np.array([streaked // 4, streaked]))
    assert run(["merge-exposures", "bracket.tif", "hdr.tif", "--times", "1", "4", "--tone-mapped", "hdr.png"]) == 0
    assert "span 4 to 1" in capsys.readouterr().out

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture(autouse=True)
def charts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("charts.ome.tif", xr.concat([bk.simulate.chart(sigma=sigma)[:170, :170] for sigma in (1, 3)], "T"))
    corners = [(55, 15), (55, 60), (115, 60), (115, 15)]
    rows = "".join(f"0,rectangle,{n},{y},{x}\n" for n, (y, x) in enumerate(corners))
    (tmp_path / "box.csv").write_text(f"index,shape-type,vertex-index,axis-0,axis-1\n{rows}")


def test_kernel_table_and_plot(capsys):
    assert run(["psf-edges", "charts.ome.tif", "psf.ome.tif"]) == 1
    assert "--at T=0" in capsys.readouterr().err
    assert run(["psf-edges", "charts.ome.tif", "psf.ome.tif", "--at", "T=2"]) == 1
    assert (
        run(
            [
                "psf-edges",
                "charts.ome.tif",
                "psf.ome.tif",
                "--at",
                "T=1",
                "--edges",
                "e.csv",
                "--plot",
                "p.png",
                "--grid",
                "g.tif",
            ]
        )
        == 0
    )
    assert "round gaussian" in capsys.readouterr().out
    assert pd.read_csv("e.csv").sigma.median() == pytest.approx(3, rel=0.02)
    assert bk.io.imread("psf.ome.tif").values.sum() == pytest.approx(1)
    assert bk.io.imread("p.png").std() > 5


def test_the_other_commands():
    assert run(["psf-by-frame", "charts.ome.tif", "w.csv", "--plot", "w.png"]) == 0
    assert list(pd.read_csv("w.csv").sigma) == pytest.approx([1, 3], rel=0.02)
    assert (
        run(
            [
                "mtf",
                "charts.ome.tif",
                "m.csv",
                "--at",
                "t=0",
                "--shapes",
                "box.csv",
                "--curves",
                "c.csv",
                "--plot",
                "m.png",
            ]
        )
        == 0
    )
    assert pd.read_csv("m.csv")["mtf50 (lp/mm)"][0] == pytest.approx(375, rel=0.04)
    assert (
        run(["psf-line", "charts.ome.tif", "line.ome.tif", "--length", "7", "--angle", "-30", "--plot", "l.png"]) == 0
    )
    assert np.array_equal(bk.io.imread("line.ome.tif").values, bk.psf.line(7, -30))
    bk.io.imwrite("beads.ome.tif", bk.simulate.beads()[:, :128, :128])
    assert run(["batch", "psf-points", "beads.ome.tif", "out", "--points", "--plot"]) == 0
    assert pd.read_csv("out/beads_points.csv")["fwhm Z (µm)"].mean() == pytest.approx(0.706, rel=0.02)

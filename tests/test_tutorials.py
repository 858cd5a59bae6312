"""Each tutorial is followed from top to bottom, and what it makes is compared with the simulation's truth.

A page's Python blocks share their names, and one that starts with ``# name.py`` is saved as that file. A ``text``
block holds lines that the block before it must print.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import napari_blurkit as bk
from napari_blurkit._cli.app import run

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page.read_text(encoding="utf-8") for page in sorted(ROOT.glob("docs/tutorials/*.md"))}


@pytest.fixture
def follow(tmp_path, monkeypatch, capfd):
    """Run the blocks of a page in an empty folder, and return the names that they define."""
    monkeypatch.chdir(tmp_path)
    names = {}

    def run_page(page):
        for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGES[page], re.DOTALL):
            printed = capfd.readouterr().out
            if language == "text":
                for line in block.splitlines():
                    assert line in printed
            elif language == "sh":
                for line in block.splitlines():
                    run_command(line, names)
            elif script := re.match(r"# (\w+\.py)\n", block):
                Path(script[1]).write_text(block, encoding="utf-8")
            else:
                exec(block, names)
        return names

    yield run_page
    for name in ("client", "cluster"):  # A page that failed has not closed them.
        if name in names:
            names[name].close()


def run_command(line, names):
    if "PORT" in line:
        line = line.replace("tcp://127.0.0.1:PORT", names["cluster"].scheduler_address)
    program, *arguments = shlex.split(line)
    if program == "python":
        subprocess.run([sys.executable, *arguments], check=True)
    else:
        assert program == "blurkit"
        assert run(arguments) == 0


def read(path):
    return bk.io.imread(path).compute()


def error(image, truth):
    return np.sqrt(np.mean((np.asarray(image, float) - np.asarray(truth)) ** 2))


def test_first_fusion(follow):
    follow("first-fusion")
    scene = bk.simulate.focus_stack()
    best_slice = min(error(one, scene.image) for one in scene.stack)
    assert error(read("fused.ome.tif"), scene.image) < best_slice / 3
    assert error(read("height.ome.tif"), scene.height) < 2  # Half a slice, in µm.
    np.testing.assert_array_equal(read("sharp.ome.tif"), read("fused.ome.tif"))
    np.testing.assert_allclose(read("relief.ome.tif"), read("height.ome.tif"), atol=1e-3)


def test_time_lapse(follow):
    series = follow("time-lapse")["series"]
    fused, steady = read("fused.ome.tif"), read("steady.ome.tif")
    background = 106  # The camera's offset, and the stray light.
    assert abs(fused.median() - background) < abs(series.max("Z").median() - background) / 2

    drift = pd.read_csv("drift.csv")[["drift Y (px)", "drift X (px)"]]
    np.testing.assert_allclose(drift, np.outer(range(8), (1.5, -2.5)), atol=0.2)
    inside = np.s_[:, :240, 20:]
    assert error(steady[-1][inside], steady[0][inside]) < error(fused[-1][inside], fused[0][inside]) / 3
    assert not steady[-1, :, :, :16].any()
    assert not steady[-1, :, -9:].any()
    np.testing.assert_array_equal(read("still.ome.tif"), steady)


def test_plate(follow):
    names = follow("plate")
    assert len(list(Path("plate").iterdir())) == 56
    truth = bk.simulate.focus_stack(specimen="fluorescence", slices=7).image[0]
    maximum = names["sample"].max("Z")[0]
    measured = pd.read_csv("nuclei.csv", index_col="site")["nuclei (%)"]
    for site, (top, left) in names["corners"].items():
        field = np.s_[top : top + 256, left : left + 256]
        true_share = 100 * float((truth[field] > 220).mean())
        assert measured[site] == round(true_share)
        assert 100 * (maximum[field] > 220).mean() > true_share + 1


def test_deconvolution(follow):
    names = follow("deconvolution")
    fit, cell = names["fit"], names["cell"]
    widths = [fit.fwhm[axis] * step for axis, step in zip("ZYX", (0.25, 0.09, 0.09), strict=True)]
    np.testing.assert_allclose(widths, (0.56, 0.23, 0.23), atol=0.01)
    true_psf = bk.psf.widefield(like=cell).values
    assert fit.kernel.max() == pytest.approx(true_psf.max(), rel=0.25)

    restored = read("restored.ome.tif")
    offset = 100
    assert restored.median() - offset < (cell.median() - offset) / 5  # The fog has gone.
    assert restored.max() > 10 * cell.max()
    np.testing.assert_allclose(read("deconvolved.ome.tif"), restored, rtol=0.01)


def test_epithelium(follow):
    follow("epithelium")
    scene = bk.simulate.focus_stack(specimen="sheets", slices=32)
    assert error(read("height.ome.tif"), scene.height) < 0.25  # Half a slice, in µm.
    cells = read("cells.ome.tif")
    assert error(cells, scene.image) < error(scene.stack.max("Z"), scene.image) / 3
    np.testing.assert_allclose(read("sheet.ome.tif"), cells, atol=0.1)


def test_turbulence(follow):
    follow("turbulence")
    scene = bk.simulate.turbulent()
    best_frame = min(error(frame, scene.image) for frame in scene.frames)
    average = error(scene.frames.mean("T"), scene.image)
    restored, quick = (error(read(name), scene.image) for name in ("restored.ome.tif", "quick.ome.tif"))
    assert restored < quick < min(best_frame, average)
    assert len(pd.read_csv("frames.csv")) == 20


# Even without a dashboard, a scheduler takes that port on its own host, or another if a second test has it.
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use")
def test_cluster(follow):
    names = follow("cluster")
    assert names["cluster"].scheduler.n_tasks > 0
    expected = bk.focus.fuse(read("series.ome.zarr")).image
    np.testing.assert_array_equal(read("fused.ome.zarr"), expected)
    np.testing.assert_array_equal(read("again.ome.zarr"), expected)


@pytest.mark.parametrize("page", PAGES)
def test_each_page_is_followed_here_and_names_menus_that_exist(page):
    assert f"test_{page.replace('-', '_')}" in globals()
    offered = yaml.safe_load((ROOT / "napari.yaml").read_text(encoding="utf-8"))["contributions"]
    menus = {f"File > Open Sample > Blurkit > {sample['display_name']}" for sample in offered["sample_data"]}
    menus |= {f"Plugins > Blurkit > {dock['display_name']}" for dock in offered["widgets"]}
    named = set(re.findall(r"\*\*([^*]+ > [^*]+)\*\*", PAGES[page]))
    assert named
    assert named <= menus

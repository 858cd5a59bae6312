import csv
import errno
import json
import subprocess
import sys
import weakref
from pathlib import Path

import dask.array as da
import ngff_zarr
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

import napari_blurkit as bk
from napari_blurkit.io import atomic, ome_zarr_writing, raw
from napari_blurkit.io.raw import RawArray

FORMAT_1 = Path(__file__).parent / "format-1"

BOTH = pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
NAMES = ['<b>"GFP" & µ</b>', "=1+1"]


@pytest.fixture
def image(pixels):
    def make(axes, dtype="u2"):
        sizes = {"P": 2, "T": 3, "C": 2, "Z": 4, "I": 5, "Y": 20, "X": 30, "S": 3}
        coords = {
            "T": ("T", [0, 0.5, 2], {"units": "s"}),
            "Z": ("Z", 7 - 2.0 * np.arange(4), {"units": "µm"}),
            "Y": ("Y", 0.3 * np.arange(20), {"units": "µm"}),
            "X": ("X", 100 + 0.25 * np.arange(30), {"units": "µm"}),
            "C": NAMES,
        }
        coords = {axis: coords[axis] for axis in axes if axis in coords}
        if "C" in axes:
            coords["color"] = ("C", ["#ff00ff", "#00ff00"])
        return xr.DataArray(pixels(*map(sizes.get, axes), dtype=dtype), coords, tuple(axes))

    return make


def assert_same(back, array):
    back = back.transpose(*array.dims)
    xr.testing.assert_allclose(back, array)
    assert back.dtype == array.dtype
    assert all(back[axis].attrs == array[axis].attrs for axis in array.dims)


@BOTH
@pytest.mark.parametrize("axes", ["YX", "IYX", "YXS", "ZYXS", "TZCYX", "CTZYX", "CYXS", "PTCZYX", "PZYX", "XYC"])
def test_round_trip(folder, image, name, axes):
    bk.io.imwrite(folder / name, image(axes).chunk({"Y": 7, "X": 11}))
    assert_same(bk.io.imread(folder / name), image(axes))
    assert [path.name for path in folder.iterdir()] == [name]


def test_tifffile_reads_our_ome_tiff(folder, image):
    bk.io.imwrite(folder / "a.ome.tif", array := image("TZCYX", "f4").rename("<a & b>\0"))
    with tifffile.TiffFile(folder / "a.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), array)
        described = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    assert [described["Pixels"][f"PhysicalSize{axis}"] for axis in "ZYX"] == pytest.approx([2, 0.3, 0.25])
    assert [channel["Name"] for channel in described["Pixels"]["Channel"]] == NAMES
    assert described["Name"] == "<a & b> "


@pytest.mark.parametrize("axes", ["TZCYX", "YXS"])
def test_ngff_zarr_validates_our_pyramid(folder, image, monkeypatch, axes):
    monkeypatch.setattr(ome_zarr_writing, "_SMALLEST_LEVEL", 10)
    monkeypatch.setattr(ome_zarr_writing, "_CHUNK_SIDE", 8)
    bk.io.imwrite(folder / "a.ome.zarr", array := image(axes, "f4"))
    ngff_zarr.validate(json.loads((folder / "a.ome.zarr/zarr.json").read_text())["attributes"], version="0.5")
    full, half, quarter = ngff_zarr.from_ngff_zarr(str(folder / "a.ome.zarr")).images
    ordered = array.transpose(*(axis for axis in "TCSZYX" if axis in axes))
    np.testing.assert_array_equal(full.data, ordered)
    np.testing.assert_allclose(half.data, ordered.coarsen(Y=2, X=2).mean())
    assert (quarter.data.shape[-2:], quarter.scale["x"], half.translation["x"]) == ((5, 8), 1, 100.125)


@pytest.mark.parametrize(
    ("name", "axes", "dtype"),
    [
        ("a.png", "YX", "u1"),
        ("a.png", "YXS", "u2"),
        ("a.mkv", "TYX", "u2"),
        ("a.mkv", "ZYXS", "u2"),
        ("a.avi", "TYXS", "u1"),
    ],
)
def test_png_and_lossless_video(folder, image, name, axes, dtype):
    bk.io.imwrite(folder / name, image(axes, dtype).chunk({"Y": 7}))
    assert_same(bk.io.imread(folder / name), image(axes, dtype))


def test_pillow_reads_our_png(folder, image):
    bk.io.imwrite(folder / "a.png", image("YXS", "u1"))
    with Image.open(folder / "a.png") as picture:
        np.testing.assert_array_equal(picture, image("YXS", "u1"))
        assert picture.info["dpi"][0] == pytest.approx(25400 / 0.25)


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.m4v", "a.webm"])
@pytest.mark.parametrize("rows", [120, 119])
def test_lossy_video_is_close_and_stays_grey(folder, small, psnr, name, rows):
    bk.io.imwrite(folder / name, small[:, :rows])
    back = bk.io.imread(folder / name)
    assert back.dims == small.dims
    assert psnr(back, small[:, :rows]) > 32


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.png"])
def test_the_call_goes_into_the_file(folder, small, name):
    bk.io.imwrite(folder / "in.ome.tif", small)
    bk.io.imwrite(folder / name, bk.focus.fuse(bk.io.imread(folder / "in.ome.tif"), align="shift").image)
    record = json.loads(bk.io.imread(folder / name).attrs["blurkit"])
    assert record["format"] == 1
    assert (record["steps"][0]["options"]["align"], record["steps"][0]["source"]) == (
        "shift",
        str(folder / "in.ome.tif"),
    )


@pytest.mark.parametrize("name", ["height.ome.tif", "height.ome.zarr", "fused.png", "stack.mkv"])
def test_files_of_format_1_still_open(name):
    array = bk.io.imread(FORMAT_1 / name)
    assert (array.sizes["Y"], array.sizes["X"], float(array.X[0]), float(array.X[1])) == (16, 24, 75, 75.5)
    assert array.attrs.get("units") == ("µm" if "height" in name else None)
    assert list(array.Z) == [0, 4, 8] if "stack" in name else "focus.fuse" in array.attrs["blurkit"]
    assert int(array.sum()) == json.loads((FORMAT_1 / "sums.json").read_text())[name]


@pytest.mark.parametrize("name", ["channels.ome.tif", "channels.ome.zarr"])
def test_channels_of_format_1_keep_all_that_is_known_of_them(name):
    array = bk.io.imread(FORMAT_1 / name).transpose(..., *"TCZYX")
    assert array.shape == (2,) * name.endswith("tif") + (2, 2, 3, 4, 5)
    np.testing.assert_array_equal(np.ravel(array), np.arange(array.size))
    assert (list(array.C), list(array.wavelength), array.numerical_aperture) == (["<a>", "µ"], [520, 610], 1.4)
    assert (list(array["T"]), list(array.Z), float(array.X[1])) == ([0, 30], [5, 4, 1], 0.25)


@pytest.mark.parametrize("name", ["psf.ome.tif", "grid.ome.tif", "tiles.ome.tif"])
def test_psfs_of_format_1_still_deconvolve(name):
    psf, image = bk.io.imread(FORMAT_1 / name), bk.simulate.chart().values[:100, :100]
    wanted = bk.deblur.deconvolve(image, bk.psf.gaussian(1))
    assert np.abs(bk.deblur.deconvolve(image, psf) - wanted).mean() < 0.1 * np.abs(image - wanted).mean()


@pytest.mark.parametrize("name", ["a.ome.tif", "a.mkv"])
def test_colours_that_come_one_by_one_are_not_written_pixel_by_pixel(folder, name, monkeypatch):
    runs, original = [], RawArray._runs
    monkeypatch.setattr(RawArray, "_runs", lambda *given: (runs.append(run) or run for run in original(*given)))
    pixels = np.random.default_rng(0).integers(0, 256, (2, 32, 48, 3), np.uint8)
    bk.io.imwrite(folder / name, da.from_array(pixels, (1, 32, 48, 1)), axes="TYXS")
    assert len(runs) < 20
    np.testing.assert_array_equal(bk.io.imread(folder / name), pixels)


def test_a_calibration_that_another_program_corrected_wins(folder, image):
    bk.io.imwrite(path := folder / "a.ome.tif", image("YX"))
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('PhysicalSizeX="0.25"', 'PhysicalSizeX="9"'))
    assert bk.io.imread(path).X[1] == 9


def test_text_stays_text_in_a_table(folder):
    table = pd.DataFrame({"=name": ["=1+1", "-x", 'a,"b"\nµ'], "value": [-1.5, 2, np.nan]})
    bk.io.imwrite(folder / "a.csv", table)
    with (folder / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "value"], ["'=1+1", "-1.5"], ["'-x", "2.0"], ['a,"b"\nµ', ""]]


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        ("a.png", np.zeros((5, 8, 8), "u1"), "one grey or RGB plane"),
        ("a.png", np.zeros((8, 8)), "float64"),
        ("a.mp4", np.zeros((5, 8, 8), "u2"), r"as \.mkv"),
        ("a.mkv", np.zeros((8, 8), "u1"), "run of"),
        ("a.tif", np.zeros((2, 5, 8, 8)), "axes="),
        ("a.tif", np.full((8, 8), 2**40), "do not fit"),
        ("a.gif", np.zeros((8, 8)), r"\.tif"),
        ("a.csv", np.zeros((8, 8)), "table"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(folder, name, array, cause):
    with pytest.raises(ValueError, match=cause):
        bk.io.imwrite(folder / name, array)
    assert not list(folder.iterdir())


@BOTH
@pytest.mark.parametrize("can_exchange", [True, False])
def test_overwriting_must_be_asked_for(folder, pixels, monkeypatch, name, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *paths: False)
    bk.io.imwrite(folder / name, pixels(8, 8))
    with pytest.raises(FileExistsError, match=r"exists already.*overwrite=True"):
        bk.io.imwrite(folder / name, pixels(9, 9))
    bk.io.imwrite(folder / name, pixels(9, 9), overwrite=True)
    assert (bk.io.imread(folder / name).shape, len(list(folder.iterdir()))) == ((9, 9), 1)


@BOTH
def test_the_input_is_never_overwritten(folder, small, name):
    bk.io.imwrite(folder / name, small)
    stack = bk.io.imread(folder / name)
    for result in (bk.focus.fuse(stack).height, bk.focus.fuse(stack.data).image, stack.compute()):
        with pytest.raises(OSError, match="own input"):
            bk.io.imwrite(folder / ".." / folder.name / name, result, overwrite=True)
    np.testing.assert_array_equal(bk.io.imread(folder / name), small)


def test_a_folder_that_is_no_image_is_never_replaced(folder, pixels):
    (folder / "a.zarr/thesis").mkdir(parents=True)
    with pytest.raises(OSError, match="not a Zarr image"):
        bk.io.imwrite(folder / "a.zarr", pixels(8, 8), overwrite=True)


def test_a_full_disk_leaves_the_old_file(folder, pixels, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    bk.io.imwrite(path := folder / "a.ome.tif", pixels(8, 8))
    monkeypatch.setattr(raw.RawArray, "__setitem__", full)
    with pytest.raises(OSError, match=r"a\.ome\.tif could not be written: No space"):
        bk.io.imwrite(path, pixels(9, 9), overwrite=True)
    assert (bk.io.imread(path).shape, list(folder.iterdir())) == ((8, 8), [path])


@BOTH
def test_a_kill_leaves_the_old_file(folder, pixels, name):
    bk.io.imwrite(folder / name, pixels(8, 8))
    script = """
import os, sys, dask.array as da, napari_blurkit as bk
dying = da.ones((9, 8, 8), chunks=(1, 8, 8))
dying = dying.map_blocks(lambda b, block_id: os._exit(9) if block_id[0] == 5 else b, dtype=float)
bk.io.imwrite(sys.argv[1], dying, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script, folder / name]).returncode == 9
    np.testing.assert_array_equal(bk.io.imread(folder), pixels(8, 8))


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.mkv"])
def test_writing_streams(folder, name):
    alive, most = weakref.WeakValueDictionary(), []

    def plane(block_id=None):
        alive[object()] = made = np.full((1, 32, 32), block_id[0], "u1")
        most.append(len(alive))
        return made

    bk.io.imwrite(
        folder / name, da.map_blocks(plane, chunks=((1,) * 200, (32,), (32,)), meta=np.empty((0, 0, 0), "u1"))
    )
    assert max(most) < 30
    np.testing.assert_array_equal(bk.io.imread(folder / name)[:, 0, 0], range(200))


def test_a_zarr_input_is_safe_however_it_was_opened(folder, small):
    bk.io.imwrite(path := folder / "a.ome.zarr", small)
    for stack in (zarr.open(str(path))["0"], da.from_zarr(str(path), "0")):
        with pytest.raises(OSError, match="own input"):
            bk.io.imwrite(path, bk.focus.fuse(stack).image, overwrite=True)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.png"])
def test_one_plane_picked_from_a_calibrated_stack(scene, tmp_path, name):
    plane = scene("fluorescence").stack.isel(Z=2, C=1)[:40, :50]  # Its Z and C linger as coords without an axis.
    bk.io.imwrite(tmp_path / name, plane)
    back = bk.io.imread(tmp_path / name)
    assert np.array_equal(back.values, plane.values)
    assert np.allclose(back.X, plane.X)

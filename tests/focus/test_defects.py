"""What is fixed to the sensor: found from the motion, or given as a dark frame."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked import tiling
from napari_blurkit._image.homographies import rotation_matrices, translation_matrices
from napari_blurkit.focus import defects
from napari_blurkit.focus.retouch import Retoucher


@pytest.fixture
def clean(small):
    return small.values.astype(np.uint16) + 100


@pytest.fixture
def dark(clean):
    """An offset of 100, stripes along the columns, and hot pixels."""
    rng = np.random.default_rng(0)
    frame = 100 + np.tile([-6, 0, 6], 50) + np.zeros(clean.shape[1:], int)
    frame[tuple(rng.integers(0, 120, (2, 15)))] = 3000
    frame[63:65, 63:65] = 2000
    return frame.astype(np.uint16)


def drifting(spread=1.0):
    """A textured plane that drifts as it goes through focus."""
    rng = np.random.default_rng(0)
    scene = 110 + 80 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), 1.2)
    scene += 200 * ndimage.gaussian_filter(rng.normal(size=scene.shape), 4)
    slices = [ndimage.gaussian_filter(scene, spread * abs(z) / 2) for z in range(-5, 6)]
    moved = [ndimage.shift(plane, (1.3 * z, 0.8 * z), mode="reflect") for z, plane in enumerate(slices, -5)]
    return moved + rng.normal(0, 1.5, (11, 160, 160))


@pytest.mark.parametrize("align", ["auto", "shift"])
@pytest.mark.parametrize(("height", "softness"), [(120, 0), (-100, 0), (400, 0.7), (5000, 0)])
def test_hot_and_dead_pixels_leave_no_trails(align, height, softness):
    stack, marks = drifting(), np.zeros((160, 160))
    marks[tuple(np.random.default_rng(1).integers(15, 145, (2, 25)))] = height
    spoilt, clean = (
        bk.focus.fuse(one, align=align).image for one in (stack + ndimage.gaussian_filter(marks, softness), stack)
    )
    assert (abs(spoilt - clean) > 20).sum() <= 10


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float64])
def test_defects_are_found_across_the_strips_of_the_search(monkeypatch, dtype):
    monkeypatch.setattr(defects, "_STRIP_PIXELS", 1)
    slices = drifting().clip(0, 200).astype(dtype)[::2, :145, :, np.newaxis][:5]
    hot = [(0, 20), (47, 40), (48, 60), (95, 80), (96, 80), (144, 100)]
    slices[:, *np.transpose(hot)] = 255
    motions = translation_matrices(np.outer(range(5), (2.6, 1.6)))
    found = defects.find_defects(motions, Box.of((145, 160)), list(range(5)), [one.copy for one in slices])
    assert sorted(map(tuple, found.places[:, 1:])) == hot


def test_a_hot_pixel_of_one_colour_is_repaired_in_chunks_too():
    stack = np.stack([drifting()] * 3, -1).clip(0, 255).astype(np.uint8)
    clean = bk.focus.fuse(stack).image.astype(int)
    stack[:, 64, 64, 0] = stack[:, 0, 80, 2] = 255
    whole = bk.focus.fuse(stack).image
    assert abs(whole - clean).max() < 25
    np.testing.assert_array_equal(bk.focus.fuse(da.from_array(stack, chunks=(2, 64, 64, 3))).image, whole)


def test_real_detail_that_stays_put_is_no_defect():
    """A punctum at the centre of a zoom, and a line along a drift."""
    away, plane = np.arange(5) - 2, Box.of((101, 101))
    zoom, drift = rotation_matrices(0 * away, (50, 50), 1 + 0.03 * away), translation_matrices(np.outer(away, (0, 4)))
    for motions, detail in ((zoom, np.s_[50, 50]), (drift, np.s_[30, :])):
        stack = np.random.default_rng(0).normal(100, 2, (5, 101, 101, 1))
        stack[:, *detail] += 80
        stack[:, 90, 5] += 80
        found = defects.find_defects(motions, plane, list(range(5)), [pixels.copy for pixels in stack])
        assert found.places.tolist() == [[0, 90, 5]]


@pytest.mark.parametrize("align", ["auto", "none", "shift"])
def test_a_dark_frame_removes_the_pattern_and_keeps_the_offset(clean, dark, align):
    image = bk.focus.fuse(clean - 100 + dark, dark=dark, align=align).image
    error = image.astype(int) - bk.focus.fuse(clean, align=align).image
    assert image.dtype == clean.dtype
    assert abs(error).mean() < 0.1
    assert abs(error).max() < 60


def test_select_only_repairs(clean, dark):
    stack = clean - 100 + dark
    image = bk.focus.fuse(stack, dark=dark, method="select").image
    np.testing.assert_array_equal((image == stack).any(0), dark < 1000)
    assert image.max() < 400


@pytest.mark.parametrize("largest_plane", [1, 10**6])
def test_a_lazy_dark_frame_on_chunks_and_on_a_mosaic(clean, dark, counted, monkeypatch, largest_plane):
    stack = clean - 100 + dark
    whole = bk.focus.fuse(stack, dark=dark).image
    monkeypatch.setattr(tiling, "LARGEST_PLANE", largest_plane)
    lazy, reads = counted(stack, (2, 64, 64))
    lazy_dark, dark_reads = counted(dark, (50, 70))
    image = bk.focus.fuse(lazy, dark=lazy_dark).image
    assert not reads
    assert not dark_reads
    np.testing.assert_array_equal(image, whole)
    assert max(reads.values()) <= 2


@pytest.mark.parametrize("channel", [None, 0])
def test_a_dark_frame_may_have_channels_colours_and_repeats(clean, dark, channel):
    stack = np.broadcast_to((clean - 100 + dark)[:, None, ..., None], (6, 2, 120, 150, 3))
    expected = bk.focus.fuse(stack, dark=dark, channel=channel, axes="ZCYXS").image
    assert expected.max() < 400
    for frames in (
        np.stack([dark] * 2),
        np.stack([dark] * 3, -1),
        np.broadcast_to(dark[..., None], (4, 2, 120, 150, 3)),
        xr.DataArray(da.from_array(np.stack([dark.T] * 2)), dims=("time", "x", "y")),
    ):
        np.testing.assert_array_equal(bk.focus.fuse(stack, dark=frames, channel=channel, axes="ZCYXS").image, expected)


@pytest.mark.parametrize("wrong", [np.zeros((150, 120)), np.zeros(5), xr.DataArray(np.zeros((9, 9)), dims=("Y", "X"))])
def test_a_dark_frame_of_another_shape_is_refused(clean, wrong):
    with pytest.raises(ValueError, match=r"dark frame has the shape .* \(120, 150\)"):
        bk.focus.fuse(clean, dark=wrong)


def test_retouching_paints_without_the_pattern(clean, dark):
    stack = xr.DataArray(clean - 100 + dark, dims=tuple("ZYX"))
    options = {"method": "blend", "align": "auto", "channel": None, "deflicker": False, "dark": dark}
    image = bk.focus.fuse(stack, **options).image
    retoucher = Retoucher(stack, image, **options)
    retoucher.apply(retoucher.prepare(np.ones(dark.shape, int)))
    np.testing.assert_array_equal(image.values[dark < 1000], clean[0][dark < 1000])

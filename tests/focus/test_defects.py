"""What is fixed to the sensor: found from the motion, or given as a dark frame."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import napari_blurkit as bk
from napari_blurkit.focus import thumbnails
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
    monkeypatch.setattr(thumbnails, "LARGEST_PLANE", largest_plane)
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

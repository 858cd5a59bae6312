"""Each colour model of TIFF, against what Pillow, libtiff or LittleCMS make of it."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import napari_blurkit as bk

COLOURS = np.array([(200, 60, 40), (30, 160, 90), (255, 255, 255), (60, 70, 180)], "u1").reshape(2, 2, 3)
RGB = COLOURS.repeat(16, 0).repeat(16, 1)


def assert_close(path, expected, tolerance):
    array = bk.io.imread(path)
    assert array.dims[-1] == "S"
    np.testing.assert_allclose(array.values.astype(int), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "jpeg"])
@pytest.mark.parametrize("mode", ["YCbCr", "CMYK", "RGB"])
def test_as_pillow_writes_it(folder, mode, compression):
    options = {"quality": 100} if compression == "jpeg" else {}
    Image.fromarray(RGB).convert(mode).save(path := folder / "a.tif", compression=compression, **options)
    assert_close(path, RGB, 3)


@pytest.mark.parametrize("compression", [None, "jpeg"])
def test_ycbcr_in_separate_planes(folder, compression):
    planes = np.moveaxis(np.array(Image.fromarray(RGB).convert("YCbCr")), -1, 0)
    options = {"photometric": "ycbcr", "planarconfig": "separate", "subsampling": (1, 1), "compression": compression}
    tifffile.imwrite(path := folder / "a.tif", planes, **options)
    assert_close(path, RGB, 3)


def test_subsampled_ycbcr_with_headroom(folder, pixels):
    # Each block of 2 x 2 pixels is six bytes, so two strips of two rows of blocks pass for a smaller image.
    blocks = pixels(4, 10, 3, dtype="u1") + 60
    reference = (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1)
    tifffile.imwrite(
        path := folder / "a.tif", blocks, photometric="ycbcr", rowsperstrip=2, compression="lzw", metadata=None
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        changes = {"YCbCrSubSampling": (2, 2), "ImageLength": 8, "RowsPerStrip": 4, "ReferenceBlackWhite": reference}
        for tag, value in changes.items():
            file.pages.first.tags[tag].overwrite(value)
    with Image.open(path) as picture:
        assert_close(path, np.array(picture.convert("RGB")), 3)


@pytest.mark.parametrize("photometric", ["cielab", "icclab"])
def test_lab(folder, photometric):
    transform = ImageCms.buildTransform(ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB"), "RGB", "LAB")
    transform.apply(Image.fromarray(RGB)).save(path := folder / "a.tif")
    if photometric == "icclab":
        lab = tifffile.imread(path).view("u1") + np.array([0, 128, 128], "u1")
        tifffile.imwrite(path, lab, photometric=photometric, planarconfig="contig")
    assert_close(path, RGB, 4)


def test_associated_alpha_is_divided_out(folder):
    premultiplied = np.dstack([RGB // 2, np.full(RGB.shape[:2], 128, "u1")])
    tifffile.imwrite(path := folder / "a.tif", premultiplied, photometric="rgb", extrasamples=["assocalpha"])
    with Image.open(path) as picture:
        assert_close(path, np.array(picture), 1)


def test_a_palette(folder):
    Image.fromarray(RGB).quantize(4).save(path := folder / "a.tif")
    assert_close(path, RGB, 0)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1), ("?", 1)])
def test_white_is_zero(folder, dtype, white):
    ink = np.stack([np.eye(8, 9)] * 2).astype(dtype)
    tifffile.imwrite(path := folder / "a.tif", ink, photometric="miniswhite", metadata=None)
    np.testing.assert_array_equal(bk.io.imread(path), white - ink.astype(int))


@pytest.mark.parametrize("compression", [None, "group4"])
def test_one_bit_is_saved_as_it_looked(folder, compression):
    Image.fromarray(mask := np.eye(16, 21, dtype=bool)).save(folder / "a.tif", compression=compression)
    bk.io.imwrite(folder / "b.tif", bk.io.imread(folder / "a.tif"))
    with Image.open(folder / "b.tif") as picture:
        np.testing.assert_array_equal(np.array(picture) > 0, mask)


def test_masks_and_imagejs_inverted_display_keep_their_values(folder, pixels):
    tifffile.imwrite(folder / "mask.tif", mask := np.eye(8, dtype=bool))
    np.testing.assert_array_equal(bk.io.imread(folder / "mask.tif"), mask)
    tifffile.imwrite(path := folder / "a.tif", data := pixels(8, 9, dtype="u1"), imagej=True)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["PhotometricInterpretation"].overwrite(0)
    np.testing.assert_array_equal(bk.io.imread(path), data)

import pickle
import struct
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from PIL.ExifTags import IFD, Base

import napari_blurkit as bk
from napari_blurkit.io.camera_raw import _read_camera_exif
from napari_blurkit.io.exif import Field, encode_exif

pytest.importorskip("rawpy")

BLACK, WHITE = 256, 4095
XYZ_TO_SRGB = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570]
SENSITIVITY = (0.5, 1, 0.7)
LIGHT = np.full((48, 64, 3), (0.4, 0.2, 0.1))


def srgb(light):
    return 65535 * (1.055 * np.power(light, 1 / 2.4) - 0.055)


def fractions(values):
    return [number for value in values for number in (round(10000 * value), 10000)]


def write_dng(path, light=LIGHT, neutral=SENSITIVITY, orientation=1, tags=()):
    """Photograph `light` through an RGGB mosaic whose primaries are sRGB's. `neutral` is the white balance."""
    colors = np.tile([[0, 1], [1, 2]], (light.shape[0] // 2, light.shape[1] // 2))
    signal = np.take_along_axis(light * SENSITIVITY, colors[..., None], -1)[..., 0]
    tags = [
        (Base.Make, "s", 0, "Acme"),
        (Base.Model, "s", 0, "Some camera"),
        (Base.Orientation, "H", 1, orientation),
        (Base.CFARepeatPatternDim, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern
        (Base.DNGVersion, "B", 4, (1, 4, 0, 0)),
        (Base.BlackLevel, "H", 1, BLACK),
        (Base.WhiteLevel, "H", 1, WHITE),
        (Base.ColorMatrix1, "2i", 9, fractions(XYZ_TO_SRGB)),
        (Base.CalibrationIlluminant1, "H", 1, 21),
        (Base.AsShotNeutral, "2I", 3, fractions(neutral)),
        *tags,
    ]
    mosaic = np.rint(BLACK + (WHITE - BLACK) * signal).astype("u2")
    tifffile.imwrite(path, mosaic, photometric="cfa", subfiletype=0, metadata=None, extratags=tags)
    return path


@pytest.mark.parametrize("name", ["a.dng", "a.NEF", "a.jpg"])
def test_raw_is_developed_to_16_bits_of_srgb(folder, name):
    image = pickle.loads(pickle.dumps(bk.io.imread(write_dng(folder / name))))
    assert (image.dims, image.dtype, image.transfer_curve) == (tuple("YXS"), np.uint16, "sRGB")
    np.testing.assert_allclose(image, srgb(LIGHT), rtol=0.003)


def test_a_bracket_has_one_white_balance_and_brightness(folder):
    for n, neutral in enumerate([(0.4, 1, 0.8), SENSITIVITY, (0.6, 1, 0.6)]):
        light = LIGHT.copy()
        light[:16, :16] = 0.8 + 0.1 * n  # A highlight that comes into focus.
        write_dng(folder / f"{n}.dng", light, neutral, orientation=6)
    np.testing.assert_allclose(bk.io.imread(folder)[:, 40, 10], srgb(LIGHT[0, :3]), rtol=0.003)
    assert bk.io.imread(folder / "0.dng")[40, 10, 0] > 1.05 * srgb(0.4)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_orientation_agrees_with_pillow(folder, orientation):
    light = LIGHT * np.linspace(0.5, 1, 48)[:, None, None] * np.linspace(0.3, 1, 64)[:, None]
    stored = Image.fromarray(bk.io.imread(write_dng(folder / "a.dng", light)).values[..., 1].copy())
    stored.getexif()[Base.Orientation] = orientation
    turned = bk.io.imread(write_dng(folder / "b.dng", light, orientation=orientation))
    np.testing.assert_array_equal(turned[..., 1], ImageOps.exif_transpose(stored))


def test_oblong_pixels_are_made_square(folder):
    path = write_dng(folder / "a.dng", tags=[(Base.DefaultScale, "2I", 2, (2, 1, 1, 1))])
    assert bk.io.imread(path).values.shape == (48, 128, 3)


def test_a_developed_picture_is_saved_as_jpeg(folder):
    bk.io.imwrite(folder / "a.jpg", bk.io.imread(write_dng(folder / "a.dng")))
    with Image.open(folder / "a.jpg") as picture:
        np.testing.assert_allclose(picture, srgb(LIGHT) / 257, atol=2)
        assert picture.getexif()[Base.Model] == "Some camera"
        assert Base.DNGVersion not in picture.getexif()
        assert picture.info["icc_profile"]


def test_exif_is_found_where_canon_and_fuji_keep_it(folder):
    first, shot = {Base.Model: Field(2, 3, b"R5\0")}, {Base.ISOSpeedRatings: Field.of(100)}
    (folder / "a.cr3").write_bytes(b"\0\0\0\x18ftypcrx ....CMT1" + encode_exif(first) + b"....CMT2" + encode_exif(shot))
    (folder / "a.raf").write_bytes(b"FUJIFILMCCD-RAW \xff\xe1..Exif\0\0" + encode_exif(first | {IFD.Exif: shot}))
    assert _read_camera_exif(folder / "a.cr3") == _read_camera_exif(folder / "a.raf") == first | {IFD.Exif: shot}


def test_a_cut_file_is_named_when_it_is_read(folder):
    path = write_dng(folder / "a.dng")
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(OSError, match=r"a\.dng is damaged or truncated"):
        bk.io.imread(path).compute()


def test_a_plane_that_the_file_cannot_hold_is_refused_at_once(folder):
    content = bytearray(write_dng(path := folder / "a.dng").read_bytes())
    with tifffile.TiffFile(path) as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            struct.pack_into("<I", content, tiff.pages[0].tags[tag].valueoffset, 20000)
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"a\.dng claims 20000 x 20000"):
        bk.io.imread(path)


def test_without_rawpy_the_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(OSError, match=r"a\.dng needs .*napari-blurkit\[raw\]"):
        bk.io.imread(write_dng(folder / "a.dng"))

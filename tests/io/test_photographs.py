import struct
from base64 import b64decode

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from PIL.ExifTags import GPS, IFD, Base

import napari_blurkit as bk
from napari_blurkit.io.bracket import match_bracket
from napari_blurkit.io.exif import encode_exif, read_exif
from napari_blurkit.io.formats import open_file
from napari_blurkit.io.photo_metadata import photo_attrs
from napari_blurkit.io.transfer_curves import curve_of_profile

PROFILE = imagecodecs.cms_profile("adobergb")
SCENE = np.stack([bk.simulate.chart().values[:48, n : n + 64] for n in (0, 1, 2)], -1)
SCENE = (40 + 150 * (SCENE - SCENE.min()) / np.ptp(SCENE)).astype(np.uint8)


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({Base.Model: "Some camera", Base.Copyright: "© Zoë".encode(), Base.Orientation: orientation})
    exif[IFD.Exif] = {Base.FocalLength: 60.5, Base.ExifImageWidth: 6000, Base.MakerNote: b"offsets"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitude: (47.0, 22.0, 1.5)}
    return exif


@pytest.fixture
def photograph(folder):
    Image.fromarray(SCENE).save(folder / "in.jpg", icc_profile=PROFILE, exif=camera_exif(6))
    return bk.io.imread(folder / "in.jpg")


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_a_restored_photograph_keeps_its_profile_and_its_camera(folder, photograph, psnr, name):
    restored = bk.deblur.deconvolve(photograph, bk.psf.gaussian(0.7)).compute()
    bk.io.imwrite(folder / name, restored)
    with Image.open(folder / name) as picture:
        exif = picture.getexif()
        assert picture.info["icc_profile"] == PROFILE
        assert psnr(np.asarray(picture), restored.values.clip(0, 255)) > 35
    assert (exif[Base.Model], exif[Base.Orientation]) == ("Some camera", 1)
    assert exif[Base.Copyright].encode("latin-1").decode() == "© Zoë"
    assert exif.get_ifd(IFD.Exif) == {Base.FocalLength: 60.5, Base.ExifImageWidth: 48, Base.ExifImageHeight: 64}
    assert exif.get_ifd(IFD.GPSInfo) == {GPS.GPSLatitude: (47, 22, 1.5)}
    saved = bk.io.imread(folder / name)
    assert (saved.transfer_curve, saved.white_level) == ("gamma 2.2", 255)
    assert "deblur.deconvolve" in saved.blurkit


def test_maps_and_kernels_are_no_photographs(photograph):
    fusion = bk.focus.fuse(photograph.expand_dims(Z=3))
    keys = {"icc_profile", "exif", "transfer_curve", "white_level"}
    assert keys <= set(fusion.image.attrs)
    for result in (fusion.height, fusion.confidence, bk.maps.sharpness(photograph)):
        assert not keys & set(result.attrs)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_merged_light_is_no_longer_on_the_photographs_curve(photograph):
    merged = bk.motion.merge_exposures(photograph.expand_dims(T=2), times=(1, 2))
    assert {"icc_profile", "transfer_curve", "exif"} & set(merged.image.attrs) == {"exif"}
    assert merged.tone_mapped.transfer_curve == photograph.transfer_curve


def test_one_colour_alone_gets_no_profile_for_three(folder, photograph):
    bk.io.imwrite(folder / "a.png", photograph.isel(S=1))
    with Image.open(folder / "a.png") as picture:
        assert "icc_profile" not in picture.info
        assert picture.info["gamma"] == pytest.approx(1 / 2.2, abs=1e-4)


def test_a_camera_marks_adobe_rgb_without_a_profile(folder):
    exif = Image.Exif()
    exif[IFD.Exif] = {Base.ColorSpace: 0xFFFF, IFD.Interop: {1: "R03"}}
    Image.fromarray(SCENE).save(folder / "a.jpg", exif=exif)
    assert b64decode(bk.io.imread(folder / "a.jpg").icc_profile)[128:] == PROFILE[128:]


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.ome.tif", "a.zarr", "a.mkv"])
@pytest.mark.parametrize("curve", [None, "sRGB", "linear", "BT.709"])
def test_every_format_keeps_the_curve_or_its_absence(folder, photograph, name, curve):
    image = photograph.drop_attrs().assign_attrs({"transfer_curve": curve, "white_level": 255} if curve else {})
    bk.io.imwrite(folder / name, image.expand_dims(T=2) if name == "a.mkv" else image)
    saved = bk.io.imread(folder / name)
    assert (saved.attrs.get("transfer_curve"), saved.attrs.get("white_level")) == (curve, curve and 255)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_photograph_of_16_bits_is_scaled_for_jpeg(folder, photograph, dtype):
    deep = (photograph.astype(dtype) * 257).assign_attrs(photograph.attrs, white_level=65535)
    bk.io.imwrite(folder / "deep.tif", deep)
    bk.io.imwrite(folder / "a.jpg", bk.io.imread(folder / "deep.tif"))
    saved = bk.io.imread(folder / "a.jpg")
    np.testing.assert_allclose(saved, photograph, atol=10)
    assert saved.white_level == 255


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((8, 8), "u2"), "only a photograph is scaled"),
        (np.zeros((8, 8), "f4"), "only a photograph is scaled"),
        (np.zeros((8, 8, 4), "u1"), "one grey or RGB plane"),
        (np.zeros((2, 70000), "u1"), "65500"),
    ],
)
def test_what_a_jpeg_cannot_hold_is_refused(folder, array, cause):
    with pytest.raises(ValueError, match=cause):
        bk.io.imwrite(folder / "a.jpg", array)


@pytest.mark.parametrize("factor", [1 / 255, 257.0])
def test_a_photograph_that_was_rescaled_since_is_not_saved_black_or_white(folder, photograph, factor):
    with pytest.raises(ValueError, match="its white_level is 255"):
        bk.io.imwrite(folder / "a.jpg", (photograph * factor).assign_attrs(photograph.attrs))


def test_a_jpeg_holds_a_note_of_any_length(folder):
    image = bk.simulate.chart()[:8, :8].astype("u1").assign_attrs(units="long" * 40000)
    bk.io.imwrite(folder / "a.jpg", image)
    assert bk.io.imread(folder / "a.jpg").units == image.units


@pytest.mark.parametrize("tags", [(1, 3, 1), (6, 1, 1), (6, 6, 8), (1, 6, 6), (8, 5, 8), (6, 3)])
def test_a_bracket_follows_the_tag_of_its_majority(folder, tags):
    for n, tag in enumerate(tags):
        Image.fromarray(SCENE).save(folder / f"{n}.png", exif=camera_exif(tag))
    frames = [open_file(folder / f"{n}.png")[0] for n in range(len(tags))]
    with pytest.warns(UserWarning, match="orientation tag is ignored"):
        match_bracket(frames)
    with Image.open(folder / f"{tags.index(max(tags, key=tags.count))}.png") as usual:
        for frame in frames:
            np.testing.assert_array_equal(frame.to_xarray(), ImageOps.exif_transpose(usual))


def test_a_frame_that_a_program_has_turned_upright_stays_so(folder):
    upright = np.rot90(SCENE, -1)
    for n, (stored, tag) in enumerate([(SCENE, 6), (upright, 1), (SCENE, 6)]):
        Image.fromarray(stored).save(folder / f"{n}.png", exif=camera_exif(tag))
    np.testing.assert_array_equal(bk.io.imread(folder), [upright] * 3)


@pytest.mark.parametrize(
    ("profile", "curve"),
    [
        (imagecodecs.cms_profile("srgb"), "sRGB"),
        (imagecodecs.cms_profile("rgb", gamma=1.8), "gamma 1.8"),
        (imagecodecs.cms_profile("gray", gamma=1.0), "linear"),
        (
            imagecodecs.cms_profile("gray", transferfunction=(65535 * np.linspace(0, 1, 256) ** 3).astype("u2")),
            "gamma 3",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_curve_of_a_profile(profile, curve):
    assert curve_of_profile(profile) == curve


def damaged(content):
    def damage(changes, length):
        return bytes(changes.get(n, byte) for n, byte in enumerate(content[:length]))

    places = st.integers(0, len(content))
    return st.builds(damage, st.dictionaries(places, st.integers(0, 255)), st.just(len(content)) | places)


@given(damaged(imagecodecs.cms_profile("srgb")), damaged(camera_exif().tobytes()))
def test_damaged_metadata_never_keeps_a_picture_from_opening(profile, exif):
    fields = read_exif(exif)
    photo_attrs(profile, fields)
    assert read_exif(encode_exif(fields)) == fields


def test_exif_of_either_byte_order_is_the_same():
    def block(order, mark):
        entry = struct.pack(f"{order}HHII", Base.FocalLength, 5, 1, 26)
        return mark + struct.pack(f"{order}HIH", 42, 8, 1) + entry + struct.pack(f"{order}3I", 0, 121, 2)

    assert encode_exif(read_exif(block(">", b"MM"))) == block("<", b"II")

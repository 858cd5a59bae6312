import pickle
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import napari_blurkit as bk
from napari_blurkit.io import bitmap


def animate(path, frames, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=others, **options)
    return path


@pytest.mark.parametrize(("name", "samples"), [("a.png", ()), ("a.png", (4,)), ("a.apng", (3,)), ("a.webp", (3,))])
def test_an_animation_has_all_its_frames_and_their_times(folder, pixels, monkeypatch, name, samples):
    monkeypatch.setattr(bitmap, "_ANIMATION_CHUNK_BYTES", 2000)
    frames = pixels(5, 20, 30, *samples, dtype="u1")
    frames[2, 5:] = frames[1, 5:]  # Only what differs is stored.
    movie = bk.io.imread(animate(folder / name, frames, duration=[40, 40, 120, 40, 0], lossless=True))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(movie)), frames)
    np.testing.assert_allclose(movie["T"], [0, 0.04, 0.08, 0.2, 0.24])


@pytest.mark.parametrize("count", [1, 3])
def test_the_still_picture_before_an_animation_is_no_frame(folder, pixels, count):
    frames = pixels(1 + count, 20, 30, dtype="u1")
    movie = bk.io.imread(animate(folder / "a.png", frames, default_image=True))
    np.testing.assert_array_equal(movie, frames[1:].squeeze())
    assert "T" not in movie.coords


@pytest.mark.parametrize("samples", [(), (3,)])
def test_an_animation_keeps_16_bits(folder, pixels, samples):
    frames = pixels(5, 20, 30, *samples)
    (folder / "a.png").write_bytes(imagecodecs.apng_encode(frames))
    np.testing.assert_array_equal(bk.io.imread(folder / "a.png"), frames)


@pytest.mark.parametrize("beyond", [-4, 2, 20, 36, 100])
def test_an_animation_that_was_stopped_early_has_its_whole_frames(folder, pixels, beyond):
    frames = pixels(4, 20, 30, dtype="u1")
    content = animate(path := folder / "a.png", frames).read_bytes()
    path.write_bytes(content[: content.rindex(b"fcTL") + beyond])
    with pytest.warns(UserWarning, match="damaged tail: 3 frames are good, of 4"):
        movie = bk.io.imread(path)
    np.testing.assert_array_equal(movie, frames[:3])


def test_a_multi_picture_jpeg_has_its_pictures_but_no_previews(folder):
    frames = [np.full((32 // shrink, 48, 3), grey, np.uint8) for grey, shrink in [(50, 1), (100, 2), (150, 1)]]
    stack = bk.io.imread(animate(folder / "a.mpo", frames))
    assert (stack.dims, stack.values[:, 0, 0, 0].tolist()) == (tuple("IYXS"), [50, 150])
    assert bk.io.imread(animate(folder / "a.jpg", frames[:2], format="MPO")).shape == (32, 48, 3)

    content = (folder / "a.mpo").read_bytes()
    (folder / "edited.jpg").write_bytes(content[: content.index(b"\xff\xd9") + 2])
    np.testing.assert_array_equal(bk.io.imread(folder / "edited.jpg"), frames[0])


def test_a_palette_keeps_its_transparency(folder):
    picture = Image.fromarray(np.array([[0, 1], [1, 0]], np.uint8))
    picture.putpalette([200, 60, 40, 0, 0, 255])
    picture.save(folder / "a.png", transparency=bytes([255, 70]))
    assert bk.io.imread(folder / "a.png").values[0].tolist() == [[200, 60, 40, 255], [0, 0, 255, 70]]


def test_cmyk_is_converted_by_its_profile(folder):
    """By this profile, whose table has two points on each axis, any mixture of inks is a middle grey."""
    ramp = bytes(range(256))
    identity = struct.pack(">9i", *(65536 * np.eye(3, dtype=int).ravel()))
    table = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + identity + 4 * ramp + 16 * bytes([128] * 3) + 3 * ramp
    header = struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"prtrCMYKLab " + bytes(12) + b"acsp"
    profile = header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
    Image.new("CMYK", (16, 16), (255, 0, 0, 0)).save(folder / "a.jpg", icc_profile=profile)
    image = bk.io.imread(folder / "a.jpg")
    assert np.ptp(image.values) <= 2
    assert "icc_profile" not in image.attrs


@pytest.mark.parametrize(
    ("chunks", "curve"),
    [
        ({}, None),
        ({b"gAMA": struct.pack(">I", 45455)}, "gamma 2.2"),
        ({b"gAMA": struct.pack(">I", 100000)}, "linear"),
        ({b"gAMA": struct.pack(">I", 45455), b"sRGB": b"\0"}, "sRGB"),
        ({b"cICP": bytes([9, 16, 0, 1]), b"sRGB": b"\0"}, "PQ"),
    ],
)
def test_a_png_states_its_curve_and_so_does_its_copy(folder, pixels, chunks, curve):
    info = PngImagePlugin.PngInfo()
    for name, content in chunks.items():
        info.add(name, content)
    Image.fromarray(pixels(8, 8, dtype="u1")).save(folder / "a.png", pnginfo=info)
    image = bk.io.imread(folder / "a.png")
    assert image.attrs.get("transfer_curve") == curve
    bk.io.imwrite(folder / "b.png", image)
    if chunks:
        name, content = max(chunks.items()) if curve == "sRGB" else min(chunks.items())
        assert name + content in (folder / "b.png").read_bytes()


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.webp"])
def test_a_plane_that_the_file_cannot_hold_is_refused_at_once(folder, name):
    Image.new("RGB", (16, 16)).save(path := folder / name, lossless=True)
    content = bytearray(path.read_bytes())
    if name == "a.png":
        struct.pack_into(">2I", content, 16, 12000, 12000)
        struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    elif name == "a.jpg":
        struct.pack_into(">2H", content, content.index(b"\xff\xc0") + 5, 12000, 12000)
    elif name == "a.webp":
        struct.pack_into("<I", content, 21, 11999 << 14 | 11999)
    else:
        struct.pack_into("<2I", content, 18, 12000, 12000)
    path.write_bytes(content)
    with pytest.raises(OSError, match=f"{name} claims 12000 x 12000 pixels"):
        bk.io.imread(path)


@pytest.mark.parametrize(("mode", "name"), [("1", "a.png"), ("L", "a.png"), ("L", "a.jpg")])
def test_a_blank_picture_is_no_false_claim(folder, mode, name):
    Image.new(mode, (4000, 4000)).save(folder / name, optimize=True, progressive=True)
    assert bk.io.imread(folder / name).shape == (4000, 4000)


@pytest.mark.parametrize("name", ["b.nd2", "b.mp4", "b.ser", "b.dng", "b.001", "b"])
@pytest.mark.parametrize("content", ["a.png", "a.mkv"])
def test_the_content_decides_whatever_the_ending(folder, pixels, content, name):
    data = pixels(20, 30, dtype="u1") if content == "a.png" else pixels(5, 20, 30, dtype="u1")
    bk.io.imwrite(folder / content, data)
    np.testing.assert_array_equal(bk.io.imread((folder / content).rename(folder / name)), data)


def test_heif_is_not_taken_for_a_video(folder):
    (folder / "a.jpg").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    with pytest.raises(OSError, match=r"not a JPEG file.*heic"):
        bk.io.imread(folder / "a.jpg")

import struct
from fractions import Fraction

import av
import imagecodecs
import numpy as np
import pytest
import xarray as xr

import napari_blurkit as bk

MOVIE = np.stack([np.roll(np.random.default_rng(0).integers(0, 255, (48, 64), np.uint8), t, 1) for t in range(70)])
KINDS = [
    ("mp4", "libx264"),
    ("mov", "libx264"),
    ("mkv", "libx264"),
    ("avi", "libx264"),
    ("avi", "mpeg4"),
    ("webm", "libvpx-vp9"),
]


def write(path, movie=MOVIE, codec="libx264", given="gray", stored="yuv420p", times=None, rate=25, tag=None):
    with av.open(
        str(path), "w", options={"movflags": "faststart"} if path.suffix in (".mp4", ".mov") else {}
    ) as container:
        stream = container.add_stream(
            codec, rate=rate, options={"g": "20", "bf": "2"} if codec not in ("ffv1", "rawvideo", "png") else {}
        )
        stream.height, stream.width, stream.pix_fmt = *movie.shape[1:3], stored
        if tag:
            tag(stream)
        for n, plane in enumerate(movie):
            frame = av.VideoFrame.from_ndarray(plane, given)
            frame.pts = n if times is None else times[n]
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def played(path):
    with av.open(str(path)) as container:
        return np.stack([frame.to_ndarray(format="gray") for frame in container.decode(video=0)])


@pytest.mark.parametrize(("suffix", "codec"), KINDS)
def test_count_and_random_access_agree_with_playing_it_through(folder, steps, suffix, codec):
    video = bk.io.imread(path := write(folder / f"a.{suffix}", codec=codec))
    expected = played(path)
    assert (len(video), steps(video)) == (70, {"T": (0.04, "s")})
    for t in (41, 7, 69, 40, 19, 20):
        np.testing.assert_array_equal(video[t], expected[t])
    np.testing.assert_array_equal(video, expected)


@pytest.mark.parametrize(("suffix", "codec"), [("mkv", "libx264"), ("mp4", "libx264"), ("avi", "mpeg4")])
def test_dropped_frames_are_no_damage(folder, suffix, codec):
    path = write(folder / f"a.{suffix}", codec=codec, times=[n + n // 7 * 3 for n in range(70)])
    np.testing.assert_array_equal(bk.io.imread(path), played(path))


@pytest.mark.parametrize(
    ("name", "codec", "given", "stored", "shape", "dtype"),
    [
        ("a.mkv", "ffv1", "gray16le", "gray16le", (), "u2"),
        ("a.mkv", "ffv1", "gray12le", "gray12le", (), "u2"),
        ("a.avi", "rawvideo", "gray", "gray", (), "u1"),
        ("a.mkv", "ffv1", "rgb48le", "gbrp16le", (3,), "u2"),
    ],
)
def test_grey_and_depth_are_kept(folder, pixels, name, codec, given, stored, shape, dtype):
    movie = pixels(30, 48, 64, *shape, dtype=dtype)
    video = bk.io.imread(write(folder / name, movie, codec, given, stored))
    assert video.dtype == movie.dtype
    np.testing.assert_array_equal(video, movie)


def test_a_colour_film_that_starts_in_black_stays_colour(folder, pixels):
    movie = pixels(50, 48, 64, 3, dtype="u1") * (np.arange(50) > 5)[:, None, None, None].astype("u1")
    assert bk.io.imread(write(folder / "a.mp4", movie, given="rgb24")).dims == tuple("TYXS")


@pytest.mark.parametrize("kept", [0.55, 0.8])
@pytest.mark.parametrize(("suffix", "codec"), KINDS)
def test_a_damaged_tail_says_how_many_frames_are_good(folder, suffix, codec, kept):
    expected = played(path := write(folder / f"a.{suffix}", codec=codec))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.warns(UserWarning, match=rf"a\.{suffix} has a damaged tail") as caught:
        video = bk.io.imread(path)
    assert f"{len(video)} frames are good" in str(caught[0].message)
    assert 15 < len(video) < 70
    np.testing.assert_array_equal(video, expected[: len(video)])


def timed(times, movie=MOVIE):
    return xr.DataArray(movie[: len(times)], dims=tuple("TYX"), coords={"T": ("T", times, {"units": "s"})})


@pytest.mark.parametrize(("suffix", "codec"), [("mkv", "libx264"), ("mp4", "libx264"), ("avi", "ffv1")])
@pytest.mark.parametrize("stamps", [[n + n // 7 * 3 for n in range(20)], [n + n // 19 for n in range(20)]])
def test_frames_have_the_times_of_their_stamps(folder, suffix, codec, stamps):
    video = bk.io.imread(write(folder / f"a.{suffix}", MOVIE[:20], codec, times=stamps))
    np.testing.assert_allclose(video["T"], np.divide(stamps, 25))


@pytest.mark.parametrize("rate", [Fraction(30000, 1001), 400, 2500])
def test_a_steady_rate_is_not_rounded_to_milliseconds(folder, rate):
    video = bk.io.imread(write(folder / "a.mkv", codec="ffv1", stored="gray", rate=rate))
    np.testing.assert_allclose(video["T"], np.arange(70) / float(rate), rtol=1e-6)
    np.testing.assert_array_equal(video, MOVIE)


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "avi", "ome.tif", "zarr"])
@pytest.mark.parametrize("times", [[0, 0.04, 0.16, 0.2, 0.4], [0, 30, 60, 90, 120], [5, 35, 95, 125, 500]])
def test_uneven_times_and_a_time_lapse_are_saved(folder, suffix, times):
    bk.io.imwrite(folder / f"a.{suffix}", timed(times))
    np.testing.assert_allclose(bk.io.imread(folder / f"a.{suffix}")["T"], times)


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "webm"])
def test_a_player_gets_uneven_times_too(folder, suffix):
    times = [0, 0.04, 0.16, 0.2, 0.4]
    bk.io.imwrite(path := folder / f"a.{suffix}", timed(times))
    with av.open(str(path)) as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx(times)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_the_display_matrix_turns_and_mirrors(folder, turns, mirrored):
    def tag(stream):
        if not hasattr(stream, "set_display_rotation"):
            pytest.skip("This version of av cannot write the matrix.")
        stream.set_display_rotation(90 * turns, hflip=mirrored)

    video = bk.io.imread(write(folder / "a.mov", MOVIE[:2], "png", stored="gray", tag=tag))
    turned = np.rot90(MOVIE[:2], turns, axes=(1, 2))
    np.testing.assert_array_equal(video, turned[..., ::-1] if mirrored else turned)


def test_oblong_pixels_are_spaced_so(folder):
    def tag(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    video = bk.io.imread(write(folder / "a.mp4", MOVIE[:3], tag=tag))
    assert (float(video.X[3]), video.X.attrs, "Y" in video.coords) == (4, {}, False)


@pytest.mark.parametrize(("code", "curve"), [(2, None), (1, "BT.709"), (13, "sRGB"), (8, "linear"), (18, "HLG")])
def test_the_transfer_tag_is_read_and_written(folder, code, curve):
    def tag(stream):
        stream.codec_context.color_trc = code

    video = bk.io.imread(write(folder / "a.mp4", MOVIE[:3], tag=tag))
    assert (video.attrs.get("transfer_curve"), video.attrs.get("white_level")) == (curve, curve and 255)
    bk.io.imwrite(folder / "b.mp4", video)
    with av.open(str(folder / "b.mp4")) as container:
        assert next(container.decode(video=0)).color_trc == code


@pytest.mark.parametrize("suffix", ["mp4", "webm"])
def test_saved_colours_state_their_matrix(folder, suffix):
    bk.io.imwrite(path := folder / f"a.{suffix}", np.full((3, 32, 32, 3), (200, 60, 40), np.uint8))
    with av.open(str(path)) as container:
        frame = next(container.decode(video=0))
    assert frame.colorspace in (5, 6)  # BT.601
    assert frame.to_ndarray()[0, 0] == pytest.approx(16 + 219 * (0.299 * 200 + 0.587 * 60 + 0.114 * 40) / 255, abs=1)
    np.testing.assert_allclose(bk.io.imread(path)[0, 9, 9], (200, 60, 40), atol=3)


def test_an_avi_that_was_never_filled_ends_with_its_last_whole_frame(folder):
    content = write(path := folder / "a.avi", codec="rawvideo", stored="gray").read_bytes()
    half = len(content) // 2
    path.write_bytes(content[:half].ljust(len(content), b"\0"))
    with pytest.warns(UserWarning, match="damaged tail: 34 frames are good, of about 70"):
        video = bk.io.imread(path)
    np.testing.assert_array_equal(video, MOVIE[:34])


def test_an_mp4_without_its_index_says_why(folder):
    content = write(path := folder / "a.mp4", MOVIE[:3]).read_bytes()
    path.write_bytes(content.replace(b"moov", b"junk"))
    with pytest.raises(OSError, match=r"a\.mp4 .* recording was cut off"):
        bk.io.imread(path)


def test_a_frame_that_the_file_cannot_hold_is_refused(folder):
    content = bytearray(write(path := folder / "a.avi", MOVIE[:3], "ffv1", stored="gray").read_bytes())
    struct.pack_into("<2I", content, content.index(b"strf") + 12, 16000, 16000)
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"a\.avi claims 16000 x 16000"):
        bk.io.imread(path)


def test_more_frames_than_the_file_can_hold_are_refused(folder):
    content = bytearray(write(path := folder / "a.mov", MOVIE[:3]).read_bytes())
    struct.pack_into(">2I", content, content.index(b"stsz") + 8, 1, 30_000_000)
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"a\.mov claims 30000000 frames"):
        bk.io.imread(path)


def test_a_change_of_size_is_named(folder):
    with av.open(str(path := folder / "a.mov"), "w") as container:
        stream = container.add_stream("png", rate=25, width=64, height=48, pix_fmt="gray")
        for n, rows in enumerate([48, 48, 32]):
            packet = av.Packet(imagecodecs.png_encode(MOVIE[n, :rows]))
            packet.stream, packet.pts, packet.time_base, packet.is_keyframe = stream, n, Fraction(1, 25), True
            container.mux(packet)
    video = bk.io.imread(path)
    assert video[:2].values.shape == (2, 48, 64)
    with pytest.raises(OSError, match="changes its size from 48 x 64 to 32 x 64"):
        video.compute()

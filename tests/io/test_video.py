import av
import numpy as np
import pytest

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


def write(path, movie=MOVIE, codec="libx264", given="gray", stored="yuv420p", times=None):
    with av.open(
        str(path), "w", options={"movflags": "faststart"} if path.suffix in (".mp4", ".mov") else {}
    ) as container:
        stream = container.add_stream(
            codec, rate=25, options={"g": "20", "bf": "2"} if codec not in ("ffv1", "rawvideo") else {}
        )
        stream.height, stream.width, stream.pix_fmt = *movie.shape[1:3], stored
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

import struct
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_blurkit as bk

SEEDED = settings(derandomize=True, deadline=None)


def ser(movie, bits, order="<", flag=0, colour=0):
    count, rows, cols = movie.shape[:3]
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, cols, rows, bits, count) + bytes(136)
    return header + movie.astype(f"{order}u2" if bits > 8 else "u1").tobytes()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("ser") / "a.ser"


@SEEDED
@given(st.integers(6, 16), st.sampled_from("<>"), st.integers(0, 1), st.sampled_from([0, 100, 101]), st.integers(0, 99))
def test_any_depth_and_byte_order_whatever_the_flag(path, bits, order, flag, colour, seed):
    noise = np.random.default_rng(seed).normal(0, 0.004, (3, 16, 24, 3) if colour else (3, 16, 24))
    light = np.linspace(0.1, 0.9, 24).reshape(-1, *[1] * bool(colour)) + noise
    movie = (light * 2**bits).astype(int)
    path.write_bytes(ser(movie[..., ::-1] if colour == 101 else movie, bits, order, flag, colour))
    np.testing.assert_array_equal(bk.io.imread(path), movie)


@SEEDED
@given(st.lists(st.integers(-2, 20) | st.integers(-(2**31), 2**31 - 1), min_size=7, max_size=7), st.integers(0, 900))
def test_any_header_opens_within_the_file_or_is_refused_by_name(path, fields, length):
    path.write_bytes((b"LUCAM-RECORDER" + struct.pack("<7i", *fields) + bytes(900))[:length])
    try:
        with warnings.catch_warnings(action="ignore"):
            array = bk.io.imread(path, -1).compute()
    except OSError as error:
        outcome = "a.ser" in str(error)
    else:
        outcome = 0 < array.nbytes <= length - 178
    assert outcome


@pytest.mark.parametrize(("colour", "pattern"), [(8, "RGGB"), (9, "GRBG"), (10, "GBRG"), (11, "BGGR")])
def test_bayer(path, colour, pattern):
    levels = {"R": 3000, "G": 2000, "B": 1000}
    mosaic = np.tile(np.reshape([levels[c] for c in pattern], (2, 2)), (2, 6, 8))
    path.write_bytes(ser(mosaic, 12, colour=colour))
    assert (bk.io.imread(path) == [3000, 2000, 1000]).all()
    np.testing.assert_array_equal(bk.io.imread(path, 1), mosaic)


def test_time_stamps_and_a_cut_tail(path, pixels, steps):
    whole = ser(movie := pixels(5, 8, 8, dtype="u1"), 8)
    path.write_bytes(whole + (6e17 + 2e5 * np.arange(5)).astype("<i8").tobytes())
    assert steps(bk.io.imread(path))["T"][0].expected == pytest.approx(0.02, rel=1e-3)
    path.write_bytes(whole[:-70])
    with pytest.warns(UserWarning, match="3 frames are good"):
        np.testing.assert_array_equal(bk.io.imread(path), movie[:3])


@SEEDED
@given(st.permutations([0.05, 0.5, 0.95]), st.sampled_from("<>"), st.sampled_from([8, 100]), st.integers(0, 99))
def test_the_byte_order_of_a_strongly_coloured_scene(path, colour, order, colour_id, seed):
    light = np.tile(colour, (12, 16, 1)) if colour_id == 100 else np.tile([colour[:2], colour[1:]], (6, 8))
    movie = (2**16 * (light + np.random.default_rng(seed).normal(0, 0.002, (2, *light.shape)))).astype(int)
    path.write_bytes(ser(movie, 16, order, colour=colour_id))
    np.testing.assert_array_equal(bk.io.imread(path, -1), movie)


def test_8_bits_in_the_upper_byte_and_a_cmy_mosaic(path, pixels):
    path.write_bytes(ser(movie := 256 * pixels(2, 8, 8, dtype="u1").astype(int), 16, colour=16))
    np.testing.assert_array_equal(bk.io.imread(path), movie)


@SEEDED
@given(st.integers(0, 7), st.integers(178 + 12, 178 + 5 * 12 + 40))
def test_any_cut_and_any_count_gives_the_whole_frames(path, claimed, length):
    movie = np.arange(60).reshape(5, 3, 4)
    content = bytearray(ser(movie, 8))
    struct.pack_into("<i", content, 38, claimed)
    path.write_bytes(content[:length])
    present = min((length - 178) // 12, 5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        frames = bk.io.imread(path).values.reshape(-1, 3, 4)
    np.testing.assert_array_equal(frames, movie[: min(claimed or present, present)])
    assert bool(caught) == (len(frames) != claimed)


@SEEDED
@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 10**8), max_size=6))
def test_any_time_stamps_give_rising_times_or_none(path, ticks):
    path.write_bytes(ser(np.zeros((4, 3, 4)), 8) + np.array(ticks, "<i8").tobytes())
    assert (np.diff(bk.io.imread(path)["T"]) > 0).all()


def test_dropped_frames_keep_their_times(path):
    ticks = 6 * 10**17 + 200_000 * np.array([0, 1, 2, 4, 5, 6])
    path.write_bytes(ser(np.zeros((6, 3, 4)), 8) + ticks.astype("<i8").tobytes())
    np.testing.assert_allclose(bk.io.imread(path)["T"], [0, 0.02, 0.04, 0.08, 0.1, 0.12])

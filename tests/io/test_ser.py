import struct
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_blurkit as bk


def ser(movie, bits, order="<", flag=0, colour=0):
    count, rows, cols = movie.shape[:3]
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, cols, rows, bits, count) + bytes(136)
    return header + movie.astype(f"{order}u2" if bits > 8 else "u1").tobytes()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("ser") / "a.ser"


@given(st.integers(6, 16), st.sampled_from("<>"), st.integers(0, 1), st.sampled_from([0, 100, 101]), st.integers(0, 99))
def test_any_depth_and_byte_order_whatever_the_flag(path, bits, order, flag, colour, seed):
    noise = np.random.default_rng(seed).normal(0, 0.004, (3, 16, 24, 3) if colour else (3, 16, 24))
    light = np.linspace(0.1, 0.9, 24).reshape(-1, *[1] * bool(colour)) + noise
    movie = (light * 2**bits).astype(int)
    path.write_bytes(ser(movie[..., ::-1] if colour == 101 else movie, bits, order, flag, colour))
    np.testing.assert_array_equal(bk.io.imread(path), movie)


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

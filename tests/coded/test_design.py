import re
from itertools import product

import numpy as np
import pytest
from scipy import linalg

import napari_blurkit as bk

FLUTTER = "1010000111000001010000110011110111010111001001100111"
C1, C2 = "1010101011100111101110101111011", "1111111111111000010011101000111"


@pytest.mark.parametrize(
    ("code", "book"), [(FLUTTER, 18.70), ("1" * 52, 38.45), (C1, 19.7), (C2, 20.09), ("1" * 31, 35.7)]
)
def test_the_books_noise_gains(code, book):
    assert bk.coded.noise_gain(code) == pytest.approx(book, abs=0.05)


def test_the_gain_against_a_dense_inverse():
    smear = linalg.convolution_matrix(np.array([2, 2, 1, 0, 2]) / 7, 40)
    expected = 10 * np.log10(np.diag(np.linalg.inv(smear.T @ smear)).mean())
    assert bk.coded.noise_gain([1, 1, 1, 1, 1, 0, 0, 0, 1, 1], length=5, extent=40) == pytest.approx(expected)


def test_pulses():
    assert bk.coded.pulse_times("1110 1000 011").to_numpy().tolist() == [[0, 0.003], [0.004, 0.001], [0.009, 0.002]]


def test_a_small_search_finds_the_very_best_and_a_large_one_beats_the_books():
    codes = ["1" + "".join(middle) + "1" for middle in product("01", repeat=10) if middle.count("1") == 4]
    small, large = bk.coded.find_code(chops=12), bk.coded.find_code(budget=40_000)
    assert (small.noise_gain, small.tried) == (pytest.approx(min(map(bk.coded.noise_gain, codes))), len(codes))
    assert large.noise_gain < 18.7
    assert (large.code.count("1"), large.tried, large.exhaustive) == (26, 40_000, False)
    assert "a sample of 40,000" in str(large)


def test_an_estimable_code_and_one_for_a_speed():
    found = bk.coded.find_code(chops=31, open_chops=21, goal="estimable")
    assert found.code.startswith("1" * 13)
    assert (found.code.count("1"), found.exhaustive) == (21, True)
    assert bk.coded.noise_gain(found.code) <= 20.1
    fast = bk.coded.find_code(speed=1500, budget=20_000)
    assert bk.coded.noise_gain(fast.code, length=78) < bk.coded.noise_gain(FLUTTER, length=78)
    with pytest.warns(UserWarning, match=r"Choose chop=0.0005 "):
        bk.coded.find_code(chops=10, speed=2000)
    with pytest.raises(ValueError, match=r"Use limit=\d+"):
        bk.coded.find_code(chops=10, goal="estimable", limit=3)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"goal": "estimable", "limit": 3}, "limit"), ({"speed": 10}, "chop"), ({"speed": 1e6}, "chop")],
)
def test_the_value_that_a_refusal_suggests_is_accepted(options, name):
    with pytest.raises(ValueError, match=f"{name}=") as refusal:
        bk.coded.find_code(chops=10, **options)
    suggested = re.findall(rf"{name}=([\d.e-]*\d)", str(refusal.value))[-1]
    assert len(bk.coded.find_code(chops=10, **options | {name: float(suggested)}).code) == 10


@pytest.mark.parametrize(
    ("code", "words"), [("10a2", "has '2', 'a'"), ("000", "no open chop"), ("", "no open chop"), (1011, "quotes")]
)
def test_a_bad_code(code, words):
    with pytest.raises(ValueError, match=words):
        bk.coded.noise_gain(code)


def test_the_plan_keeps_to_its_bounds_and_agrees_with_a_simulation():
    bright, dim = (bk.coded.plan_exposure(signal=signal, read_noise=4, speed=1000) for signal in (31_250, 1000))
    assert bright.table["bound"][2:].tolist() == pytest.approx([1.230, 1.739], abs=5e-4)
    assert str(bright).startswith("Simply expose for 0.001 s")
    assert str(dim).startswith("Pulse the light")
    assert (dim.curves["fluttered shutter"] < dim.curves["flutter bound"]).all()
    assert (dim.curves["parabolic sweep"] < dim.curves["sweep bound"]).all()
    rng, light = np.random.default_rng(0), np.convolve(np.full(300, 31.25), np.array(list(FLUTTER), float))
    decoded = bk.coded.decode(rng.normal(rng.poisson(light, (200, 351)), 4), length=52)
    assert decoded.mean() / decoded.std() == pytest.approx(bright.table["SNR"][2], rel=0.05)

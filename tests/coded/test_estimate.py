import numpy as np
import pytest
from scipy import signal

import napari_blurkit as bk


@pytest.mark.parametrize(
    ("system", "length", "angle", "course"),
    [
        ("scene", 35, 25, {}),
        ("accelerating", 40, 25, {"final_speed": 1.5}),
        ("harmonic", 36, 25, {"cycles": 0.6, "phase": 57}),
        ("matte", 31, 200, {}),
        ("barcode", 43, 0, {}),
    ],
)
def test_the_length_and_the_sense(system, length, angle, course):
    made = bk.simulate.strobed(system=system, seed=1)
    for turns in (0, 2)[: 1 if course else 2]:
        found = bk.coded.estimate_motion(np.rot90(made.blurred.values, turns), **made.given)
        assert found.length == pytest.approx(length, abs=1)
        assert (found.angle - angle - 90 * turns + 180) % 360 == pytest.approx(180, abs=1)
        assert found.course == pytest.approx(course, rel=0.08)


def test_what_was_measured_decodes(psnr):
    scene, code = bk.simulate.strobed(system="scene"), bk.simulate.strobed(system="barcode")
    sharp = bk.deblur.deconvolve(scene.blurred, bk.coded.estimate_motion(scene.blurred).kernel)
    assert psnr(sharp, scene.image, border=20) > psnr(scene.blurred, scene.image, border=20) + 8
    bars = bk.coded.decode(
        code.blurred, length=bk.coded.estimate_motion(code.blurred, method="binary").length, ground="moving"
    )
    assert ((bars > 15_000) == (code.image > 15_000))[:, 52:430:4].mean() > 0.99
    assert not bk.coded.estimate_motion(scene.image).length
    with pytest.raises(ValueError, match="Give length="):
        bk.coded.decode(scene.image)


def test_blurred_crops_are_recognised():
    made = bk.simulate.strobed(system="crops", electrons=50)
    names = [f"{n:03}" for n in range(20)]
    table = bk.coded.label_crops(made.blurred + 100, made.given["gallery"], labels=names)
    assert (table["label"] == names * 10).mean() >= 0.95
    assert bk.coded.label_crops(np.zeros((64, 64)), made.given["gallery"])["label"].isna().all()
    with pytest.raises(ValueError, match="20 examples and 2 labels"):
        bk.coded.label_crops(made.blurred, made.given["gallery"], labels=names[:2])


def test_a_rectangles_matte_cannot_tell_the_direction(noisy):
    code = "1111111111111000010011101000111"
    matte = noisy(signal.convolve(np.pad(np.ones((40, 60)), 50), [np.array(list(code), float) / 21]), 0.003)
    with pytest.raises(ValueError, match="Give it with angle="):
        bk.coded.estimate_motion(matte, code, method="matte")
    assert bk.coded.estimate_motion(matte, code, method="matte", angle=0).length == pytest.approx(31, abs=1)


def test_the_code_that_is_suggested_for_a_matte_works():
    made = bk.simulate.strobed(system="matte")
    with pytest.raises(ValueError, match=f'such as "{made.given["code"]}"'):
        bk.coded.estimate_motion(made.blurred, method="matte")
    assert bk.coded.estimate_motion(made.blurred, **made.given).length


def test_each_fault_of_a_gallery_is_named():
    crop = np.zeros((64, 64))
    with pytest.raises(ValueError, match="only one class"):
        bk.coded.label_crops(crop, np.zeros((2, 64, 64)), labels=("a", "a"))
    with pytest.raises(ValueError, match="Use fewer examples"):
        bk.coded.label_crops(crop, np.broadcast_to(crop, (20_000, 64, 64)))

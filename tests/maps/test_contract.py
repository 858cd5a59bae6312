"""What all maps have in common."""

import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blurkit as bk

ABSOLUTE = [bk.maps.blur_probability, bk.maps.in_focus, bk.maps.blur_labels, bk.maps.defocus_radius]
QUICK = [partial(bk.maps.sharpness, measure=measure) for measure in ("gradient", "variance", "q", "qpro")]


@pytest.fixture(scope="module")
def picture():
    grey = bk.simulate.defocused().blurred.values[..., 1].copy()
    grey.flags.writeable = False
    return grey


def distance(a, b):
    return abs(np.asarray(a, float) - np.asarray(b, float)).mean()


@pytest.mark.parametrize("function", ABSOLUTE)
def test_every_version_of_a_picture_gives_one_map(function, picture):
    grey = picture[:200, :301]
    versions = [
        (grey.astype(np.uint16) * 16 + 100).astype(">u2"),
        grey / np.float32(255),
        grey * 1e-12,
        grey + 1e12,
        np.dstack([grey] * 3),
        np.dstack([grey, grey, grey, grey[::-1]]),
    ]
    expected = function(grey)
    assert expected.std() > 0
    for version in versions:
        assert distance(function(version), expected) < 2e-3


@pytest.mark.parametrize("function", ABSOLUTE + QUICK)
def test_stacks_are_mapped_lazily_plane_by_plane(function, picture, counted):
    stack = np.stack([picture[:96, :128], picture[300:396, 300:428]])
    lazy, reads = counted(stack, (1, 50, 70))
    result = pickle.loads(pickle.dumps(function(da.from_array(stack, (1, 50, 70)))))
    # On some processors the last bits differ from one call to the next.
    np.testing.assert_allclose(result.compute(), [function(plane) for plane in stack], rtol=1e-4, atol=1e-4)
    second = function(lazy)[1]
    assert not reads
    second.compute()
    assert reads == {(1, i, j): 1 for i in range(2) for j in range(2)}


@pytest.mark.parametrize("function", ABSOLUTE + QUICK)
def test_tiles_leave_no_seams(function, picture, request):
    whole = function(picture)
    request.getfixturevalue("small_tiles")
    tiled = function(da.from_array(picture, 200))
    assert tiled.numblocks == (2, 2)
    assert distance(tiled, whole) < 0.002 * whole.max()


@pytest.mark.parametrize("function", ABSOLUTE + QUICK)
def test_holes_and_blanks_give_numbers(function, picture):
    holed = picture[:128, :128].astype(float)
    holed[30:40, 30:40], holed[80, 80], holed[100:, :] = np.nan, np.inf, 255
    for image in (holed, np.zeros((64, 64), np.uint8), np.full((64, 64), np.nan)):
        assert np.isfinite(function(image)).all()


@pytest.mark.parametrize(("function", "least"), [*((f, 32) for f in ABSOLUTE), (bk.maps.sharpness, 11)])
def test_the_least_size_is_named_and_works(function, least, picture):
    with pytest.raises(ValueError, match=f"at least {least} x {least} pixels.* {least - 1} x 100"):
        function(picture[: least - 1, :100])
    assert function(picture[:least, : least + 1]).shape == (least, least + 1)


def test_calibration_and_the_record_survive(tmp_path):
    image = bk.simulate.defocused().blurred[:64, :64]
    bk.io.imwrite(tmp_path / "mask.ome.tif", bk.maps.in_focus(image, strictness=0.25))
    back = bk.io.imread(tmp_path / "mask.ome.tif")
    assert back.dims == ("Y", "X")
    assert np.allclose(back.X, image.X)
    assert '"strictness": 0.25' in back.attrs["blurkit"]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"strictness": 2}, "from 0 to 1"), ({"binning": 1.5}, "whole number"), ({"display_range": (5, 5)}, "brighter")],
)
def test_bad_options_are_refused(options, words, picture):
    with pytest.raises(ValueError, match=words):
        bk.maps.in_focus(picture, **options)


@pytest.mark.parametrize("function", QUICK)
def test_quick_maps_fall_with_blur_and_hardly_rise_with_noise(function, noisy):
    sharp = data.camera().astype(float)
    soft = ndimage.gaussian_filter(sharp, 1.5)
    assert function(sharp).mean() > 1.1 * function(soft).mean()
    assert function(noisy(soft, 8)).mean() < 1.2 * function(soft).mean()


def test_quick_maps_against_their_definitions():
    ramp = 3.0 * np.indices((40, 40))[1] + 4.0 * np.indices((40, 40))[0]
    middle = [function(ramp)[20, 20] for function in QUICK]
    assert middle == pytest.approx([25, ramp[:11, :11].var(ddof=1), 8 * 5, 8 * 5], rel=1e-2)

import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit._image.kernels import moments

FWHM = np.sqrt(8 * np.log(2))


def spot(row, column, sigma=(1.5, 2.0)):
    rows, cols = np.indices((200, 200))
    return 1000 * np.exp(-0.5 * (((rows - row) / sigma[0]) ** 2 + ((cols - column) / sigma[1]) ** 2))


def test_a_stack_of_beads():
    beads = bk.simulate.beads()
    fit = bk.psf.from_points(beads.chunk({"Z": 5}))
    assert fit.fwhm == pytest.approx({"Z": 2 * FWHM, "Y": 2.2 * FWHM, "X": 2.2 * FWHM}, rel=0.01)
    assert (fit.reliable, fit.points.used.sum()) == (True, 16)
    centre, covariance = moments(fit.kernel.values)
    assert centre == pytest.approx(np.array(fit.kernel.shape) // 2, abs=0.05)
    assert np.sqrt(np.diag(covariance)) == pytest.approx([2, 2.2, 2.2], rel=0.04)
    assert float(fit.kernel.Z[1] - fit.kernel.Z[0]) == pytest.approx(0.15)


def test_bad_beads_are_skipped_with_their_reason(noisy):
    good = [(30.3, 30.6), (30.8, 100.1), (100.5, 30.5), (170.2, 170.9), (170, 100)]
    image = sum(spot(*place) for place in good) + spot(100, 100) + spot(100, 107) + spot(1, 170)
    image = noisy(image + spot(170, 30, (3, 4)) + 100, 5)
    image += np.minimum(4 * spot(100, 170), 1500)
    image[image > 1580], image[60, 60] = 1580, 60_000
    fit = bk.psf.from_points(da.from_array(image, 64))
    assert fit.fwhm == pytest.approx({"Y": 1.5 * FWHM, "X": 2 * FWHM}, rel=0.01)
    used = fit.points[fit.points.used].sort_values(["row", "column"])
    assert used[["row", "column"]].to_numpy() == pytest.approx(np.array(sorted(good)), abs=0.03)
    assert set(fit.points.reason) == {
        "",
        "too near another",
        "cut by the border",
        "saturated",
        "unlike the others in width",
    }


def test_a_box_picks_beads_and_one_alone_is_called_poor(noisy):
    image = noisy(spot(50, 50) + spot(150, 150, (3, 3)), 5)
    fit = bk.psf.from_points(image, shapes=[[(130, 130), (130, 170), (170, 170), (170, 130)]])
    assert (fit.fwhm["X"], fit.reliable) == (pytest.approx(3 * FWHM, rel=0.02), False)


def test_refusals(noisy):
    for image, words in [
        (noisy(np.zeros((5, 64, 64)), 1), "No beads"),
        (np.zeros((64, 64)), "No beads"),
        (np.full((64, 64), np.nan), "No beads"),
        (noisy(spot(0, 100), 5), "cut by the border"),
    ]:
        with pytest.raises(ValueError, match=words):
            bk.psf.from_points(image)
    with pytest.raises(ValueError, match="2 along C"):
        bk.psf.from_points(np.ones((2, 5, 64, 64)), axes="CZYX")


FIELD = sum(spot(30.3 + 45 * i, 30.6 + 45 * j, (1.7, 1.7)) for i, j in np.ndindex(4, 4)) / 1000


@pytest.mark.parametrize(("height", "slope"), [(80, 0), (400, 5)])
def test_faint_beads_and_a_sloping_ground(height, slope):
    fit = bk.psf.from_points(np.random.default_rng(0).poisson(100 + height * FIELD + slope * np.arange(200)))
    assert (fit.fwhm["X"], fit.reliable) == (pytest.approx(1.7 * FWHM, rel=0.06), True)


def test_saturation_is_seen_after_a_dark_frame_is_taken_off(noisy):
    with pytest.raises(ValueError, match="saturated"):
        bk.psf.from_points(noisy(np.minimum(12_000 * FIELD, 4095), 2))

import dask.array as da
import numpy as np
import pytest
from scipy import signal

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


WATER = {"numerical_aperture": 1.1, "wavelength": 520, "refractive_index": 1.33, "pixel_size": 0.12, "z_step": 0.3}


def bead_stack(psf, places, peak=3000, ground=0):
    points = np.zeros((31, 160, 160))
    points[tuple(np.transpose(places))] = peak / psf.max()
    light = signal.fftconvolve(points, psf, "same").clip(0) + ground
    rng = np.random.default_rng(0)
    return rng.poisson(light) + rng.normal(100, 2, light.shape)


SCATTERED = [(15, 30, 35), (14, 45, 110), (16, 90, 70), (15, 130, 25), (15, 120, 130)]


def light_by_slice(kernel):
    """Of the middle 27 slices, over the height of the peak."""
    margin = len(kernel) // 2 - 13
    return kernel.sum((1, 2))[margin : len(kernel) - margin] / kernel.max()


@pytest.mark.parametrize("peak", [3000, 500])
def test_the_cone_is_kept_where_those_of_neighbours_overlap(peak):
    psf = bk.psf.widefield(**WATER, depth=31)
    kernel = bk.psf.from_points(bead_stack(psf, SCATTERED, peak)).kernel
    assert light_by_slice(kernel).mean() == pytest.approx(light_by_slice(psf).mean(), rel=0.1)
    assert light_by_slice(kernel).std() < 0.2 * light_by_slice(psf).mean()


def test_the_cone_is_not_misled_by_a_hot_pixel_a_hole_or_a_slope():
    psf = bk.psf.widefield(**WATER, depth=31)
    stack = bead_stack(psf, SCATTERED, ground=np.linspace(0, 20, 160))
    stack[:, 70, 20] = 60_000
    stack[3, 100:105, 100:105] = np.nan
    assert light_by_slice(bk.psf.from_points(stack).kernel) == pytest.approx(light_by_slice(psf), rel=0.15)
    stack[0] = np.nan
    with pytest.warns(UserWarning, match="lacks their faint cone"):
        bk.psf.from_points(stack)


def test_a_glowing_medium_gives_confocal_beads_no_cone():
    psf = bk.psf.confocal(**WATER | {"pixel_size": 0.07, "z_step": 0.2}, excitation=488, pinhole=1)
    glow = np.linspace(0, 10, 31)[:, np.newaxis, np.newaxis]
    kernel = bk.psf.from_points(bead_stack(psf, SCATTERED, 500, glow)).kernel
    assert kernel.max() == pytest.approx(psf.max(), rel=0.1)


def test_a_tilted_and_astigmatic_bead_keeps_its_shape():
    z, y, x = np.mgrid[-10:11, -15:16, -15:16]
    psf = np.exp(-0.5 * ((z / 2.5) ** 2 + (y / 1.5) ** 2 + ((x - 0.5 * z) / 2.5) ** 2))
    kernel = bk.psf.from_points(bead_stack(psf, SCATTERED)).kernel
    assert moments(kernel)[1] == pytest.approx(moments(psf)[1], abs=0.4)


def test_the_report_sets_theory_beside_the_widths_without_the_bead():
    optics = {"numerical_aperture": 1.4, "wavelength": 520, "refractive_index": 1.515}
    beads = bk.simulate.beads()[:, :128, :128]
    fit = bk.psf.from_points(beads.assign_attrs(optics))
    assert fit.theoretical_fwhm == pytest.approx({"Z": 507 / 150, "Y": 211 / 50, "X": 211 / 50}, rel=0.02)
    assert "In theory: Z 3.4 px (0.51 µm)" in str(fit)
    assert not fit.corrected_fwhm

    # A sphere of 0.25 µm is five pixels wide. Here it is flattened into one slice, which leaves its width as it is.
    y, x = np.mgrid[-3:4, -3:4]
    sphere = np.sqrt(np.maximum(2.5**2 - y**2 - x**2, 0))[np.newaxis]
    wide = beads.copy(data=signal.fftconvolve(beads - 100.0, sphere / sphere.sum(), "same"))
    fit = bk.psf.from_points(wide, bead_diameter=0.25)
    assert fit.fwhm["X"] > 1.1 * 2.2 * FWHM
    assert fit.corrected_fwhm["X"] == pytest.approx(2.2 * FWHM, rel=0.04)
    assert "Without the bead's own size: Z" in str(fit)
    assert "theory" not in str(fit)


def test_the_report_warns_of_coarse_voxels_and_large_beads():
    beads = bk.simulate.beads()[:, :128, :128]
    optics = {"numerical_aperture": 1.45, "wavelength": 300, "refractive_index": 1.515}
    with pytest.warns(UserWarning, match="too coarse"):
        bk.psf.from_points(beads.assign_attrs(optics, modality="confocal", excitation=280, pinhole=1))
    with pytest.warns(UserWarning, match="wider than the PSF"):
        assert bk.psf.from_points(beads, bead_diameter=1).corrected_fwhm["X"] == 0
    with pytest.raises(ValueError, match=r"bead_diameter=0\.1 is in µm"):
        bk.psf.from_points(beads.values, bead_diameter=0.1)

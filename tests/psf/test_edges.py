import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal, stats
from skimage import data

import napari_blurkit as bk
from napari_blurkit._image.kernels import moments

DISTRIBUTIONS = {
    "cauchy": (stats.cauchy(0, 2), -1),
    "logistic": (stats.logistic(0, 2), 0),
    "gaussian": (stats.norm(0, 3), 0.14),
    "disc": (stats.semicircular(0, 7), 0.5),
    "uniform": (stats.uniform(-6, 12), 1),
}
ACROSS = [(100, 70), (100, 130)]


@pytest.mark.parametrize("angle", [0, 33, 225])
@pytest.mark.parametrize("sigma", [0.8, 3, 11])
def test_sigma_of_a_noisy_step(step, sigma, angle):
    fit = bk.psf.from_edges(step(stats.norm(0, sigma).cdf, angle, noise=0.01))
    assert fit.sigma == pytest.approx(sigma, rel=0.02)
    assert abs(fit.sigma - sigma) < 3 * fit.sigma_error
    assert (fit.reliable, fit.form, fit.grid) == (True, "round", None)
    assert np.cos(np.radians(fit.edges.direction - angle)).min() > 0.99


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_family_its_lambda_and_its_kernels_projection(step, name):
    distribution, tukey_lambda = DISTRIBUTIONS[name]
    fit = bk.psf.from_edges(step(distribution.cdf, noise=0.005))
    assert fit.family == name
    assert fit.correlation["lambda"][fit.correlation.correlation.idxmax()] == pytest.approx(tukey_lambda, abs=0.16)
    x = np.linspace(-20, 20, 40001)
    assert fit.fwhm == pytest.approx((distribution.pdf(x) > distribution.pdf(0) / 2).sum() / 1000, rel=0.03)
    borders = np.arange(len(fit.kernel)) - len(fit.kernel) // 2 + 0.5
    assert abs(fit.kernel.sum(0).cumsum() - distribution.cdf(borders)).max() < 0.03


@pytest.mark.parametrize(("sigma", "noise"), [(2.5, 2), (5, 0), (4, 8)])
def test_a_photograph(noisy, sigma, noise):
    fit = bk.psf.from_edges(noisy(ndimage.gaussian_filter(data.camera().astype(float), sigma), noise))
    assert fit.sigma == pytest.approx(np.hypot(sigma, 0.7), rel=0.06)
    assert (fit.family, fit.form) == ("gaussian", "round")


def test_texture_is_called_a_poor_fit():
    fit = bk.psf.from_edges(ndimage.gaussian_filter(data.gravel().astype(float), 3))
    assert not fit.reliable
    assert str(fit).startswith("Poor fit")


def test_an_ellipse(discs, noisy):
    sin, cos = np.sin(np.radians(30)), np.cos(np.radians(30))
    principal_axes = np.array([[-sin, cos], [cos, sin]])
    covariance = principal_axes.T @ np.diag([3.5**2, 1.5**2]) @ principal_axes
    kernel = stats.multivariate_normal([15, 15], covariance).pdf(np.indices((31, 31)).transpose(1, 2, 0))
    fit = bk.psf.from_edges(noisy(ndimage.convolve(discs, kernel), 1))
    assert (fit.form, fit.angle) == ("elliptical", pytest.approx(30, abs=2))
    assert fit.sigmas == pytest.approx((3.5, 1.55), rel=0.06)
    assert moments(fit.kernel)[1] == pytest.approx(covariance, abs=0.8)


def test_a_streak(discs, noisy):
    fit = bk.psf.from_edges(noisy(ndimage.gaussian_filter(ndimage.uniform_filter1d(discs, 15, axis=0), 0.6), 1))
    assert (fit.form, fit.angle) == ("line", pytest.approx(90, abs=2))
    _, covariance = moments(fit.kernel)
    variance_across = covariance[1, 1]
    variance_along = np.linalg.det(covariance) / variance_across
    assert np.sqrt(12 * (variance_along - variance_across)) == pytest.approx(15, abs=1)


def test_a_field_that_varies_gets_a_grid(discs, noisy):
    sigmas = np.geomspace(1.5, 3.5, 480)
    tilted = np.stack([ndimage.gaussian_filter(discs, s)[:, 8 * n : 8 * n + 8] for n, s in enumerate(sigmas[4::8])], 1)
    fit = bk.psf.from_edges(noisy(tilted.reshape(480, 480), 1))
    widths = [[np.sqrt(moments(kernel)[1][0, 0]) for kernel in row] for row in fit.grid]
    assert widths == pytest.approx(np.tile(sigmas[[80, 240, 400]], (3, 1)), rel=0.07)
    assert "does not serve" in str(fit)
    assert "One PSF serves" in str(bk.psf.from_edges(noisy(ndimage.gaussian_filter(discs, 2), 1)))


def test_lines_and_boxes_choose_their_own_edges(step):
    image = np.hstack([step(stats.norm(0, sigma).cdf, 10, noise=0.01) for sigma in (1.5, 5)])
    slanting, box = [(85, 270), (115, 330)], [(20, 240), (20, 360), (180, 360), (180, 240)]
    assert bk.psf.from_edges(image, shapes=[ACROSS]).sigma == pytest.approx(1.5, rel=0.03)
    for shape in (slanting, box):
        fit = bk.psf.from_edges(image, shapes=[shape, [(5, 5), (5, 40)]])
        assert (fit.sigma, fit.reliable) == (pytest.approx(5, rel=0.03), True)
        assert "Line 1 crosses no" in str(fit)
        assert fit.edges.column.between(280, 320).all()


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ([(60, 99), (140, 101)], "runs along the edge"),
        ([(300, 70), (300, 130)], "outside the image"),
        ([(20, 20), (20, 60)], "crosses no clean step"),
        ([(100, 99), (100, 101)], "too short"),
        ([(0, 0), (0, 50), (50, 50)], "Shape 0 has no clean step edge"),
    ],
)
def test_a_bad_shape_says_what_to_draw(step, shape, words):
    with pytest.raises(ValueError, match=f"{words}.*Draw"):
        bk.psf.from_edges(step(stats.norm(0, 2).cdf, 0, noise=0.01), shapes=[shape])


@pytest.mark.parametrize("shapes", [None, [ACROSS]])
@pytest.mark.parametrize(("limits", "noise"), [((0, 0.7), 0.01), ((0, 0.7), 0), ((0.3, 1), 0.01)])
def test_a_clipped_edge_is_refused(step, shapes, limits, noise):
    with pytest.raises(ValueError, match="clipped"):
        bk.psf.from_edges(step(stats.norm(0, 3).cdf, noise=noise).clip(*limits), shapes=shapes)


def test_a_rendered_edge_from_black_to_white_is_not(step):
    image = np.rint((step(stats.norm(0, 3).cdf) - 0.2) / 0.6 * 255).astype(np.uint8)
    assert bk.psf.from_edges(image).sigma == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(
    "image", [np.zeros((64, 64)), np.full((64, 64), np.nan), signal.windows.hann(64)[:, None] * np.ones(64)]
)
def test_no_edge(image):
    with pytest.raises(ValueError, match="no clean step edge"):
        bk.psf.from_edges(image)


def test_calibration_scale_holes_and_tiles(request):
    chart = bk.simulate.chart(sigma=2)
    fit = bk.psf.from_edges(chart)
    assert (fit.pixel_size, float(fit.kernel.X[len(fit.kernel) // 2 + 1])) == (0.5, 0.5)
    assert np.allclose(fit.edges["fwhm (µm)"], fit.edges.fwhm / 2)
    holed = np.dstack([chart.values * 1e-9 + 1e-6] * 3)
    holed[::37, ::41] = np.nan
    request.getfixturevalue("small_tiles")
    assert bk.psf.from_edges(da.from_array(holed, 200)).sigma == pytest.approx(fit.sigma, rel=0.005)


def test_a_video_gives_a_curve(step):
    video = np.stack([step(stats.norm(0, sigma).cdf, noise=0.005) for sigma in (1, 2, 4)] + [np.zeros((200, 200))])
    for shapes in (None, [ACROSS]):
        table = bk.psf.by_frame(da.from_array(video), shapes=shapes, axes="TYX")
        assert list(table.sigma) == pytest.approx([1, 2, 4, np.nan], rel=0.02, nan_ok=True)
        assert list(table.reliable) == [True, True, True, False]
    with pytest.raises(ValueError, match=r"4 along I.*by_frame"):
        bk.psf.from_edges(video)


def test_one_clipped_colour_is_enough(step):
    edge = step(stats.norm(0, 2).cdf, noise=0.003)
    with pytest.raises(ValueError, match="clipped"):
        bk.psf.from_edges(np.dstack([(2 * edge).clip(max=1), edge, edge]))

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_blurkit._arrays.box import Box
from napari_blurkit._image.homographies import rotation_matrices
from napari_blurkit._inverse import patchwise
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit._inverse.convolution import Convolution, StackedOperator
from napari_blurkit._inverse.far_reaching import FarReachingConvolution
from napari_blurkit._inverse.operator import Observation, from_spectrum, laplacian_spectrum, to_spectrum
from napari_blurkit._inverse.patchwise import PatchwiseConvolution
from napari_blurkit._inverse.richardson_lucy import richardson_lucy
from napari_blurkit._inverse.separable import SeparableConvolution, fastest_convolution
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_grid, weights_from_index
from napari_blurkit._inverse.wiener import solve_wiener
from napari_blurkit.motion.path import Poses

RNG = np.random.default_rng(0)


def kernel(*shape):
    values = RNG.random(shape)
    return values / values.sum()


def product(*sides):
    made = kernel(sides[0])
    for side in sides[1:]:
        made = np.multiply.outer(made, kernel(side))
    return made


BANK = np.stack([kernel(5, 7) for _ in range(6)])
POSITION = 5 * RNG.random((130, 201)) * np.linspace(0, 1, 201)
SPIN = Poses.of(rotation_matrices(np.linspace(-5, 5, 9), (5, 9)))
OPERATORS = {
    "plane": Convolution(kernel(5, 9), (31, 40)),
    "volume": Convolution(kernel(3, 5, 7), (6, 20, 21), seam_width=0),
    "separable plane": fastest_convolution(product(7, 3), (31, 40)),
    "separable volume": fastest_convolution(product(5, 3, 7), (6, 20, 21), seam_width=0),
    "frames": StackedOperator([Convolution(k, (31, 40)) for k in BANK[:2]]),
    "patches": PatchwiseConvolution(np.stack([BANK[:4], BANK[2:], BANK[1:5]]), 16, (31, 40)),
    "patches by FFT": PatchwiseConvolution(np.stack([[kernel(25, 27) for _ in range(4)]] * 3), 16, (31, 40)),
    "turn in patches": SPIN.operator(Box.of((60, 70))),
    "turn": SPIN.operator(Box.of((31, 40)), exact=True),
    "map": SpatiallyVaryingConvolution(BANK, weights_from_index(POSITION), POSITION.shape),
    "grid of volumes": SpatiallyVaryingConvolution(
        np.stack([kernel(3, 5, 5) for _ in range(6)]), weights_from_grid((2, 3), (150, 150), (9, 0)), (4, 100, 120)
    ),
}


@pytest.fixture
def rng():
    return np.random.default_rng(2)


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_the_adjoint_is_exact_and_the_bound_holds(operator, rng):
    scene, image = (rng.standard_normal(shape, np.float32) for shape in (operator.scene_shape, operator.image_shape))
    recorded = operator.forward(scene)
    assert np.vdot(recorded, image) == pytest.approx(
        np.vdot(scene, operator.adjoint(image)), abs=1e-5 * image.size**0.5
    )
    assert np.allclose(operator.forward_spectrum(to_spectrum(scene), scene), recorded, atol=1e-5)
    assert np.allclose(
        from_spectrum(operator.adjoint_spectrum(image), operator.scene_shape), operator.adjoint(image), atol=1e-5
    )
    assert np.vdot(recorded, recorded) <= np.vdot(
        scene, from_spectrum(operator.spectral_bound() * to_spectrum(scene), operator.scene_shape)
    )


@pytest.mark.parametrize("made", [kernel(5, 9), kernel(3, 5, 7), product(7, 3), product(5, 3, 7)])
def test_it_is_convolution(made, rng):
    operator = fastest_convolution(made, (6, 20, 21)[-made.ndim :])
    assert isinstance(operator, SeparableConvolution) == (np.linalg.matrix_rank(made.reshape(len(made), -1), 1e-9) == 1)
    scene = rng.random(operator.scene_shape, np.float32)
    assert np.allclose(operator.forward(scene), operator.crop(ndimage.convolve(scene, made, mode="wrap")), atol=1e-5)


def test_a_varying_blur_mixes_whole_convolutions(rng):
    operator = OPERATORS["map"]
    scene = rng.random(operator.scene_shape, np.float32)
    blurs = [operator.crop(ndimage.convolve(scene, one, mode="wrap")) for one in BANK]
    expected = sum(blur * np.maximum(1 - abs(POSITION - n), 0) for n, blur in enumerate(blurs))
    assert np.allclose(operator.forward(scene), expected, atol=1e-5)


def test_conjugate_gradients_need_a_step_for_each_unknown_and_stop_at_the_solution(rng):
    factor = rng.standard_normal((6, 6))
    matrix = factor @ factor.T + np.eye(6)
    b = rng.standard_normal(6)
    jacobi = 1 / matrix.diagonal()
    x = conjugate_gradient(matrix.dot, np.zeros(6), b.copy(), jacobi, iterations=6)
    assert np.allclose(x, np.linalg.solve(matrix, b))
    assert np.array_equal(conjugate_gradient(matrix.dot, x.copy(), np.zeros(6), jacobi, iterations=6), x)


def test_the_linear_solver_against_a_dense_solve(rng):
    operator = Convolution(BANK[0, :3, :5], (9, 10), seam_width=0)
    units = np.eye(np.prod(operator.scene_shape), dtype=np.float32).reshape(-1, *operator.scene_shape)
    matrix, precision = (
        np.stack([operator.forward(u).ravel() for u in units], 1),
        0.05 * laplacian_spectrum(operator.scene_shape),
    )
    prior = np.stack([from_spectrum(precision * to_spectrum(u), operator.scene_shape).ravel() for u in units])
    values, weights = rng.random((2, 9, 10), np.float32)
    exact = np.linalg.solve(matrix.T * weights.ravel() @ matrix + prior, matrix.T @ (weights * values).ravel())
    assert np.allclose(
        solve_wiener(operator, Observation(values, weights), precision=precision, iterations=100).ravel(),
        exact,
        atol=2e-3,
    )


@pytest.mark.parametrize("name", ["volume", "frames", "map"])
def test_every_solver_takes_any_operator(name, rng):
    operator = OPERATORS[name]
    scene = (1 + 9 * (ndimage.gaussian_filter(rng.standard_normal(operator.scene_shape), 3) > 0)).astype(np.float32)
    image = operator.forward(scene)
    observation = Observation(image, np.full(image.shape, 1e3, np.float32))

    def error(restored):
        return np.square(operator.crop(restored - scene)).mean()

    iterates = richardson_lucy(operator, observation, pedestal=0.1)
    blurred = error(operator.initial_scene(image))
    assert error(solve_admm(operator, observation, penalty=1, scale=3, iterations=60)) < blurred / 10
    assert (
        error(solve_wiener(operator, observation, precision=0.3 * laplacian_spectrum(operator.scene_shape)))
        < blurred / 2
    )
    assert error([next(iterates) for _ in range(40)][-1]) < blurred / 2


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize("sides", [(5, 7, 9), (21, 45, 31), (3, 1, 1)])
def test_a_far_reaching_kernel_is_convolved_exactly(sides, is_symmetric, rng):
    psf = kernel(*sides)
    if is_symmetric:
        psf = (psf + psf[:, ::-1, ::-1]) / 2
    operator = FarReachingConvolution(psf, (6, 14, 19), (3, 2, 5))
    scene = rng.standard_normal(operator.scene_shape, np.float32)
    image = rng.standard_normal(operator.image_shape, np.float32)
    recorded = operator.forward(scene)
    np.testing.assert_allclose(recorded, operator.crop(signal.fftconvolve(scene, psf, "same")), atol=1e-5)
    assert np.vdot(recorded, image) == pytest.approx(np.vdot(scene, operator.adjoint(image)), abs=1e-3)


@pytest.mark.parametrize("spacing", [16, 21])
def test_thin_kernels_blur_directly_as_they_do_by_fft(monkeypatch, spacing):
    rng = np.random.default_rng(0)
    shape = (*patchwise.patch_centres((50, 70), spacing).shape[:2], 9, 13)
    kernels = rng.random(shape, np.float32) * (rng.random(shape) < 0.2)
    direct = PatchwiseConvolution(kernels, spacing, (50, 70))
    monkeypatch.setattr(patchwise, "_MOST_TAPS", 0)
    by_fft = PatchwiseConvolution(kernels, spacing, (50, 70))
    scene, image = rng.random(direct.scene_shape, np.float32), rng.random((50, 70), np.float32)
    np.testing.assert_allclose(direct.forward(scene), by_fft.forward(scene), atol=1e-4)
    np.testing.assert_allclose(direct.adjoint(image), by_fft.adjoint(image), atol=1e-4)

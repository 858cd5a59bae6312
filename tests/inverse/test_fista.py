import numpy as np
from scipy import optimize

from napari_blurkit._inverse.fista import fista


def test_it_nears_the_non_negative_least_squares_sooner_than_plain_steps():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 20)) * np.geomspace(1, 0.03, 20)
    data = rng.normal(size=40)
    lipschitz = np.linalg.norm(matrix, 2) ** 2

    def step(x):
        return np.maximum(x - matrix.T @ (matrix @ x - data) / lipschitz, 0)

    best, _ = optimize.nnls(matrix, data)
    fast = fista(step, np.zeros(20), iterations=500)
    plain = fista(step, np.zeros(20), iterations=500, max_momentum=0)
    assert np.linalg.norm(fast - best) < 0.1 * np.linalg.norm(plain - best)

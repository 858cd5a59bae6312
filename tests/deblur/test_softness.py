"""How soft the scene is taken to be, which decides between sharp edges and smooth shading."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import napari_blurkit as bk

STREAK = np.pad(np.full((1, 21), 1 / 21), ((1, 1), (0, 0)))


@pytest.mark.parametrize(
    ("scene", "kernel", "least_gain"),
    [
        pytest.param(data.camera()[40:300, 100:400], STREAK, 10, id="sharp edges between plain areas"),
        pytest.param(data.cell()[250:510, 250:550], np.asarray(bk.psf.disc(4)), 8, id="a smooth cell"),
    ],
)
def test_a_steep_spectrum_is_smoothed_only_if_it_has_no_edges(scene, kernel, least_gain):
    scene = scene.astype(float)
    blurred = ndimage.convolve(scene, kernel) + np.random.default_rng(0).normal(0, 1, scene.shape)
    restored = bk.deblur.deconvolve(blurred, kernel, method="sparse")
    inner = np.s_[25:-25, 25:-25]
    before, after = (peak_signal_noise_ratio(scene[inner], one[inner], data_range=255) for one in (blurred, restored))
    assert after - before > least_gain

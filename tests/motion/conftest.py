import numpy as np
import pytest
import skimage.data
from scipy import ndimage


@pytest.fixture(scope="session")
def sharp():
    return skimage.data.camera()[90:230, 170:330].astype(np.float32)


@pytest.fixture(scope="session")
def exposed(sharp):
    """Blur with SciPy's splines, which the product does not use."""

    def expose(poses, image=sharp, noise=0.5):
        spline = ndimage.spline_filter(image, mode="reflect")
        views = [ndimage.affine_transform(spline, np.linalg.inv(p), mode="reflect", prefilter=False) for p in poses]
        return np.random.default_rng(0).normal(np.mean(views, 0), noise).astype(np.float32)

    return expose


@pytest.fixture(scope="session")
def gain(psnr):
    return lambda image, blurred, truth: psnr(image, truth, border=15) - psnr(blurred, truth, border=15)

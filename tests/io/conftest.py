import numpy as np
import pytest


@pytest.fixture
def folder(tmp_path):
    """A folder whose name has spaces, brackets and accents."""
    made = tmp_path / "Schnitt 3 (µm) [é]"
    made.mkdir()
    return made


@pytest.fixture
def pixels():
    def make(*shape, dtype="u2"):
        return np.random.default_rng(0).integers(0, 120 if np.dtype(dtype).itemsize == 1 else 4096, shape).astype(dtype)

    return make


@pytest.fixture
def steps():
    def measure(array):
        return {
            axis: (pytest.approx(float(array[axis][1] - array[axis][0]), rel=1e-4), array[axis].attrs["units"])
            for axis in array.dims
            if axis in array.coords and "units" in array[axis].attrs
        }

    return measure

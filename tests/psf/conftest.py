import numpy as np
import pytest


@pytest.fixture(scope="session")
def step():
    """An edge from 0.2 to 0.8 with the profile `cdf`. Its normal is `angle` degrees counter-clockwise from +X."""

    def draw(cdf, angle=20, size=200, noise=0.0):
        rows, cols = np.indices((size, size)) - (size - 1) / 2
        distance = cols * np.cos(np.radians(angle)) - rows * np.sin(np.radians(angle))
        return 0.2 + 0.6 * cdf(distance) + np.random.default_rng(0).normal(0, noise, distance.shape)

    return draw


@pytest.fixture(scope="session")
def discs():
    """Sharp discs on an even ground, which have edges in every direction all over the field."""
    centres = (np.arange(480) + 0.5) % 120 - 60
    return 50 + 150 * np.clip(36.5 - np.hypot(centres, centres[:, None]), 0, 1)

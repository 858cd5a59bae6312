import os
from collections import Counter
from functools import cache

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import settings

import napari_blurkit as bk

settings.register_profile("quick", derandomize=True, max_examples=100, deadline=None, database=None)
settings.load_profile("quick")

NO_WINDOW = bool(os.environ.get("BLURKIT_NO_WINDOW"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # Windows share the screen's clipboard and focus, so one process opens them all.
        if item.get_closest_marker("window"):
            item.add_marker(pytest.mark.xdist_group("window"))
        if NO_WINDOW and item.get_closest_marker("window"):
            item.add_marker(pytest.mark.skip(reason="NO WINDOW CAN BE OPENED: system packages are missing"))


@pytest.fixture(scope="session", autouse=True)
def few_threads():
    """How much is in flight at once follows the number of threads, and some tests count it."""
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture(scope="session")
def scene():
    """Simulate a specimen, once for the whole run. The arrays are read-only, so nothing can edit its input."""

    @cache
    def simulate(specimen, slices=9):
        made = bk.simulate.focus_stack(specimen=specimen, slices=slices, seed=3)
        made.stack.values.flags.writeable = False
        return made

    return simulate


@pytest.fixture
def small(scene):
    """A calibrated grey stack, with an occluding edge in it."""
    return scene("layers", 6).stack[:, 100:220, 150:300]


@pytest.fixture(scope="session")
def psnr():
    def measure(image, truth, peak=255, border=0):
        error = np.asarray(image, float) - np.asarray(truth, float)
        return 10 * np.log10(peak**2 / np.mean(error[border : -border or None, border : -border or None] ** 2))

    return measure


@pytest.fixture
def counted():
    """Make a lazy array that counts how often each of its chunks is read."""

    def wrap(array, chunks):
        reads = Counter()

        def note(block, block_id=None):
            reads[block_id] += 1
            return block

        lazy = da.from_array(np.asarray(array), chunks=chunks)
        return lazy.map_blocks(note, meta=lazy._meta, name=f"counted-{id(reads)}"), reads

    return wrap


@pytest.fixture(scope="session")
def cells():
    """Draw a field of sharp, round cells, with a brightness of 0.5 to 1."""

    def draw(count, radius=8, seed=0):
        rng = np.random.default_rng(seed)
        rows, cols = np.indices((256, 256))
        field = np.zeros((256, 256))
        for row, col in rng.uniform(20, 236, (count, 2)):
            cell = np.clip(radius * rng.uniform(0.8, 1.2) + 0.5 - np.hypot(rows - row, cols - col), 0, 1)
            field = np.maximum(field, cell * rng.uniform(0.5, 1))
        return field

    return draw


@pytest.fixture(scope="session")
def camera():
    """Record photons with shot noise, read noise and an offset."""

    def record(light, seed=0):
        rng = np.random.default_rng(seed)
        return np.rint(rng.poisson(np.maximum(light, 0)) + rng.normal(100, 2, np.shape(light))).astype(np.uint16)

    return record


@pytest.fixture(scope="session")
def noisy():
    def add(image, sigma, seed=0):
        return image + np.random.default_rng(seed).normal(0, sigma, np.shape(image))

    return add


@pytest.fixture
def small_tiles(monkeypatch):
    """Let a plane of more than 300 x 300 pixels be a mosaic, in tiles of 256."""
    # The plugin comes first. If it were imported after the others are patched, it would keep their small values.
    monkeypatch.setattr("napari_blurkit.plugin.computing.TILE_SIDE", 256)
    for module in ("plugin.computing", "plugin.on_demand"):
        monkeypatch.setattr(f"napari_blurkit.{module}.LARGEST_PLANE", 300**2)
    monkeypatch.setattr("napari_blurkit._chunked.tiling.LARGEST_PLANE", 300**2)
    monkeypatch.setattr("napari_blurkit._chunked.blocks.TILE_SIDE", 256)

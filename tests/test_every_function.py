"""What every function that takes an image must do: give the right result, or refuse clearly."""

from dataclasses import dataclass, field
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._catalogue import ON_IMAGES
from napari_blurkit._core.errors import CancelledError, InputError
from napari_blurkit._core.progress import Monitor, monitored

# The product's own warnings are UserWarnings. NumPy's still fail a test.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TOLERANCE = 1e-3
SEAM_TOLERANCE = 0.03

PHOTO = skimage.data.camera()[110:190, 200:296] / 2.5 + 8
STREAKED = ndimage.uniform_filter1d(PHOTO, 9, 1)
MOVES = [(0, 0), (0.4, 2.6), (1.7, 5.5), (2.2, 7.1), (3.5, 10.3), (3.9, 13.8)]
FRAMES = np.array([ndimage.shift(PHOTO, move, mode="reflect") for move in MOVES])
STACK = np.array([ndimage.gaussian_filter(PHOTO, abs(z - 2.2)) for z in range(5)])
CHART = bk.simulate.chart().values[:170, :170] / 2.2
BEADS = 10 + 2500 * ndimage.gaussian_filter(np.pad([[1.0]], 30), 2)
CALIBRATION = {"pixel_size": 2, "z_step": 0.5}
LOG = pd.DataFrame({"t (s)": [0, 1], "x (px)": [0, 9]})


@dataclass
class Case:
    """An image from 0 to 127, which every dtype can hold, and options that make the call quick."""

    image: np.ndarray
    options: dict = field(default_factory=dict)
    axes: str = "YX"

    def __post_init__(self):
        self.image = np.random.default_rng(0).normal(self.image, 0.6).clip(0, 127).round().astype(np.float32)


CASES = {
    **dict.fromkeys(("focus.fuse", "focus.best_plane", "focus.keep_in_focus"), Case(STACK, axes="ZYX")),
    "focus.project": Case(STACK, {"mode": "mean"}, "ZYX"),
    "focus.find_surface": Case(STACK, axes="ZYX"),
    "focus.project_surface": Case(STACK, {"height": PHOTO / 40, "thickness": 2, "mode": "mean"}, "ZYX"),
    "maps.in_focus": Case(np.hstack([PHOTO, STACK[0]])),
    **dict.fromkeys(
        ("topography.area_factor", "topography.measure_regions", "topography.mesh"), Case(PHOTO, CALIBRATION)
    ),
    "topography.step_height": Case(PHOTO, {"regions": [[(0, 0), (0, 40), (70, 20)], [(9, 50), (9, 90), (70, 70)]]}),
    **dict.fromkeys(("psf.from_edges", "psf.by_frame"), Case(CHART)),
    "psf.slanted_edge": Case(CHART[55:115, 15:60]),
    "psf.from_corner": Case(CHART[5:85, 5:85]),
    "psf.from_points": Case(BEADS),
    "deblur.deconvolve": Case(STREAKED, {"psf": np.ones((1, 9))}),
    "deblur.blind": Case(STREAKED, {"size": 11}),
    "deblur.defocus": Case(STACK[0], {"largest": 4}),
    "deblur.selective": Case(STACK[0], {"size": 7}),
    **dict.fromkeys(("video.lucky_image", "video.stabilize"), Case(FRAMES, axes="TYX")),
    "video.remove_turbulence": Case(FRAMES, {"sigma": 1}, "TYX"),
    "video.restore_frames": Case(FRAMES[:4], {"window": 3, "sigma": 0}, "TYX"),
    "video.super_resolve": Case(FRAMES[:, :48, :64], axes="TYX"),
    **dict.fromkeys(("motion.deblur_linear", "motion.estimate_linear"), Case(STREAKED)),
    "motion.deblur_spin": Case(PHOTO[:32, :32], {"angle": 5, "method": "wiener"}),
    "motion.deblur_points": Case(STREAKED, {"points": [(0, 0), (0, 9)]}),
    "motion.deblur_tracks": Case(STREAKED, {"tracks": [(0, 0, 0, 0), (0, 1, 0, 9)]}),
    "motion.deblur_path": Case(STREAKED, {"homographies": [[[1, 0, 0], [0, 1, x], [0, 0, 1]] for x in range(-4, 5)]}),
    "motion.deblur_log": Case(STREAKED, {"log": LOG}),
    "motion.deblur_hybrid": Case(FRAMES.mean(0), {"fast": FRAMES[:, ::2, ::2]}),
    "motion.deblur_objects": Case(STREAKED, {"mask": np.pad(np.ones((40, 56), int), 20), "length": 9, "angle": 0}),
    "motion.deblur_shake": Case(STREAKED[:64, :64], {"size": 11}),
    **dict.fromkeys(("motion.deblur_video", "motion.panorama"), Case(FRAMES[:3, :48, :64], {"duty_cycle": 0.5}, "TYX")),
    "motion.deblur_pair": Case(STREAKED, {"noisy": PHOTO, "size": 11}),
    "motion.merge_exposures": Case(np.array([PHOTO / 2, 2 * PHOTO]), {"times": (1, 4), "response": "linear"}, "TYX"),
    "motion.upsample_map": Case(PHOTO, {"coarse": PHOTO[::4, ::4]}),
    "coded.decode": Case(np.pad(STREAKED, 8, constant_values=8), {"code": "1101", "length": 4}),
    "coded.estimate_motion": Case(
        ndimage.convolve1d(PHOTO, np.array([1, 1, 1, 0, 1, 0, 0, 0, 1, 1, 0, 1]) / 7), {"code": "111010001101"}
    ),
    "coded.decode_sweep": Case(STREAKED, {"extent": 5}),
    "coded.decode_video": Case(
        PHOTO[np.newaxis, :16, :16], {"masks": np.indices((2, 16, 16)).sum(0) % 2, "flow": False}, "TYX"
    ),
    "coded.label_crops": Case(STREAKED[:32, :32], {"gallery": FRAMES[::5, :32, :32], "longest": 3}),
}
NAMES = [entry.name for entry in ON_IMAGES if not entry.is_model]
ENTRIES = {entry.name: entry for entry in ON_IMAGES}
every = pytest.mark.parametrize("name", NAMES)


def case_of(name):
    return CASES.get(name) or Case(STACK[1])


def main_result(name, image, axes=None):
    """Call the function, and return the first thing that it gives."""
    entry, case = ENTRIES[name], case_of(name)
    result = entry.function(image, **case.options, axes=axes or case.axes)
    return getattr(result, entry.outputs[0].field, result) if not hasattr(result, "shape") else result


def numbers(result):
    result = getattr(result, "vertices", result)
    return np.asarray(
        result.apply(pd.to_numeric, errors="coerce") if isinstance(result, pd.DataFrame) else result, float
    )


@cache
def expected(name):
    return numbers(main_result(name, case_of(name).image))


def assert_same(name, result, tolerance=TOLERANCE):
    """Allow for the order of sums, which an iterative estimate can magnify a little.

    The tolerance is a share of the result's own size, and in a table of each column's.
    """
    wanted = expected(name)
    if not isinstance(result, pd.DataFrame) and np.asarray(result).dtype.kind in "ui":
        wanted = np.rint(wanted)
    errors = np.abs(numbers(result) - wanted)
    assert np.array_equal(np.isnan(errors), np.isnan(wanted))
    axis = 0 if isinstance(result, pd.DataFrame) else None
    np.testing.assert_array_less(np.nansum(errors, axis), tolerance * np.nansum(np.abs(wanted), axis) + 1e-12)


@every
def test_the_comparison_can_fail(name):
    result = main_result(name, case_of(name).image)
    wrong = 1.01 * numbers(result)
    with pytest.raises(AssertionError, match="not strictly ordered"):
        assert_same(name, pd.DataFrame(wrong) if isinstance(result, pd.DataFrame) else wrong)


@every
@pytest.mark.parametrize("dtype", ["u1", ">i2", "<u2", "i8", "f2", ">f8"])
def test_any_dtype_and_layout_gives_one_result_and_leaves_the_input_alone(name, dtype):
    image = case_of(name).image
    awkward = np.asfortranarray(np.repeat(image, 2, -1)).astype(dtype, "K")[..., ::2]
    awkward.flags.writeable = dtype == "u1"
    assert_same(name, main_result(name, awkward))
    assert np.array_equal(awkward, image)


@every
def test_twice_chunked_and_labelled(name):
    case = case_of(name)
    assert np.array_equal(numbers(main_result(name, case.image)), expected(name), equal_nan=True)
    chunked = main_result(
        name, xr.DataArray(da.from_array(case.image, (2, 30, 40)[-case.image.ndim :]), dims=tuple(case.axes))
    )
    assert_same(name, chunked)
    if ENTRIES[name].outputs[0].kind.name in ("IMAGE", "MAP", "LABELS"):
        assert isinstance(chunked.data, da.Array)


def lazy_on_planes(*kinds):
    entries = [ENTRIES[name] for name in NAMES if case_of(name).axes == "YX"]
    return [entry.name for entry in entries if not entry.eager and entry.outputs[0].kind.name in kinds]


@pytest.mark.parametrize("name", lazy_on_planes("IMAGE", "MAP"))
def test_tiles_leave_no_seams(name, monkeypatch):
    whole = expected(name)
    monkeypatch.setattr("napari_blurkit._chunked.blocks.TILE_SIDE", 48)
    errors = abs(numbers(main_result(name, case_of(name).image)) - whole)
    # Its worst pixel, on the image's border, is 3.4% off.
    tolerance = 0.04 if name == "deblur.deconvolve" else SEAM_TOLERANCE
    assert errors.max() <= tolerance * np.ptp(whole), "Is `depth` as far as the function looks?"


@pytest.mark.parametrize("name", lazy_on_planes("IMAGE"))
def test_grey_as_rgba_gives_the_same_colours_and_stays_opaque(name):
    grey = case_of(name).image
    result = main_result(name, np.dstack([grey, grey, grey, np.full_like(grey, 127)]), "YXS")
    assert_same(name, result[..., 1])
    np.testing.assert_allclose(result[..., 3], 127, rtol=TOLERANCE)


@every
def test_another_axis_is_mapped_over_or_refused(name):
    case = case_of(name)
    try:
        result = main_result(name, np.stack([case.image] * 2), f"P{case.axes}")
    except InputError as error:
        assert "along P" in str(error)  # noqa: PT017
        return
    if isinstance(result, pd.DataFrame):
        result = result[result["P"] == 1].drop(columns="P")
    # These measure the noise once for the series, and so on other samples.
    tolerance = 0.005 if name in ("deblur.deconvolve", "deblur.blind") else TOLERANCE
    assert_same(name, result[1] if np.ndim(result) > expected(name).ndim else result, tolerance)


@every
@pytest.mark.parametrize("kind", ["zero", "level", "tiny", "holes", "all NaN"])
def test_a_poor_image_gives_a_sane_result_or_a_refusal(name, kind):
    image = case_of(name).image
    poor = {
        "zero": 0 * image,
        "level": 0 * image + 50,
        "tiny": image[..., :3, :5],
        "holes": np.where(np.indices(image.shape)[-2:].max(0) // 3 == 4, np.nan, image),
        "all NaN": np.nan * image,
    }[kind]
    try:
        result = main_result(name, poor)
    except InputError as error:
        assert kind != "holes" or "NaN" in str(error)  # noqa: PT017
        return
    if ENTRIES[name].outputs[0].kind.name == "IMAGE" and kind != "all NaN":
        values = numbers(result)
        if np.isnan(values).mean() > 3 * np.isnan(poor).mean():
            pytest.fail("NaNs have spread. Fill them first, as `add_detail` does.")
        assert np.nanmax(np.abs(values)) <= 8 * np.nanmax(poor) + 1e-3


@every
def test_cancel(name):
    monitor = Monitor()
    monitor.cancelled.set()
    with monitored(monitor), pytest.raises(CancelledError):
        main_result(name, case_of(name).image)

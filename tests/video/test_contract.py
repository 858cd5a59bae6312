import pickle

import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.progress import Monitor, monitored

CALLS = {
    "turbulence": lambda frames, **options: bk.video.remove_turbulence(frames, sigma=1, **options).image,
    "lucky": lambda frames, **options: bk.video.lucky_image(frames, percent=50, **options).image,
    "frames": lambda frames, **options: bk.video.restore_frames(frames, window=3, sigma=0, **options).video,
    "stabilize": lambda frames, **options: bk.video.stabilize(frames, **options).video,
    "resolve": lambda frames, **options: bk.video.super_resolve(frames, **options),
}
pytestmark = [
    pytest.mark.parametrize("call", CALLS.values(), ids=CALLS),
    pytest.mark.filterwarnings("ignore:Regions that do not fit"),  # Turbulence is no rigid motion.
]


@pytest.fixture
def frames(air):
    return air[0][:6, 40:104, 30:110]


def test_a_lazy_call_reads_nothing_pickles_and_equals_the_whole(call, frames, counted):
    lazy, reads = counted(frames, (4, 30, 50))
    result = call(lazy)
    assert isinstance(result, da.Array)
    assert not reads
    assert np.array_equal(pickle.loads(pickle.dumps(call(da.from_array(frames, 4 * 8)))).compute(), call(frames))


def test_scale_offset_colour_and_other_axes(call, frames):
    plain = call(frames.astype(np.float32))
    deep = (frames.astype(np.uint16) * 200 + 9000).astype(">u2")
    series = np.stack([np.stack([deep, 65535 - deep], 1)] * 2)
    result = call(series, axes="PTCYX", channel=0).astype(float)[1, ..., 8:-8, 8:-8]
    first, second = np.moveaxis(result, -3, 0)
    for channel in (first, 65535 - second):
        assert np.abs((channel - 9000) / 200 - plain[..., 8:-8, 8:-8]).mean() < 0.3
    assert len(np.unique(first)) > 1000


def test_a_range_of_frames_and_holes(call, frames):
    holed = np.concatenate([frames[:2] * np.nan, frames, frames[:1]])
    holed[4, 20:25, 20:25] = np.nan
    result, whole = call(holed, first=2, last=7), call(frames.astype(float))
    assert np.isnan(result).sum() <= 36
    assert np.nanmedian(np.abs(result - whole)) < 1


def test_refusals_and_cancel(call, frames):
    for bad, words in (
        (frames[:1], "too few frames: 1"),
        (0 * frames, "blank"),
        (frames[0], "no T axis"),
        (frames[:, :9], "16 x 16"),
    ):
        with pytest.raises(ValueError, match=words):
            call(bad)
    with pytest.raises(ValueError, match="frames 0 to 5"):
        call(frames, first=6)
    monitor = Monitor(lambda fraction: monitor.cancelled.set())
    with monitored(monitor), pytest.raises(CancelledError):
        call(frames)

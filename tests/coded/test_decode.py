import dask.array as da
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage, signal

import napari_blurkit as bk

CODE = "1010000111000001010000110011110111010111001001100111"
TAPS = np.array(list(CODE), float) / 26
SHARP = skimage.data.camera()[100:180, 200:320].astype(float)


def smeared(image, ground=0.0):
    return signal.convolve(image, [TAPS]) + ground * (1 - signal.convolve(np.ones(image.shape), [TAPS]))


@pytest.mark.parametrize("quarters", range(4))
def test_least_squares_is_exact_in_each_direction_on_any_ground(quarters):
    decoded = bk.coded.decode(np.rot90(smeared(SHARP, 40) + 1000, quarters), CODE, length=52, angle=90 * quarters)
    assert np.allclose(np.rot90(decoded, -quarters), SHARP + 1000, atol=0.01)


def test_a_ground_that_differs_by_line_or_is_known():
    rows, texture = np.linspace(0, 100, 80)[:, np.newaxis], skimage.data.gravel()[:80, :171]
    lined = rows + 50 * (np.arange(171) > 85)
    assert np.allclose(bk.coded.decode(smeared(SHARP, lined), length=52, ground="lines"), SHARP, atol=0.1)
    assert np.allclose(bk.coded.decode(smeared(SHARP, texture), length=52, background=texture), SHARP, atol=0.01)


def test_a_prior_is_less_noisy(noisy, psnr):
    smear = noisy(smeared(SHARP, 30), 2)
    plain, sparse = (psnr(bk.coded.decode(smear, length=52, prior=prior), SHARP) for prior in ("none", "sparse"))
    assert sparse > plain + 4


@pytest.mark.parametrize(("angle", "length"), [(30, 40), (0, 40.5)])
def test_any_angle_and_length_of_a_continuous_motion(psnr, angle, length):
    soft = ndimage.gaussian_filter(np.pad(SHARP, 40), 0.7)
    times = ((np.arange(208) + 0.5) / 208 - 0.5)[np.repeat(TAPS > 0, 4)] * length
    smear = np.mean(
        [ndimage.shift(soft, (-t * np.sin(np.radians(angle)), t * np.cos(np.radians(angle)))) for t in times], 0
    )
    coords = {
        axis: (axis, np.arange(side, dtype=float), {"units": "µm"})
        for axis, side in zip("YX", smear.shape, strict=True)
    }
    found = bk.coded.decode(xr.DataArray(smear, coords), length=length, angle=angle)
    assert psnr(found, xr.DataArray(soft, coords).interp(Y=found["Y"], X=found["X"], method="cubic")) > 33
    inner = np.s_[50:110, 50:150]
    whole = bk.coded.decode(smear[:, 30:-30], length=length, angle=angle, ground="moving")
    assert psnr(whole[50:110, 20:120], soft[inner]) > psnr(smear[inner], soft[inner]) + 6


def test_finer_pixels_show_bars_that_the_camera_cannot():
    bars = np.tile(np.repeat([0.0, 1.0] * 6, 3), (4, 1))
    borders = np.linspace(0, 52, 4 * 57 + 1)
    fine = np.diff(np.interp(borders, range(53), np.append(0, TAPS.cumsum())))
    smear = signal.convolve(bars, [fine])[:, 1:-2].reshape(4, -1, 4).mean(2)
    assert np.corrcoef(bk.coded.decode(smear, length=57, factor=4).ravel(), bars.ravel())[0, 1] > 0.9
    with pytest.raises(ValueError, match=r"at least 358 px, not 52.*allows factor=1"):
        bk.coded.decode(smeared(SHARP[:, 1:]), length=52, factor=4)
    with pytest.raises(ValueError, match=r"longer than the image.*up to length=120"):
        bk.coded.decode(SHARP, length=130)


def test_a_lazy_colour_series_with_a_box_and_a_hole(counted):
    series = np.stack([np.dstack([np.pad(smeared(SHARP), 5)] * 3)] * 2)
    series[0, 40, 60] = np.nan
    lazy, reads = counted(series, (1, 50, 50, 3))
    result = bk.coded.decode(lazy, length=52, shapes=[[(5, 5), (5, 175), (84, 175)]])
    assert isinstance(result, da.Array)
    assert not reads
    assert np.allclose(result[1, ..., 2].compute(), SHARP, atol=0.01)
    assert np.abs(result[0, ..., 0].compute() - SHARP).mean() < 0.5


def test_a_sweep_blurs_all_speeds_alike_and_is_undone(psnr):
    still, moving = (
        np.pad(k[len(k) // 2], 60)[k.shape[1] // 2 + 30 :][:90]
        for k in (bk.coded.sweep_psf(26, travel=t) for t in (0, 50))
    )
    assert np.corrcoef(still, moving)[0, 1] > 0.9
    made = bk.simulate.strobed(system="sweep")
    assert (
        psnr(bk.coded.decode_sweep(made.blurred), made.image, border=20) > psnr(made.blurred, made.image, border=20) + 8
    )


def test_a_masked_video_and_the_share_of_flow(psnr):
    made = bk.simulate.strobed(system="compressive")
    frames = made.blurred[:4, 8:36, 10:38]
    masks = made.given["masks"][:16, 32:144, 40:152]
    truth = made.image[:16, 32:144, 40:152]
    found, plain = (bk.coded.decode_video(frames, masks, flow=flow) for flow in (True, False))
    assert psnr(found, truth, 30_000) > psnr(plain, truth, 30_000) + 2
    assert np.allclose(found["X"], truth["X"])
    with pytest.raises(ValueError, match=r"would is \(16, 112, 112\)"):
        bk.coded.decode_video(frames, masks[1:, 1:])


def test_a_strip_that_moved_backward_is_measured_and_decoded():
    wide = skimage.data.coins()[:100].astype(float)
    assert (bk.coded.decode(smeared(wide)[:, ::-1]) - wide[:, ::-1]).std() < 8


def test_the_longest_blur_that_is_suggested_works_and_so_does_none():
    with pytest.raises(ValueError, match="up to length=106"):
        bk.coded.decode(SHARP, length=900, angle=45)
    assert bk.coded.decode(SHARP, length=106, angle=45).size
    assert np.allclose(bk.coded.decode(SHARP, length=1), SHARP)


def test_one_masked_frame_needs_no_axis_of_time():
    video = bk.coded.decode_video(SHARP[:16, :16], np.ones((2, 16, 16)), flow=False)
    assert video == pytest.approx(np.array([SHARP[:16, :16]] * 2), abs=3)


def test_masks_are_refused_for_the_right_reason_and_the_suggested_size_is_accepted():
    def decode(rows, cols):
        return bk.coded.decode_video(da.zeros((1, rows, cols)), da.ones((8, rows, cols)), axes="TYX")

    with pytest.raises(ValueError, match=r"too small.*16 x 16"):
        decode(15, 16)
    with pytest.raises(ValueError, match=rf"too large.*at most {4096 * 4096} pixels"):
        decode(4096, 4097)
    assert decode(4096, 4096).shape == (8, 4096, 4096)

import numpy as np
import pytest
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._core.poses import shifts, turns
from napari_blurkit._core.tiles import Box
from napari_blurkit._register.warp import warp_tile


def shaken(stack, zoom, jitter, turn=0.0):
    """Move every slice but the middle one, with SciPy's splines."""
    rng, middle, centre = np.random.default_rng(5), len(stack) // 2, (np.array(stack.shape[1:]) - 1) / 2
    moved = []
    for z, plane in enumerate(stack):
        angle = turn * (z - middle)
        matrix = (1 + zoom * (z - middle)) * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        shift = rng.normal(0, jitter, 2) * (z != middle)
        moved.append(ndimage.affine_transform(plane, matrix, centre - matrix @ centre + shift, order=5, mode="reflect"))
    return np.stack(moved)


@pytest.fixture
def grey(scene):
    tissue = scene("tissue")
    return tissue.stack.values[..., 1].astype(float), tissue.image.values[..., 1]


@pytest.mark.parametrize(("align", "zoom", "jitter", "turn"), [("shift", 0, 15, 0), ("similarity", 0.01, 3, 0.004)])
def test_the_result_lies_on_the_middle_slice(grey, psnr, align, zoom, jitter, turn):
    stack = shaken(grey[0], zoom, jitter, turn)
    assert psnr(bk.focus.fuse(stack, align=align).image, grey[1], border=50) > 40
    assert psnr(bk.focus.fuse(stack, align="none").image, grey[1], border=50) < 25


def test_dust_on_the_sensor_and_featureless_ends_do_not_hold_it(grey):
    rng, (stack, truth) = np.random.default_rng(1), grey
    empty = stack.mean() + rng.normal(0, 2, stack[0].shape)
    faint = ndimage.gaussian_filter(truth, 25) + rng.normal(0, 2, empty.shape)
    stack = shaken(np.stack([empty, faint, *stack, faint, empty[::-1]]), 0.005, 3)
    specks = np.zeros(empty.shape)
    specks[tuple(rng.integers(0, 512, (2, 60)))] = 1
    shadow = 1 - np.minimum(20 * ndimage.gaussian_filter(specks, 1.5), 0.9)
    error = bk.focus.fuse(stack * shadow, align="similarity").image - truth
    clean = ndimage.distance_transform_edt(specks == 0) > 25
    clean[:40] = clean[-40:] = clean[:, :40] = clean[:, -40:] = False
    assert np.sqrt(np.mean(error[clean] ** 2)) < 2.6


def test_a_large_plane_is_aligned_through_its_thumbnails(grey, psnr):
    stack, truth = (np.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, 0), (0, 777)], "symmetric") for a in grey)
    image = bk.focus.fuse(shaken(stack, 0.003, 4), align="similarity").image
    assert psnr(image, truth, border=40) > 40


def test_select_moves_pixels_without_changing_them(grey):
    stack = np.rint(shaken(grey[0], 0.004, 2) / 8).astype(np.uint16) * 8
    assert not (bk.focus.fuse(stack, method="select", align="similarity", deflicker=True).image % 8).any()


@pytest.mark.parametrize("degrees", [0, 0.3, -4, 88, 180])
@pytest.mark.parametrize(("dtype", "offset"), [("u2", 60_000), ("f4", 0), ("f8", 1e9)])
def test_a_warped_tile_agrees_with_scipy(grey, degrees, dtype, offset):
    plane, tile = ndimage.gaussian_filter(grey[1].astype(float), 0.7).round(), Box(range(-20, 130), range(400, 520))
    planes, motion = (plane + offset).astype(dtype)[np.newaxis], turns(degrees, (90, 420), 1.02) @ shifts((0.3, 2.6))

    def theirs(image, order, mode):
        return ndimage.affine_transform(image, motion @ shifts(tile.corner), 0, tile.shape, order=order, mode=mode)

    for interpolate in (True, False):
        moved, inside = warp_tile(lambda box: planes[:, *box.slices], Box.of(plane.shape), tile, motion, interpolate)
        assert moved.dtype == dtype
        assert np.mean(inside != theirs(np.ones(plane.shape), 0, "grid-constant")) < 0.002
        error = np.abs(moved[0] - float(offset) - theirs(plane, 5 * interpolate, "nearest"))[inside]
        assert np.quantile(error, 0.99) <= 0.7 * interpolate

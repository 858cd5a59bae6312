import warnings
import weakref

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked import scan, tiling
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._image.homographies import rotation_matrices, translation_matrices
from napari_blurkit._register.warp import warp_tile
from napari_blurkit.focus import thumbnails
from napari_blurkit.focus.channels import as_z_stack
from napari_blurkit.focus.first_pass import first_pass
from napari_blurkit.focus.statistics import FusionOptions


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


def motions_of(stack, align="auto", sectioned=False, axes=None):
    """Run only the first pass."""
    graph = StackGraph(as_z_stack(stack, axes))
    optics = ["confocal" if sectioned else "brightfield"] * graph.stack.size_of(graph.stack.mapped)
    first, *_ = first_pass(graph, FusionOptions(optics, align)).statistics.values()
    (statistics,) = read(graph.objects("statistics", [first]))
    return statistics.motions


def texture(shape, grain, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain)
    return noise / noise.std()


def flat_stack(depth=9, side=192, seed=0):
    """A textured plane that is sharp in the middle slice, with no noise."""
    scene = 120 + 20 * texture((side, side), 1.2, seed) + 15 * texture((side, side), 4, seed + 100)
    return np.stack([ndimage.gaussian_filter(scene, 0.5 * abs(z - depth // 2)) for z in range(depth)])


def recorded(stack, motions=None, noise=1.5):
    """Move each slice by its matrix, and add noise."""
    if motions is not None:
        inverses = np.linalg.inv(motions)
        stack = [ndimage.affine_transform(*pair, order=3, mode="reflect") for pair in zip(stack, inverses, strict=True)]
    return (stack + np.random.default_rng(7).normal(0, noise, np.shape(stack))).astype(np.float32)


def path(depth=9, side=192, jitter=0.0, drift=(0, 0), zoom=0.0, knock=0.0):
    """Return motions that leave the middle slice where it is."""
    away = np.arange(depth) - depth // 2
    offsets = np.random.default_rng(3).normal(0, jitter, (depth, 2)) + np.outer(away, drift)
    offsets[away > 1] += knock
    return translation_matrices(offsets - offsets[depth // 2]) @ rotation_matrices(
        0 * away, np.full(2, (side - 1) / 2), 1 + zoom * away
    )


def errors(found, truth, side=192):
    """Return each slice's largest error over the field, in pixels."""
    corners = np.array([(row, col, 1) for row in (0, side) for col in (0, side)]).T
    return np.linalg.norm(((np.eye(3) if found is None else found) - truth) @ corners, axis=1).max(axis=1)


def volume(depth=16, side=192, seed=0, slant=0.0):
    """Optical sections of puncta at all depths, which may lean."""
    rng = np.random.default_rng(seed)
    light = np.zeros((depth, side, side))
    light[tuple(rng.integers(0, light.shape, (500, 3)).T)] = 8000
    light = ndimage.gaussian_filter(light, 1.4)
    return np.stack([ndimage.shift(plane, (slant * z, 0), order=3) for z, plane in enumerate(light)])


def slope(depth=40, side=192):
    """A slope in register, on which each column spreads its light by its own distance from focus."""
    scene = flat_stack(1, side)[0]
    columns = np.arange(side)
    stack = []
    for z in range(depth):
        sigmas = np.hypot(0.7, 0.5 * (z - columns * depth / side))
        spread = np.exp(-np.square(columns[:, np.newaxis] - columns) / (2 * sigmas**2)) / sigmas
        down = np.column_stack([ndimage.gaussian_filter1d(*pair) for pair in zip(scene.T, sigmas, strict=True)])
        stack.append(down @ spread.T / spread.sum(axis=1))
    return np.stack(stack)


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


@pytest.mark.parametrize(
    "motion",
    [{"jitter": 0.1}, {"jitter": 6}, {"drift": (0.1, -0.05)}, {"drift": (2, 1)}, {"zoom": 0.002}, {"knock": 0.7}],
    ids=str,
)
def test_auto_finds_each_kind_of_motion(motion):
    truth = path(**motion)
    assert errors(motions_of(recorded(flat_stack(), truth)), truth).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [flat_stack, volume, lambda seed: 50 * texture((8, 99, 130), 0, seed)])
def test_auto_leaves_a_stack_in_register_alone(make, seed):
    assert motions_of(recorded(make(seed=seed))) is None


def test_the_default_equals_no_alignment_on_a_stack_in_register(small):
    np.testing.assert_array_equal(bk.focus.fuse(small).image, bk.focus.fuse(small, align="none").image)


def test_in_sections_jitter_counts_and_a_slant_does_not():
    assert motions_of(recorded(volume(slant=0.5)), sectioned=True) is None
    truth = path(16, jitter=1)
    assert errors(motions_of(recorded(volume(), truth), sectioned=True), truth).max() < 0.3


@pytest.mark.parametrize("offsets", [[0, 2], np.cumsum(np.linspace(0.7, 1.8, 9))], ids=["pair", "uneven"])
def test_auto_leaves_what_it_cannot_be_sure_of_and_says_so(offsets):
    stack = recorded(flat_stack(len(offsets)), translation_matrices(np.outer(offsets, (1, 0))))
    with pytest.warns(UserWarning, match='left as they are.*align="similarity"'):
        assert motions_of(stack) is None


@pytest.mark.parametrize("jitter", [0, 1])
def test_errors_do_not_add_up_along_a_slope(jitter):
    truth = path(40, jitter=jitter)
    stack = recorded(slope(), truth)
    assert errors(motions_of(stack, "similarity"), truth).max() < 0.5
    assert (motions_of(stack) is None) == (not jitter)


def test_a_backlit_object_that_shrinks_as_it_blurs_is_not_zoomed():
    light = np.where(np.hypot(*np.mgrid[-110:146, -140:116]) < 60, 0.02, 1.6)
    blurred = np.stack([ndimage.gaussian_filter(light, 1 + 2 * abs(z - 2)) for z in range(9)])
    stack = recorded(255 * blurred ** (1 / 2.2)).clip(0, 255)
    assert motions_of(stack) is None
    assert errors(motions_of(stack, "similarity"), path(), 256).max() < 1


@pytest.mark.parametrize("align", ["auto", "shift"])
@pytest.mark.parametrize("gain", [0, 0.02, np.nan])
@pytest.mark.filterwarnings("ignore:Slice 5")
def test_a_black_frame_does_not_break_the_chain(align, gain):
    truth, stack = path(jitter=3), flat_stack()
    stack[5] *= gain
    assert np.delete(errors(motions_of(recorded(stack, truth), align), truth), 5).max() < 0.15


def test_empty_slices_follow_the_drift():
    truth, stack = path(13, drift=(0.8, 0.5)), flat_stack(13)
    stack[:3] = 120
    assert errors(motions_of(recorded(stack, truth), "shift"), truth).max() < 0.2


def test_a_sparse_channel_moves_with_a_rich_one():
    truth, spot = path(drift=(1.5, -1)), np.zeros((9, 192, 192))
    spot[1, 90, 100] = 5000
    spot = ndimage.gaussian_filter(spot, (0, 1.5, 1.5))
    stack = np.stack([recorded(channel, truth) for channel in (spot, flat_stack())], axis=1)
    image = bk.focus.fuse(da.from_array(stack, chunks=(1, 1, -1, -1)), axes="ZCYX").image.compute()
    assert np.unravel_index(image[0].argmax(), (192, 192)) == (90, 100)


def test_chunks_scale_and_the_order_of_slices_change_nothing(counted, monkeypatch):
    stack = recorded(flat_stack(), path(jitter=2, zoom=0.003))
    whole = motions_of(stack)
    assert errors(motions_of(stack[::-1])[::-1], whole).max() < 0.03
    for gain, offset in ((1e-60, 0), (1e60, 0), (1, 1e9)):
        assert errors(motions_of(stack.astype(float) * gain + offset), whole).max() < 0.01
    expected = bk.focus.fuse(stack).image
    monkeypatch.setattr("napari_blurkit._chunked.graph.HELD_BYTES", 0)
    monkeypatch.setattr(scan, "_LEAST_PART_SIDE", 1)
    for bulky_bytes in (1 << 30, 1):
        monkeypatch.setattr(scan, "_BULKY_BYTES", bulky_bytes)
        lazy, reads = counted(stack, (4, 70, 100))
        np.testing.assert_array_equal(bk.focus.fuse(lazy).image, expected)
        assert max(reads.values()) == 2


def test_thumbnails_are_let_go_as_the_pass_proceeds(monkeypatch):
    alive, most, binned = weakref.WeakValueDictionary(), [], thumbnails.binned

    def counting(pixels, factor):
        alive[object()] = means = binned(pixels, factor)
        most.append(len(alive))
        return means

    monkeypatch.setattr(thumbnails, "binned", counting)
    stack = da.random.default_rng(0).integers(0, 4096, (150, 40, 40), dtype="u2", chunks=(1, 40, 40))
    bk.focus.fuse(stack).image.compute(num_workers=4)
    assert max(most) <= 30


def test_auto_only_warns_on_a_mosaic(monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    with warnings.catch_warnings(action="error"):
        assert motions_of(recorded(flat_stack())) is None
    truth = path(jitter=2)
    stack = recorded(flat_stack(), truth)
    with pytest.warns(UserWarning, match='mosaic are out of register.*align="shift"'):
        assert motions_of(stack) is None
    assert errors(motions_of(stack, "shift"), truth).max() < 0.1


@pytest.mark.parametrize(("factor", "samples"), [(1, 1), (2, 3), (4, 3), (5, 1), (6, 2), (9, 3)])
@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2", "i8"])
def test_a_thumbnail_is_the_mean_of_its_bins(factor, samples, dtype):
    pixels = np.random.default_rng(0).integers(0, 255, (47, 61, 4)).astype(dtype)[..., :samples]
    rows, cols = 47 // factor, 61 // factor
    bins = pixels[: rows * factor, : cols * factor].reshape(rows, factor, cols, -1).astype(float)
    np.testing.assert_allclose(thumbnails.binned(pixels, factor), bins.mean((1, 3)), 1e-6)


def test_select_moves_pixels_without_changing_them(grey):
    stack = np.rint(shaken(grey[0], 0.004, 2) / 8).astype(np.uint16) * 8
    assert not (bk.focus.fuse(stack, method="select", align="similarity", deflicker=True).image % 8).any()


@pytest.mark.parametrize("degrees", [0, 0.3, -4, 88, 180])
@pytest.mark.parametrize(("dtype", "offset"), [("u2", 60_000), ("f4", 0), ("f8", 1e9)])
def test_a_warped_tile_agrees_with_scipy(grey, degrees, dtype, offset):
    plane, tile = ndimage.gaussian_filter(grey[1].astype(float), 0.7).round(), Box(range(-20, 130), range(400, 520))
    planes, motion = (
        (plane + offset).astype(dtype)[np.newaxis],
        rotation_matrices(degrees, (90, 420), 1.02) @ translation_matrices((0.3, 2.6)),
    )

    def theirs(image, order, mode):
        return ndimage.affine_transform(
            image, motion @ translation_matrices(tile.corner), 0, tile.shape, order=order, mode=mode
        )

    for interpolate in (True, False):
        moved, inside = warp_tile(lambda box: planes[:, *box.slices], Box.of(plane.shape), tile, motion, interpolate)
        assert moved.dtype == dtype
        assert np.mean(inside != theirs(np.ones(plane.shape), 0, "grid-constant")) < 0.002
        error = np.abs(moved[0] - float(offset) - theirs(plane, 5 * interpolate, "nearest"))[inside]
        assert np.quantile(error, 0.99) <= 0.7 * interpolate

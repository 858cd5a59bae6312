import cv2
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._image.homographies import rotation_matrices, shutter_times, translation_matrices

TIMES = shutter_times(48)
CURVE = np.column_stack([5 * np.sin(4 * TIMES), 24 * TIMES**2 + 9 * TIMES - 2])


@pytest.mark.parametrize(
    ("system", "function"),
    [("stereo", "objects"), ("objects", "objects"), ("stage", "log"), ("gyroscope", "log"), ("inertial", "log")],
)
def test_what_a_rig_records_undoes_its_blur(system, function, gain):
    made = bk.simulate.moving(system=system, seed=1)
    found = getattr(bk.motion, f"deblur_{function}")(made.blurred, **made.given)
    assert gain(found.image, made.blurred, made.image) > 7
    if "mask" in made.given:
        assert np.array_equal(found.image.values[made.given["mask"] == 0], made.blurred.values[made.given["mask"] == 0])


def test_objects_with_no_background_or_too_small_a_label(gain):
    made = bk.simulate.moving(system="objects")
    mask = made.given["mask"]
    assert (
        gain(bk.motion.deblur_objects(made.blurred, mask, fast=made.given["fast"]).image, made.blurred, made.image) > 3
    )
    for bad, words in (
        (0 * mask, "empty"),
        (mask[1:], "does not match"),
        (mask * (np.arange(320) == 100), "too small"),
    ):
        with pytest.raises(ValueError, match=words):
            bk.motion.deblur_objects(made.blurred, bad, length=16, angle=20)
    with pytest.warns(UserWarning, match="No streak can be measured in label 1"):
        bk.motion.deblur_objects(made.image, mask == 1)


def fast_frames(poses, exposed, image):
    return np.array(
        [exposed(part, image).reshape(len(image) // 2, 2, -1, 2).mean((1, 3)) for part in np.split(poses, 12)]
    )


@pytest.mark.parametrize(("motion", "turn"), [("shift", 0), ("rigid", 5), ("flow", 5)])
def test_a_fast_video_gives_the_path(sharp, exposed, gain, motion, turn):
    poses = translation_matrices(CURVE / 2) @ rotation_matrices(turn * TIMES, (70, 80))
    blurred = exposed(poses)
    assert (
        gain(bk.motion.deblur_hybrid(blurred, fast_frames(poses, exposed, sharp), motion=motion).image, blurred, sharp)
        > 5
    )


def test_refinement_finds_light_that_the_fast_video_does_not_show(exposed, gain):
    truth, poses = skimage.data.camera()[60:316, 120:376].astype(np.float32), translation_matrices(CURVE)
    blurred, fast = exposed([*poses, *poses[:8], *poses[-8:]], truth), fast_frames(poses, exposed, truth)
    plain, refined = (bk.motion.deblur_hybrid(blurred, fast, refine=refine).image for refine in (False, True))
    assert gain(refined, plain, truth) > 1
    with pytest.raises(ValueError, match="12 fast frames for 5 slow"):
        bk.motion.deblur_hybrid(np.stack([blurred] * 5), fast)


def align(image, truth):
    """Undo the pose that a blind estimate leaves open, by OpenCV's enhanced correlation coefficient."""
    image, truth = np.asarray(image, np.float32), np.asarray(truth, np.float32)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 200, 1e-7)
    _, xy_matrix = cv2.findTransformECC(truth, image, np.eye(2, 3, dtype=np.float32), cv2.MOTION_AFFINE, criteria)
    yx_matrix = xy_matrix[np.ix_([1, 0], [1, 0, 2])]
    return ndimage.affine_transform(image, yx_matrix, mode="reflect")


@pytest.mark.parametrize("focal_length", [None, 900])
def test_a_rolled_shake_beats_one_kernel(exposed, psnr, focal_length):
    truth = skimage.data.camera()[60:316, 120:376].astype(np.float32)
    blurred = exposed(translation_matrices(CURVE / 2) @ rotation_matrices(3.5 * TIMES, (127.5, 127.5)), truth)

    def score(image):
        return psnr(align(image, truth), truth, border=15)

    found = bk.motion.deblur_shake(blurred, size=19, focal_length=focal_length)
    assert score(found.image) > score(bk.deblur.blind(blurred, size=19).image) + 1
    assert found.path is None


def test_a_shake_without_a_roll_is_undone_as_well_as_by_one_kernel(exposed, psnr):
    truth = skimage.data.camera()[60:252, 140:332].astype(np.float32)
    blurred = exposed(translation_matrices(CURVE), truth)
    uniform, found = (function(blurred, size=21).image for function in (bk.deblur.blind, bk.motion.deblur_shake))
    scores = [psnr(align(image, truth), truth, border=15) for image in (blurred, uniform, found)]
    assert scores[2] > max(scores[0] + 5, scores[1] - 0.2)


def test_a_curved_shake_is_no_streak_and_points_to_blind(exposed):
    blurred = exposed(translation_matrices(CURVE), skimage.data.camera()[60:252, 140:332].astype(np.float32))
    assert "deblur.blind" in str(bk.motion.deblur_linear(blurred))
    with pytest.warns(UserWarning, match="At T=0: No straight streak"):
        bk.motion.deblur_linear(skimage.data.brick()[np.newaxis, 168:344, 168:344], axes="TYX")


def test_a_pan_gives_its_duty_cycle_sharp_frames_and_a_panorama(gain, psnr):
    made = bk.simulate.moving(system="video", seed=2)
    frames, truth = made.blurred[:, 40:200, 60:260], made.image[:, 40:200, 60:260]
    found = bk.motion.deblur_video(frames.chunk())
    assert found.duty_cycle == pytest.approx(0.495, abs=0.05)
    assert gain(found.video[4], frames[4], truth[4]) > 6
    whole = bk.motion.panorama(frames, duty_cycle=0.495)
    assert whole.sizes["X"] > 300
    assert gain(whole.sel(Y=frames["Y"], X=frames["X"], method="nearest"), frames[0], truth[0]) > 3


def test_a_coarse_map_follows_the_guides_edges_and_loses_its_holes():
    rows, cols = np.indices((120, 150))
    inside = np.hypot(rows - 60, cols - 70) < 35
    depth, guide = 10 * inside + cols / 50, np.random.default_rng(0).normal(60 + 100 * inside, 3)
    coarse = depth[2::5, 2::5].copy()
    plain = ndimage.zoom(coarse, 5, order=1, grid_mode=True, mode="nearest")
    coarse[10:13, 12:15] = np.nan
    assert (bk.motion.upsample_map(guide, coarse) - depth).std() < 0.3 * (plain - depth).std()


def test_a_scan_in_steps_of_half_a_frame(noisy):
    truth = skimage.data.gravel()[:100, :360]
    frames = noisy(np.array([truth[:, start : start + 120] for start in range(0, 241, 60)]), 1)
    assert np.abs(bk.motion.panorama(frames, duty_cycle=0.01) - truth).mean() < 4
    with pytest.warns(UserWarning, match=r"5 \(black\)"):
        bk.motion.panorama(np.concatenate([frames, 0 * frames[:1]]), duty_cycle=0.01)


def test_a_loosely_painted_label_on_a_sharp_background(sharp, noisy, gain):
    inside, texture = np.pad(np.ones((40, 40)), ((50, 50), (60, 60))), skimage.data.gravel()[:140, :160]
    views = [np.where(np.roll(inside, by, 1), np.roll(texture, by, 1), sharp) for by in range(-6, 7)]
    blurred, mask = noisy(np.mean(views, 0), 0.7), np.pad(np.ones((48, 60), int), ((46, 46), (50, 50)))
    found = bk.motion.deblur_objects(blurred, mask, length=13, angle=0, background=sharp)
    assert gain(found.image, blurred, views[6]) > 3
    with pytest.warns(UserWarning, match="textured background"):
        bk.motion.deblur_objects(blurred, mask, length=13, angle=0)

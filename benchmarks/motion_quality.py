"""Score each way of learning a path on its simulation, and time the patchwise operator beside the exact one."""

import time

import cv2
import numpy as np
import skimage.color
import skimage.data
from scipy import ndimage
from timing import compare
from video_quality import psnr, row

import napari_blurkit as bk
from napari_blurkit._arrays.box import Box
from napari_blurkit._image.homographies import rotation_matrices, shutter_times
from napari_blurkit.motion.path import Poses

SEEDS = range(3)
SYSTEMS = {
    "streak": "deblur_linear",
    "spin": "deblur_spin",
    "stage": "deblur_log",
    "gyroscope": "deblur_log",
    "inertial": "deblur_log",
    "hybrid": "deblur_hybrid",
    "objects": "deblur_objects",
    "stereo": "deblur_objects",
    "video": "deblur_video",
    "pair": "deblur_pair",
}
PICTURES = [
    "camera",
    "astronaut",
    "coffee",
    "chelsea",
    "gravel",
    "grass",
    "coins",
    "page",
    "brick",
    "moon",
    "cell",
    "rocket",
]


def systems() -> None:
    row("System", "Function", "Blurred", "Restored", "Least gain", "Seconds")
    for system, name in SYSTEMS.items():
        scores = []
        for seed in SEEDS:
            made = bk.simulate.moving(system=system, seed=seed)
            start, found = time.perf_counter(), getattr(bk.motion, name)(made.blurred, **made.given)
            image = getattr(found, "image", getattr(found, "video", found))
            scores.append((psnr(made.blurred, made.image), psnr(image, made.image), time.perf_counter() - start))
            if system == "video":
                print("duty cycle", found.duty_cycle)
        before, after, seconds = np.transpose(scores)
        row(system, f"`{name}`", before.mean(), after.mean(), (after - before).min(), np.median(seconds))


def align(image, truth):
    """Undo the pose that a blind estimate leaves open, by OpenCV's enhanced correlation coefficient."""
    image, truth = np.asarray(image, np.float32), np.asarray(truth, np.float32)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 200, 1e-7)
    _, xy_matrix = cv2.findTransformECC(truth, image, np.eye(2, 3, dtype=np.float32), cv2.MOTION_AFFINE, criteria)
    yx_matrix = xy_matrix[np.ix_([1, 0], [1, 0, 2])]
    return ndimage.affine_transform(image, yx_matrix, mode="reflect")


def shakes() -> None:
    row("Seed", "Blurred", "`deblur.blind`", "`deblur_shake`")
    for seed in SEEDS:
        made = bk.simulate.moving(system="shake", seed=seed)
        found = (function(made.blurred, **made.given).image for function in (bk.deblur.blind, bk.motion.deblur_shake))
        row(str(seed), *(psnr(align(image, made.image), made.image) for image in (made.blurred, *found)))


def brackets() -> None:
    row("Bracket, by `blur`", "PSNR", "Worst error, %")
    made = bk.simulate.moving(system="bracket")
    for blur in ("none", "uniform", "turning"):
        found = bk.motion.merge_exposures(made.blurred, times=made.given["times"], blur=blur)
        row(blur, psnr(found.image, made.image), 100 * found.exposures["error"].max())


def streaks() -> None:
    row("Streak, px", "Right", "None found", "Wrong")
    for length in (0, 7, 15, 35, 61):
        outcomes = np.zeros(3, int)
        for n, name in enumerate(PICTURES):
            picture, angle = getattr(skimage.data, name)()[:512, :512], 15 * n
            picture = 255 * skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
            if length < min(picture.shape) / 4:
                turned = ndimage.uniform_filter1d(
                    ndimage.rotate(picture, -angle, reshape=False, mode="reflect"), length or 1
                )
                blurred = ndimage.rotate(turned, angle, reshape=False, mode="reflect") if length else picture
                found = bk.motion.estimate_linear(np.random.default_rng(n).normal(blurred, 1))
                is_right = abs(found.length - length) <= 1 and not abs((found.angle - angle + 90) % 180 - 90) > 1.5
                outcomes[0 if is_right else 2 if found.length else 1] += 1
        row(str(length), *map(str, outcomes))


def rotation() -> None:
    truth, middle = skimage.data.camera().astype(np.float32), (255.5, 255.5)
    spline = ndimage.spline_filter(truth, mode="reflect")
    fine, poses = (rotation_matrices(6 * shutter_times(count), middle) for count in (200, 50))
    blurred = np.mean([ndimage.affine_transform(spline, pose, mode="reflect", prefilter=False) for pose in fine], 0)
    for method in ("sparse", "richardson_lucy", "wiener"):
        start, image = time.perf_counter(), bk.motion.deblur_path(blurred, poses, method=method)
        ratio = 10 ** ((psnr(blurred, truth, 40) - psnr(image, truth, 40)) / 20)
        row(method, f"{ratio:.2f}", time.perf_counter() - start)
    exact, quick = (Poses.of(poses).operator(Box.of(truth.shape), exact=exact) for exact in (True, False))
    scene = exact.initial_scene(truth)
    print(
        f"They differ by {np.linalg.norm(quick.forward(scene) - exact.forward(scene)) / np.linalg.norm(blurred):.2%}."
    )
    compare({"exact": lambda: exact.forward(scene), "patchwise": lambda: quick.forward(scene)})


if __name__ == "__main__":
    for part in (systems, shakes, brackets, streaks, rotation):
        part()

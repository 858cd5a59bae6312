"""Score each way of learning a path on its simulation, and time the patchwise operator beside the exact one.

    python benchmarks/motion_quality.py [BURST]

BURST is a folder with the tablet's pan from J. Mustaniemi's DeepGyro (github.com/jannemus/DeepGyro) at a quarter of its
size: frame_0.png to frame_6.png, exposures.csv, and gyro.csv on the same clock. With it, only that is scored.
"""

import sys
import time
from pathlib import Path

import cv2
import dask.array as da
import numpy as np
import pandas as pd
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


def render_pan(picture, focal_length, step, duty_cycle):
    """Return five frames of a camera that turns by `step` radians about its axes in each, and the middle one sharp."""
    scene = getattr(skimage.data, picture)().astype(np.float32)
    scene = 0.8 * (scene[..., 1] if scene.ndim == 3 else scene)
    camera = np.array([[focal_length, 0, 100], [0, focal_length, 68], [0, 0, 1]])
    world = np.array([[focal_length, 0, scene.shape[1] / 2], [0, focal_length, scene.shape[0] / 2], [0, 0, 1]])

    def view(moment):
        back = world @ cv2.Rodrigues(np.multiply(step, moment))[0] @ np.linalg.inv(camera)
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        return cv2.warpPerspective(scene, back, (200, 136), flags=flags, borderMode=cv2.BORDER_REFLECT)

    light = [np.mean([view(n + duty_cycle * t) for t in shutter_times(32)], 0) for n in range(-2, 3)]
    return np.random.default_rng(0).normal(light, 1).round(), view(0.0)


def pans() -> None:
    row("Field of view, °", "Mean gain", "Least gain", "Frames left unchanged")
    for focal_length in (600, 170, 100):
        gains, unchanged = [], 0
        for n, picture in enumerate(PICTURES[:8]):
            step = 16 / focal_length * np.array([np.sin(n), np.cos(n), 0.1])
            frames, truth = render_pan(picture, focal_length, step, duty_cycle=0.6)
            found = bk.motion.deblur_video(da.from_array(frames))
            gains.append(psnr(found.video[2].compute(), truth, 1) - psnr(frames[2], truth, 1))
            unchanged += (found.frames["unchanged"] != "").sum()
        row(f"{2 * np.degrees(np.arctan(100 / focal_length)):.0f}", np.mean(gains), min(gains), f"{unchanged} of 40")


def register(moving, fixed):
    """Find the homography between two blurred frames, from OpenCV's dense flow."""
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(fixed, moving, None)
    points = np.dstack(np.indices(fixed.shape, np.float32)[::-1])
    slopes = np.hypot(*np.gradient(ndimage.gaussian_filter(fixed.astype(float), 2)))
    textured = slopes > np.quantile(slopes, 0.7)
    return cv2.findHomography(points[textured], (points + flow)[textured], cv2.RANSAC, 1)[0]


def burst(folder: Path) -> None:
    """No frame is sharp, so compare what is added to frames three apart, which are restored from different data."""
    frames = np.array([cv2.imread(str(folder / f"frame_{n}.png"), cv2.IMREAD_GRAYSCALE) for n in range(7)])
    axes = ("Time (s)", "GyrX (rad/s): y (rad/s)", "GyrY (rad/s): x (rad/s)", "GyrZ (rad/s): z (rad/s)")
    camera = {"focal_length": 390, "readout": 0.0245, "columns": axes}
    shutters = pd.read_csv(folder / "exposures.csv").to_numpy()
    video = bk.motion.deblur_video(frames)
    print(video)
    results = {"`deblur_video`": video.video[1:], "`deblur_log`": []}
    # The log begins after the first frame.
    for frame, (start, exposure) in zip(frames[1:], shutters[1:], strict=True):
        found = bk.motion.deblur_log(frame, folder / "gyro.csv", start=start, exposure=exposure, **camera)
        results["`deblur_log`"].append(found.image)
        print(str(found).splitlines()[0])

    frames = frames[1:]
    steps = [register(frames[n + 1], frames[n]) for n in range(5)]
    slopes = [np.hypot(*np.gradient(ndimage.gaussian_filter(frame.astype(float), 2))) for frame in frames]
    nearby_slopes = ndimage.maximum_filter(slopes, (1, 9, 41))
    is_blank = nearby_slopes < np.quantile(nearby_slopes, 0.25, axis=(1, 2), keepdims=True)
    row("Function", "Agreement", "Ripple")
    for name, restored in results.items():
        added = ndimage.gaussian_filter(np.float32(restored) - frames, (0, 1.5, 1.5))
        agreements = []
        for n in range(3):
            homography, flags = steps[n + 2] @ steps[n + 1] @ steps[n], cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            later = cv2.warpPerspective(added[n + 3], homography, added.shape[:0:-1], flags=flags, borderValue=np.nan)
            shared = np.isfinite(later)
            agreements.append(np.corrcoef(added[n][shared], later[shared])[0, 1])
        row(name, f"{np.mean(agreements):.2f}", added[is_blank].std())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        burst(Path(sys.argv[1]))
    else:
        for part in (systems, pans, shakes, brackets, streaks, rotation):
            part()

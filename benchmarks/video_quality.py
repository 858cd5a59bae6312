"""Score the video functions: ``python benchmarks/video_quality.py [VIDEOS]``.

VIDEOS holds ``chimney/frames.tif`` (M. Hirsch) and ``water_middle/frames.avi`` (Tian and Narasimhan), each beside its
``truth.png``, and ``milanfar/disk.avi`` and ``text.avi`` (P. Milanfar's MDSP super-resolution clips).
"""

import sys
import warnings
from pathlib import Path

import cv2
import numpy as np
import skimage.data
from scipy import ndimage, optimize
from skimage import registration

import napari_blurkit as bk

METHODS = ("wiener", "edge_enhanced", "sparse")
FACTOR = 4


def psnr(image, truth, border=20) -> float:
    error = (np.asarray(image, float) - np.asarray(truth))[..., border:-border, border:-border]
    return 10 * np.log10(255**2 / np.mean(error**2))


def fitted_psnr(image, truth) -> float:
    """A real truth is another photograph, so take the best shift, gain and offset."""

    def score(shift):
        moved = ndimage.shift(np.asarray(image, float), shift, mode="nearest")
        return psnr(np.polyval(np.polyfit(moved[8:-8, 8:-8].ravel(), truth[8:-8, 8:-8].ravel(), 1), moved), truth, 8)

    return -optimize.minimize(lambda shift: -score(shift), (0.5, 0.5), method="Powell", tol=1e-3).fun


def flow_and_average(frames, passes=5):
    """The simple peer: register each frame to the mean with OpenCV's flow, average, and repeat."""
    search, mean = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM), frames.mean(0)
    grid = np.dstack(np.indices(mean.shape, np.float32)[::-1])
    for _ in range(passes):
        reference, total = mean.round().astype(np.uint8), 0.0
        for frame in frames:
            places = grid + search.calc(reference, frame, None)
            total += cv2.remap(frame, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT) / len(frames)
        mean = total
    return mean


def row(*cells) -> None:
    print("| " + " | ".join(cell if isinstance(cell, str) else f"{cell:.1f}" for cell in cells) + " |", flush=True)


def real(folder: Path) -> None:
    row("Video", "Flow and average", "Lucky", "Registered", "Fused", "Result", "With splines")
    for name in ("chimney/frames.tif", "water_middle/frames.avi"):
        frames, truth = (bk.io.imread(path).values for path in (folder / name, (folder / name).with_name("truth.png")))
        found, smooth = (bk.video.remove_turbulence(frames, registration=model) for model in ("flow", "spline"))
        peers = flow_and_average(frames), bk.video.lucky_image(frames).image
        row(
            name,
            *(fitted_psnr(one, truth) for one in (*peers, found.registered, found.fused, found.image, smooth.image)),
        )


def enlarged(frame):
    return cv2.resize(frame, None, fx=FACTOR, fy=FACTOR, interpolation=cv2.INTER_CUBIC)


def binned(image):
    return image.reshape(len(image) // FACTOR, FACTOR, -1, FACTOR).mean((1, 3))


def fit_frame(image, frame) -> tuple[np.ndarray, float]:
    """Find the shift at which a fine image, once binned, best predicts a frame. Return it, and the PSNR there."""
    spline = ndimage.spline_filter(image, mode="nearest")

    def errors(shift):
        moved = ndimage.shift(spline, FACTOR * shift, mode="nearest", prefilter=False)
        return (binned(moved) - frame)[7:-7, 7:-7].ravel()

    start = registration.phase_cross_correlation(frame, binned(image), normalization=None)[0]
    found = optimize.least_squares(errors, start, method="lm")
    return FACTOR * found.x, 10 * np.log10(255**2 / np.mean(found.fun**2))


def aligned_mean(frames):
    reference = enlarged(frames[0])
    shifts = [fit_frame(reference, frame)[0] for frame in frames]
    return np.mean([ndimage.shift(enlarged(f), -by, mode="nearest") for f, by in zip(frames, shifts, strict=True)], 0)


def held_out(folder: Path) -> None:
    """There is no truth, so make an image without every fourth frame, and score how well it predicts those."""
    row("Clip", "Bicubic", "Aligned mean", *METHODS, "Of the whole clip")
    for name, steady in (("disk", np.s_[1:20]), ("text", np.s_[1:])):
        clip = bk.io.imread(folder / f"milanfar/{name}.avi").values.mean(-1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            bk.video.super_resolve(clip, FACTOR)
        unseen, used = clip[steady][2::4], np.delete(clip[steady], np.s_[2::4], 0)
        results = [bk.video.super_resolve(used, FACTOR, method=method) for method in METHODS]
        images = enlarged(used[0]), aligned_mean(used), *results
        scores = [np.mean([fit_frame(image, frame)[1] for frame in unseen]) for image in images]
        row(name, *scores, " ".join(str(warning.message) for warning in caught))


def simulated() -> None:
    row("Strength", "Noise variance", "Frames", "Flow and average", "Fused", "Result", "Gain")
    for strength in (0.8, 1.5, 2.5):
        for variance in (1, 9, 25):
            scene = bk.simulate.turbulent(strength=strength, noise=variance**0.5, count=100)
            found, peer = bk.video.remove_turbulence(scene.frames), flow_and_average(scene.frames.values)
            scores = [psnr(one, scene.image) for one in (scene.frames, peer, found.fused, found.image)]
            row(strength, str(variance), *scores, scores[-1] - scores[0])


def resolution() -> None:
    row("Picture", "Bicubic", *METHODS)
    for name in ("camera", "gravel", "text"):
        truth, rng = getattr(skimage.data, name)().astype(float), np.random.default_rng(0)
        moved = [ndimage.shift(truth, by, mode="reflect") for by in (0, *rng.uniform(-4, 4, (15, 2)))]
        frames = rng.normal([binned(one) for one in moved], 30**0.5)
        results = [bk.video.super_resolve(frames, FACTOR, method=method) for method in METHODS]
        row(name, *(psnr(one, truth) for one in (enlarged(frames[0]), *results)))


if __name__ == "__main__":
    if sys.argv[1:]:
        real(Path(sys.argv[1]))
        held_out(Path(sys.argv[1]))
    simulated()
    resolution()

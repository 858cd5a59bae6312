"""Score the video functions: ``python benchmarks/video_quality.py [VIDEOS]``.

VIDEOS holds ``chimney/frames.tif`` (M. Hirsch) and ``water_middle/frames.avi`` (Tian and Narasimhan), each beside its
``truth.png``.
"""

import sys
from pathlib import Path

import cv2
import numpy as np
import skimage.data
from scipy import ndimage, optimize

import napari_blurkit as bk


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


def simulated() -> None:
    row("Strength", "Noise variance", "Frames", "Flow and average", "Fused", "Result", "Gain")
    for strength in (0.8, 1.5, 2.5):
        for variance in (1, 9, 25):
            scene = bk.simulate.turbulent(strength=strength, noise=variance**0.5, count=100)
            found, peer = bk.video.remove_turbulence(scene.frames), flow_and_average(scene.frames.values)
            scores = [psnr(one, scene.image) for one in (scene.frames, peer, found.fused, found.image)]
            row(strength, str(variance), *scores, scores[-1] - scores[0])


def resolution() -> None:
    row("Picture", "Bicubic", *(methods := ("wiener", "edge_enhanced", "sparse")))
    for name in ("camera", "gravel", "text"):
        truth, rng = getattr(skimage.data, name)().astype(float), np.random.default_rng(0)
        moved = [ndimage.shift(truth, by, mode="reflect") for by in (0, *rng.uniform(-4, 4, (15, 2)))]
        frames = rng.normal(np.reshape(moved, (16, len(truth) // 4, 4, -1, 4)).mean((2, 4)), 30**0.5)
        bicubic = cv2.resize(frames[0], truth.shape[::-1], interpolation=cv2.INTER_CUBIC)
        row(
            name,
            *(psnr(one, truth) for one in (bicubic, *(bk.video.super_resolve(frames, 4, method=m) for m in methods))),
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        real(Path(sys.argv[1]))
    simulated()
    resolution()

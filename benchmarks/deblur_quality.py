"""Score and time deblurring on real shake: ``python benchmarks/deblur_quality.py LEVIN [KOEHLER]``.

LEVIN holds captures by Levin, Weiss, Durand and Freeman as an ``.npz`` file: ``blurred`` and ``sharp``, each
(scene, kernel, Y, X) from 0 to 1, and the kernels ``k1`` to ``k8``, turned for convolution.

KOEHLER is a folder of grey crops from the benchmark of Köhler, Hirsch, Mohler, Schölkopf and Harmeling (2012):
``shaken_SCENE_SHAKE.png``, and one sharp frame of each scene as ``truth_SCENE.png``. Captures from both sets are in the
GitHub repository FWen/deblur-pmp.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import skimage.data
from scipy import ndimage
from scipy.signal import correlate
from skimage.registration import phase_cross_correlation
from skimage.restoration import richardson_lucy

import napari_blurkit as bk
from napari_blurkit.deblur import result_check

INSIDE = np.s_[15:-15, 15:-15]
METHODS = {
    "scikit-image's Richardson-Lucy, padded, 30 iterations": lambda image, psf: richardson_lucy(
        np.pad(image, 32, "edge"), psf, 30
    )[32:-32, 32:-32],
    **{
        f"`deconvolve`, {method}": lambda image, psf, method=method: bk.deblur.deconvolve(image, psf, method=method)
        for method in ("sparse", "richardson_lucy", "wiener")
    },
    **{
        f"`blind`, {prior}": lambda image, _, prior=prior: bk.deblur.blind(image, prior=prior).image
        for prior in ("edges", "normalised", "marginal")
    },
}
PHOTOGRAPHS = "camera astronaut coffee chelsea rocket coins brick gravel immunohistochemistry page hubble_deep_field"
CHECKED = {
    "`blind`": lambda image: bk.deblur.blind(image).image,
    "`deblur_linear`": lambda image: bk.motion.deblur_linear(image).image,
    "`sharpen`": lambda image: bk.deblur.sharpen(image).image,
    "`defocus`": bk.deblur.defocus,
}


def aligned_psnr(image, sharp) -> float:
    """The captures are offset from the truth, so take the best shift, to a quarter of a pixel."""
    laplacians = [cv2.Laplacian(cv2.GaussianBlur(plane, (0, 0), 1.5), -1) for plane in (sharp, image)]
    correlation = correlate(laplacians[0], laplacians[1][INSIDE], "valid")
    whole_shift = np.subtract(np.unravel_index(correlation.argmax(), correlation.shape), 15)
    errors = []
    for down, across in whole_shift + np.array(list(np.ndindex(9, 9))) / 4 - 1:
        moved = cv2.warpAffine(image.clip(0, 1), np.array([[1, 0, across], [0, 1, down]]), image.shape[::-1])
        errors.append(np.square(moved - sharp)[INSIDE].mean())
    return -10 * np.log10(min(errors))


def levin(data, methods=METHODS) -> None:
    places = list(np.ndindex(data["blurred"].shape[:2]))
    print("| Method | Mean PSNR, dB | Worst | Seconds each |\n" + "|---" * 4 + "|")
    for name, method in methods.items():
        scores, times = [], []
        for scene, kernel in places:
            start = time.perf_counter()
            restored = method(data["blurred"][scene, kernel], data[f"k{kernel + 1}"])
            times.append(time.perf_counter() - start)
            scores.append(aligned_psnr(np.float32(restored), data["sharp"][scene, kernel]))
        print(f"| {name} | {np.mean(scores):.1f} | {min(scores):.1f} | {np.median(times):.2f} |", flush=True)


def rigid_psnr(image, truth) -> float:
    """Score at the best shift, turn and gain, without a border of 40 px."""
    image, truth = np.float32(image).clip(0, 255), np.float32(truth)
    shift, _, _ = phase_cross_correlation(truth - truth.mean(), image - image.mean(), normalization=None)
    start = np.float32([[1, 0, -shift[1]], [0, 1, -shift[0]]])
    _, matrix = cv2.findTransformECC(truth, image, start, cv2.MOTION_EUCLIDEAN, (3, 30, 1e-5))
    moved = cv2.warpAffine(image, matrix, image.shape[::-1], flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
    moved, truth = moved[40:-40, 40:-40], truth[40:-40, 40:-40]
    gain = (moved * truth).sum() / np.square(moved).sum()
    return 10 * np.log10(255**2 / np.square(gain * moved - truth).mean())


def koehler(folder: Path) -> None:
    print("| Scene and shake | Input | `blind` | `deblur_shake` |\n" + "|---" * 4 + "|")
    for file in sorted(folder.glob("shaken_*.png")):
        _, scene, shake = file.stem.split("_")
        shaken = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        truth = cv2.imread(str(folder / f"truth_{scene}.png"), cv2.IMREAD_GRAYSCALE)
        images = (shaken, bk.deblur.blind(shaken).image, bk.motion.deblur_shake(shaken).image)
        print(f"| {scene}, {shake} |", *(f"{rigid_psnr(image, truth):.2f} |" for image in images), flush=True)


def rendered(data):
    """Yield crops of photographs, as (blurred, sharp): with no blur, one of Levin's shakes, a streak and a Gaussian."""
    rng = np.random.default_rng(11)
    for number, name in enumerate(PHOTOGRAPHS.split()):
        scene = np.atleast_3d(getattr(skimage.data, name)()).mean(-1, dtype=np.float32) / 255
        top, left = (rng.integers(side - 180) for side in scene.shape)
        crop = np.s_[top : top + 180, left : left + 180]
        shake = data[f"k{(number + 2) % 8 + 1}"]
        for kernel in (np.ones((1, 1)), shake, np.ones((15, 1)), np.asarray(bk.psf.gaussian(1.5))):
            blurred = ndimage.convolve(scene, kernel / kernel.sum())[crop]
            yield np.float32(blurred + rng.normal(0, 0.005, blurred.shape)), scene[crop]


def self_check(data) -> None:
    """Let every result through, and compare what the check would have said with the truth."""
    print("| Function | Lost over 1 dB | Of those, caught | Gained over 1 dB | Of those, refused | Worst let through |")
    print("|---" * 6 + "|")
    scenes = list(rendered(data))
    overshoot, refusals = result_check._overshoot, []

    def note_and_pass(blurred, restored):
        refusals.append(overshoot(blurred, restored) > result_check._MOST_OVERSHOOT)
        return 0

    for name, function in CHECKED.items():
        gains, refused = [], []
        for blurred, sharp in scenes:
            refusals.clear()
            with mock.patch.object(result_check, "_overshoot", note_and_pass), warnings.catch_warnings(action="ignore"):
                restored = np.float32(function(blurred))
            gains.append(aligned_psnr(restored, sharp) - aligned_psnr(blurred, sharp))
            refused.append(any(refusals))
        gains, refused = np.array(gains), np.array(refused)
        lost, gained = gains < -1, gains > 1
        counts = (lost.sum(), refused[lost].sum(), gained.sum(), refused[gained].sum())
        print(f"| {name} |", *(f"{count} |" for count in counts), f"{gains[~refused].min():.1f} |", flush=True)


def main() -> None:
    data = dict(np.load(sys.argv[1]))
    levin(data)
    self_check(data)
    if len(sys.argv) > 2:
        koehler(Path(sys.argv[2]))


if __name__ == "__main__":
    main()

"""Score and time deblurring on real shake: ``python benchmarks/deblur_quality.py LEVIN``.

LEVIN holds captures by Levin, Weiss, Durand and Freeman as an ``.npz`` file: ``blurred`` and ``sharp``, each
(scene, kernel, Y, X) from 0 to 1, and the kernels ``k1`` to ``k8``, turned for convolution.
"""

import sys
import time

import cv2
import numpy as np
from scipy.signal import correlate
from skimage.restoration import richardson_lucy

import napari_blurkit as bk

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


def main() -> None:
    data = dict(np.load(sys.argv[1]))
    places = list(np.ndindex(data["blurred"].shape[:2]))
    print("| Method | Mean PSNR, dB | Worst | Seconds each |\n" + "|---" * 4 + "|")
    for name, method in METHODS.items():
        scores, times = [], []
        for scene, kernel in places:
            start = time.perf_counter()
            restored = method(data["blurred"][scene, kernel], data[f"k{kernel + 1}"])
            times.append(time.perf_counter() - start)
            scores.append(aligned_psnr(np.float32(restored), data["sharp"][scene, kernel]))
        print(f"| {name} | {np.mean(scores):.1f} | {min(scores):.1f} | {np.median(times):.2f} |", flush=True)


if __name__ == "__main__":
    main()

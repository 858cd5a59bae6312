"""Score the priors of `blind` as Levin and others (2011) do: ``python benchmarks/deblur_error_ratio.py LEVIN``.

The error ratio is the squared error with the estimated kernel over that with the true one. LEVIN holds their captures,
as for ``deblur_quality.py``.
"""

import sys

import numpy as np
from deblur_quality import aligned_psnr
from video_quality import row

import napari_blurkit as bk


def main() -> None:
    data = dict(np.load(sys.argv[1]))
    places = list(np.ndindex(data["blurred"].shape[:2]))

    def scores(restore) -> np.ndarray:
        images = [restore(data["blurred"][scene, kernel], data[f"k{kernel + 1}"]) for scene, kernel in places]
        return np.array([aligned_psnr(np.float32(x), data["sharp"][at]) for x, at in zip(images, places, strict=True)])

    with_true_kernel = scores(bk.deblur.deconvolve)
    row("Prior", "Mean PSNR, dB", "Worst", "Median error ratio", "Under 2", "Under 3")
    for prior in ("edges", "normalised", "marginal"):
        found = scores(lambda image, _, prior=prior: bk.deblur.blind(image, prior=prior).image)
        ratios = 10 ** ((with_true_kernel - found) / 10)
        row(prior, found.mean(), found.min(), np.median(ratios), *(str(np.sum(ratios < most)) for most in (2, 3)))


if __name__ == "__main__":
    main()

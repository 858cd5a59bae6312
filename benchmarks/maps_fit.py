"""Fit the five weights of `blur_probability`: ``python benchmarks/maps_fit.py CUHK``.

CUHK is a folder with ``images/`` and ``gt/`` from the blur detection set of Shi, Xu and Jia, whose own labellers drew
the masks. Only every other photograph is used, so that the rest can judge the result. Pictures that are wholly sharp
or wholly blurred, with and without noise, pin the ends of the scale.
"""

import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import skimage.data
from scipy.special import expit

from napari_blurkit._arrays.box import Box
from napari_blurkit._image.normalization import Normalization, NormalizedTile
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.maps.cells import CELL, View
from napari_blurkit.maps.features import features
from napari_blurkit.simulate.optics import defocus

PICTURES = ("camera", "grass", "brick", "astronaut", "coffee", "coins", "immunohistochemistry", "page", "rocket")


def view_of(image):
    pixels = np.atleast_3d(image)
    return View(NormalizedTile(pixels, Normalization.of(pixels), Box.of(pixels.shape)))


def photographs(folder):
    for path in sorted((folder / "images").iterdir())[::2]:
        blurred = iio.imread(folder / "gt" / f"{path.stem}.png", mode="L") > 127
        x = features(view_of(iio.imread(path, mode="RGB"))).reshape(-1, 4)
        yield x, downsample_mean(blurred.astype(np.float32), CELL).ravel()


def rendered():
    rng = np.random.default_rng(0)
    for name in PICTURES:
        sharp = getattr(skimage.data, name)().astype(np.float32)[:400, :400]
        textured = view_of(sharp).significance(2) > 1
        for radius in (0, 0, 4, 8):
            for sigma in (0, rng.choice([3, 6, 12])):
                noise = rng.normal(0, sigma, sharp.shape[:2] + (1,) * (sharp.ndim - 2))
                x = features(view_of(np.rint(defocus(sharp, radius) + noise)))[textured]
                yield x, np.full(len(x), radius > 0)


def main() -> None:
    x, y = map(np.concatenate, zip(*photographs(Path(sys.argv[1])), *rendered(), strict=True))
    x, fitted = np.column_stack([x, np.ones(len(x))]), np.zeros(5)
    for _ in range(10):  # Logistic regression, by Newton's method.
        chance = expit(x @ fitted)
        fitted -= np.linalg.solve(x.T * (chance * (1 - chance)) @ x, x.T @ (chance - y))
    print(fitted.round(2).tolist())


if __name__ == "__main__":
    main()

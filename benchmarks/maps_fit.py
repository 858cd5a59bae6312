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
from napari_blurkit.maps.cells import CELL, CellGrid
from napari_blurkit.maps.features import blur_features
from napari_blurkit.simulate.optics import defocus

SAMPLES = ("camera", "grass", "brick", "astronaut", "coffee", "coins", "immunohistochemistry", "page", "rocket")


def grid_of(image):
    pixels = np.atleast_3d(image)
    return CellGrid(NormalizedTile(pixels, Normalization.of(pixels), Box.of(pixels.shape)))


def photographs(folder):
    """Yield the features of each photograph's cells, and the share of each cell that is marked as blurred."""
    for path in sorted((folder / "images").iterdir())[::2]:
        is_blurred = iio.imread(folder / "gt" / f"{path.stem}.png", mode="L") > 127
        features = blur_features(grid_of(iio.imread(path, mode="RGB")))
        targets = downsample_mean(is_blurred.astype(np.float32), CELL)
        yield features.reshape(-1, 4), targets.ravel()


def simulations():
    """Yield the same for the textured cells of images that are wholly sharp or wholly blurred."""
    rng = np.random.default_rng(0)
    for name in SAMPLES:
        sharp = getattr(skimage.data, name)().astype(np.float32)[:400, :400]
        is_textured = grid_of(sharp).visible_contrast(radius=2) > 1
        noise_shape = sharp.shape if sharp.ndim == 2 else (*sharp.shape[:2], 1)
        for radius in (0, 0, 4, 8):
            for sigma in (0, rng.choice([3, 6, 12])):
                image = np.rint(defocus(sharp, radius) + rng.normal(0, sigma, noise_shape))
                features = blur_features(grid_of(image))[is_textured]
                yield features, np.full(len(features), radius > 0)


def logistic_regression(features, targets):
    """Return a coefficient for each feature, and then the intercept, by Newton's method."""
    design = np.column_stack([features, np.ones(len(features))])
    coefficients = np.zeros(design.shape[1])
    for _ in range(10):
        probabilities = expit(design @ coefficients)
        gradient = design.T @ (probabilities - targets)
        hessian = design.T * (probabilities * (1 - probabilities)) @ design
        coefficients -= np.linalg.solve(hessian, gradient)
    return coefficients


def main() -> None:
    features, targets = zip(*photographs(Path(sys.argv[1])), *simulations(), strict=True)
    coefficients = logistic_regression(np.concatenate(features), np.concatenate(targets))
    print(coefficients.round(2).tolist())


if __name__ == "__main__":
    main()

"""Rebuild T. Zhu's edge-enhanced super-resolution (2016, table 6.1): ``python benchmarks/video_edges.py``.

The filter is written as section 6.3 prints it, window by window, and is given the true shifts. The dissertation states
neither its window nor its shifts, and its pictures are not at hand. Canny's thresholds here are the whole image's.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from skimage import data, feature, transform
from video_quality import FACTOR, binned, enlarged, psnr, row

import napari_blurkit as bk

NOISE_VARIANCE = 30
WINDOW = 3
"""In a frame's pixels."""
REACH = 160
"""Of the tables of correlation, in quarters of a fine pixel."""


def correlation_tables(rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Equations 6.7 to 6.9: the correlation of a sample with a sample, and with a fine pixel."""
    lags = np.arange(-REACH, REACH + 1) / 4
    profile = np.r_[0.5, np.ones(4 * FACTOR - 1), 0.5] / (4 * FACTOR)
    pixel = np.outer(profile, profile)
    with_scene = signal.fftconvolve(rho ** np.hypot(lags, lags[:, None]), pixel, "same")
    return signal.fftconvolve(with_scene, pixel, "same"), with_scene


def look_up(table, places, other_places):
    lags = places[:, None] - other_places
    return ndimage.map_coordinates(table, REACH + 4 * lags.transpose(2, 0, 1), order=1)


def windowed_wiener(frames, shifts, rho: float, noise_variance: float):
    """Equations 6.2 to 6.11, with weights that sum to 1, as in Hardie (2007)."""
    whole = np.rint(shifts / FACTOR)
    aligned = [ndimage.shift(frame, -by, order=0, mode="nearest") for frame, by in zip(frames, whole, strict=True)]
    padded = np.pad(np.dstack(aligned), [(WINDOW // 2,), (WINDOW // 2,), (0,)], "reflect")
    rows, cols = frames[0].shape
    samples = sliding_window_view(padded, (WINDOW, WINDOW), (0, 1)).reshape(rows * cols, -1)

    in_window = FACTOR * (np.array(list(np.ndindex(WINDOW, WINDOW))) - WINDOW // 2)
    places = (in_window - (shifts - FACTOR * whole)[:, None]).reshape(-1, 2)
    targets = np.array(list(np.ndindex(FACTOR, FACTOR))) - (FACTOR - 1) / 2
    with_sample, with_scene = correlation_tables(rho)
    variances = np.maximum(samples.var(1) - noise_variance, 1) / with_sample[REACH, REACH]

    # One eigendecomposition inverts the matrix for every window's variance.
    eigenvalues, vectors = np.linalg.eigh(look_up(with_sample, places, places))
    inverses = 1 / (eigenvalues + noise_variance / variances[:, None])
    cross = vectors.T @ look_up(with_scene, places, targets)
    fine = (samples @ vectors * inverses) @ cross / ((vectors.sum(0) * inverses) @ cross)
    return fine.reshape(rows, cols, FACTOR, FACTOR).swapaxes(1, 2).reshape(FACTOR * rows, -1)


def as_printed(frames, shifts, noise_variance: float):
    """Return the adaptive Wiener filter's result, and that with a lower correlation at edges."""
    plain, sharp = (windowed_wiener(frames, shifts, rho, noise_variance) for rho in (0.75, 0.45))
    edges = feature.canny(plain, 1.2, 0.7, 0.9, use_quantiles=True)
    return plain, np.where(ndimage.maximum_filter(edges, FACTOR + 1), sharp, plain)


def main() -> None:
    pictures = {
        "camera, halved": transform.downscale_local_mean(data.camera(), 2),
        "gravel": data.gravel(),
        "text": data.text(),
        "page": data.page()[:188],
    }
    row("Picture", "As printed", "With 4 times the noise assumed", "`wiener`, `edge_enhanced`")
    for name, picture in pictures.items():
        truth, rng = picture.astype(float), np.random.default_rng(0)
        shifts = np.vstack([(0, 0), rng.uniform(-4, 4, (15, 2))])
        frames = rng.normal([binned(ndimage.shift(truth, by, mode="reflect")) for by in shifts], NOISE_VARIANCE**0.5)
        ours = [bk.video.super_resolve(frames, FACTOR, method=method) for method in ("wiener", "edge_enhanced")]
        cells = []
        for pair in (as_printed(frames, shifts, NOISE_VARIANCE), as_printed(frames, shifts, 4 * NOISE_VARIANCE), ours):
            bicubic, plain, enhanced = (psnr(image, truth) for image in (enlarged(frames[0]), *pair))
            cells.append(f"{plain - bicubic:.1f}, {enhanced - plain:+.1f}")
        row(name, *cells)


if __name__ == "__main__":
    main()

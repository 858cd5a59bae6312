"""Finding beads or stars in a plane, and fitting each."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize
from skimage.feature import peak_local_max

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._image.resampling import downsample_mean, upsample_linear
from napari_blurkit.psf.families import GAUSSIAN_FWHM

_LEAST_SIGMAS, _LEAST_SHARE = 8, 0.08
_BRIGHTEST = 5
_GROUND_SIDE = 192
_MOST_FITTED = 6000


def find_spots(plane: Array, most: int) -> tuple[Array, float]:
    """Return the (row, column) of up to `most` spots, brightest first, and their usual FWHM."""
    plane = plane - _ground_of(plane)
    plane = (plane / (np.abs(plane).max() or 1)).astype(np.float32)
    # The median takes out hot pixels, which would otherwise be the brightest spots.
    calm = ndimage.gaussian_filter(ndimage.median_filter(plane, 3), 0.7)
    noise = np.sqrt(estimate_noise(plane).variance(0))
    peaks = peak_local_max(
        calm, 3, threshold_abs=max(3 * noise, calm.max() / 3, 1e-9), exclude_border=False, num_peaks=_BRIGHTEST
    )
    if not len(peaks):
        return peaks, 0.0
    fwhm = float(np.median([_width_at(calm, peak) for peak in peaks]))
    sigma = fwhm / GAUSSIAN_FWHM
    spots = ndimage.gaussian_filter(calm, sigma / 2) - ndimage.gaussian_filter(calm, 2 * sigma)
    scatter = 1.4826 * np.median(np.abs(spots - np.median(spots)))
    least = max(_LEAST_SIGMAS * scatter, _LEAST_SHARE * np.median(spots[*peaks.T]))
    return peak_local_max(spots, max(1, int(fwhm / 2)), threshold_abs=least, exclude_border=False, num_peaks=most), fwhm


def _ground_of(plane: Floats) -> Floats:
    """Follow an uneven illumination, on a scale far larger than a spot's."""
    coarse = downsample_mean(plane, factor := max(1, min(*plane.shape, _GROUND_SIDE) // 12))
    # Mirrored through its border, so that a slope goes on as it was.
    wide = ndimage.median_filter(np.pad(coarse, 5, "reflect", reflect_type="odd"), 9)[5:-5, 5:-5]
    return upsample_linear(wide, factor, plane.shape)


def _width_at(plane: Array, peak: Array) -> float:
    return float(
        np.sqrt(
            np.prod(
                [extent_at_half(line, at) for line, at in ((plane[:, peak[1]], peak[0]), (plane[peak[0]], peak[1]))]
            )
        )
    )


def extent_at_half(line: Array, at: int) -> int:
    """Count the values around `at` that are above half of it."""
    low = np.flatnonzero(line < line[at] / 2)
    return int(max(low[low > at].min(initial=len(line)) - low[low < at].max(initial=-1) - 1, 1))


@dataclass(frozen=True, eq=False)
class Spot:
    """A Gaussian, which may be tilted, on a ground that may slope."""

    centre: Array
    fwhm: Array
    """Of its projection on each axis."""
    height: float
    ground: float
    misfit: float
    noise: float
    dent: float
    """How far the top lies under the fit, beyond the noise. All three are shares of the height."""

    @classmethod
    def fit(cls, pixels: Array, centre: Array, fwhm: Array) -> "Spot":
        """Fit the known pixels near a first guess."""
        places = np.indices(pixels.shape).reshape(pixels.ndim, -1).T
        scaled = (places - centre) / (fwhm / GAUSSIAN_FWHM)
        near = np.flatnonzero((np.square(scaled).sum(1) < 7**2) & np.isfinite(pixels.ravel()))
        near = near if len(near) <= _MOST_FITTED else np.random.default_rng(0).choice(near, _MOST_FITTED, replace=False)
        scaled, values, n = scaled[near], pixels.ravel()[near], pixels.ndim
        low, span = values.min(), np.ptp(values) or 1.0
        values, upper = (values - low) / span, np.triu_indices(n)

        def shape_of(p: Array) -> Array:
            root = np.zeros((n, n))
            root[upper] = p[2 + n : -2]
            return root

        def left(p: Array) -> Array:
            spot = np.exp(-0.5 * np.square((scaled - p[2 : 2 + n]) @ shape_of(p).T).sum(1))
            return p[0] + scaled[:, -2:] @ p[-2:] + p[1] * spot - values  # type: ignore[no-any-return]

        def slopes(p: Array) -> Array:
            turned = (offsets := scaled - p[2 : 2 + n]) @ shape_of(p).T
            spot = np.exp(-0.5 * np.square(turned).sum(1, keepdims=True))
            by_place, by_shape = turned @ shape_of(p), -turned[:, upper[0]] * offsets[:, upper[1]]
            return np.hstack([np.ones_like(spot), spot, p[1] * spot * by_place, p[1] * spot * by_shape, scaled[:, -2:]])

        fit = optimize.least_squares(left, [0, 1, *np.zeros(n), *np.eye(n)[upper], 0, 0], slopes, max_nfev=30)
        height, top = max(fit.x[1], 1e-9), np.argsort(fit.fun + values)[-max(1, int(np.prod(fwhm / 3))) :]
        noise = np.diff(fit.fun[np.argsort(near)]).std() / np.sqrt(2)
        return cls(
            centre + fit.x[2 : 2 + n] * fwhm / GAUSSIAN_FWHM,
            fwhm * np.linalg.norm(np.linalg.pinv(shape_of(fit.x)), axis=1),
            fit.x[1] * span,
            low + fit.x[0] * span,
            float(np.sqrt(max(fit.fun.var() - noise**2, 0)) / height),
            float(noise / height),
            float((fit.fun[top].mean() - 3 * noise / np.sqrt(len(top))) / height),
        )

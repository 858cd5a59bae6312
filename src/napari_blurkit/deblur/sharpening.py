"""`sharpen`: blind deblurring by the linear filter that maximises the sharpness index (Leclaire and Moisan, 2013)."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Generic, Literal

import cv2
import numpy as np
import pandas as pd
from scipy import fft

from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Kernel
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.deblur.colours import add_detail
from napari_blurkit.deblur.result_check import is_improvement
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.deblur.sharpness_filters import (
    COMPACT_RADIUS,
    Response,
    SharpnessScore,
    best_compact_filter,
    best_gaussian_sigma,
    best_radial_filter,
    gaussian_wiener_filter,
    radial_frequency,
)
from napari_blurkit.maps.perceptual import blur_probability
from napari_blurkit.psf.results import label_kernel

_LEAST_SIDE = 32
_WINDOW_SIDE = 512
"""Of the part that the filter is chosen on. A larger one gives a steadier choice, and takes longer."""
_RESPONSE_SHAPE = (256, 256)
"""The grid on which a filter's response is turned into a kernel and a profile."""
_KERNEL_RADIUS = 32
"""In pixels. A larger kernel follows the response more closely, and needs a wider halo."""
_PROFILE_RINGS = 32
"""From a frequency of 0 up to the Nyquist frequency."""

_SCENE_SIGMA = 0.7
_SIGMA_FACTOR = 0.87
"""The best width includes that of the scene's own edges, and errs a little on the wide side."""
_LEAST_SIGMA = 0.45
"""In pixels. A narrower blur is left alone."""
_LEAST_SCORE = 4
"""In standard deviations. An image that scores less even when filtered has no detail that noise could not have."""
_DAMPING = 0.2
"""Times the noise's share of the gradient's energy. More amplifies less noise, and restores less detail."""
_CLEARLY_SHARP = 0.1
"""A mean blur probability. Thin strokes pass for a slight blur of thinner ones, so they are not even tried."""


@dataclass(frozen=True)
class Sharpening(Generic[A]):
    """What `sharpen` returns. Printing it says what was found.

    Attributes
    ----------
    image : (..., Y, X) or (..., Y, X, S) float32 array
        The filtered image, in the input's units.
    kernel : (N, N) float32 array
        The filter, which is the blur's inverse and not the blur. It has a sum of 1.
    profile : DataFrame
        A table of the filter's mean ``gain`` by ``frequency``, in cycles a pixel.
    sigma : float
        The sigma of the Gaussian that the blur is most like, in pixels.
    already_sharp : bool
        Whether no filter helps much, so that the image is the input's values.
    """

    image: A
    kernel: Kernel
    profile: pd.DataFrame
    sigma: float
    already_sharp: bool

    def __str__(self) -> str:
        if self.already_sharp:
            return "The image is already sharp, or no filter improves it, and was left as it is."
        peak = self.profile.loc[self.profile["gain"].idxmax()]
        return (
            f"The blur is like a Gaussian of sigma {self.sigma:.2g} px. "
            f"Detail at {peak['frequency']:.2f} cycles/px is raised {peak['gain']:.1f} times."
        )


@capability
@in_linear_light()
def sharpen(
    image: A,
    *,
    method: Literal["radial", "compact", "gaussian"] = "radial",
    shapes: Annotated[Any, Given.SHAPES] = None,
    gamma: Gamma = None,
    axes: str | None = None,
) -> Sharpening[A]:
    """Apply the linear filter that makes the sharpness index highest. It suits a slight, round blur.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. With further axes, the middle plane's filter is applied to all.
    method
        "radial" is any round filter with one peak. "compact" is any symmetric one of 5 x 5 pixels. "gaussian" is
        the inverse of a Gaussian, of which only the width is chosen.
    shapes : list of (N, 2) arrays
        A box to choose the filter in, as (row, column) corners in pixels. Of several, the last counts. By default,
        the part with the most edges.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Sharpening
        The filtered image, as float32 in the input's shape and units, and the filter. The filter is chosen at once.
        The image is lazy if the input is.

    See Also
    --------
    blind : For a longer blur, or one that is not round.
    unsharp : Sharpens only where the image looks blurred.

    References
    ----------
    A. Leclaire and L. Moisan, "Blind Deblurring Using a Simplified Sharpness Index", 2013, section 4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> blurred = bk.simulate.chart(sigma=2)[:160, :160]
    >>> result = bk.deblur.sharpen(blurred)
    >>> round(result.sigma)
    2
    >>> bk.metrics.sharpness_index(result.image) > bk.metrics.sharpness_index(blurred)
    True
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    box = estimation_box(planes, shapes, _LEAST_SIDE)
    grey = read_brightness(planes, box)[0]
    window = _textured_part(to_unit_range(grey))
    response, sigma = _choose_filter(window, method)
    radius = COMPACT_RADIUS if method == "compact" else _KERNEL_RADIUS
    if response is not None and not _improves(window, _kernel_from_gains(response(_RESPONSE_SHAPE), radius)):
        response, sigma = None, 0.0
    if response is None:
        gains = np.ones_like(radial_frequency(_RESPONSE_SHAPE))
        radius = 0
    else:
        gains = response(_RESPONSE_SHAPE)
    kernel = _kernel_from_gains(gains, radius)
    return Sharpening(
        image=filter_planes(partial(_filter_tile, kernel), planes, depth=radius),
        kernel=label_kernel(kernel, "YX", planes.source),
        profile=_radial_profile(gains),
        sigma=sigma,
        already_sharp=response is None,
    )


def blur_width(plane: Array) -> float:
    """Return the sigma of the Gaussian that a plane from 0 to 1 looks blurred by, or 0 if it looks sharp."""
    _, sigma = _choose_filter(_textured_part(plane), "gaussian")
    return sigma


def _textured_part(plane: Array) -> Array:
    return plane[most_textured_window(plane, _WINDOW_SIDE)]


def _improves(window: Array, kernel: Array) -> bool:
    return is_improvement(window, cv2.filter2D(window, -1, kernel, borderType=cv2.BORDER_REFLECT))


def _choose_filter(window: Array, method: str) -> tuple[Response | None, float]:
    """Return the best filter for a plane from 0 to 1, and the blur's sigma. A sharp plane gives None and 0."""
    if blur_probability(window).mean() < _CLEARLY_SHARP:
        return None, 0.0
    score = SharpnessScore(window)
    noise_variance = estimate_noise(window).variance(window.mean()) + 1e-6
    gradient_energy = np.square(np.gradient(window)).sum(0).mean()
    damping = _DAMPING * noise_variance / (gradient_energy + noise_variance)

    blur_variance = best_gaussian_sigma(score, damping) ** 2 - _SCENE_SIGMA**2
    sigma = _SIGMA_FACTOR * np.sqrt(max(blur_variance, 0))
    wiener_filter = partial(gaussian_wiener_filter, sigma, damping)
    if sigma < _LEAST_SIGMA or score.value(wiener_filter(window.shape)) < _LEAST_SCORE:
        return None, 0.0
    if method == "radial":
        return best_radial_filter(score, sigma, damping), sigma
    if method == "compact":
        return best_compact_filter(score, sigma), sigma
    return wiener_filter, sigma


def _kernel_from_gains(gains: Array, radius: int) -> Floats:
    """Cut the middle out of a filter's impulse response."""
    impulse_response = fft.irfft2(gains, _RESPONSE_SHAPE)
    side = 2 * radius + 1
    return unit_sum(np.roll(impulse_response, radius, (0, 1))[:side, :side])


def _radial_profile(gains: Array) -> pd.DataFrame:
    """Average a filter's gains over rings of frequency."""
    rings_per_cycle = 2 * _PROFILE_RINGS
    ring_of = np.rint(radial_frequency(_RESPONSE_SHAPE) * rings_per_cycle).astype(int).ravel()
    mean_gains = np.bincount(ring_of, gains.ravel()) / np.bincount(ring_of)
    rings = np.arange(_PROFILE_RINGS + 1)
    return pd.DataFrame({"frequency": rings / rings_per_cycle, "gain": mean_gains[rings]})


def _filter_tile(kernel: Array, tile: NormalizedTile) -> Array:
    def detail_of(plane: Floats) -> Array:
        return cv2.filter2D(plane, -1, kernel, borderType=cv2.BORDER_REFLECT) - plane

    return add_detail(tile, detail_of)

"""Sharpening with no model of the blur: by the best linear filter, or by an unsharp mask that follows the blur map."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Generic, Literal

import cv2
import numpy as np
import pandas as pd
from scipy import fft

from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._core.options import Given, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.inpainting import inpaint_seamlessly
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.deblur.sharpness_filters import (
    Coherence,
    Response,
    best_compact,
    best_radial,
    best_width,
    gaussian_inverse,
    radius_of,
)
from napari_blurkit.maps.perceptual import HALO, blur_probability, probability_of
from napari_blurkit.psf.results import as_kernel

_LEAST_SIDE, _WINDOW = 32, 512
_GRID, _HALF = (256, 256), 32
_OWN_SIGMA, _SHARE = 0.7, 0.87
"""The best width includes that of the scene's own edges, and errs a little on the wide side."""
_LEAST_SIGMA, _LEAST_FIGURE = 0.45, 4
_DAMPING = 0.2
_CRISP = 0.1
"""A mean blur probability. Thin strokes pass for a slight blur of thinner ones, so they are not even tried."""


@dataclass(frozen=True)
class Sharpening(Generic[A]):
    """What `sharpen` returns. Printing it says what was found.

    Attributes
    ----------
    image
        The filtered image, as float32.
    kernel
        The filter, which is the blur's inverse and not the blur.
    profile
        A table of the filter's mean ``gain`` by ``frequency``, in cycles a pixel.
    sigma
        The sigma of the Gaussian that the blur is most like, in pixels.
    already_sharp
        Whether no filter helps much, so that the image is the input's values.
    """

    image: A
    kernel: Any
    profile: pd.DataFrame
    sigma: float
    already_sharp: bool

    def __str__(self) -> str:
        if self.already_sharp:
            return "The image is already sharp, or has no detail to sharpen, and was left as it is."
        peak = self.profile.loc[self.profile["gain"].idxmax()]
        found = f"The blur is like a Gaussian of sigma {self.sigma:.2g} px. "
        return f"{found}Detail at {peak['frequency']:.2f} cycles/px is raised {peak['gain']:.1f} times."


@capability
def sharpen(
    image: A,
    *,
    method: Literal["radial", "compact", "gaussian"] = "radial",
    shapes: Annotated[Any, Given.SHAPES] = None,
    axes: str | None = None,
) -> Sharpening[A]:
    """Apply the linear filter that makes the sharpness index highest. It suits a slight, round blur.

    Parameters
    ----------
    image
        Grey or RGB. With further axes, the middle plane's filter is applied to all.
    method
        "radial" is any round filter with one peak. "compact" is any symmetric one of 5 x 5 pixels. "gaussian" is
        the inverse of a Gaussian, of which only the width is chosen.
    shapes
        A box to choose the filter in. Of several, the last counts. By default, the part with the most edges.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Sharpening
        The filter is chosen at once. The image is lazy if the input is.

    References
    ----------
    A. Leclaire and L. Moisan, "Blind Deblurring Using a Simplified Sharpness Index", 2013, section 4.
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    unit = to_unit_range(read_brightness(planes, estimation_box(planes, shapes, _LEAST_SIDE))[0])
    response, sigma = _best_filter(unit[most_textured_window(unit, _WINDOW)], method)
    gains = np.ones_like(radius_of(_GRID)) if response is None else response(_GRID)
    half = {"compact": 2}.get(method, _HALF) * (response is not None)
    kernel = np.roll(fft.irfft2(gains, _GRID), half, (0, 1))[: 2 * half + 1, : 2 * half + 1]
    kernel = (kernel / kernel.sum()).astype(np.float32)
    rings = np.rint(radius_of(_GRID) * 64).astype(int).ravel()
    profile = pd.DataFrame(
        {"frequency": np.arange(33) / 64, "gain": (np.bincount(rings, gains.ravel()) / np.bincount(rings))[:33]}
    )
    filtered = filter_planes(partial(_filtered, kernel), planes, depth=half)
    return Sharpening(filtered, as_kernel(kernel, "YX", planes.source), profile, sigma, response is None)


@capability
def unsharp(
    image: A,
    *,
    amount: Annotated[float, Range(0, 10)] = 1.5,
    sigma: Annotated[float, Range(0.3, 30)] = 2.0,
    axes: str | None = None,
) -> A:
    """Apply an unsharp mask where the image looks blurred, and not where it is sharp or holds only noise.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is sharpened on its own.
    amount
        How many times the detail is added again, where blur is certain.
    sigma
        The size of the detail, in pixels.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is.
    """
    return filter_planes(partial(_unsharp, amount, sigma), as_planes(image, axes, _LEAST_SIDE), depth=HALO)  # type: ignore[no-any-return]


def blur_width(unit: Array) -> float:
    """Return the sigma of the Gaussian that a plane from 0 to 1 looks blurred by, or 0 if it looks sharp."""
    return _best_filter(unit[most_textured_window(unit, _WINDOW)], "gaussian")[1]


def _best_filter(unit: Array, method: str) -> tuple[Response | None, float]:
    if blur_probability(unit).mean() < _CRISP:
        return None, 0.0
    coherence, noise = Coherence(unit), estimate_noise(unit).variance(unit.mean()) + 1e-6
    damping = _DAMPING * noise / (np.square(np.gradient(unit)).sum(0).mean() + noise)
    sigma = _SHARE * np.sqrt(max(best_width(coherence, damping) ** 2 - _OWN_SIGMA**2, 0))
    if sigma < _LEAST_SIGMA or coherence(gaussian_inverse(sigma, damping, unit.shape))[0] < _LEAST_FIGURE:
        return None, 0.0
    if method == "gaussian":
        return partial(gaussian_inverse, sigma, damping), sigma
    return best_radial(coherence, sigma, damping) if method == "radial" else best_compact(coherence, sigma), sigma


def _samples(picture: NormalizedTile) -> list[Array]:
    return [
        inpaint_seamlessly(picture.normalization.levels(picture.pixels[..., k])) for k in range(picture.pixels.shape[2])
    ]


def _changed(picture: NormalizedTile, changes: list[Array]) -> Array:
    """Add changes in grey levels to each sample but alpha."""
    change = np.stack(changes, -1) * picture.normalization.step
    if len(changes) in (2, 4):
        change[..., -1] = 0
    return picture.pixels + change  # type: ignore[no-any-return]


def _filtered(kernel: Array, picture: NormalizedTile) -> Array:
    return _changed(
        picture, [cv2.filter2D(one, -1, kernel, borderType=cv2.BORDER_REFLECT) - one for one in _samples(picture)]
    )


def _unsharp(amount: float, sigma: float, picture: NormalizedTile) -> Array:
    def detail(plane: Array) -> Array:
        return cv2.GaussianBlur(plane, (0, 0), sigma / 3) - cv2.GaussianBlur(plane, (0, 0), sigma)

    impulse = np.pad(np.ones((1, 1), np.float32), int(4 * sigma) + 1)
    noise = np.square(detail(impulse)).sum() * picture.normalization.noise.variance(picture.grey)
    energy = cv2.GaussianBlur(np.square(detail(picture.grey)), (0, 0), 2 * sigma)
    real = np.maximum(1 - 2 * noise / (energy + 1e-12), 0)
    gain = amount * real * np.clip(2 * probability_of(picture) - 1, 0, 1)
    return _changed(picture, [gain * detail(one) for one in _samples(picture)])

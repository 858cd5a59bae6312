"""`defocus_radius`: from each place's likely radii to one coherent map."""

from functools import lru_cache, partial
from typing import Annotated, Any, Literal

import cv2
import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._image.edge_aware import edge_affinities, fast_global_smoother, joint_bilateral_upsample
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.normalized_convolution import pyramid_diffusion
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.maps.cells import guide_of
from napari_blurkit.maps.local_spectrum import STEPS_PER_WINDOW, Likelihood

_RADII = 33
_LARGEST = 32
_CELL = 8
"""For radii up to as many pixels. Larger ones take a multiple of it."""
_HALO_CELLS = 16
_NOISE_MARGIN, _LEAST_VARIANCE = 1.4, 0.02
_OCCAM = 0.02
"""A disc 1.8 times too large has its second zero where the true one has its first. This tips a tie to the smaller."""
_SOFT_CAP, _HALF_CERTAIN, _LEAST_SUPPORT = 0.1, 0.02, 1e-4
_NEAR, _FAR, _SLOPE_COST = 2.5, 6, 0.003
_LINK_STEP, _LEAST_LINK, _SNAPPING_STEP = 40, 0.03, 20


@capability
def defocus_radius(
    image: A,
    *,
    model: Literal["disc", "gaussian"] = "disc",
    largest: Annotated[float, Range(1, _LARGEST)] = 8,
    psfs: Annotated[Any, Given.IMAGE, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Map the radius of the defocus, in pixels.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is mapped on its own.
    model
        The blur's shape. A Gaussian's radius is that of the disc that is as wide: twice its sigma.
    largest
        The largest radius to consider, in pixels. The window is four times as wide, so keep it small.
    psfs
        Measured kernels to use instead of a model, as a stack from sharp to blurred. Each counts as the radius
        of the disc that is as wide, and they replace ``largest``.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, without the RGB axis. A flat area follows its surroundings, and fades to 0 far from any detail.
        `blur_labels` says where that is.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, chapter 4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.defocused()
    >>> error = abs(bk.maps.defocus_radius(scene.blurred) - scene.radius)
    >>> float(error.where(scene.radius > 1.5).median()) < 0.2
    True
    """
    radii, likelihood = _modelled(model, float(largest)) if psfs is None else _measured(psfs)
    planes = as_planes(image, axes, min_side=len(likelihood.waves))
    return map_planes(partial(_radius, radii, likelihood), planes, depth=_HALO_CELLS * likelihood.cell, units="px")  # type: ignore[no-any-return]


def radius_of(picture: NormalizedTile, model: str) -> Floats:
    """Return one tile's `defocus_radius`, with the smallest window."""
    return _radius(*_modelled(model, float(_CELL)), picture)


@lru_cache(8)
def _modelled(model: str, largest: float) -> tuple[Array, Likelihood]:
    radii = np.linspace(0, largest, _RADII)
    return radii, Likelihood.of(_spectra([kernels.defocus(model, radius) for radius in radii], largest))


def _measured(psfs: Any) -> tuple[Array, Likelihood]:
    stack = [np.asarray(kernel, float) for kernel in psfs] if np.iterable(psfs) else []
    if len(stack) < 2 or any(k.ndim != 2 or not np.isfinite(k).all() or not k.max() > 0 for k in stack):
        raise InputError("psfs must be a stack of at least two 2-D kernels, none of them empty or with NaN.")
    stack = [kernels.unit_sum(kernels.without_background(kernel)) for kernel in stack]
    # A pixel's own width is in a kernel's spread, but not in a disc's radius.
    known = np.sqrt(np.maximum([2 * np.trace(kernels.moments(kernel)[1]) - 1 / 3 for kernel in stack], 0))
    if (np.diff(known) <= 0).any() or known[-1] > _LARGEST:
        found = ", ".join(f"{radius:.1f}" for radius in known)
        raise InputError(
            f"psfs must grow from sharp to blurred, up to a radius of {_LARGEST} px, but theirs are {found}."
        )
    radii = np.linspace(known[0], known[-1], _RADII)
    return radii, Likelihood.of(make_interp_spline(known, _spectra(stack, known[-1]), k=1)(radii))


def _spectra(stack: list[Array], largest: float) -> Array:
    side = 2 * STEPS_PER_WINDOW * _CELL * int(np.ceil(largest / _CELL))
    # A kernel in a frame that is larger than the grid is transformed on a finer one, which is then thinned.
    finer = -(-max(max(kernel.shape) for kernel in stack) // side)
    return np.stack([np.abs(fft.fft2(kernel, (finer * side,) * 2)[::finer, ::finer]) ** 2 for kernel in stack])


def _radius(radii: Array, likelihood: Likelihood, picture: NormalizedTile) -> Floats:
    grey, cell, guide = picture.grey, likelihood.cell, guide_of(picture.colours)
    noise = _NOISE_MARGIN * picture.normalization.noise.variance(downsample_mean(grey, cell)) + _LEAST_VARIANCE
    misfits, power = likelihood.misfits(grey, noise)
    costs = _costs(misfits, radii) * _trust(grey, cell, power)[..., np.newaxis]
    down, across = edge_affinities(np.stack([downsample_mean(plane, cell) for plane in guide]), _LINK_STEP, power=2)
    costs = _coherent(costs, (np.maximum(down, _LEAST_LINK), np.maximum(across, _LEAST_LINK)))
    best = _filled(_least(costs), costs.mean(-1) - costs.min(-1))
    return joint_bilateral_upsample(
        np.interp(best, range(len(radii)), radii).astype(np.float32), guide, cell, _SNAPPING_STEP
    )


def _costs(misfits: Floats, radii: Array) -> Floats:
    """Keep each window's likely radii apart, but let no window outvote its neighbours by being sure."""
    misfits = misfits - misfits.min(-1, keepdims=True)
    opinion = misfits.mean(-1, keepdims=True)
    misfits += _OCCAM * opinion / (opinion + 2 * _SOFT_CAP) * np.log(np.maximum(radii, 1, dtype=np.float32))
    return _SOFT_CAP * np.log1p((misfits - misfits.min(-1, keepdims=True)) / _SOFT_CAP)  # type: ignore[no-any-return]


def _trust(grey: Floats, cell: int, power: Floats) -> Floats:
    """Silence windows that hold only noise, and those whose fine detail belongs to a sharper neighbour."""
    signal = np.square(np.maximum(_NOISE_MARGIN * power - 1, 0))
    detail = downsample_mean(np.square(grey - binomial_blur(grey)), cell)
    own = np.minimum(3 * detail / (cv2.GaussianBlur(detail, (0, 0), 1) + 1e-9), 1)
    return signal / (signal + 4) * own**2  # type: ignore[no-any-return]


def _coherent(costs: Floats, links: tuple[Floats, Floats]) -> Floats:
    """Pool the costs within objects. Near neighbours set the value, and far ones choose between the candidates."""
    far = fast_global_smoother(costs, links, _FAR)
    # A radius close to the one that suits the far neighbours is cheap too, so that slopes survive.
    ramp = _SLOPE_COST * np.arange(costs.shape[-1], dtype=np.float32)
    rising = np.minimum.accumulate(far - ramp, -1) + ramp
    falling = np.minimum.accumulate((far + ramp)[..., ::-1], -1)[..., ::-1] - ramp
    return fast_global_smoother(costs, links, _NEAR) + np.minimum(rising, falling)  # type: ignore[no-any-return]


def _filled(values: Array, certainty: Floats) -> Array:
    """Where hardly any evidence has reached, a tie would be broken by chance. Fade into the surroundings there."""
    weight = certainty**2 / (certainty**2 + _HALF_CERTAIN**2)
    total, count = pyramid_diffusion(np.stack([weight * values, weight], dtype=np.float32) * weight, levels=3)
    return weight * values + (1 - weight) * total / (count + _LEAST_SUPPORT)  # type: ignore[no-any-return]


def _least(costs: Floats) -> Array:
    """Return the fractional index of the least cost along the last axis."""
    best = costs.argmin(-1, keepdims=True)
    inner = best.clip(1, costs.shape[-1] - 2)
    before, at, after = (np.take_along_axis(costs, inner + step, -1) for step in (-1, 0, 1))
    offset = (before - after) / np.maximum(2 * (before + after - 2 * at), 1e-20)
    return np.where(best == inner, best + offset.clip(-0.5, 0.5), best)[..., 0]  # type: ignore[no-any-return]

"""Undoing a blur that changes over the image: by a map of its radius, or only where it is noticed."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal

import cv2
import numpy as np
import xarray as xr
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._image import kernels
from napari_blurkit._image.normalization import WHITE, NormalizedTile
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_index
from napari_blurkit.deblur.blind_deconvolution import ESTIMATED_PSF_ERROR, SHARP_SPREAD
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.estimate import estimate_kernels, spread_of
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.maps.defocus import defocus_radius, radius_of
from napari_blurkit.maps.perceptual import BLURRED, HALO, SHARP, labels_of
from napari_blurkit.psf.results import stack_kernels

_RADIUS_STEP, _RADIUS_RATIO = 0.25, 1.06
_OWN_RADIUS, _SURE_RADIUS = 0.7, 1.15
_MAP_MISFIT = 0.015
_ROUNDS = 30
_PATCH, _LEAST_SHARE = 160, 0.15
_FEATHER = 3


@capability
def defocus(
    image: A,
    *,
    radius: Annotated[Any, Given.IMAGE] = None,
    model: Literal["disc", "gaussian"] = "disc",
    largest: Annotated[float, Range(1, 32)] = 8,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> A:
    """Undo a defocus whose radius changes from place to place.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is restored on its own.
    radius
        A map of the radius in pixels, for one plane or for each. By default, `maps.defocus_radius` estimates it.
    model
        The blur's shape. A Gaussian's radius is twice its sigma.
    largest
        The largest radius to consider, in pixels. A given map is cut off there.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, equation 4.19.
    """
    source = as_input(image, axes, "I")
    radii = _estimated(source, model, largest) if radius is None else _map_for(source, radius)
    steps = [0.0]
    while steps[-1] < largest:
        steps.append(min(max(steps[-1] + _RADIUS_STEP, steps[-1] * _RADIUS_RATIO), largest))
    bank = stack_kernels([kernels.defocus(model, radius) for radius in steps])
    halo = bank.shape[1] + 24
    survey, work = partial(_survey, np.array(steps), bank), partial(_refocus, np.array(steps), bank, strength)
    return map_overlap(work, Stack.of(source).with_companion(radii), depth=halo, statistics=survey)  # type: ignore[no-any-return]


@capability
def selective(
    image: A,
    *,
    method: Literal["levels", "patches"] = "levels",
    size: Annotated[int, Range(3, 51)] = 15,
    levels: Annotated[int, Range(1, 6), Advanced] = 2,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> A:
    """Deblur only the regions that look blurred, each with a kernel estimated in it. Sharp ones stay as they are.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is restored on its own.
    method
        "levels" estimates a kernel for each level of blur (SPID-II). "patches" estimates one for every 160 pixels
        (SPID-I), which is slower and follows a blur that changes shape.
    size
        The kernels' side, in pixels: a little more than the widest blur.
    levels
        How many levels of blur the blurred regions are sorted into.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 5.
    """
    planes = as_planes(image, axes, max(32, 2 * size))
    return filter_planes(partial(_selectively, levels * (method == "levels"), size | 1, strength), planes, depth=HALO)  # type: ignore[no-any-return]


def _estimated(source: InputArray, model: Any, largest: float) -> xr.DataArray:
    """Estimate the map, and leave alone what is no softer than a sharp scene can be."""
    radii = defocus_radius(source.array, model=model, largest=largest)
    return radii * ((radii - _OWN_RADIUS) / (_SURE_RADIUS - _OWN_RADIUS)).clip(0, 1)


def _map_for(source: InputArray, radius: Any) -> xr.DataArray:
    grey = source.axes.replace("S", "")
    shape, wanted = np.shape(radius), {axis: source.array.sizes[axis] for axis in grey}
    axes = grey if len(shape) == len(grey) else "YX"
    if shape != tuple(wanted[axis] for axis in axes):
        raise InputError(
            f"The radius map has the shape {shape}, not that of the image, {(*wanted.values(),)}, or of one plane."
        )
    return as_input(radius, axes, "I").array


def _position(steps: Array, radii: Array | None) -> Array:
    return np.interp(np.nan_to_num(np.asarray(radii, float)), steps, np.arange(len(steps)))  # type: ignore[no-any-return]


def _survey(steps: Array, bank: Array, blocks: Sequence[Block]) -> ImageStatistics:
    usual = np.median(np.concatenate([_position(steps, block.companion).ravel()[::7] for block in blocks]))
    return ImageStatistics.of([block.pixels for block in blocks], bank[round(usual)]).doubting(_MAP_MISFIT)


def _refocus(steps: Array, bank: Array, strength: float, block: Block, survey: ImageStatistics) -> Array:
    operator = SpatiallyVaryingConvolution(
        bank, weights_from_index(_position(steps, block.companion)), block.pixels.shape
    )
    return Method(strength=strength, iterations=_ROUNDS).restore(operator, block.pixels, survey)


def _selectively(levels: int, size: int, strength: float, picture: NormalizedTile) -> Array:
    labels, unit = labels_of(picture), picture.grey / np.float32(WHITE)
    sharp, blurred = labels == SHARP, labels == BLURRED
    parts = _by_level(picture, blurred, levels) if levels else _by_patch(blurred)
    found, owner = [np.ones((1, 1), np.float32)], np.zeros(unit.shape, np.uint16)
    for n, part in enumerate(parts):
        with stage(0.6 * n / len(parts), 0.6 * (n + 1) / len(parts)):
            kernel = _kernel_in(unit, part, sharp, size)
        if kernel is not None and spread_of(kernel) >= SHARP_SPREAD:
            owner[part] = len(found)
            found.append(kernel)
    if len(found) == 1:
        return picture.pixels
    # Flat ground is blurred like what lies nearest, or the solver would see a border that is not there.
    nearest = ndimage.distance_transform_edt(~(sharp | blurred), return_distances=False, return_indices=True)
    bank = stack_kernels(found)
    operator = SpatiallyVaryingConvolution(bank, partial(_feathered, owner[tuple(nearest)]), unit.shape)
    change = np.minimum(cv2.GaussianBlur((owner > 0).astype(np.float32), (0, 0), _FEATHER) * 2, 1)
    change *= np.minimum(cv2.distanceTransform((~sharp).astype(np.uint8), cv2.DIST_L2, 3) / (2 * _FEATHER), 1)
    result, count = picture.pixels.astype(np.float32), picture.pixels.shape[2]
    for k in range(colours := count - (count in (2, 4))):
        pixels = picture.pixels[..., k]
        survey = ImageStatistics.of([pixels], found[-1]).doubting(ESTIMATED_PSF_ERROR)
        with stage(0.6 + 0.4 * k / colours, 0.6 + 0.4 * (k + 1) / colours):
            result[..., k] += change * (Method(strength=strength).restore(operator, pixels, survey) - pixels)
    return result


def _by_level(picture: NormalizedTile, blurred: Mask, levels: int) -> list[Mask]:
    """Sort by the radius of the defocus. The probability of blur is 1 for all of these alike."""
    if not blurred.any():
        return []
    radius = np.log(np.maximum(radius_of(picture, "gaussian"), 1))
    low, high = np.percentile(radius[blurred], [5, 95])
    count = int(np.clip((high - low) / np.log(1.25), 1, levels))
    level = np.digitize(radius, np.linspace(low, high, count + 1)[1:-1])
    return [blurred & (level == n) for n in range(count)]


def _by_patch(blurred: Mask) -> list[Mask]:
    side = int(np.ceil(max(blurred.shape) / max(1, round(max(blurred.shape) / _PATCH))))
    patches = np.add.outer(np.arange(blurred.shape[0]) // side * blurred.shape[1], np.arange(blurred.shape[1]) // side)
    return [blurred & (patches == n) for n in np.unique(patches[blurred])]


def _kernel_in(unit: Floats, part: Mask, sharp: Mask, size: int) -> Array | None:
    """Estimate a kernel in the window that `part` fills best, without the sharp things in it."""
    rows, cols = (min(_PATCH + 2 * size, side) for side in unit.shape)
    filled = cv2.blur(part - 2 * sharp.astype(np.float32), (cols, rows), anchor=(0, 0))[
        : len(unit) - rows + 1, : unit.shape[1] - cols + 1
    ]
    cover = cv2.blur(part.astype(np.float32), (cols, rows), anchor=(0, 0))[: len(filled), : filled.shape[1]]
    top, left = np.unravel_index(np.where(cover >= cover.max() / 2, filled, -np.inf).argmax(), filled.shape)
    window = np.s_[top : top + rows, left : left + cols]
    clear = ~ndimage.maximum_filter(sharp[window], size)
    if (part[window] & clear).mean() < _LEAST_SHARE:
        return None
    seen = unit[window]
    low, high = np.percentile(seen[clear], [0.05, 99.95])
    return estimate_kernels([(seen - low) / np.float32(high - low or 1)], size, usable=clear)[0]  # type: ignore[no-any-return]


def _feathered(owner: Array, box: Box) -> dict[int, Floats]:
    wide = box.grown(4 * _FEATHER) & Box.of(owner.shape)
    near = owner[wide.slices]
    return {
        int(n): cv2.GaussianBlur((near == n).astype(np.float32), (0, 0), _FEATHER)[box.within(wide)]
        for n in np.unique(near)
    }

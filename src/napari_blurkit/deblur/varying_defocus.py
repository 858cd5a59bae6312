"""`defocus`: spatially varying deconvolution by a map of the defocus radius (X. Zhu, 2013, equation 4.19).

The blur at each pixel is interpolated between the two nearest in a bank of kernels of growing radius.
"""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Pixelwise, Range, Strength
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image import kernels
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.normalization import brightness
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_index
from napari_blurkit.deblur.block_solver import PLANE_HALO_MARGIN
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.result_check import is_improvement
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.maps.defocus import restorable_radius
from napari_blurkit.psf.results import stack_kernels

_RADIUS_STEP = 0.25
_RADIUS_RATIO = 1.06
"""Neighbours in the bank differ by this many pixels or this ratio, whichever is more. Less is finer, and slower."""
_SHARP_RADIUS = 0.7
_BLURRED_RADIUS = 1.15
"""In pixels. An estimate up to the first may be the scene's own softness, and one from the second is used in full."""
_MAP_MISFIT = 0.015
"""The `ImageStatistics.misfit` of a kernel from a map. More rings less, and restores less."""
_ITERATIONS = 30
"""Of ADMM. More come nearer to the minimum, and take longer."""


@capability
@in_linear_light()
def defocus(
    image: A,
    *,
    radius: Annotated[Any, Given.IMAGE, Pixelwise] = None,
    model: Literal["disc", "gaussian"] = "disc",
    largest: Annotated[float, Range(1, 32)] = 8,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Undo a defocus whose radius changes from place to place.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is restored on its own.
    radius : (Y, X) or (..., Y, X) array
        A map of the radius in pixels, for one plane or for each. By default, `maps.defocus_radius` estimates it.
        Where that would not improve the image, it is then left as it is, with a warning.
    model
        The blur's shape. A Gaussian's radius is twice its sigma.
    largest
        The largest radius to consider, in pixels. A given map is cut off there.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    restored : (..., Y, X) or (..., Y, X, S) float32 array
        In the image's units, and lazy if the image is.

    See Also
    --------
    deconvolve : For one PSF, or a grid of them.
    selective : For a blur of unknown shape.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, equation 4.19.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.defocused()
    >>> blurred, truth = scene.blurred[:96, :96, 1], scene.image[:96, :96, 1]
    >>> restored = bk.deblur.defocus(blurred, radius=scene.radius[:96, :96])
    >>> bool(abs(restored - truth).mean() < abs(blurred - truth).mean())
    True
    """
    source = as_input(image, axes, "I")
    radius_map = _estimate_map(source, model, largest) if radius is None else _check_map(source, radius)
    bank_radii = _bank_radii(largest)
    bank = stack_kernels([kernels.defocus(model, bank_radius) for bank_radius in bank_radii])
    restored = map_overlap(
        partial(_restore_block, np.array(bank_radii), bank, strength, radius is None),
        Stack.of(source, together="S").with_companion(radius_map),
        depth=bank.shape[1] + PLANE_HALO_MARGIN,
        statistics=partial(_measure, np.array(bank_radii), bank, Compression.of(source.array)),
    )
    return cast("A", restored)


def _estimate_map(source: InputArray, model: Literal["disc", "gaussian"], largest: float) -> xr.DataArray:
    """Estimate the radius, and leave alone what is no softer than a sharp scene can be."""
    radius = restorable_radius(source.array, model, largest)
    certainty = (radius - _SHARP_RADIUS) / (_BLURRED_RADIUS - _SHARP_RADIUS)
    return radius * certainty.clip(0, 1)


def _check_map(source: InputArray, radius: ArrayLike) -> xr.DataArray:
    """Name the axes of a user's map, which has the shape of one plane or of the image without its colours."""
    sizes = source.array.sizes
    image_axes = source.axes.replace("S", "")
    map_shape = np.shape(radius)
    map_axes = image_axes if len(map_shape) == len(image_axes) else "YX"
    if map_shape != tuple(sizes[axis] for axis in map_axes):
        image_shape = tuple(sizes[axis] for axis in image_axes)
        raise InputError(
            f"The radius map has the shape {map_shape}, not that of the image, {image_shape}, or of one plane."
        )
    return as_input(radius, map_axes, "I").array


def _bank_radii(largest: float) -> list[float]:
    radii = [0.0]
    while radii[-1] < largest:
        next_radius = max(radii[-1] + _RADIUS_STEP, radii[-1] * _RADIUS_RATIO)
        radii.append(min(next_radius, largest))
    return radii


def _bank_index(bank_radii: Array, block: Block) -> Array:
    """Return each pixel's fractional index in the bank. Where the map has no number, there is no blur."""
    radius = np.nan_to_num(np.asarray(block.companion, float))
    index: Array = np.interp(radius, bank_radii, np.arange(len(bank_radii)))
    return index


def _measure(
    bank_radii: Array, bank: Array, compression: Compression, blocks: Sequence[Block]
) -> list[ImageStatistics]:
    """Measure each colour as if its median kernel had blurred all of it."""
    indices = np.concatenate([_bank_index(bank_radii, block).ravel()[::7] for block in blocks])
    median_kernel = bank[round(np.median(indices))]
    samples = [_colours_of(block) for block in blocks]
    by_colour = []
    for colour in range(samples[0].shape[-1]):
        planes = [sample[..., colour] for sample in samples]
        statistics = ImageStatistics.of(planes, median_kernel, compression=compression)
        by_colour.append(statistics.with_psf_error(_MAP_MISFIT))
    return by_colour


def _colours_of(block: Block) -> Array:
    """Return a block's pixels as (Y, X, colour), even if it is grey. Its last sample is the map."""
    pixels: Array = block.data.reshape(*block.box.shape, -1)[..., :-1]
    return pixels


def _restore_block(
    bank_radii: Array, bank: Array, strength: float, is_estimate: bool, block: Block, by_colour: list[ImageStatistics]
) -> Array:
    operator = SpatiallyVaryingConvolution(bank, weights_from_index(_bank_index(bank_radii, block)), block.box.shape)
    method = Method(strength=strength, iterations=_ITERATIONS)
    pixels = _colours_of(block)
    restored = np.empty(pixels.shape, np.float32)
    for colour, statistics in enumerate(by_colour):
        with stage(colour / len(by_colour), (colour + 1) / len(by_colour)):
            restored[..., colour] = method.restore(operator, pixels[..., colour], statistics)
    if is_estimate and not is_improvement(brightness(pixels), brightness(restored)):
        warn(
            "Where undoing the estimated defocus did not improve the image, it was left as it is. "
            "Give a map as radius=, or try deblur.blind if the blur is a shake."
        )
        return pixels
    return restored

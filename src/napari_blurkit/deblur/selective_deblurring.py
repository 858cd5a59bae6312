"""`selective`: selective perceptual-based image deblurring, SPID (T. Zhu, 2016, chapter 5).

The pixels that look blurred are split into regions, and a kernel is estimated blind in each. One spatially varying
deconvolution then undoes them all, and is blended into the image, so that what looks sharp does not change.
"""

from functools import partial
from typing import Annotated, Literal, cast

import cv2
import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box, ceil_div
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.normalization import WHITE, NormalizedTile
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution
from napari_blurkit.deblur.colours import colour_count
from napari_blurkit.deblur.kernel_estimation import SHARP_SPREAD, estimate_kernels, kernel_spread
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.result_check import ESTIMATED_PSF_ERROR
from napari_blurkit.deblur.sampling import window_means
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.maps.defocus import tile_defocus_radius
from napari_blurkit.maps.perceptual import BLURRED, HALO, SHARP, tile_blur_labels
from napari_blurkit.psf.results import stack_kernels

_LEAST_SIDE = 32
_PATCH_SIDE = 160
"""In pixels. Larger patches give steadier kernels, which follow a changing blur less closely."""
_LEAST_COVERAGE = 0.15
"""A region that fills less of its window, away from anything sharp, gets no kernel."""
_LEAST_LEVEL_RATIO = 1.25
"""Between the radii at the two ends of a level. Less splits a nearly even blur into more regions."""
_FEATHER_SIGMA = 3
"""In pixels. More hides the borders between regions better, and mixes their kernels further."""


@capability
@in_linear_light()
def selective(
    image: A,
    *,
    method: Literal["levels", "patches"] = "levels",
    size: Annotated[int, Range(3, 51)] = 15,
    levels: Annotated[int, Range(1, 6), Advanced] = 2,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Deblur only the regions that look blurred, each with a kernel estimated in it. Sharp ones stay as they are.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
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
    blind : For one blur over the whole image.
    defocus : For a defocus whose radius changes smoothly.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 5.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> image = data.grass()[:96, :224].astype("float32")
    >>> image[:, 96:] = ndimage.gaussian_filter(image, 2)[:, 96:]
    >>> restored = bk.deblur.selective(image, levels=1)
    >>> bool((restored[:, :64] == image[:, :64]).all())  # The sharp part is as it was.
    True
    >>> bool(restored[:, 128:].std() > 1.1 * image[:, 128:].std())  # The blurred part has more contrast.
    True
    """
    planes = as_planes(image, axes, max(_LEAST_SIDE, 2 * size))
    odd_size = size | 1
    restore = partial(_restore_tile, method, levels, odd_size, strength, Compression.of(planes.source.array))
    return cast("A", filter_planes(restore, planes, depth=HALO))


def _restore_tile(
    method: str, levels: int, size: int, strength: float, compression: Compression, tile: NormalizedTile
) -> Array:
    labels = tile_blur_labels(tile)
    sharp = labels == SHARP
    blurred = labels == BLURRED
    regions = _split_by_level(tile, blurred, levels) if method == "levels" else _split_by_patch(blurred)
    kernels, kernel_index = _estimate_region_kernels(tile, regions, sharp, size)
    if not kernel_index.any():
        return tile.pixels

    # Flat ground is blurred like what lies nearest, or the solver would see a border that is not there.
    is_flat = ~(sharp | blurred)
    nearest = ndimage.distance_transform_edt(is_flat, return_distances=False, return_indices=True)
    weights = partial(_feathered_weights, kernel_index[tuple(nearest)])
    operator = SpatiallyVaryingConvolution(stack_kernels(kernels), weights, labels.shape)
    opacity = _blend_opacity(kernel_index > 0, sharp)

    solver = Method(strength=strength)
    result = tile.pixels.astype(np.float32)
    colours = colour_count(tile)
    for colour in range(colours):
        pixels = tile.pixels[..., colour]
        statistics = ImageStatistics.of([pixels], kernels[-1], compression=compression)
        statistics = statistics.with_psf_error(ESTIMATED_PSF_ERROR)
        with stage(0.6 + 0.4 * colour / colours, 0.6 + 0.4 * (colour + 1) / colours):
            result[..., colour] += opacity * (solver.restore(operator, pixels, statistics) - pixels)
    return result


def _split_by_level(tile: NormalizedTile, blurred: Mask, levels: int) -> list[Mask]:
    """Sort the blurred pixels by the radius of their defocus. The probability of blur is 1 for all of them alike."""
    if not blurred.any():
        return []
    log_radius = np.log(np.maximum(tile_defocus_radius(tile, "gaussian"), 1))
    low, high = np.percentile(log_radius[blurred], [5, 95])
    count = int(np.clip((high - low) / np.log(_LEAST_LEVEL_RATIO), 1, levels))
    boundaries = np.linspace(low, high, count + 1)[1:-1]
    level_of = np.digitize(log_radius, boundaries)
    return [blurred & (level_of == level) for level in range(count)]


def _split_by_patch(blurred: Mask) -> list[Mask]:
    """Sort the blurred pixels into squares that divide the longer side evenly."""
    rows, cols = blurred.shape
    longer_side = max(rows, cols)
    count = max(1, round(longer_side / _PATCH_SIDE))
    side = ceil_div(longer_side, count)
    patch_of = np.add.outer(np.arange(rows) // side * cols, np.arange(cols) // side)
    return [blurred & (patch_of == patch) for patch in np.unique(patch_of[blurred])]


def _estimate_region_kernels(
    tile: NormalizedTile, regions: list[Mask], sharp: Mask, size: int
) -> tuple[list[Array], Array]:
    """Return some kernels, and the index of each pixel's. The first is no blur, for wherever none was found."""
    plane = tile.grey / np.float32(WHITE)
    kernels: list[Array] = [np.ones((1, 1), np.float32)]
    kernel_index = np.zeros(plane.shape, np.uint16)
    for number, region in enumerate(regions):
        with stage(0.6 * number / len(regions), 0.6 * (number + 1) / len(regions)):
            kernel = _estimate_kernel_in(plane, region, sharp, size)
        if kernel is not None and kernel_spread(kernel) >= SHARP_SPREAD:
            kernel_index[region] = len(kernels)
            kernels.append(kernel)
    return kernels, kernel_index


def _estimate_kernel_in(plane: Floats, region: Mask, sharp: Mask, size: int) -> Array | None:
    """Estimate a kernel in the window that `region` fills best, without the sharp things in it."""
    window = _best_window(region, sharp, _PATCH_SIDE + 2 * size)
    usable = ~ndimage.maximum_filter(sharp[window], size)
    if (region[window] & usable).mean() < _LEAST_COVERAGE:
        return None
    sample = plane[window]
    low, high = np.percentile(sample[usable], [0.05, 99.95])
    stretched = (sample - low) / np.float32(high - low or 1)
    kernel: Array = estimate_kernels([stretched], size, usable=usable)[0]
    return kernel


def _best_window(region: Mask, sharp: Mask, side: int) -> tuple[slice, slice]:
    """Find a window with much of `region` in it. A sharp pixel counts twice as much against it."""
    rows = min(side, region.shape[0])
    cols = min(side, region.shape[1])
    score = window_means(region - 2 * sharp.astype(np.float32), (rows, cols))
    coverage = window_means(region.astype(np.float32), (rows, cols))
    score = np.where(coverage >= coverage.max() / 2, score, -np.inf)
    top, left = np.unravel_index(score.argmax(), score.shape)
    return slice(top, top + rows), slice(left, left + cols)


def _blend_opacity(has_kernel: Mask, sharp: Mask) -> Array:
    """Say how much of the restored image to show: all where there is a kernel, fading to none at anything sharp."""
    feathered = cv2.GaussianBlur(has_kernel.astype(np.float32), (0, 0), _FEATHER_SIGMA)
    distance_to_sharp = cv2.distanceTransform((~sharp).astype(np.uint8), cv2.DIST_L2, 3)
    opacity: Array = np.minimum(feathered * 2, 1)
    opacity *= np.minimum(distance_to_sharp / (2 * _FEATHER_SIGMA), 1)
    return opacity


def _feathered_weights(kernel_index: Array, box: Box) -> dict[int, Floats]:
    """Return the weight of each kernel in `box`: the mask of its pixels, with soft borders."""
    with_halo = box.grown(4 * _FEATHER_SIGMA) & Box.of(kernel_index.shape)
    nearby = kernel_index[with_halo.slices]
    weights: dict[int, Array] = {}
    for index in np.unique(nearby):
        mask = (nearby == index).astype(np.float32)
        weights[int(index)] = cv2.GaussianBlur(mask, (0, 0), _FEATHER_SIGMA)[box.within(with_halo)]
    return weights

"""`deconvolve`: non-blind deconvolution of planes or volumes, in overlapping blocks that share their statistics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple, cast

import numpy as np

from napari_blurkit._arrays.box import Box, ceil_div
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.options import Advanced, Given, Range, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator
from napari_blurkit._inverse.separable import fastest_convolution
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_grid
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.psf_preparation import Psf, is_3d_psf
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.psf.results import voxel_size_of

PLANE_HALO_MARGIN = 24
_VOLUME_HALO_MARGIN = 4
"""In pixels, beyond the kernel's side. More hides the seams between blocks better, and costs most in a volume."""
_TRIAL_SIDE = 256
_TRIAL_SLICES = 32
"""The part that Richardson-Lucy's iterations are chosen on. A larger one gives a steadier count, and takes longer."""


class _Field(NamedTuple):
    """The field of view that a grid of PSFs covers. A preview is only a part of it."""

    shape: tuple[int, int]
    corner: tuple[int, int]
    """Where the image starts in it."""


@capability
def deconvolve(
    image: A,
    psf: Annotated[Any, Given.IMAGE],
    *,
    method: Literal["sparse", "richardson_lucy", "wiener"] = "sparse",
    strength: Strength = 1.0,
    iterations: Annotated[int | None, Range(1, 10_000), Advanced] = None,
    prior: Annotated[Literal["auto", "tv", "hyper_laplacian", "flat"], Advanced] = "auto",
    hot_pixels: Annotated[bool, Advanced] = False,
    background: Annotated[float | None, Advanced] = None,
    saturation: Annotated[float | None, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Undo a known blur, in 2-D or 3-D, up to the image's borders and in its units.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB, with any further axes. Each colour and channel is restored on its own.
    psf : (Y, X) or (Z, Y, X) array
        The blur: a kernel YX, or ZYX for a stack. It may be a grid of them, as the PSF of edges gives, or have one
        for each channel. It is resampled if its pixel size differs from the image's.
    method
        "sparse" keeps edges sharp and flat areas clean. "richardson_lucy" suits dim fluorescence on a dark
        background. "wiener" is linear, and rings a little.
    strength
        Above 1 is sharper and noisier, and below it smoother. 1 follows from the image's noise.
    iterations
        How many steps the solver takes. By default, enough: Richardson-Lucy then stops where it best predicts
        pixels that were held back.
    prior
        With "sparse", "tv" (the default) or "hyper_laplacian", which makes edges crisper. With
        "richardson_lucy", "tv" smooths as it goes. With "wiener", "flat" is Tikhonov's filter.
    hot_pixels
        With "sparse", let single pixels be far off without spreading.
    background
        The value of no light, in the image's units, below which "sparse" and "richardson_lucy" do not go. By
        default, a little under the background, if the image shows objects on a dark one.
    saturation
        Pixels at or above this value, in the image's units, only say that the light was at least so bright. By
        default, the top value if pixels pile up there.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    restored : (..., Y, X) or (..., Y, X, S) float32 array
        In the image's units, and lazy if the image is. NaN pixels stay NaN, and do not spread.

    See Also
    --------
    blind : Estimates the PSF from the image.
    defocus : For a defocus that changes over the image.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> blurred = bk.simulate.chart(sigma=2)[:160, :160]
    >>> sharp = bk.deblur.deconvolve(blurred, bk.psf.gaussian(2))
    >>> bk.psf.slanted_edge(sharp[55:115, 15:60]).mtf50 > 0.2  # It was 0.09 cycles a pixel.
    True
    """
    source = as_input(image, axes, "Z" if is_3d_psf(psf) else "I")
    solver = Method(method, strength, iterations, prior, hot_pixels, background)
    return cast("A", deconvolve_blocks(source, Psf.of(psf, source), solver, saturation))


def deconvolve_blocks(
    source: InputArray, psf: Psf, method: Method, saturation: float | None = None, misfit: float | None = None
) -> Any:
    """Restore an image, as the kind of array that came in. `misfit` is for a PSF that is only an estimate."""
    voxel_size = voxel_size_of(source)
    if psf.z_axis and "Z" in voxel_size and "X" in voxel_size:
        z_step = max(voxel_size["Z"] / voxel_size["X"], 1)
        method = replace(method, spacing=(z_step, 1, 1))
    stack = Stack.of(source, psf.z_axis)
    field = _Field(*source.cropped_from) if source.cropped_from else _Field(stack.plane.shape, (0, 0))
    return map_overlap(
        partial(_restore_block, psf, field),
        stack,
        depth=_halo_for(psf),
        statistics=partial(_measure, psf, field, method, saturation, misfit),
    )


def _halo_for(psf: Psf) -> list[int]:
    """Return the width of the halo along Z, Y and X."""
    margin = _VOLUME_HALO_MARGIN if psf.z_axis else PLANE_HALO_MARGIN
    kernel_shape = psf.kernels.shape[3:]
    halo = [side + margin for side in kernel_shape]  # The prior reaches across a thin kernel too.
    return halo if psf.z_axis else [0, *halo]


def _measure(
    psf: Psf,
    field: _Field,
    method: Method,
    saturation: float | None,
    misfit: float | None,
    blocks: Sequence[Block],
) -> tuple[ImageStatistics, Method]:
    """Settle what all blocks of an image share: its statistics, and the number of iterations."""
    grid = psf.for_channel(blocks[0].place)
    middle_kernel = grid[grid.shape[0] // 2, grid.shape[1] // 2]
    # Only where one kernel is all of a plane's blur must the plane's spectrum agree with it.
    is_one_2d_kernel = grid.shape[:-2] == (1, 1)
    check_psf = is_one_2d_kernel and misfit is None and not method.hot_pixels
    statistics = ImageStatistics.of([block.pixels for block in blocks], middle_kernel, saturation, check_psf)
    if misfit is not None:
        statistics = statistics.with_psf_error(misfit)
    blur = partial(_operator_for, psf, field, method)
    return statistics, with_iteration_count(method, blur, blocks, statistics)


def with_iteration_count(
    method: Method,
    blur: Callable[[Block], Operator],
    blocks: Sequence[Block],
    statistics: ImageStatistics,
    side: int = _TRIAL_SIDE,
) -> Method:
    """Settle Richardson-Lucy's iterations on a part of this `side`, or an image's blocks would differ in sharpness."""
    if method.name != "richardson_lucy" or method.iterations is not None:
        return method

    def contrast(part: Block) -> float:
        levels = statistics.normalization.levels(part.pixels[..., ::4, ::4])
        return float(np.nan_to_num(levels).std())

    parts = [part for block in blocks for part in _trial_parts(block, side)]
    trial = max(parts, key=contrast)
    iterations = method.cross_validate_iterations(blur(trial), trial.pixels, statistics)
    return replace(method, iterations=iterations)


def _trial_parts(block: Block, side: int) -> Iterator[Block]:
    """Cover a plane, or the middle slices of a volume, with squares of at most this side."""
    pixels = block.pixels
    if pixels.ndim == 3:
        first = max(0, (len(pixels) - _TRIAL_SLICES) // 2)
        pixels = pixels[first : first + _TRIAL_SLICES]
    rows, cols = block.box.shape
    for top, left in product(_even_starts(rows, side), _even_starts(cols, side)):
        part = pixels[..., top : top + side, left : left + side]
        box = Box.of(part.shape[-2:]).moved(top, left).moved(*block.box.corner)
        yield replace(block, data=part[..., np.newaxis], box=box)


def _even_starts(length: int, side: int) -> Array:
    """Return where the fewest spans of `side` that cover `length` start."""
    starts = np.linspace(0, max(length - side, 0), ceil_div(length, side))
    return np.unique(starts.astype(int))


def _restore_block(psf: Psf, field: _Field, block: Block, shared: tuple[ImageStatistics, Method]) -> Array:
    statistics, method = shared
    operator = _operator_for(psf, field, method, block)
    return method.restore(operator, block.pixels, statistics)


def _operator_for(psf: Psf, field: _Field, method: Method, block: Block) -> Operator:
    grid = psf.for_channel(block.place)
    down, across = grid.shape[:2]
    if down == across == 1:
        # Only a penalty on gradients minds the seam.
        seam_width = 0 if method.name == "richardson_lucy" else SEAM_WIDTH
        return fastest_convolution(grid[0, 0], block.pixels.shape, seam_width)
    kernels = grid.reshape(-1, *grid.shape[2:])
    weights = weights_from_grid((down, across), field.shape, block.box.moved(*field.corner).corner)
    return SpatiallyVaryingConvolution(kernels, weights, block.pixels.shape)

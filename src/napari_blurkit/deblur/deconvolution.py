"""`deconvolve`: undoing a blur whose PSF is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator
from napari_blurkit._inverse.separable import fastest_convolution
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_grid
from napari_blurkit.deblur.kernel import Psf, is_3d_psf
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.psf.results import voxel_size_of

Strength = Annotated[float, Range(0.01, 100)]
_TRIED_SIDE, _TRIED_SLICES = 256, 32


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
    image
        Grey or RGB, with any further axes. Each colour and channel is restored on its own.
    psf
        The blur: a kernel YX, or ZYX for a stack. It may be a grid of them, as the PSF of edges gives, or have one
        for each channel. It is resampled if its pixel size differs from the image's.
    method
        "sparse" keeps edges sharp and flat areas clean. "richardson_lucy" suits dim fluorescence on a dark
        ground. "wiener" is linear, and rings a little.
    strength
        Above 1 is sharper and noisier, and below it smoother. 1 follows from the image's noise.
    iterations
        By default, enough. Richardson-Lucy then stops where it best predicts pixels that were held back.
    prior
        With "sparse", "tv" (the default) or "hyper_laplacian", which makes edges crisper. With
        "richardson_lucy", "tv" smooths as it goes. With "wiener", "flat" is Tikhonov's filter.
    hot_pixels
        With "sparse", let single pixels be far off without spreading.
    background
        The value of no light, below which "sparse" and "richardson_lucy" do not go. By default, a little under
        the ground, if the image shows objects on a dark one.
    saturation
        Pixels at or above this only say that the light was at least so bright. By default, the top value if
        pixels pile up there.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is. NaN pixels stay NaN, and do not spread.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sharp = bk.deblur.deconvolve(bk.simulate.chart(sigma=2), bk.psf.gaussian(2))
    >>> bk.psf.slanted_edge(sharp[55:115, 15:60]).mtf50 > 0.2  # It was 0.09.
    True
    """
    source = as_input(image, axes, "Z" if is_3d_psf(psf) else "I")
    chosen = Method(method, strength, iterations, prior, hot_pixels, background)
    return deconvolved(source, Psf.of(psf, source), chosen, saturation)  # type: ignore[no-any-return]


def deconvolved(
    source: InputArray, psf: Psf, method: Method, saturation: float | None = None, misfit: float | None = None
) -> Any:
    """Restore an image lazily. `misfit` is for a PSF that is only an estimate."""
    steps, plane = voxel_size_of(source), (source.array.sizes["Y"], source.array.sizes["X"])
    if psf.z and {"Z", "X"} <= set(steps):
        method = replace(method, steps=(max(steps["Z"] / steps["X"], 1), 1, 1))
    reach = psf.kernels.shape[3:]
    halo = [0] * (not psf.z) + [side + (side > 1) * (4 if psf.z else 24) for side in reach]
    return map_overlap(
        partial(_restore, psf, plane),
        Stack.of(source, psf.z),
        depth=halo,
        statistics=partial(_survey, psf, plane, method, saturation, misfit),
    )


def _survey(
    psf: Psf,
    plane: tuple[int, int],
    method: Method,
    saturation: float | None,
    misfit: float | None,
    blocks: Sequence[Block],
) -> tuple[ImageStatistics, Method]:
    grid = psf.for_channel(blocks[0].place)
    # Only where one kernel is all of a plane's blur must the plane's spectrum agree with it.
    wary = misfit is None and grid.shape[:-2] == (1, 1) and not method.hot_pixels
    survey = ImageStatistics.of(
        [block.pixels for block in blocks], grid[len(grid) // 2, grid.shape[1] // 2], saturation, wary
    )
    survey = survey if misfit is None else survey.doubting(misfit)
    return survey, with_iteration_count(method, partial(_operator, psf, plane, method=method), blocks, survey)


def with_iteration_count(
    method: Method,
    blur: Callable[[Block], Operator],
    blocks: Sequence[Block],
    survey: ImageStatistics,
    side: int = _TRIED_SIDE,
) -> Method:
    """Settle Richardson-Lucy's iterations on a part of this `side`, or an image's blocks would differ in sharpness."""
    if method.name != "richardson_lucy" or method.iterations is not None:
        return method
    block = _busiest(blocks, survey, side)
    return replace(method, iterations=method.best_rounds(blur(block), block.pixels, survey))


def _busiest(blocks: Sequence[Block], survey: ImageStatistics, side: int) -> Block:
    """Cut out a small part that has much to show."""
    parts = []
    for block in blocks:
        rows, cols = (np.unique(np.linspace(0, max(n - side, 0), -(-n // side)).astype(int)) for n in block.box.shape)
        depth = len(block.pixels) if block.pixels.ndim == 3 else 0
        slices = [slice(max(0, (depth - _TRIED_SLICES) // 2), (depth + _TRIED_SLICES) // 2)] * bool(depth)
        for y, x in ((y, x) for y in rows for x in cols):
            pixels = block.pixels[*slices, y : y + side, x : x + side]
            box = Box.of(pixels.shape[-2:]).moved(block.box.rows.start + y, block.box.cols.start + x)
            parts.append(replace(block, data=pixels[..., np.newaxis], box=box))
    return max(
        parts, key=lambda part: float(np.nan_to_num(survey.normalization.levels(part.pixels[..., ::4, ::4])).std())
    )


def _restore(psf: Psf, plane: tuple[int, int], block: Block, surveyed: tuple[ImageStatistics, Method]) -> Array:
    survey, method = surveyed
    return method.restore(_operator(psf, plane, block, method), block.pixels, survey)


def _operator(psf: Psf, plane: tuple[int, int], block: Block, method: Method) -> Operator:
    grid = psf.for_channel(block.place)
    if grid.shape[:2] == (1, 1):
        # Only a penalty on gradients minds the seam.
        return fastest_convolution(
            grid[0, 0], block.pixels.shape, 0 if method.name == "richardson_lucy" else SEAM_WIDTH
        )
    shares = weights_from_grid((len(grid), grid.shape[1]), plane, block.box.corner)
    return SpatiallyVaryingConvolution(grid.reshape(-1, *grid.shape[2:]), shares, block.pixels.shape)

"""What `deconvolve` does with blocks: how large they are, how it chooses their recipe, and how it restores one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_blurkit._chunked.blocks import Block, BlockGrid, Shape, solver_grid
from napari_blurkit._core.typing import Array
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.kernels import widths_at_half_maximum
from napari_blurkit._inverse.far_reaching import FarReachingConvolution
from napari_blurkit._inverse.operator import Operator
from napari_blurkit._inverse.separable import SeparableConvolution, fastest_convolution
from napari_blurkit._inverse.varying import SpatiallyVaryingConvolution, weights_from_grid
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.psf_preparation import Psf
from napari_blurkit.deblur.recipe import Recipe, choose_method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.deblur.stopping import with_iteration_count

PLANE_HALO_MARGIN = 24
_VOLUME_HALO_MARGIN = 4
"""In pixels, beyond the kernel's side. More hides the seams between blocks better, and costs most in a volume."""
_LEAST_SCENE_MARGIN = 12
_SCENE_MARGIN_IN_WIDTHS = 3
"""How far beyond a volume its scene is solved for: in voxels, and in widths of the PSF. More gains next to nothing."""
_HALO_IN_SCENE_MARGINS = 4
"""The most that a volume's halo reaches sideways, however wide the PSF's cone is. More hides the seams better."""


class Field(NamedTuple):
    """The field of view that a grid of PSFs covers. A preview is only a part of it."""

    shape: tuple[int, int]
    corner: tuple[int, int]
    """Where the image starts in it."""


@dataclass(frozen=True, eq=False)
class BlockSolver:
    """A PSF and the user's options. It holds no pixels, so it can go into a graph."""

    psf: Psf
    field: Field
    asked: Method
    saturation: float | None
    misfit: float | None
    """For a PSF that is only an estimate."""
    compression: Compression

    def halo(self) -> Shape:
        """Return the width of the halo along Z, Y and X."""
        sides = np.array(self.psf.kernels.shape[3:])
        if not self.psf.z_axis:
            rows, cols = (sides + PLANE_HALO_MARGIN).tolist()
            return 0, rows, cols
        slices, rows, cols = (sides + _VOLUME_HALO_MARGIN).tolist()
        margins = [_scene_margins(kernel) for kernel in self.psf.kernels.reshape(-1, *sides)]
        _, most_rows, most_cols = (_HALO_IN_SCENE_MARGINS * np.max(margins, axis=0)).tolist()
        return slices, min(rows, most_rows), min(cols, most_cols)

    def grid(self, shape: Shape, depth: Shape) -> BlockGrid:
        """Cut the image into blocks. Least squares solves for all that a 3-D kernel reaches, and needs smaller ones."""
        if not self.psf.z_axis or self.asked.may_be_richardson_lucy:
            return solver_grid(shape, depth)
        slices, rows, cols = self.psf.kernels.shape[3:]
        return solver_grid(shape, depth, padding=(slices, rows, cols))

    def choose_recipe(self, blocks: Sequence[Block]) -> Recipe:
        """Settle the statistics, the method and the number of iterations, on samples of an image or a series."""
        place = blocks[0].place
        grid = self.psf.for_channel(place)
        middle_kernel = grid[grid.shape[0] // 2, grid.shape[1] // 2]
        # Only where one kernel is all of a plane's blur must the plane's spectrum agree with it.
        is_one_2d_kernel = grid.shape[:-2] == (1, 1)
        check_psf = is_one_2d_kernel and self.misfit is None and not self.asked.hot_pixels
        is_colour_photograph = "S" in place and not self.psf.z_axis
        samples = [block.pixels for block in blocks]
        statistics = ImageStatistics.of(
            samples, middle_kernel, self.saturation, check_psf, not is_colour_photograph, self.compression
        )
        if self.misfit is not None:
            statistics = statistics.with_psf_error(self.misfit)
        if self.psf.has_no_model(place):
            return Recipe(statistics, Method())
        recipe = choose_method(self.asked, blocks, statistics, is_colour_photograph)
        blur = partial(self._operator, recipe.method)
        return replace(recipe, method=with_iteration_count(recipe.method, blur, blocks, recipe.statistics))

    def restore_block(self, block: Block, recipe: Recipe) -> Array:
        """Deconvolve one block, halo and all."""
        if self.psf.has_no_model(block.place):
            return block.pixels
        operator = self._operator(recipe.method, block)
        return recipe.method.restore(operator, block.pixels, recipe.statistics)

    def _operator(self, method: Method, block: Block) -> Operator:
        grid = self.psf.for_channel(block.place)
        shape = block.pixels.shape
        down, across = grid.shape[:2]
        if down * across > 1:
            kernels = grid.reshape(-1, *grid.shape[2:])
            weights = weights_from_grid((down, across), self.field.shape, block.box.moved(*self.field.corner).corner)
            return SpatiallyVaryingConvolution(kernels, weights, shape)
        kernel = grid[0, 0]
        if method.name != "richardson_lucy":
            return fastest_convolution(kernel, shape)
        convolution = fastest_convolution(kernel, shape, seam_width=0)  # Only a penalty on gradients minds the seam.
        if kernel.ndim == 2 or isinstance(convolution, SeparableConvolution):
            return convolution
        return FarReachingConvolution(kernel, shape, _scene_margins(kernel))


def _scene_margins(kernel: Array) -> tuple[int, ...]:
    margins = np.maximum(_SCENE_MARGIN_IN_WIDTHS * widths_at_half_maximum(kernel), _LEAST_SCENE_MARGIN)
    return tuple(margins.tolist())

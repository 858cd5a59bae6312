"""`deconvolve`: non-blind deconvolution of planes or volumes, in overlapping blocks that share their statistics."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, cast

import xarray as xr

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Encoding, Gamma, decode_arguments, in_linear_light
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap, measure_series
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.options import Advanced, Given, Range, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A
from napari_blurkit._image.compression import Compression
from napari_blurkit.deblur.block_solver import BlockSolver, Field
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.psf_preparation import Psf, is_3d_psf
from napari_blurkit.deblur.recipe import Place, Recipe, Recipes
from napari_blurkit.psf.microscope import model_psf
from napari_blurkit.psf.results import voxel_size_of

RECIPES = "blurkit_recipes"
"""The key in a result's `encoding` of the `Recipes` that made it."""
SETTLED_RECIPES = "blurkit_settled_recipes"
"""The key in a DataArray's `encoding` of the recipes of the whole series, where the array is only a part of it."""

_SEPARATE_AXES = "CS"
"""Each channel and colour has its own recipe. Time points and positions share one, so that they can be compared."""

_LEVELS = ("background", "saturation")
"""The options that are in the image's units."""

_logger = logging.getLogger("napari_blurkit")


@capability
@in_linear_light(*_LEVELS)
def deconvolve(
    image: A,
    psf: Annotated[Any, Given.IMAGE] = None,
    *,
    method: Literal["auto", "sparse", "richardson_lucy", "wiener"] = "auto",
    strength: Strength = 1.0,
    iterations: Annotated[int | None, Range(1, 10_000), Advanced] = None,
    prior: Annotated[Literal["auto", "tv", "hyper_laplacian", "flat"], Advanced] = "auto",
    hot_pixels: Annotated[bool, Advanced] = False,
    background: Annotated[float | None, Advanced] = None,
    saturation: Annotated[float | None, Advanced] = None,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Undo the blur of a microscope, or any other known one, in 2-D or 3-D and in the image's units.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB, with any further axes. Each colour and channel is restored on its own, and all time
        points alike.
    psf : (Y, X) or (Z, Y, X) array, optional
        The blur: a kernel YX, or ZYX for a stack. It may be a grid of them, as the PSF of edges gives, or have one
        for each channel. It is resampled if its pixel size differs from the image's. By default, it is modelled from
        the optics that the image's file carries.
    method
        "auto" is "richardson_lucy" with total variation for bright objects on a dark ground, as in fluorescence, and
        otherwise "sparse", which keeps edges sharp and flat areas clean. "wiener" is linear, and rings a little.
    strength
        Above 1 is sharper and noisier, and below it smoother. 1 follows from the image's noise.
    iterations
        How many steps the solver takes. By default, enough: Richardson-Lucy then stops when its steps add more
        noise than they are worth.
    prior
        With "sparse", "tv" (the default) or "hyper_laplacian", which makes edges crisper. With
        "richardson_lucy", "tv" smooths as it goes. With "wiener", "flat" is Tikhonov's filter.
    hot_pixels
        Leave out single pixels that are far off, so that they do not spread. "wiener" cannot.
    background
        The value of no light, in the image's units, below which "sparse" and "richardson_lucy" do not go. By
        default, for objects on a dark ground, the camera's offset as its noise shows it.
    saturation
        Pixels at or above this value, in the image's units, only say that the light was at least so bright. By
        default, the top value if pixels pile up there.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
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

    Notes
    -----
    What "auto" chose is shown in the dock and the shell, and logged at the level INFO to ``"napari_blurkit"``.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> blurred = bk.simulate.chart(sigma=2)[:160, :160]
    >>> sharp = bk.deblur.deconvolve(blurred, bk.psf.gaussian(2))
    >>> bk.psf.slanted_edge(sharp[55:115, 15:60]).mtf50 > 0.2  # It was 0.09 cycles a pixel.
    True
    """
    source = _as_source(image, psf, axes)
    asked = Method(method, strength, iterations, prior, hot_pixels, background)
    kernels = _psf_for(source, psf)
    deconvolution = _Deconvolution.of(source, kernels, asked, saturation)
    recipes = Recipes(deconvolution.measure_recipes, deconvolution.stack.channel_names, kernels.modalities)
    settled = image.encoding.get(SETTLED_RECIPES) if isinstance(image, xr.DataArray) else None
    recipes.observed.update(settled or {})
    restored = deconvolution.restore(settled, recipes.observed)
    if isinstance(restored, xr.DataArray):
        restored.encoding[RECIPES] = recipes
    return cast("A", restored)


def _as_source(image: object, psf: object, axes: str | None) -> InputArray:
    """Name an image's axes. An unlabelled one before the plane is Z, unless the PSF is a plane."""
    return as_input(image, axes, "Z" if psf is None or is_3d_psf(psf) else "I")


def settled_recipes(image: xr.DataArray, options: Mapping[str, Any]) -> dict[str, Any]:
    """Decide on a whole series, and return the `encoding` that makes `deconvolve` treat any part of it accordingly."""
    given = {"image": image, **options}
    given |= decode_arguments(given, Encoding.of(image, options["gamma"]), "image", *_LEVELS)
    source = _as_source(given["image"], options["psf"], None)
    names = ("method", "strength", "iterations", "prior", "hot_pixels", "background")
    asked = Method(*(given[name] for name in names))
    deconvolution = _Deconvolution.of(source, _psf_for(source, options["psf"]), asked, given["saturation"])
    return {SETTLED_RECIPES: deconvolution.measure_recipes()}


def deconvolve_blocks(source: InputArray, psf: Psf, method: Method, misfit: float) -> Any:
    """Restore an image by a PSF that is only an estimate, as the kind of array that came in."""
    return _Deconvolution.of(source, psf, method, None, misfit).restore(None, {})


def _psf_for(source: InputArray, psf: object) -> Psf:
    if psf is not None:
        return Psf.of(psf, source)
    kernel, modalities = model_psf(source)
    return replace(Psf.of(kernel, source), modalities=tuple(modalities))


@dataclass(frozen=True, eq=False)
class _Deconvolution:
    """One image or series, and what it is to be restored by."""

    stack: Stack
    solver: BlockSolver

    @classmethod
    def of(
        cls, source: InputArray, psf: Psf, method: Method, saturation: float | None, misfit: float | None = None
    ) -> "_Deconvolution":
        voxel_size = voxel_size_of(source)
        if psf.z_axis and "Z" in voxel_size and "X" in voxel_size:
            z_step = max(voxel_size["Z"] / voxel_size["X"], 1)
            method = replace(method, spacing=(z_step, 1, 1))
        stack = Stack.of(source, psf.z_axis)
        field = Field(*source.cropped_from) if source.cropped_from else Field(stack.plane.shape, (0, 0))
        return cls(stack, BlockSolver(psf, field, method, saturation, misfit, Compression.of(source.array)))

    def restore(self, settled: dict[Place, Recipe] | None, observed: dict[Place, Recipe]) -> Any:
        """Follow the `settled` recipes, or else choose them and note them in `observed`."""
        solver = self.solver
        return map_overlap(
            solver.restore_block,
            self.stack,
            depth=solver.halo(),
            statistics=partial(_look_up, settled) if settled else partial(_choose_and_note, solver, observed),
            series=self._series_axes,
            grid=solver.grid,
        )

    def measure_recipes(self) -> dict[Place, Recipe]:
        """Choose the recipes now."""
        grid = self.solver.grid(self.stack.volumes.shape[-4:-1], self.solver.halo())
        return dict(measure_series(self.stack, grid, partial(_choose_by_place, self.solver), self._series_axes))

    @property
    def _series_axes(self) -> str:
        return "".join(axis for axis in self.stack.mapped if axis not in _SEPARATE_AXES)


def _place_of(block: Block) -> Place:
    return tuple((axis, block.place[axis]) for axis in _SEPARATE_AXES if axis in block.place)


def _look_up(settled: dict[Place, Recipe], blocks: Sequence[Block]) -> Recipe:
    return settled[_place_of(blocks[0])]


def _choose_by_place(solver: BlockSolver, blocks: Sequence[Block]) -> tuple[Place, Recipe]:
    return _place_of(blocks[0]), solver.choose_recipe(blocks)


def _choose_and_note(solver: BlockSolver, observed: dict[Place, Recipe], blocks: Sequence[Block]) -> Recipe:
    place, recipe = _choose_by_place(solver, blocks)
    observed.setdefault(place, recipe)
    _logger.info("Deconvolving %s by %s.", blocks[0].place or "the image", recipe)
    return recipe

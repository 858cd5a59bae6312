"""A height map as a 3-D surface, with the fused image draped over it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from napari.layers import Image

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON, standard_unit
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.contrast import as_displayed
from napari_blurkit.plugin.source import shown_index
from napari_blurkit.topography.meshing import grid_triangles

_MESH_SIDE = 400
_TEXTURE_SIDE = 2048
"""More show finer detail, and turn less smoothly."""
_UNCALIBRATED_DEPTH = 0.25
"""How deep a stack with no known Z step is drawn, as a share of its width."""


class Relief(NamedTuple):
    """What is needed of one time point."""

    height: Array
    """As slice indices."""
    image: Array
    """(C, Y, X), or (C, Y, X, colours)."""


def relief_of(outcome: Outcome, place: dict[str, int]) -> Relief:
    """Compute the relief at one slider position, in any thread."""
    fine_enough = [level for level in outcome.levels if level["height"].sizes["X"] >= _TEXTURE_SIDE / 2]
    level = fine_enough[-1] if fine_enough else outcome.levels[0]
    image = _at(level["image"], place)
    height = _at(level["height"], place)[:1]
    step = ceil_div(max(height.sizes["Y"], height.sizes["X"]), _TEXTURE_SIDE)
    pixels, heights = compute(*(array[:, ::step, ::step].chunk().data for array in (image, height)), local=True)
    order = np.argsort(outcome.positions)
    return Relief(np.interp(heights[0], outcome.positions[order], order), pixels)


def surface_of(outcome: Outcome, relief: Relief, images: list[Image]) -> tuple[tuple[Array, Array], dict[str, Any]]:
    """Return a Surface layer's data and options. `images` are the layers whose colours the texture takes."""
    source = outcome.source
    parent = source.layers[0]
    rows, cols = relief.height.shape
    v, u = np.meshgrid(*(np.linspace(0, 1, np.clip(side, 2, _MESH_SIDE)) for side in (rows, cols)), indexing="ij")
    z = relief.height[np.rint(v * (rows - 1)).astype(int), np.rint(u * (cols - 1)).astype(int)]
    y = v * (source.array.sizes["Y"] - 1)
    x = u * (source.array.sizes["X"] - 1)
    vertices = np.stack([z, y, x], -1).reshape(-1, 3)
    colours = sum(as_displayed(plane, images[min(n, len(images) - 1)]) for n, plane in enumerate(relief.image))

    axes = [source.axes.index(axis) for axis in (outcome.consumed, "Y", "X")]
    options = {key: [getattr(parent, key)[n] for n in axes] for key in ("scale", "translate", "units", "axis_labels")}
    options["scale"][0] = _z_scale(outcome)
    return (vertices, grid_triangles(v.shape)), options | {
        "rotate": parent.rotate[np.ix_(axes, axes)],
        "affine": parent.affine.set_slice(axes).affine_matrix,
        "name": f"{parent.name} surface",
        "texture": np.rint(255 * np.clip(colours, 0, 1)).astype(np.uint8),
        # A texture's origin is its bottom left corner.
        "texcoords": np.stack([u, 1 - v], -1).reshape(-1, 2),
        "shading": "none",
        "blending": "opaque",
    }


def is_to_scale(outcome: Outcome) -> bool:
    """Say whether it is known how the distance between slices compares with a pixel's side."""
    return _is_scaled_by_hand(outcome) or all(
        physical_step(outcome.source.array, axis, MICRON) for axis in (outcome.consumed, "X")
    )


def _is_scaled_by_hand(outcome: Outcome) -> bool:
    parent = outcome.source.layers[0]
    z = outcome.source.axes.index(outcome.consumed)
    return bool(parent.scale[z] != 1 and standard_unit(parent.units[z]) is None)


def _z_scale(outcome: Outcome) -> float:
    """Return the distance between slices, in the viewer's units."""
    source = outcome.source
    parent = source.layers[0]
    z = source.axes.index(outcome.consumed)
    pixel = parent.scale[source.axes.index("X")]
    if not is_to_scale(outcome):
        width = pixel * max(source.array.sizes[axis] for axis in "YX")
        return float(_UNCALIBRATED_DEPTH * width / source.array.sizes[outcome.consumed])
    if _is_scaled_by_hand(outcome) or standard_unit(parent.units[z]):
        return float(parent.scale[z])
    # Only the layer's file is calibrated.
    z_step, x_step = (physical_step(source.array, axis, MICRON) or 1 for axis in (outcome.consumed, "X"))
    return float(pixel * abs(z_step / x_step))


def _at(array: xr.DataArray, place: dict[str, int]) -> xr.DataArray:
    array = array.isel(shown_index(array, place))
    if "C" not in array.dims:
        array = array.expand_dims("C")
    return array.transpose("C", "Y", "X", ...)

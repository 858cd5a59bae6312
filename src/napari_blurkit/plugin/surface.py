"""A height map as a 3-D surface, with the fused image draped over it."""

from typing import Any

import numpy as np
import xarray as xr
from napari.layers import Image

from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.source import shown_index

_MESH_SIDE, _TEXTURE_SIDE = 400, 2048


def relief_of(outcome: Outcome, place: dict[str, int]) -> tuple[Array, Array]:
    """Return the height as slice indices and the image as (C, Y, X, ...), at one slider position. Any thread."""
    level = next(
        (r for r in reversed(outcome.levels) if r["height"].sizes["X"] >= _TEXTURE_SIDE / 2), outcome.levels[0]
    )
    image, height = (_at(level[field], place) for field in ("image", "height"))
    step = -(-max(height.sizes["Y"], height.sizes["X"]) // _TEXTURE_SIDE)
    pixels, heights = compute(
        *(xr.DataArray.chunk(array[:, ::step, ::step]).data for array in (image, height[:1])), local=True
    )
    positions = outcome.positions
    order = np.argsort(positions)
    return np.interp(heights[0], positions[order], order), pixels


def surface_of(outcome: Outcome, slices: Array, pixels: Array, looks: list[Image]) -> tuple[Any, dict[str, Any]]:
    """Return a Surface layer's data and options. `looks` are the layers whose colours the texture takes."""
    source, parent = outcome.source, outcome.source.layers[0]
    v, u = np.meshgrid(*(np.linspace(0, 1, min(max(side, 2), _MESH_SIDE)) for side in slices.shape), indexing="ij")
    z = slices[*(np.rint(at * (side - 1)).astype(int) for at, side in zip((v, u), slices.shape, strict=True))]
    vertices = np.stack([z, v * (source.array.sizes["Y"] - 1), u * (source.array.sizes["X"] - 1)], -1).reshape(-1, 3)
    corner, width = np.arange(v.size).reshape(v.shape)[:-1, :-1].ravel(), v.shape[1]
    faces = np.concatenate([corner[:, None] + (0, width, 1), corner[:, None] + (1, width, width + 1)])

    colours = sum(_as_shown(plane, looks[min(n, len(looks) - 1)]) for n, plane in enumerate(pixels))
    axes = [source.axes.index(axis) for axis in (outcome.consumed, "Y", "X")]
    options = {key: [getattr(parent, key)[n] for n in axes] for key in ("scale", "translate", "units", "axis_labels")}
    options |= {"rotate": parent.rotate[np.ix_(axes, axes)], "affine": parent.affine.set_slice(axes).affine_matrix}
    return (vertices, faces), options | {
        "name": f"{parent.name} surface",
        "texture": np.rint(255 * np.clip(colours, 0, 1)).astype(np.uint8),
        # A texture's origin is its bottom left corner.
        "texcoords": np.stack([u, 1 - v], -1).reshape(-1, 2),
        "shading": "none",
        "blending": "opaque",
    }


def _at(array: xr.DataArray, place: dict[str, int]) -> xr.DataArray:
    array = array.isel(shown_index(array, place))
    return (array if "C" in array.dims else array.expand_dims("C")).transpose("C", "Y", "X", ...)


def _as_shown(plane: Array, layer: Image) -> Array:
    low, high = layer.contrast_limits
    levels = np.clip(np.nan_to_num((plane.astype(np.float32) - low) / (high - low)), 0, 1) ** layer.gamma
    if levels.ndim == 3:
        return levels[..., :3]  # type: ignore[no-any-return]
    return layer.colormap.map(np.linspace(0, 1, 256))[np.rint(255 * levels).astype(int), :3]  # type: ignore[no-any-return]

"""Results that are not on the source's grid: kernels, and marks for the rows of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from napari.layers import Layer, Points, Vectors
from napari.utils.colormaps import ensure_colormap

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._image.kernels import TILES
from napari_blurkit.plugin.layer_metadata import KEY, Notes
from napari_blurkit.plugin.source import Source, transform_of
from napari_blurkit.plugin.to_layers import plain_attrs

_FAINT = 0.08


def kernel_layer(kernel: xr.DataArray, source: Source) -> tuple[Any, dict[str, Any]]:
    """Describe a kernel that has the source's pixel size, and lies in its top left corner, centred on the slice."""
    parent, placing, notes = source.layers[0], [], Notes(attrs=plain_attrs(kernel), kernel=True)
    if "V" in kernel.dims:
        # Axes of its own would take over the source's sliders.
        notes["attrs"][TILES] = [kernel.sizes["V"], kernel.sizes["U"]]
        kernel = xr.DataArray(np.block([list(row) for row in kernel.values]), dims=("Y", "X"))
    elif "T" in kernel.dims and "T" not in source.axes:
        kernel = kernel.rename(T="I")
    for axis, side in kernel.sizes.items():
        own = "I" if axis == "Z" and "Z" not in source.axes else str(axis)
        n = source.axes.find(own)
        scale, unit, origin = (parent.scale[n], parent.units[n], parent.translate[n]) if n >= 0 else (1.0, "pixel", 0.0)
        here = origin + scale * source.place.get(own, 0) * (axis == "Z")
        if (step := physical_step(kernel, str(axis), MICRON)) and not np.isclose(
            step, abs(physical_step(source.array, own, MICRON) or 0)
        ):
            scale, unit = step, MICRON
        placing.append(
            (
                scale,
                here - scale * {"Z": side // 2, "Y": -side * (TILES in notes["attrs"]) // 2}.get(str(axis), 0),
                unit,
            )
        )
    axes = "".join(map(str, kernel.dims))
    return kernel.values, {
        **dict(zip(("scale", "translate", "units"), zip(*placing, strict=True), strict=True)),
        "axis_labels": tuple(axes),
        "rgb": False,
        "colormap": "magma",
        "contrast_limits": (min(float(kernel.min()), 0), float(kernel.max())),
        "visible": True,
        "metadata": {KEY: notes | Notes(axes=axes)},
    }


def marks_layer(table: pd.DataFrame, column: str, source: Source) -> tuple[type[Layer], Any, dict[str, Any]]:
    """Describe a stroke along each edge that was used, or a ring around each bead, coloured by `column`."""
    used = table[table["used"]].reset_index(drop=True)
    places, limits = used[["row", "column"]].to_numpy(), colour_limits(used[column])
    options = _on_plane(source) | {"features": used}
    if "direction" not in used:
        look = {
            "border_color": column,
            "border_colormap": "turbo",
            "border_contrast_limits": limits,
        }
        return Points, places, options | look | {"size": 3 * used[column].max(), "face_color": "transparent"}
    turn = np.radians(used["direction"].to_numpy())
    along = np.column_stack([np.cos(turn), np.sin(turn)]) * used[["extent"]].to_numpy()
    look = {"edge_color": column, "edge_colormap": "turbo", "edge_contrast_limits": limits}
    width = max(1.5, max(source.array.sizes[axis] for axis in "YX") / 200)
    return (
        Vectors,
        np.stack([places - along / 2, along], 1),
        options | look | {"vector_style": "line", "edge_width": width, "opacity": 1},
    )


def dots_layer(grid: xr.DataArray, source: Source) -> tuple[type[Layer], Any, dict[str, Any]]:
    """Describe the pixels of a grid of kernels as dots, each kernel at the centre of its cell."""
    weights, plane = grid.values / grid.values.max((2, 3), keepdims=True), [source.array.sizes[axis] for axis in "YX"]
    at = np.argwhere(weights > _FAINT)
    places = (at[:, :2] + 0.5) * plane / grid.shape[:2] - 0.5 + at[:, 2:] - np.array(grid.shape[2:]) // 2
    look = {
        "face_color": ensure_colormap("autumn").map(weights[*at.T]),
        "size": 1,
        "symbol": "square",
        "border_width": 0,
        "antialiasing": 0,
    }
    return Points, places, _on_plane(source) | look


def traces_layer(table: pd.DataFrame, source: Source) -> tuple[type[Layer], Any, dict[str, Any]]:
    """Describe each trace as a line, whose colour goes from blue to red over the exposure."""
    places, goes_on = table[["row", "column"]].to_numpy(), table["trace"].diff(-1).eq(0).to_numpy()
    steps = np.stack([places[:-1], np.diff(places, axis=0)], 1)[goes_on[:-1]]
    look = {
        "edge_color": ensure_colormap("turbo").map(table["time"][goes_on].to_numpy()),
        "edge_width": 0.5,
        "vector_style": "line",
        "opacity": 1,
    }
    return Vectors, steps, _on_plane(source) | look


def arrows_layer(table: pd.DataFrame, source: Source, corner: Sequence[float]) -> tuple[Any, dict[str, Any]]:
    """Describe an arrow for each row of a displacement field, which was measured in a box at `corner`."""
    parent = source.layers[0]
    starts = table.assign(Y=table["row"] + corner[0], X=table["column"] + corner[1])
    axes, steps = list(source.axes[: parent.ndim]), table.rename(columns={"down": "Y", "across": "X"})[["Y", "X"]]
    # Channels share their motion.
    data = np.stack([part.reindex(columns=axes, fill_value=0) for part in (starts, steps)], 1)
    width = max(source.array.sizes[axis] for axis in "YX") / 400
    # As they are, most would be too short to see.
    length = max(1, round(10 * width / (float(np.hypot(steps["Y"], steps["X"]).mean()) + 0.1)))
    look = {
        "length": length,
        "edge_color": "yellow",
        "edge_width": width,
        "vector_style": "arrow",
        "opacity": 1,
        "visible": True,
    }
    return data, transform_of(parent) | look | {"metadata": {KEY: Notes()}}


def colour_limits(values: pd.Series) -> tuple[float, float]:
    """Span the values, but by at least a fifth of them, so that marks that agree also look alike."""
    margin = max(0.1 * values.abs().max() - (values.max() - values.min()) / 2, 1e-6)
    return values.min() - margin, values.max() + margin


def _on_plane(source: Source) -> dict[str, Any]:
    parent, plane = source.layers[0], [source.axes.index(axis) for axis in "YX"]
    return {
        "scale": parent.scale[plane],
        "translate": parent.translate[plane],
        "rotate": parent.rotate[np.ix_(plane, plane)],
        "affine": parent.affine.affine_matrix[np.ix_([*plane, -1], [*plane, -1])],
        "units": [parent.units[n] for n in plane],
        "visible": True,
        "metadata": {KEY: Notes()},
    }

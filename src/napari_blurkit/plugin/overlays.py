"""Results that are not on the source's grid: kernels, and marks for the rows of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from napari.layers import Layer, Points, Vectors
from napari.utils.colormaps import ensure_colormap

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON, standard_unit
from napari_blurkit._core.typing import Array
from napari_blurkit._image.kernels import TILES
from napari_blurkit.plugin.file_notes import plain_attrs
from napari_blurkit.plugin.layer_metadata import KEY, Notes
from napari_blurkit.plugin.source import Source, transform_of

_FAINT = 0.08
"""As a share of a kernel's peak. Drawing fainter pixels shows more of its tails, and hides more of the image."""
_GAP = 4
"""Between a kernel and the image, or another kernel, in its own pixels."""


def kernel_layer(kernel: xr.DataArray, source: Source, above: Sequence[xr.DataArray]) -> tuple[Array, dict[str, Any]]:
    """Describe a kernel that lies to the left of the source, below the kernels `above`, and centred on the slice."""
    notes = Notes(attrs=plain_attrs(kernel), kernel=True)
    if "V" in kernel.dims:
        # Axes of its own would take over the source's sliders.
        notes["attrs"][TILES] = [kernel.sizes["V"], kernel.sizes["U"]]
        kernel = xr.DataArray(np.block([list(row) for row in kernel.values]), dims=("Y", "X"))
    elif "T" in kernel.dims and "T" not in source.axes:
        kernel = kernel.rename(T="I")
    axes = "".join(map(str, kernel.dims))
    first_pixels = {
        "Z": -(kernel.sizes.get("Z", 0) // 2),
        "Y": sum(other.sizes["Y"] * other.sizes.get("V", 1) + _GAP for other in above),
        "X": -kernel.sizes["X"] - _GAP,
    }
    placings = [_kernel_axis(kernel, axis, first_pixels.get(axis, 0), source) for axis in axes]
    scale, translate, units = zip(*placings, strict=True)
    notes["axes"] = axes
    calibration = dict(source.notes.get("calibration", {}))
    for axis, axis_scale, unit in zip(axes, scale, units, strict=True):
        step = physical_step(kernel, axis, MICRON)
        if step and axis not in calibration and not standard_unit(unit):
            calibration[axis] = [0.0, float(step / axis_scale), MICRON]
    if calibration:
        notes["calibration"] = calibration
    return kernel.values, {
        "scale": scale,
        "translate": translate,
        "units": units,
        "axis_labels": tuple(axes),
        "rgb": False,
        "colormap": "magma",
        "contrast_limits": (min(float(kernel.min()), 0), float(kernel.max())),
        "visible": True,
        "metadata": {KEY: notes},
    }


def _kernel_axis(kernel: xr.DataArray, axis: str, first_pixel: int, source: Source) -> tuple[float, float, object]:
    """Return a kernel's scale, translation and unit along one axis: the source's, unless it has others of its own."""
    parent = source.layers[0]
    source_axis = "I" if axis == "Z" and "Z" not in source.axes else axis
    scale = 1.0
    origin = 0.0
    unit: object = "pixel"
    if source_axis in source.axes:
        n = source.axes.index(source_axis)
        scale = parent.scale[n]
        origin = parent.translate[n]
        unit = parent.units[n]
    if axis == "Z":
        origin += scale * source.place.get(source_axis, 0)
    step = physical_step(kernel, axis, MICRON)
    source_step = abs(physical_step(source.array, source_axis, MICRON) or 0)
    # Beside a source in pixels it stays in pixels, since another unit would change the steps of their slider.
    if step and not source_step and (source_axis not in source.axes or standard_unit(unit)):
        scale = step
        unit = MICRON
    elif step and source_step and not np.isclose(step, source_step):
        scale *= step / source_step
    return scale, origin + scale * first_pixel, unit


def marks_layer(table: pd.DataFrame, column: str, source: Source) -> tuple[type[Layer], Array, dict[str, Any]]:
    """Describe a stroke along each edge that was used, or a ring around each bead, coloured by `column`."""
    used = table[table["used"]].reset_index(drop=True)
    centres = used[["row", "column"]].to_numpy()
    limits = colour_limits(used[column])
    options = _on_plane(source) | {"features": used}
    if "direction" not in used:
        rings = {
            "border_color": column,
            "border_colormap": "turbo",
            "border_contrast_limits": limits,
            "size": 3 * used[column].max(),
            "face_color": "transparent",
        }
        return Points, centres, options | rings
    angles = np.radians(used["direction"].to_numpy())
    strokes = np.column_stack([np.cos(angles), np.sin(angles)]) * used[["extent"]].to_numpy()
    lines = {
        "edge_color": column,
        "edge_colormap": "turbo",
        "edge_contrast_limits": limits,
        "vector_style": "line",
        "edge_width": max(1.5, max(_plane_shape(source)) / 200),
        "opacity": 1,
    }
    return Vectors, np.stack([centres - strokes / 2, strokes], 1), options | lines


def dots_layer(grid: xr.DataArray, source: Source) -> tuple[type[Layer], Array, dict[str, Any]]:
    """Describe the pixels of a grid of kernels as dots, each kernel at the centre of its cell."""
    weights = grid.values / grid.values.max((2, 3), keepdims=True)
    drawn = np.argwhere(weights > _FAINT)
    cell_centres = (drawn[:, :2] + 0.5) * _plane_shape(source) / grid.shape[:2] - 0.5
    offsets = drawn[:, 2:] - np.array(grid.shape[2:]) // 2
    dots = {
        "face_color": ensure_colormap("autumn").map(weights[*drawn.T]),
        "size": 1,
        "symbol": "square",
        "border_width": 0,
        "antialiasing": 0,
    }
    return Points, cell_centres + offsets, _on_plane(source) | dots


def traces_layer(table: pd.DataFrame, source: Source) -> tuple[type[Layer], Array, dict[str, Any]]:
    """Describe each trace as a line, whose colour goes from blue to red over the exposure."""
    points = table[["row", "column"]].to_numpy()
    has_next = table["trace"].diff(-1).eq(0).to_numpy()
    steps = np.stack([points[:-1], np.diff(points, axis=0)], 1)[has_next[:-1]]
    lines = {
        "edge_color": ensure_colormap("turbo").map(table["time"][has_next].to_numpy()),
        "edge_width": 0.5,
        "vector_style": "line",
        "opacity": 1,
    }
    return Vectors, steps, _on_plane(source) | lines


def arrows_layer(table: pd.DataFrame, source: Source, corner: Sequence[float]) -> tuple[Array, dict[str, Any]]:
    """Describe an arrow for each row of a displacement field, which was measured in a box at `corner`."""
    parent = source.layers[0]
    starts = table.assign(Y=table["row"] + corner[0], X=table["column"] + corner[1])
    steps = table.rename(columns={"down": "Y", "across": "X"})[["Y", "X"]]
    # Channels share their motion, so the arrows lie on the first.
    axes = list(source.axes[: parent.ndim])
    data = np.stack([part.reindex(columns=axes, fill_value=0) for part in (starts, steps)], 1)
    width = max(_plane_shape(source)) / 400
    mean_length = float(np.hypot(steps["Y"], steps["X"]).mean())
    arrows = {
        "length": max(1, round(10 * width / (mean_length + 0.1))),  # As they are, most would be too short to see.
        "edge_color": "yellow",
        "edge_width": width,
        "vector_style": "arrow",
        "opacity": 1,
        "visible": True,
        "metadata": {KEY: Notes()},
    }
    return data, transform_of(parent) | arrows


def colour_limits(values: pd.Series) -> tuple[float, float]:
    """Span the values, but by at least a fifth of them, so that marks that agree also look alike."""
    spread = values.max() - values.min()
    margin = max(0.1 * values.abs().max() - spread / 2, 1e-6)
    return values.min() - margin, values.max() + margin


def _plane_shape(source: Source) -> list[int]:
    return [source.array.sizes[axis] for axis in "YX"]


def _on_plane(source: Source) -> dict[str, Any]:
    parent = source.layers[0]
    plane = [source.axes.index(axis) for axis in "YX"]
    return {
        "scale": parent.scale[plane],
        "translate": parent.translate[plane],
        "rotate": parent.rotate[np.ix_(plane, plane)],
        "affine": parent.affine.affine_matrix[np.ix_([*plane, -1], [*plane, -1])],
        "units": [parent.units[n] for n in plane],
        "visible": True,
        "metadata": {KEY: Notes()},
    }

"""`find_surface`: bin each stack, find its sheets, choose one, and evaluate it tile by tile."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, cast

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.inputs import depth_positions
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.lazy_tiles import LazyTiles
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.reduction import default_tiling, reduce_along_z
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import evenly_spaced, join_tiles
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit.focus.channels import Channels, as_z_stack, height_attrs
from napari_blurkit.focus.sheets.following import Layers, Which, choose, find_layers, follow
from napari_blurkit.focus.sheets.points import Points, pinned_heights
from napari_blurkit.focus.sheets.volume import BinnedTile, Volume, binning_for

SETTLED_SHEETS = "settled sheets"
"""The key in a DataArray's `encoding` of the sheets that have been found in it already."""

_LEAST_SLICES = 3
_LEAST_SIDE = 8
_KNOTS_PER_STIFFNESS = 4
_KEY_FRAMES = 8
"""Any other time point follows the nearest of these, so that none needs all before it. More keep up with more drift."""


@capability
def find_surface(
    stack: A,
    *,
    which: Literal["strongest", "first", "last"] = "strongest",
    stiffness: Annotated[float | None, Range(0.001, 1e6)] = None,
    channel: Annotated[int | str | None, Unset("each on its own")] = None,
    points: Annotated[Any, Given.VOXELS, Unset("none")] = None,
    axes: str | None = None,
) -> A:
    """Find one smooth sheet in a z-stack, such as the junctions of an epithelium.

    The surface bridges the dark insides of cells, and ignores bright specks. In a time-lapse, the sheet is chosen at
    the first time point and then followed, even if another grows brighter.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices in order of depth, grey or RGB. Further axes, such as time, are mapped over.
    which
        Of several sheets, the one that stands out most, or the one nearest to the first or the last slice.
    stiffness
        The surface irons out waves that are shorter than this: in µm if the pixel size is known, and otherwise in
        pixels. By default it follows from the size of the cells and from the noise.
    channel
        The channel, by index or name, that gives one height for all. By default each gets its own.
    points : (N, 3) array
        Places that the surface must pass through, as (slice, row, column). It then follows the sheet that they lie
        on, whatever `which` says. In a series, put the time point or the position first to limit a point to that.
    axes
        One letter for each axis, such as "TZCYX", with S for RGB samples. Needed where the array has no
        labels and more than one axis before the plane.

    Returns
    -------
    height : (..., Y, X) float32
        The Z coordinate if the stack has one, and otherwise a fractional slice index, as `fuse` gives it. It is lazy
        if the stack is.

    Raises
    ------
    ValueError
        If the stack holds no sheet. A lazy stack says so when it is computed.

    See Also
    --------
    project_surface : The image of the sheet.
    fuse : Whatever is in focus at each pixel, on any sheet.

    References
    ----------
    J. Lomask and others, "Flattening without picking", Geophysics 71, 2006.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.focus_stack(specimen="sheets", slices=32)
    >>> height = bk.focus.find_surface(scene.stack, which="first")
    >>> bool(abs(height - scene.height).mean() < 0.1), height.attrs["units"]
    (True, 'µm')
    """
    arranged = as_z_stack(stack, axes, channel)
    clicks = Points.of(points, arranged)
    positions = depth_positions(arranged.source.array, arranged.along)
    graph = StackGraph(arranged, Channels.of(arranged), positions, "surface", which, stiffness, clicks.indices)
    settled = stack.encoding.get(SETTLED_SHEETS) if isinstance(stack, xr.DataArray) else None
    chosen = settled or _choose_sheets(graph, which, stiffness, clicks)

    tiling = default_tiling(graph.plane)
    slice_positions = np.arange(graph.slice_count) if positions is None else positions
    tasks = {}
    for item, layers in chosen.items():
        own_points = clicks.on(arranged, item)
        for cell, tile in tiling.touching().items():
            tasks[*item, *cell] = graph.call(_tile_heights, layers, own_points, slice_positions, tile)
    heights = LazyTiles(graph, tiling, tasks).to_array("surface", np.float32)
    labelled = arranged.label(heights, arranged.along + arranged.together, height_attrs(arranged))
    return cast("A", wrap_output(arranged.source, labelled))


def settled_sheets(stack: xr.DataArray, options: Mapping[str, Any]) -> dict[str, Any]:
    """Find all the sheets now, and return the `encoding` with which any part of the height costs next to nothing."""
    arranged = as_z_stack(stack, None, options["channel"])
    graph = StackGraph(arranged, "sheets", dict(options))
    chosen = _choose_sheets(graph, options["which"], options["stiffness"], Points.of(options["points"], arranged))
    (found,) = compute(graph.objects("sheets", list(chosen.values())))
    return {SETTLED_SHEETS: dict(zip(chosen, found, strict=True))}


def _choose_sheets(graph: StackGraph, which: Which, stiffness: float | None, clicks: Points) -> dict[Item, TaskRef]:
    """Add the tasks that give each item's `Layers`, with one of them chosen."""
    stack = graph.stack
    _check_size(stack)
    spacing = None if stiffness is None else _in_pixels(stiffness, stack) / _KNOTS_PER_STIFFNESS
    binning = binning_for(graph.plane)
    binned = reduce_along_z(partial(BinnedTile, Channels.of(stack), binning), graph)
    tiles_per_row = len(binned.tiling.chunks[1])
    layers = {}
    for item in np.ndindex(stack.mapped_shape):
        tiles = [binned.tasks[*item, *cell] for cell in binned.tiling.touching()]
        volume = graph.call(_volume, tiles, tiles_per_row, binning, graph.plane)
        layers[item] = graph.call(find_layers, volume, spacing, clicks.on(stack, item), _name(stack, item))

    chosen: dict[Item, TaskRef] = {}
    for series in _time_lapses(stack):
        clicked = [n for n, item in enumerate(series) if len(clicks.on(stack, item))]
        chosen |= _follow_in_time(graph, series, layers, which, clicked)
    return chosen


def _check_size(stack: Stack) -> None:
    slices, rows, cols = stack.data.shape[-4:-1]
    if slices < _LEAST_SLICES or min(rows, cols) < _LEAST_SIDE:
        raise InputError(
            f"Finding a sheet takes at least {_LEAST_SLICES} slices of {_LEAST_SIDE} x {_LEAST_SIDE} pixels, "
            f"but this stack has {slices} of {rows} x {cols}."
        )


def _in_pixels(length: float, stack: Stack) -> float:
    steps = [physical_step(stack.source.array, axis, MICRON) or 1 for axis in "YX"]
    return float(length / np.sqrt(abs(np.prod(steps))))


def _name(stack: Stack, item: Item) -> str:
    """Say which stack of a series a message is about."""
    place = stack.place_of(item)
    name = stack.channel_names[place.pop("C")] if "C" in place else "the stack"
    where = ", ".join(f"{axis} = {index}" for axis, index in place.items())
    return f"{name} at {where}" if where else name


def _time_lapses(stack: Stack) -> list[list[Item]]:
    """Group the items that differ only in time."""
    groups = defaultdict(list)
    for item in np.ndindex(stack.mapped_shape):
        elsewhere = tuple(index for axis, index in stack.place_of(item).items() if axis != "T")
        groups[elsewhere].append(item)
    return list(groups.values())


def _follow_in_time(
    graph: StackGraph, series: list[Item], layers: dict[Item, TaskRef], which: Which, clicked: Sequence[int]
) -> dict[Item, TaskRef]:
    """Choose at the first time point or at those `clicked`. The key frames follow those, and the rest follow them."""
    starts = clicked or [0]
    chosen = {n: graph.call(choose, layers[series[n]], which, _name(graph.stack, series[n])) for n in starts}
    candidates = evenly_spaced(len(series), _KEY_FRAMES).tolist()
    key_frames = sorted(set(candidates) - set(starts), key=lambda n: abs(n - starts[0]))

    def following(n: int) -> TaskRef:
        nearest = min(chosen, key=lambda known: abs(known - n))
        return graph.call(follow, layers[series[n]], chosen[nearest], _name(graph.stack, series[n]))

    for n in key_frames:
        chosen[n] = following(n)
    return {item: chosen[n] if n in chosen else following(n) for n, item in enumerate(series)}


def _volume(tiles: list[Floats], per_row: int, binning: int, plane: Box) -> Volume:
    return Volume.of(join_tiles(tiles, per_row), binning, plane)


def _tile_heights(layers: Layers, points: Array, positions: Array, tile: Box) -> Floats:
    """Evaluate the chosen sheet, within the stack and in the units of its Z axis."""
    slices = pinned_heights(layers.sheet, points, tile)
    return np.interp(slices, np.arange(len(positions)), positions).astype(np.float32)

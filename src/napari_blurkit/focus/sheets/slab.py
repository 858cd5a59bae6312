"""`project_surface`: a fold that samples each column of a stack at some distances from a height."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, cast

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.dtypes import as_dtype, float_for
from napari_blurkit._arrays.inputs import depth_positions
from napari_blurkit._chunked.graph import Index, StackGraph
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.reduction import Fold, ReadBox, default_tiling, reduce_along_z
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Pixelwise, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.jit import jit
from napari_blurkit.focus.channels import as_z_stack
from napari_blurkit.focus.sheets.given_height import check_within, height_for

_FARTHEST = 1e6


@capability
def project_surface(
    stack: A,
    height: Annotated[Any, Given.IMAGE, Pixelwise],
    *,
    offset: Annotated[float, Range(-_FARTHEST, _FARTHEST)] = 0.0,
    thickness: Annotated[float, Range(0, _FARTHEST)] = 0.0,
    mode: Literal["max", "mean", "slab"] = "max",
    axes: str | None = None,
) -> A:
    """Project a curved slab of a z-stack: the part that lies along a surface.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices in order of depth, grey or RGB. Channels and further axes, such as time, are mapped over.
    height : (..., Y, X) array
        The surface, such as `find_surface` or `fuse` gives it: in the units of the stack's Z axis, or in slices if
        that is not calibrated. One that lacks an axis of the stack, such as its channels, serves all along it.
    offset
        From the surface to the middle of the slab, in the height's units. It is added to the height.
    thickness
        Of the slab, from one face to the other, in the height's units. It is sampled about once for each slice,
        between the slices where need be. With 0, the image is the surface itself.
    mode
        "max" keeps the brightest of those samples. "mean" averages them, which is less noisy and suits measuring
        intensity. "slab" keeps them all, as a stack in which the sheet is flat.
    axes
        One letter for each axis, such as "TZCYX", with S for RGB samples. Needed where the array has no
        labels and more than one axis before the plane.

    Returns
    -------
    image : (..., Y, X) or (..., Y, X, S) array
        In the stack's units, and lazy if the stack is. "mean" gives floats, and the others keep the dtype. "slab"
        keeps the Z axis, which then holds the distance from the surface. Where a slab lies wholly outside the stack,
        the image is NaN, or 0 if it has integers.

    See Also
    --------
    find_surface : Find a sheet's height.
    project : Project the whole stack.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> stack = bk.simulate.focus_stack(specimen="sheets", slices=32).stack
    >>> height = bk.focus.find_surface(stack, which="first")
    >>> bk.focus.project_surface(stack, height, thickness=1).dims
    ('Y', 'X')
    >>> bk.focus.project_surface(stack, height, offset=2, thickness=1, mode="slab").Z.values.tolist()
    [1.5, 2.0, 2.5]
    """
    arranged = as_z_stack(stack, axes)
    slab = _Slab.of(arranged, offset, thickness, mode)
    tiling = default_tiling(arranged.plane)
    heights = height_for(arranged, height)
    heights = heights.rechunk((*(1 for _ in arranged.mapped), *tiling.chunks))
    graph = StackGraph(arranged, heights, slab.positions, slab.offsets, mode)

    chunks = graph.chunks_of(heights)
    middle = tuple(len(sizes) // 2 for sizes in tiling.chunks)
    companions: dict[Index, TaskRef] = {}
    checks = {}
    for item in np.ndindex(arranged.mapped_shape):
        shared = tuple(np.minimum(item, np.subtract(heights.shape[:-2], 1)).tolist())
        companions |= {(*item, *cell): chunks[*shared, *cell] for cell in tiling.touching()}
        checks[item] = graph.call(check_within, chunks[*shared, *middle], slab.positions, slab.step)
    tiles = reduce_along_z(partial(_Sampling, slab), graph, statistics=checks, companions=companions, tiling=tiling)

    tasks = {(*index[:-2], 0, *index[-2:], 0): tile for index, tile in tiles.tasks.items()}
    data = graph.array("slab", tasks, ((slab.depth,), *tiling.chunks, (slab.samples,)), slab.dtype)
    if mode == "slab":
        image = _label_slab(arranged, data, slab)
    else:
        image = arranged.label(data[..., 0, :, :, :], drop_axes=arranged.along)
    return cast("A", wrap_output(arranged.source, image))


@dataclass(frozen=True)
class _Slab:
    """Where to sample, and what to keep."""

    positions: Array
    """Of the stack's slices."""
    step: float
    """The usual one between them. It is negative if they descend."""
    offsets: Array
    """Of the samples from the surface, in the slices' order."""
    mode: str
    samples: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, stack: Stack, offset: float, thickness: float, mode: str) -> "_Slab":
        positions = depth_positions(stack.source.array, stack.along)
        positions = np.arange(stack.data.shape[-4]) if positions is None else positions
        steps = np.diff(positions.astype(float))
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError("The slices' Z positions go back and forth. Sort the stack by them first.")
        step = float(np.median(steps)) if steps.size else 1.0
        extent = np.ptp(positions) + abs(step) / 2
        if abs(offset) - thickness / 2 > extent or thickness > 4 * extent:
            raise InputError(
                f"A slab with offset={offset:g} and thickness={thickness:g} does not fit a stack that is "
                f"{np.ptp(positions):g} deep. Both are in the height's units."
            )
        count = round(thickness / abs(step)) + 1
        offsets = offset + np.sign(step) * thickness * (np.linspace(-0.5, 0.5, count) if count > 1 else np.zeros(1))
        dtype = stack.data.dtype.newbyteorder("=")
        return cls(positions, step, offsets, mode, stack.data.shape[-1], float_for(dtype) if mode == "mean" else dtype)

    @property
    def depth(self) -> int:
        return len(self.offsets) if self.mode == "slab" else 1


class _Sampling(Fold):
    """Takes the samples of one tile that lie between each slice and the one before it."""

    def __init__(self, slab: _Slab, heights: Array, tile: Box) -> None:
        self._slab = slab
        self._tile = tile
        # Depths are counted in steps from the first slice, so that they ascend.
        self._slices = (slab.positions - slab.positions[0]) / slab.step
        self._surface = (heights.reshape(tile.shape) - float(slab.positions[0])) / np.float64(slab.step)
        self._offsets = slab.offsets / slab.step
        finite = self._surface[np.isfinite(self._surface)]
        ends = self._offsets[[0, -1]] + ([finite.min(), finite.max()] if finite.size else np.inf)
        first, last = np.searchsorted(self._slices, ends)
        self._needed = range(first - 1, last + 1)
        self._taken = np.zeros(tile.shape, np.int32)
        self._totals = np.zeros((slab.depth, *tile.shape, slab.samples), float_for(slab.dtype))
        self._counts = np.zeros(self._totals.shape, np.int32)
        self._previous: Array | None = None

    def add(self, read: ReadBox, z: int) -> None:
        if z not in self._needed:
            return
        pixels = read(self._tile).astype(self._totals.dtype, order="C")
        here = self._slices[z]
        if self._previous is None:
            self._sample(pixels, pixels, here - 0.5, here)
        else:
            self._sample(self._previous, pixels, self._slices[z - 1], here)
        if z == len(self._slices) - 1:
            self._sample(pixels, pixels, here, here + 0.5)
        self._previous = pixels if z + 1 in self._needed else None

    def finish(self) -> Array:
        image = self._totals
        if self._slab.mode == "mean":
            image /= np.maximum(self._counts, 1)
        if self._slab.dtype.kind == "f":
            image[self._counts == 0] = np.nan
        return as_dtype(image, self._slab.dtype)

    def _sample(self, upper: Array, lower: Array, start: float, stop: float) -> None:
        state = (self._taken, self._totals, self._counts)
        _sample_between(upper, lower, start, stop, self._surface, self._offsets, self._slab.mode == "max", *state)


@jit
def _sample_between(
    upper: Array,
    lower: Array,
    start: float,
    stop: float,
    surface: Array,
    offsets: Array,
    keeps_maximum: bool,
    taken: Array,
    totals: Array,
    counts: Array,
) -> None:
    """Interpolate each column's next samples, as far as the depth `stop`, and add them to `totals`. NaN is left out."""
    rows, cols, samples = upper.shape
    for y in range(rows):
        for x in range(cols):
            while taken[y, x] < len(offsets) and surface[y, x] + offsets[taken[y, x]] <= stop:
                share = (surface[y, x] + offsets[taken[y, x]] - start) / (stop - start)
                level = min(taken[y, x], len(totals) - 1)
                taken[y, x] += 1
                if share < 0:
                    continue
                for s in range(samples):
                    value = lower[y, x, s] if share >= 1 else (1 - share) * upper[y, x, s] + share * lower[y, x, s]
                    if np.isnan(value):
                        continue
                    if keeps_maximum and counts[level, y, x, s]:
                        totals[level, y, x, s] = max(totals[level, y, x, s], value)
                    else:
                        totals[level, y, x, s] += value
                    counts[level, y, x, s] += 1


def _label_slab(stack: Stack, data: Any, slab: _Slab) -> xr.DataArray:
    z = stack.along
    image = stack.label(data, places={z: np.arange(slab.depth)}).drop_vars(z, errors="ignore")
    if depth_positions(stack.source.array, z) is None:
        return image
    return image.assign_coords({z: (z, slab.offsets, stack.source.array[z].attrs)})

"""The plain projections along Z, as folds: maximum, minimum, mean, sum and standard deviation."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Literal, cast

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.dtypes import float_for
from napari_blurkit._arrays.photo import forget_transfer_curve
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.reduction import Fold, ReadBox, reduce_along_z
from napari_blurkit._chunked.tiling import Tiling, is_mosaic
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.focus.channels import as_z_stack

_DType = np.dtype[np.generic]
_EXTREMA: dict[str, np.ufunc] = {"max": np.fmax, "min": np.fmin}


@capability
def project(stack: A, *, mode: Literal["max", "min", "mean", "sum", "std"] = "max", axes: str | None = None) -> A:
    """Project a z-stack: each pixel's maximum, minimum, mean, sum or standard deviation.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices, grey or RGB. Each colour and channel is projected on its own, and further axes, such as time, are
        mapped over. NaN is left out, and remains only where every slice has it.
    mode
        "max" keeps the brightest value along Z, as is usual for fluorescence, and "min" the darkest, for
        brightfield. "mean" and "sum" count all the light, in focus or not. "std" is the standard deviation
        about the mean, divided by the number of slices (``ddof=0``, as in NumPy).
    axes
        One letter for each axis, such as "TZCYX", with S for RGB samples. Needed where the array has no
        labels and more than one axis before the plane.

    Returns
    -------
    image : (..., Y, X) or (..., Y, X, S) array
        The kind of array that came in, calibrated and in the stack's units, without its Z axis. It is lazy if the
        stack is. "max" and "min" keep the dtype. The others are accumulated in float64 and returned as float32,
        or as float64 for a stack of float64 or of integers with more than 16 bits.

    See Also
    --------
    fuse : An all-in-focus image, without the blur and the noise that a projection collects.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> stack = bk.simulate.focus_stack(specimen="confocal", slices=5).stack
    >>> image = bk.focus.project(stack, mode="mean")
    >>> image.dims, image.dtype.name
    (('C', 'Y', 'X'), 'float32')
    """
    arranged = as_z_stack(stack, axes)
    graph = StackGraph(arranged, "project", mode)
    dtype = arranged.data.dtype if mode in _EXTREMA else float_for(arranged.data.dtype)
    samples = arranged.data.shape[-1]
    # An extremum is three times as fast on whole planes as on tiles. Sums need the cache.
    takes_whole_planes = mode in _EXTREMA and not is_mosaic(graph.plane)
    tiling = Tiling(graph.plane.shape, max(graph.plane.shape)) if takes_whole_planes else None
    tiles = reduce_along_z(partial(_start_fold, mode, samples, dtype), graph, tiling=tiling)
    image = arranged.label(tiles.to_array("projection", dtype, samples), drop_axes=arranged.along)
    if mode in ("sum", "std"):
        forget_transfer_curve(image)
    return cast("A", wrap_output(arranged.source, image))


def _start_fold(mode: str, samples: int, dtype: _DType, statistics: None, tile: Box) -> Fold:
    if mode in _EXTREMA:
        return _Extremum(tile, dtype, _EXTREMA[mode])
    moments: dict[str, type[_Moments]] = {"sum": _Sum, "mean": _Mean, "std": _StandardDeviation}
    return moments[mode](tile, samples, dtype)


class _Extremum(Fold):
    """The running maximum or minimum of one tile. `select` is ``np.fmax`` or ``np.fmin``, in which NaN loses."""

    def __init__(self, tile: Box, dtype: _DType, select: np.ufunc) -> None:
        self._tile = tile
        self._dtype = dtype
        self._select = select
        self._extremum: Array

    def add(self, read: ReadBox, z: int) -> None:
        pixels = read(self._tile)
        if z == 0:
            self._extremum = pixels.astype(self._dtype.newbyteorder("="), order="C")
        else:
            self._select(self._extremum, pixels, out=self._extremum)

    def finish(self) -> Array:
        return self._extremum.astype(self._dtype, copy=False)


class _Moments(Fold, ABC):
    """Running float64 sums over one tile, and how many values that are not NaN each pixel has had."""

    def __init__(self, tile: Box, samples: int, dtype: _DType) -> None:
        self._tile = tile
        self._dtype = dtype
        self._sum = np.zeros((*tile.shape, samples))
        self._count: int | Array = 0  # One number for all pixels, until a NaN is met.

    def add(self, read: ReadBox, z: int) -> None:
        pixels = read(self._tile)
        # An infinite pixel gives an infinite or undefined result, as in NumPy. A warning would not say where.
        with np.errstate(invalid="ignore", over="ignore"):
            has_nan = pixels.dtype.kind == "f" and np.isnan(pixels.max())
            valid = ~np.isnan(pixels) if has_nan else True
            self._accumulate(pixels, valid)
        self._count = self._count + valid

    def finish(self) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            image = self._statistic().astype(self._dtype)
        np.copyto(image, np.nan, where=self._count == 0)
        return image

    def _accumulate(self, pixels: Array, valid: bool | Array) -> None:
        np.add(self._sum, pixels, out=self._sum, where=valid)

    @abstractmethod
    def _statistic(self) -> Array:
        """Return the projection as (Y, X, samples) float64."""


class _Sum(_Moments):
    def _statistic(self) -> Array:
        return self._sum


class _Mean(_Moments):
    def _statistic(self) -> Array:
        return self._sum / self._count


class _StandardDeviation(_Moments):
    """The shifted-data algorithm: sums are taken about each pixel's first value, so that an offset cancels exactly."""

    def __init__(self, tile: Box, samples: int, dtype: _DType) -> None:
        super().__init__(tile, samples, dtype)
        self._shift = np.zeros_like(self._sum)
        self._sum_of_squares = np.zeros_like(self._sum)

    def _accumulate(self, pixels: Array, valid: bool | Array) -> None:
        is_first = self._count == 0
        if np.any(is_first):
            np.copyto(self._shift, pixels, where=is_first)
        deviation = pixels.astype(np.float64, order="C")
        deviation -= self._shift
        np.add(self._sum, deviation, out=self._sum, where=valid)
        deviation *= deviation
        np.add(self._sum_of_squares, deviation, out=self._sum_of_squares, where=valid)

    def _statistic(self) -> Array:
        mean_deviation = self._sum / self._count
        variance = self._sum_of_squares / self._count - mean_deviation**2
        deviation: Array = np.sqrt(np.maximum(variance, 0))
        return deviation

"""Where along Z a stack is in focus, judged on whole planes."""

from typing import Annotated, cast

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Numbers
from napari_blurkit.focus.focus_curves import focus_curves
from napari_blurkit.focus.phase_object import reversal_of_contrast
from napari_blurkit.metrics.gradient import GRADIENT_ENERGY

SLICE = "slice"
"""The coordinate that says which slices of a stack were kept."""

_SUMMIT = 0.85
"""The share of a peak's height above which its slices are fitted. A broad peak has many, and is noisy on top."""


@capability
def best_plane(stack: ArrayLike, *, axes: str | None = None) -> Numbers:
    """Find where a stack is sharpest, to a fraction of a slice.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices in order of focus, grey or RGB. Further axes, such as time and channel, are mapped over.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    index : float, or (...) array of them
        The slice index at which the gradients are strongest, leaving out hot pixels and bright specks. For unstained
        cells in brightfield it is where their contrast reverses. It is NaN if the slices differ only by noise.

    See Also
    --------
    keep_in_focus : The slices around it.

    Examples
    --------
    >>> import napari_blurkit as bk, scipy.ndimage, skimage.data
    >>> stack = [scipy.ndimage.gaussian_filter(skimage.data.camera(), abs(z - 2.5)) for z in range(7)]
    >>> round(bk.focus.best_plane(stack), 1)
    2.5
    """
    planes, z, curves = _focus_curves(stack, axes)
    peaks = np.apply_along_axis(_peak, -1, curves)
    return planes.source.wrap_numbers(peaks, planes.mapped.replace(z, ""))


@capability
def keep_in_focus(stack: A, *, strictness: Annotated[float, Range(0, 1)] = 0.5, axes: str | None = None) -> A:
    """Cut a stack down to the slices from the first to the last that is in focus.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices in order of focus, grey or RGB. A slice stays if it is in focus in any channel or at any time.
    strictness
        How sharp a slice must be, from 0, like the most blurred, to 1, like the sharpest.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    slices : (..., Z, Y, X) or (..., Z, Y, X, S) array
        The slices, untouched. They are chosen at once, and are lazy if the stack is. A DataArray has their old
        indices as the coordinate ``slice``.

    See Also
    --------
    best_plane : Where the stack is sharpest.

    Examples
    --------
    >>> import napari_blurkit as bk, scipy.ndimage, skimage.data
    >>> stack = [scipy.ndimage.gaussian_filter(skimage.data.camera(), abs(z - 2.5)) for z in range(7)]
    >>> bk.focus.keep_in_focus(stack).shape
    (2, 512, 512)
    """
    planes, z, curves = _focus_curves(stack, axes)
    rise = curves - curves.min(-1, keepdims=True)
    greatest_rise = rise.max(-1, keepdims=True)
    is_sharp = (rise >= strictness * greatest_rise) & (greatest_rise > 0)
    sharp = np.flatnonzero(is_sharp.reshape(-1, curves.shape[-1]).any(0))
    if not len(sharp):
        raise InputError("All slices are equally sharp, or blank, so none can be called in focus.")
    first, stop = sharp[0], sharp[-1] + 1
    kept = planes.source.array.isel({z: slice(first, stop)})
    numbered = kept.assign_coords({SLICE: (z, np.arange(first, stop))})
    return cast("A", wrap_output(planes.source, numbered))


def _focus_curves(stack: object, axes: str | None) -> tuple[Stack, str, Array]:
    """Return the planes, their Z axis, and each stack's sharpness by slice, along the last axis."""
    planes = as_planes(stack, axes, GRADIENT_ENERGY.min_side, leading="Z")
    z = stack_axis(planes.source.axes, planes.source.array.shape, "Z")
    curves = focus_curves(planes, z)
    stacks = da.moveaxis(planes.data, planes.mapped.index(z), -4)
    for item in np.ndindex(curves.shape[:-1]):
        if span := reversal_of_contrast(planes, stacks[item], curves[item]):
            curves[item] = _dip_as_peak(curves[item], span)
    return planes, z, curves


def _dip_as_peak(curve: Array, span: slice) -> Array:
    """Turn the dip within `span` upside down, and leave nothing outside it."""
    rim = min(curve[span][0], curve[span][-1])
    inverted = np.zeros_like(curve)
    inverted[span] = np.maximum(rim - curve[span], 0)
    return inverted


def _peak(curve: Array) -> float:
    """Fit a Gaussian around the highest value, as a parabola through the logarithms."""
    best = int(curve.argmax())
    span = np.ptp(curve)
    if len(curve) > 1 and not span:
        return np.nan
    if best in (0, len(curve) - 1):
        return float(best)
    below_summit = np.flatnonzero(curve < curve.min() + _SUMMIT * span)
    first = below_summit[below_summit < best].max(initial=-1) + 1
    last = below_summit[below_summit > best].min(initial=len(curve)) - 1
    fitted = np.arange(min(first, best - 1), max(last, best + 1) + 1)
    if last - first == 1:
        # Of two slices that are nearly as sharp, neither side may have more say.
        fitted = np.arange(max(first - 1, 0), min(last + 2, len(curve)))
    logarithms = np.log(np.maximum(curve[fitted] / curve[best], 1e-3))
    curvature, slope, _ = np.polyfit(fitted - best, logarithms, 2)
    if curvature >= 0:
        return float(best)
    return float(np.clip(best - slope / (2 * curvature), fitted[0], fitted[-1]))

"""Where along Z a stack is in focus, judged on whole planes."""

from typing import Annotated, Any

import numpy as np

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.metrics.gradient import GRADIENT
from napari_blurkit.metrics.noise import SIGMA
from napari_blurkit.metrics.score import scores_of

SLICE = "slice"
"""The coordinate that says which slices of a stack were kept."""

_BY_CHANCE = 3
"""More than noise alone makes a curve vary by, in its variance over the root of the number of pixels."""
_SUMMIT = 0.85
"""The share of a peak's height above which its slices are fitted. A broad peak has many, and is noisy on top."""


@capability
def best_plane(stack: Any, *, axes: str | None = None) -> Any:
    """Find where a stack is sharpest, to a fraction of a slice.

    Parameters
    ----------
    stack
        Slices in order of focus, grey or RGB. Further axes, such as time and channel, are mapped over.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        The slice index at the peak of `metrics.gradient_energy`. It is NaN if the slices differ only by noise.

    Examples
    --------
    >>> import napari_blurkit as bk, scipy.ndimage, skimage.data
    >>> stack = [scipy.ndimage.gaussian_filter(skimage.data.camera(), abs(z - 2.5)) for z in range(7)]
    >>> round(bk.focus.best_plane(stack), 1)
    2.5
    """
    planes, z, curves = _curves(stack, axes)
    return planes.source.wrap_numbers(np.apply_along_axis(_peak, -1, curves), planes.mapped.replace(z, ""))


@capability
def keep_in_focus(stack: A, *, strictness: Annotated[float, Range(0, 1)] = 0.5, axes: str | None = None) -> A:
    """Cut a stack down to the slices from the first to the last that is in focus.

    Parameters
    ----------
    stack
        Slices in order of focus, grey or RGB. A slice stays if it is in focus in any channel or at any time.
    strictness
        How sharp a slice must be, from 0, like the most blurred, to 1, like the sharpest.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        The slices, untouched. They are chosen at once, and are lazy if the stack is. A DataArray has their old
        indices as the coordinate ``slice``.
    """
    planes, z, curves = _curves(stack, axes)
    rise = curves - curves.min(-1, keepdims=True)
    top = rise.max(-1, keepdims=True)
    sharp = np.flatnonzero(((rise >= strictness * top) & (top > 0)).reshape(-1, curves.shape[-1]).any(0))
    if not len(sharp):
        raise InputError("All slices are equally sharp, or blank, so none can be called in focus.")
    kept = planes.source.array.isel({z: slice(sharp[0], sharp[-1] + 1)})
    return wrap_output(planes.source, kept.assign_coords({SLICE: (z, np.arange(sharp[0], sharp[-1] + 1))}))  # type: ignore[no-any-return]


def _curves(stack: Any, axes: str | None) -> tuple[Stack, str, Array]:
    """Return each stack's sharpness by slice, along the last axis. One that varies no more than noise does is 0."""
    planes = as_planes(stack, axes, GRADIENT.least, leading="Z")
    z = stack_axis(planes.source.axes, planes.source.array.shape, "Z")
    curves, sigmas = (
        np.moveaxis(np.nan_to_num(v), planes.mapped.index(z), -1) for v in scores_of(planes, [GRADIENT, SIGMA])
    )
    chance = _BY_CHANCE * np.median(sigmas, -1, keepdims=True) ** 2 / np.sqrt(np.prod(planes.data.shape[-3:-1]))
    return planes, z, curves * (np.ptp(curves, -1, keepdims=True) > chance)


def _peak(curve: Array) -> float:
    """Fit a parabola to the logarithm around the highest value."""
    best, span = int(curve.argmax()), np.ptp(curve)
    if len(curve) > 1 and not span:
        return np.nan
    if best in (0, len(curve) - 1):
        return float(best)
    low = np.flatnonzero(curve < curve.min() + _SUMMIT * span)
    first, last = low[low < best].max(initial=-1) + 1, low[low > best].min(initial=len(curve)) - 1
    around = np.arange(min(first, best - 1), max(last, best + 1) + 1)
    if last - first == 1:
        # Of two slices that are nearly as sharp, neither side may have more say.
        around = np.arange(max(first - 1, 0), min(last + 2, len(curve)))
    bend, slope, _ = np.polyfit(around - best, np.log(np.maximum(curve[around] / curve[best], 1e-3)), 2)
    return float(np.clip(best - slope / (2 * bend), around[0], around[-1])) if bend < 0 else float(best)

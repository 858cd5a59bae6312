"""`from_points`: the PSF as the average of beads or stars."""

from dataclasses import dataclass
from typing import Annotated, Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy import ndimage
from skimage.measure import points_in_poly

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.results import as_kernel, require_one, voxel_size_of, width_text
from napari_blurkit.psf.spots import Spot, extent_at_half, find_spots

_MOST_FOUND, _MOST_MEASURED = 5000, 100
_REACH, _AXIAL_REACH, _LEAST_GAP = 2.5, 3, 2
"""In FWHM."""
_LARGEST_FWHM, _NARROWEST = 50, 1.0
_WORST_MISFIT, _ODD = 0.15, 1.25
_WORST_NOISE, _WORST_DENT = 0.25, 0.09
_MOST_BYTES = 512 << 20
_ADVICE = "This needs small bright points that stand apart on a dark ground."


@dataclass(frozen=True)
class PointFit:
    """What `from_points` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    kernel
        The average bead, without its background: (Y, X), or (Z, Y, X) for a stack.
    fwhm
        The median full width at half height of the Gaussians that fit the beads, along each axis,
        in pixels, by the axis's letter.
    voxel_size
        The steps that are known, in µm, by letter.
    reliable
        Whether at least three beads agree.
    points
        A table of each bead's place, widths and height, whether it was ``used``, and if not, the ``reason``.
    """

    kernel: Any
    fwhm: dict[str, float]
    voxel_size: dict[str, float]
    reliable: bool
    points: pd.DataFrame

    def __str__(self) -> str:
        widths = ", ".join(f"{axis} {width_text(fwhm, self.voxel_size.get(axis))}" for axis, fwhm in self.fwhm.items())
        skipped = self.points["reason"][~self.points["used"]].value_counts()
        reasons = "".join(f" Skipped {count}: {reason}." for reason, count in skipped.items())
        doubt = "Poor fit: the beads are too few or too unlike to check one another. " * (not self.reliable)
        return f"{doubt}FWHM {widths}, from {self.points['used'].sum()} of {len(self.points)} beads.{reasons}"


@capability
def from_points(image: Any, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> PointFit:
    """Measure the PSF by finding, centring and averaging beads or stars.

    Parameters
    ----------
    image
        One plane, or one z-stack.
    shapes
        Boxes or polygons. Only the beads inside them count.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    PointFit
        The kernel, its widths and a table of the beads, of which the brightest 100 are measured. A bead's own
        size is part of the result.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fit = bk.psf.from_points(bk.simulate.beads())
    >>> round(fit.fwhm["Z"] * fit.voxel_size["Z"], 1)
    0.7
    """
    planes = as_planes(image, axes, 8, leading="Z")
    z = next((axis for axis in "ZI" if planes.source.array.sizes.get(axis, 1) > 1), "")
    require_one(planes, "plane or z-stack", allowed=z)
    data = planes.data[tuple(slice(None) if axis == z else 0 for axis in planes.mapped)]
    volume = (
        (data if z else data[np.newaxis])
        .astype(float)
        .rechunk({-1: -1})
        .map_blocks(brightness, drop_axis=3, dtype=float)
    )
    with stage(0, 0.3):
        peaks, chosen, fwhm = _located(volume, shapes, planes.source.in_memory)
    half = int(np.ceil(_REACH * fwhm))
    chosen = chosen[: max(1, min(_MOST_MEASURED, _MOST_BYTES // (8 * len(volume) * (2 * half + 1) ** 2)))]
    with stage(0.3, 0.6):
        columns = _columns(volume, peaks[chosen], half + 1, planes.source.in_memory)
    beads: list[_Bead] = []
    for n, column in zip(chosen, columns, strict=True):
        checkpoint(0.6 + 0.3 * len(beads) / len(chosen))
        beads.append(_Bead(column if z else column[0], peaks[n], np.delete(peaks, n, axis=0), fwhm))
    letters, steps = "Z" * bool(z) + "YX", voxel_size_of(planes.source)
    good = _agreeing(beads)
    widths = np.array([bead.widths for bead in good])
    return PointFit(
        as_kernel(_average(good, half), letters, planes.source),
        dict(zip(letters, np.median(widths, axis=0).tolist(), strict=True)),
        {axis: step for axis, step in steps.items() if axis in letters},
        bool(len(good) >= 3 and len(good) >= len([bead for bead in beads if bead.spot]) / 2),
        pd.DataFrame([bead.row(letters, steps) for bead in beads]),
    )


def _located(volume: da.Array, shapes: Any, local: bool) -> tuple[Array, Array, float]:
    """Return all spots in the projection, the indices of those that the user wants, and their width."""
    plane = Box.of(volume.shape[1:])
    outlines = [] if shapes is None else checked_shapes(shapes, "shapes", areas=True)
    corners = np.concatenate(outlines) if outlines else None
    box = plane if corners is None else Region.of(np.array([corners.min(0), corners.max(0)]), plane).box
    if not box or box.area > LARGEST_PLANE:
        raise InputError("Draw a box on the image around some beads, of up to 32 megapixels.")
    box = box.grown(_LARGEST_FWHM) & plane
    part = volume[:, *box.within(plane)]
    (projection,) = compute(da.where(da.isfinite(part), part, -np.inf).max(0), local=local)
    known = np.isfinite(projection)
    ground = np.median(projection[known]) if known.any() else 0
    peaks, fwhm = find_spots(inpaint((projection - ground).astype(np.float32)), _MOST_FOUND)
    peaks = peaks + box.corner
    inside = (
        np.any([points_in_poly(peaks, outline) for outline in outlines], axis=0) if outlines else np.ones(len(peaks))
    )
    if not inside.any() or fwhm > _LARGEST_FWHM:
        raise InputError(f"No beads or stars were found. {_ADVICE}")
    return peaks, np.flatnonzero(inside), fwhm


def _columns(volume: da.Array, peaks: Array, half: int, local: bool) -> list[Array]:
    """Read a square around each peak through all of Z. What lies outside the image is NaN."""
    plane = Box.of(volume.shape[1:])
    boxes = [Box.of((1, 1)).moved(*peak).grown(half) for peak in peaks]
    parts = compute(*(volume[:, *(box & plane).within(plane)] for box in boxes), local=local)
    columns = [np.full((len(volume), *box.shape), np.nan) for box in boxes]
    for column, box, part in zip(columns, boxes, parts, strict=True):
        column[:, *(box & plane).within(box)] = np.where(np.isfinite(part), part, np.nan)
    return columns


class _Bead:
    """One candidate, and why it is of no use, if it is not."""

    def __init__(self, pixels: Array, peak: Array, others: Array, fwhm: float) -> None:
        half = pixels.shape[-1] // 2
        self.pixels, self.corner = pixels, np.concatenate([np.zeros(pixels.ndim - 2), peak - half])
        self.spot: Spot | None = None
        self.centre, self.widths = np.full(pixels.ndim, float(half)), np.full(pixels.ndim, fwhm)
        offsets = np.indices(pixels.shape[-2:]).transpose(1, 2, 0) - half
        neighbours = (others - peak)[np.abs(others - peak).max(1, initial=0) <= 2 * half]
        for other in neighbours:
            pixels[..., np.square(offsets - other).sum(-1) < np.square(offsets).sum(-1)] = np.nan
        if pixels.ndim == 3:
            line = np.nan_to_num(pixels[:, half, half] - np.nanmedian(pixels))
            self.centre[0] = ndimage.gaussian_filter1d(line, 0.7).argmax()
            self.widths[0] = max(extent_at_half(line, int(self.centre[0])), 1.5)
        is_crowded = (np.hypot(*neighbours.T) < _LEAST_GAP * fwhm).any()
        self.reason = "too near another" if is_crowded else self._fitted()

    def row(self, letters: str, steps: dict[str, float]) -> dict[str, Any]:
        """Describe it for the table."""
        names = {"Z": "Z", "Y": "row", "X": "column"}
        widths = dict(zip(letters, self.widths if self.spot else np.full(len(letters), np.nan), strict=True))
        return {
            **{names[axis]: at for axis, at in zip(letters, self.corner + self.centre, strict=True)},
            **{f"fwhm {axis}": width for axis, width in widths.items()},
            **{f"fwhm {axis} (µm)": width * steps[axis] for axis, width in widths.items() if axis in steps},
            "height": self.spot.height if self.spot else np.nan,
            "used": not self.reason,
            "reason": self.reason,
        }

    def _fitted(self) -> str:
        lows = np.rint(self.centre - 0.8 * self.widths).astype(int)
        highs = np.rint(self.centre + 0.8 * self.widths).astype(int)
        if (lows < 0).any() or (highs >= self.pixels.shape).any():
            return "cut by the border"
        if np.isnan(core := self.pixels[tuple(map(slice, lows, highs + 1))]).mean() > 0.1:
            return "cut by the border"
        spot = Spot.fit(self.pixels, self.centre, self.widths)
        if spot.noise > _WORST_NOISE:
            return "too faint"
        if spot.misfit > _WORST_MISFIT or (abs(spot.centre - self.centre) > self.widths).any():
            return "not a single spot"
        self.spot, self.centre, self.widths = spot, spot.centre, spot.fwhm
        if spot.fwhm[-2:].min() < _NARROWEST:
            return "narrower than a pixel"
        # A rounded top can tie over a few pixels, but not over many.
        level = np.count_nonzero(core == np.nanmax(core))
        is_level = level > 2**core.ndim and level > 0.04 * np.prod(spot.fwhm)
        return "saturated" if is_level or spot.dent > _WORST_DENT else ""


def _agreeing(beads: list[_Bead]) -> list[_Bead]:
    """Return the usable beads, after ruling out clumps and dirt by their width."""
    if good := [bead for bead in beads if not bead.reason]:
        usual = np.quantile([bead.widths for bead in good], 0.5, axis=0, method="lower")
        for bead in good:
            if (abs(np.log(bead.widths / usual)) > np.log(_ODD)).any():
                bead.reason = "unlike the others in width"
    if not (good := [bead for bead in good if not bead.reason]):
        reasons = ", ".join(sorted({bead.reason for bead in beads}))
        raise InputError(f"None of the {len(beads)} spots found can be used: they are {reasons}. {_ADVICE}")
    return good


def _average(beads: list[_Bead], half: int) -> Array:
    """Average the beads about their centres, each by its brightness. Where only noise is left, the kernel is 0."""
    widths = np.median([bead.widths for bead in beads], axis=0)
    halves = [min(int(np.ceil(_AXIAL_REACH * widths[0])), len(beads[0].pixels) // 2)] * (len(widths) - 2) + [half] * 2
    total, weight = np.zeros((2, *(2 * h + 1 for h in halves)))
    for bead in beads:
        checkpoint()
        known = np.isfinite(bead.pixels)
        places = [at + np.arange(-h, h + 1) for at, h in zip(bead.centre, halves, strict=True)]
        rim = np.concatenate([bead.pixels[..., [0, -1], :].ravel(), bead.pixels[..., [0, -1]].ravel()])
        rim = rim[np.isfinite(rim)] if np.isfinite(rim).any() else bead.pixels[known]
        # Not the median, which whole numbers make coarse.
        ground = rim[rim <= np.median(rim) + 3 * rim.std()].mean()
        light = np.where(known, bead.pixels - ground, 0)
        seen = _resampled(known, places, order=1) > 0.99
        height = bead.spot.height if bead.spot else 0
        total += seen * _resampled(light, places, order=3, mode="nearest")
        weight += seen * height
    mean = total / np.where(weight > 0, weight, np.inf)
    soft = ndimage.gaussian_filter(mean, widths / 4)
    noise = np.sqrt(np.mean(np.square(soft[soft < 0]))) if (soft < 0).any() else 0
    islands, _ = ndimage.label(soft > 2 * noise)
    return kernels.unit_sum(np.maximum(mean, 0) * (islands == islands[tuple(halves)]))


def _resampled(values: Array, places: list[Array], **how: Any) -> Array:
    """Interpolate on a grid, one axis at a time."""
    for line in places:
        shares = [ndimage.map_coordinates(unit, [line], **how) for unit in np.eye(len(values))]
        values = np.tensordot(values, shares, (0, 0))
    return values

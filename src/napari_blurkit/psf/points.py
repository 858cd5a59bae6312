"""`from_points`: the PSF as the average of beads or stars.

They are found in the maximum projection. Then only a column of pixels around each is read from the stack, and
for the cone one window around several.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import spatial
from skimage.measure import points_in_poly

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range, Unset
from napari_blurkit._core.progress import checkpoint, stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Kernel
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.bead_kernel import bead_kernel
from napari_blurkit.psf.beads import Bead, average_beads, reject_odd_widths
from napari_blurkit.psf.cone import Cone, Spots, fit_cone
from napari_blurkit.psf.families import GAUSSIAN_FWHM
from napari_blurkit.psf.microscope import known_microscope
from napari_blurkit.psf.results import label_kernel, require_single_plane, voxel_size_of, width_text
from napari_blurkit.psf.sampling import warn_if_undersampled
from napari_blurkit.psf.spots import find_spots

_MIN_SIDE = 8
_MAX_SPOTS = 5000
_MAX_BEADS = 100
"""Of that many spots, this many are measured. More give a less noisy kernel, and are slower."""
_MAX_BYTES = 512 << 20
"""For the pixels around all beads. Fewer are measured if they would take more."""
_KERNEL_RADIUS = 2.5
"""In FWHM. More keeps more of the tails, and of the neighbours."""
_MAX_FWHM = 50
"""In pixels. A wider spot is no bead."""
_MIN_RELIABLE_BEADS = 3
_CONE_WINDOW = 512
_MAX_CONE_VOXELS = 1 << 24
_MAX_CONE_SPOTS = 200
"""The most pixels a side, voxels and spots of the window in which the cone is fitted. More are less noisy, but slow."""
_FWHM_PER_DIAMETER = GAUSSIAN_FWHM / np.sqrt(20)
"""Of the Gaussian that has the variance of a filled sphere."""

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
    corrected_fwhm
        `fwhm` with the bead's own size taken off. It is empty unless `bead_diameter` was given, and 0 where the bead
        alone explains the width.
    theoretical_fwhm
        The widths that the image's optics would give without aberrations, in pixels. It is empty if they are unknown.
    """

    kernel: Kernel
    fwhm: dict[str, float]
    voxel_size: dict[str, float]
    reliable: bool
    points: pd.DataFrame
    corrected_fwhm: dict[str, float] = field(default_factory=dict)
    theoretical_fwhm: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        is_used = self.points["used"]
        sentences = []
        if not self.reliable:
            sentences.append("Poor fit: the beads are too few or too unlike to check one another.")
        sentences.append(f"FWHM {self._widths_text(self.fwhm)}, from {is_used.sum()} of {len(self.points)} beads.")
        if self.corrected_fwhm:
            sentences.append(f"Without the bead's own size: {self._widths_text(self.corrected_fwhm)}.")
        if self.theoretical_fwhm:
            sentences.append(f"In theory: {self._widths_text(self.theoretical_fwhm)}.")
        for reason, count in self.points["reason"][~is_used].value_counts().items():
            sentences.append(f"Skipped {count}: {reason}.")
        return " ".join(sentences)

    def _widths_text(self, widths: dict[str, float]) -> str:
        return ", ".join(f"{axis} {width_text(width, self.voxel_size.get(axis))}" for axis, width in widths.items())


@capability
def from_points(
    image: ArrayLike,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    bead_diameter: Annotated[float | None, Range(0.001, 10), Unset("unknown")] = None,
    axes: str | None = None,
) -> PointFit:
    """Measure the PSF by finding, centring and averaging beads or stars.

    Parameters
    ----------
    image : (Y, X) or (Z, Y, X) array, with a last axis S if it is RGB
        One plane, or one z-stack.
    shapes : list of (N, 2) arrays, optional
        Boxes or polygons. Only the beads inside them count.
    bead_diameter : float, optional
        In µm. The report then also gives the widths with the bead's own size taken off.
    axes : str, optional
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    fit : PointFit
        The (Y, X) or (Z, Y, X) kernel, its widths in pixels, and a table of the beads, of which the brightest 100 are
        measured. A 3-D kernel includes the faint cone of light around the bead. A bead's own size is part of the
        kernel.

    See Also
    --------
    widefield : The PSF that an objective would have without aberrations.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fit = bk.psf.from_points(bk.simulate.beads()[:, :128, :128])
    >>> round(fit.fwhm["Z"] * fit.voxel_size["Z"], 1)  # µm
    0.7
    """
    planes = as_planes(image, axes, _MIN_SIDE, leading="Z")
    z_axis = _z_axis_of(planes)
    require_single_plane(planes, "plane or z-stack", allowed=z_axis)
    kernel_axes = "ZYX" if z_axis else "YX"
    voxel_size = {axis: step for axis, step in voxel_size_of(planes.source).items() if axis in kernel_axes}
    if bead_diameter and not voxel_size:
        raise InputError(f"bead_diameter={bead_diameter:g} is in µm, but the image has no pixel size. Calibrate it.")
    volume = _grey_volume(planes, z_axis)
    local = planes.source.in_memory
    beads, peaks, radius = _measure_beads(volume, shapes, local)
    reject_odd_widths(beads)
    used = [bead for bead in beads if bead.is_used]
    if not used:
        reasons = ", ".join(sorted({bead.reason for bead in beads}))
        raise InputError(f"None of the {len(beads)} spots found can be used: they are {reasons}. {_ADVICE}")

    median_fwhm = np.median([bead.fwhm for bead in used], axis=0)
    fwhm = dict(zip(kernel_axes, median_fwhm.tolist(), strict=True))
    with stage(0.9, 1):
        cone = _measure_cone(volume, used, peaks, median_fwhm, local) if z_axis else None
    if z_axis and cone is None:
        warn("Too few pixels around the beads are known in every slice, so the kernel lacks their faint cone of light.")
    kernel = bead_kernel(average_beads(used, median_fwhm, radius), median_fwhm, cone)
    fitted_count = sum(bead.spot is not None for bead in beads)
    return PointFit(
        kernel=label_kernel(kernel, kernel_axes, planes.source),
        fwhm=fwhm,
        voxel_size=voxel_size,
        reliable=len(used) >= _MIN_RELIABLE_BEADS and len(used) >= fitted_count / 2,
        points=pd.DataFrame([bead.table_row(kernel_axes, voxel_size) for bead in beads]),
        corrected_fwhm=_without_bead(fwhm, voxel_size, bead_diameter) if bead_diameter else {},
        theoretical_fwhm=_compare_with_theory(planes.source, voxel_size),
    )


def _without_bead(fwhm: dict[str, float], voxel_size: dict[str, float], diameter: float) -> dict[str, float]:
    """Take a filled sphere off the widths along the calibrated axes. In a convolution, variances add."""
    corrected = {}
    for axis, step in voxel_size.items():
        bead_fwhm = _FWHM_PER_DIAMETER * diameter / step
        corrected[axis] = float(np.sqrt(max(fwhm[axis] ** 2 - bead_fwhm**2, 0)))
    if any(width < fwhm[axis] / np.sqrt(2) for axis, width in corrected.items()):
        warn(f"Beads of {diameter:g} µm are wider than the PSF, so they measure it poorly. Use smaller ones.")
    return corrected


def _compare_with_theory(source: InputArray, voxel_size: dict[str, float]) -> dict[str, float]:
    """Return the ideal widths in pixels, if the optics are known, and warn of voxels that are too coarse for them."""
    microscope = known_microscope(source)
    if microscope is None:
        return {}
    warn_if_undersampled([microscope], voxel_size)
    axial, lateral = microscope.fwhm()
    return {axis: (axial if axis == "Z" else lateral) / step for axis, step in voxel_size.items()}


def _z_axis_of(planes: Stack) -> str:
    """Return the letter of the axis that the slices lie along, or "" for a single plane."""
    for axis in "ZI":
        if planes.source.array.sizes.get(axis, 1) > 1:
            return axis
    return ""


def _measure_beads(volume: da.Array, shapes: object, local: bool) -> tuple[list[Bead], Array, int]:
    """Find the brightest beads, and fit each. Return them, the peaks of all spots, and the core's radius in pixels."""
    with stage(0, 0.3):
        peaks, selected, fwhm = _locate_spots(volume, shapes, local)

    radius = int(np.ceil(_KERNEL_RADIUS * fwhm))
    bytes_per_bead = volume.itemsize * len(volume) * (2 * radius + 1) ** 2
    count = max(1, min(_MAX_BEADS, _MAX_BYTES // bytes_per_bead))
    selected = selected[:count]
    with stage(0.3, 0.6):
        columns = _read_columns(volume, peaks[selected], radius + 1, local)

    beads: list[Bead] = []
    for index, column in zip(selected, columns, strict=True):
        checkpoint(0.6 + 0.3 * len(beads) / len(selected))
        pixels = column if len(volume) > 1 else column[0]
        other_peaks = np.delete(peaks, index, axis=0)
        beads.append(Bead(pixels, peaks[index], other_peaks, fwhm))
    return beads, peaks, radius


def _measure_cone(volume: da.Array, beads: list[Bead], peaks: Array, fwhm: Array, local: bool) -> Cone | None:
    """Read the window that has the most of the good `beads`, and fit the cone to all the spots in it."""
    centres = np.array([bead.position for bead in beads])
    affordable_side = np.sqrt(_MAX_CONE_VOXELS / len(volume))
    half_side = int(min(_CONE_WINDOW, affordable_side)) // 2
    is_near = spatial.distance.cdist(centres[:, 1:], centres[:, 1:], "chebyshev") < half_side
    middle = centres[is_near.sum(1).argmax(), 1:].astype(int)
    # In a crowded field the window shrinks, so that no spot in it is left out.
    to_peaks = np.sort(np.abs(peaks - middle).max(1))
    half_side = int(to_peaks[_MAX_CONE_SPOTS:].min(initial=half_side))
    window = Box.of((1, 1)).moved(*middle).grown(half_side) & Box.of(volume.shape[1:])
    (stack,) = compute(volume[:, *window.slices], local=local)
    is_known = np.isfinite(stack)
    stack = np.where(is_known, stack - np.median(stack[is_known]), np.nan)
    centres[:, 1:] -= window.corner
    heights = np.array([bead.height for bead in beads])
    spots = _spots_in(stack, peaks - window.corner, centres, heights, fwhm[1:].max())
    return fit_cone(stack, spots, fwhm) if spots.is_bead.any() else None


def _spots_in(stack: Array, peaks: Array, bead_centres: Array, bead_heights: Array, tolerance: float) -> Spots:
    """Describe the peaks that lie in the stack. Those within `tolerance` of a good bead take the values of its fit."""
    is_inside = ((peaks >= 0) & (peaks < stack.shape[1:])).all(1)
    peaks = peaks[is_inside]
    profiles = np.nan_to_num(stack[:, *peaks.T])
    centres = np.column_stack([profiles.argmax(0), peaks]).astype(float)
    heights = profiles.max(0)
    distances, nearest = spatial.KDTree(bead_centres[:, 1:]).query(peaks)
    is_bead = distances < tolerance
    centres[is_bead] = bead_centres[nearest[is_bead]]
    heights[is_bead] = bead_heights[nearest[is_bead]]
    return Spots(centres, heights, is_bead)


def _grey_volume(planes: Stack, z_axis: str) -> da.Array:
    """Return the brightness as (Z, Y, X), in which a single plane is one slice."""
    index = tuple(slice(None) if axis == z_axis else 0 for axis in planes.mapped)
    data = planes.data[index]
    if not z_axis:
        data = data[np.newaxis]
    colours_together = data.astype(float).rechunk({-1: -1})
    volume: da.Array = colours_together.map_blocks(brightness, drop_axis=3, dtype=float)
    return volume


def _locate_spots(volume: da.Array, shapes: object, local: bool) -> tuple[Array, Array, float]:
    """Return the peaks of all spots in the projection, the indices of those inside the shapes, and their FWHM."""
    plane = Box.of(volume.shape[1:])
    box = plane
    polygons = []
    if shapes is not None:
        polygons = checked_shapes(shapes, "shapes", areas=True)
        vertices = np.concatenate(polygons)
        box = Region.of(np.array([vertices.min(0), vertices.max(0)]), plane).box
    if not box or is_mosaic(box):
        raise InputError("Draw a box on the image around some beads, of up to 32 megapixels.")

    box = box.grown(_MAX_FWHM) & plane
    part = volume[:, *box.slices]
    (projection,) = compute(da.where(da.isfinite(part), part, -np.inf).max(0), local=local)
    is_known = np.isfinite(projection)
    background = np.median(projection[is_known]) if is_known.any() else 0
    peaks, fwhm = find_spots(inpaint((projection - background).astype(np.float32)), _MAX_SPOTS)
    peaks = peaks + box.corner

    selected = np.arange(len(peaks))
    if polygons:
        is_inside = np.any([points_in_poly(peaks, polygon) for polygon in polygons], axis=0)
        selected = selected[is_inside]
    if not len(selected) or fwhm > _MAX_FWHM:
        raise InputError(f"No beads or stars were found. {_ADVICE}")
    return peaks, selected, fwhm


def _read_columns(volume: da.Array, peaks: Array, radius: int, local: bool) -> list[Array]:
    """Read a square around each peak through all of Z. What lies outside the image is NaN."""
    plane = Box.of(volume.shape[1:])
    boxes = [Box.of((1, 1)).moved(*peak).grown(radius) for peak in peaks]
    lazy_parts = [volume[:, *(box & plane).slices] for box in boxes]
    columns = []
    for box, part in zip(boxes, compute(*lazy_parts, local=local), strict=True):
        column = np.full((len(volume), *box.shape), np.nan)
        column[:, *(box & plane).within(box)] = np.where(np.isfinite(part), part, np.nan)
        columns.append(column)
    return columns

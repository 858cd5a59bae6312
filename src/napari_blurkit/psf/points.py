"""`from_points`: the PSF as the average of beads or stars.

They are found in the maximum projection. Then only a column of pixels around each is read from the stack.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from skimage.measure import points_in_poly

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Kernel
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.beads import Bead, average_beads, reject_odd_widths
from napari_blurkit.psf.results import label_kernel, require_single_plane, voxel_size_of, width_text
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

    kernel: Kernel
    fwhm: dict[str, float]
    voxel_size: dict[str, float]
    reliable: bool
    points: pd.DataFrame

    def __str__(self) -> str:
        widths = [f"{axis} {width_text(fwhm, self.voxel_size.get(axis))}" for axis, fwhm in self.fwhm.items()]
        is_used = self.points["used"]
        sentences = []
        if not self.reliable:
            sentences.append("Poor fit: the beads are too few or too unlike to check one another.")
        sentences.append(f"FWHM {', '.join(widths)}, from {is_used.sum()} of {len(self.points)} beads.")
        for reason, count in self.points["reason"][~is_used].value_counts().items():
            sentences.append(f"Skipped {count}: {reason}.")
        return " ".join(sentences)


@capability
def from_points(image: ArrayLike, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> PointFit:
    """Measure the PSF by finding, centring and averaging beads or stars.

    Parameters
    ----------
    image : (Y, X) or (Z, Y, X) array, with a last axis S if it is RGB
        One plane, or one z-stack.
    shapes : list of (N, 2) arrays, optional
        Boxes or polygons. Only the beads inside them count.
    axes : str, optional
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    fit : PointFit
        The (Y, X) or (Z, Y, X) kernel, its widths in pixels, and a table of the beads, of which the brightest 100 are
        measured. A bead's own size is part of the result.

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
    beads, radius = _measure_beads(planes, z_axis, shapes)
    reject_odd_widths(beads)
    used = [bead for bead in beads if bead.is_used]
    if not used:
        reasons = ", ".join(sorted({bead.reason for bead in beads}))
        raise InputError(f"None of the {len(beads)} spots found can be used: they are {reasons}. {_ADVICE}")

    kernel_axes = "ZYX" if z_axis else "YX"
    voxel_size = voxel_size_of(planes.source)
    median_fwhm = np.median([bead.fwhm for bead in used], axis=0)
    fitted_count = sum(bead.spot is not None for bead in beads)
    return PointFit(
        kernel=label_kernel(average_beads(used, median_fwhm, radius), kernel_axes, planes.source),
        fwhm=dict(zip(kernel_axes, median_fwhm.tolist(), strict=True)),
        voxel_size={axis: step for axis, step in voxel_size.items() if axis in kernel_axes},
        reliable=len(used) >= _MIN_RELIABLE_BEADS and len(used) >= fitted_count / 2,
        points=pd.DataFrame([bead.table_row(kernel_axes, voxel_size) for bead in beads]),
    )


def _z_axis_of(planes: Stack) -> str:
    """Return the letter of the axis that the slices lie along, or "" for a single plane."""
    for axis in "ZI":
        if planes.source.array.sizes.get(axis, 1) > 1:
            return axis
    return ""


def _measure_beads(planes: Stack, z_axis: str, shapes: object) -> tuple[list[Bead], int]:
    """Find the brightest beads, and fit each. Return them with the kernel's lateral radius, in pixels."""
    volume = _grey_volume(planes, z_axis)
    local = planes.source.in_memory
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
        pixels = column if z_axis else column[0]
        other_peaks = np.delete(peaks, index, axis=0)
        beads.append(Bead(pixels, peaks[index], other_peaks, fwhm))
    return beads, radius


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

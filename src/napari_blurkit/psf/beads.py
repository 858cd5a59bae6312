"""Judging each bead by the Gaussian that fits it, and averaging the good ones about their centres."""

import numpy as np
from scipy import ndimage

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit.psf.gaussian_fit import GaussianSpot, fit_gaussian
from napari_blurkit.psf.spots import width_at_half_maximum

# These are in FWHM.
_MIN_SEPARATION = 2
_CORE_RADIUS = 0.8
_AXIAL_KERNEL_RADIUS = 3

# These are fractions of a bead's height. Higher limits keep more beads, and worse ones.
_MAX_NOISE = 0.25
_MAX_MISFIT = 0.15
_MAX_PEAK_DEFICIT = 0.09

_MAX_MISSING = 0.1
"""The fraction of a bead's core that may be unknown."""
_MAX_TIED = 0.04
"""The fraction of the box of a bead's FWHM that may have its greatest value."""
_MIN_FWHM = 1.0
_MIN_AXIAL_GUESS = 1.5
"""Both in pixels."""
_MAX_WIDTH_RATIO = 1.25
"""To the median of all beads, either way. Less rules out more clumps and dirt, and more good beads too."""

_COLUMN_NAMES = {"Z": "Z", "Y": "row", "X": "column"}


class Bead:
    """One candidate, with the pixels around it.

    Attributes
    ----------
    pixels
        (Y, X) or (Z, Y, X). Those that are unknown, or nearer to another spot, are NaN.
    centre, fwhm
        For each axis of `pixels`. They are first guesses unless there is a `spot`.
    spot
        The Gaussian that fits it, if one does.
    reason
        Why it is of no use, or "" if it is.
    """

    def __init__(self, pixels: Array, peak: Array, other_peaks: Array, fwhm: float) -> None:
        """Fit the `pixels` that were cut from around `peak`, which are changed in place. `fwhm` is a lateral guess."""
        radius = pixels.shape[-1] // 2
        self.pixels = pixels
        self.centre = np.full(pixels.ndim, float(radius))
        self.fwhm = np.full(pixels.ndim, fwhm)
        self.spot: GaussianSpot | None = None
        self._origin = np.zeros(pixels.ndim)
        self._origin[-2:] = peak - radius

        offsets = other_peaks - peak
        neighbours = offsets[np.abs(offsets).max(1, initial=0) <= 2 * radius]
        self._mask_neighbours(neighbours, radius)
        if pixels.ndim == 3:
            self._guess_depth(radius)
        is_crowded = (np.hypot(*neighbours.T) < _MIN_SEPARATION * fwhm).any()
        self.reason = "too near another" if is_crowded else self._fit()

    @property
    def is_used(self) -> bool:
        """Whether nothing speaks against it."""
        return not self.reason

    @property
    def height(self) -> float:
        """Above its background, or NaN if no Gaussian fits it."""
        return self.spot.height if self.spot else np.nan

    @property
    def position(self) -> Array:
        """Its centre in the image."""
        position: Array = self._origin + self.centre
        return position

    def table_row(self, axes: str, voxel_size: dict[str, float]) -> dict[str, object]:
        """Describe it for the table."""
        row: dict[str, object] = {}
        for axis, position in zip(axes, self.position, strict=True):
            row[_COLUMN_NAMES[axis]] = position
        widths = self.fwhm if self.spot else np.full(len(axes), np.nan)
        for axis, width in zip(axes, widths, strict=True):
            row[f"fwhm {axis}"] = width
        for axis, width in zip(axes, widths, strict=True):
            if axis in voxel_size:
                row[f"fwhm {axis} (µm)"] = width * voxel_size[axis]
        return row | {"height": self.height, "used": self.is_used, "reason": self.reason}

    def _mask_neighbours(self, neighbours: Array, radius: int) -> None:
        """Keep only the bead's own Voronoi cell. `neighbours` are offsets from its peak."""
        offsets = np.indices(self.pixels.shape[-2:]).transpose(1, 2, 0) - radius
        to_peak = np.square(offsets).sum(-1)
        for neighbour in neighbours:
            to_neighbour = np.square(offsets - neighbour).sum(-1)
            self.pixels[..., to_neighbour < to_peak] = np.nan

    def _guess_depth(self, radius: int) -> None:
        """Guess the centre and the FWHM along Z, from the profile through the peak."""
        profile = np.nan_to_num(self.pixels[:, radius, radius] - np.nanmedian(self.pixels))
        brightest = int(ndimage.gaussian_filter1d(profile, 0.7).argmax())
        self.centre[0] = brightest
        self.fwhm[0] = max(width_at_half_maximum(profile, brightest), _MIN_AXIAL_GUESS)

    def _fit(self) -> str:
        """Fit a Gaussian, and keep it if it describes the bead. Return the `reason`."""
        core = self._core()
        if core is None:
            return "cut by the border"
        spot = fit_gaussian(self.pixels, self.centre, self.fwhm)
        if spot.noise > _MAX_NOISE:
            return "too faint"
        has_strayed = (abs(spot.centre - self.centre) > self.fwhm).any()
        if spot.misfit > _MAX_MISFIT or has_strayed:
            return "not a single spot"

        self.spot = spot
        self.centre = spot.centre
        self.fwhm = spot.fwhm
        if spot.fwhm[-2:].min() < _MIN_FWHM:
            return "narrower than a pixel"
        # A rounded top can tie over a few pixels, but not over many.
        tied_count = np.count_nonzero(core == np.nanmax(core))
        has_flat_top = tied_count > 2**core.ndim and tied_count > _MAX_TIED * np.prod(spot.fwhm)
        if has_flat_top or spot.peak_deficit > _MAX_PEAK_DEFICIT:
            return "saturated"
        return ""

    def _core(self) -> Array | None:
        """Return the pixels nearest to the centre, or None if too many of them are missing."""
        first = np.rint(self.centre - _CORE_RADIUS * self.fwhm).astype(int)
        last = np.rint(self.centre + _CORE_RADIUS * self.fwhm).astype(int)
        if (first < 0).any() or (last >= self.pixels.shape).any():
            return None
        core = self.pixels[tuple(map(slice, first, last + 1))]
        return None if np.isnan(core).mean() > _MAX_MISSING else core


def reject_odd_widths(beads: list[Bead]) -> None:
    """Rule out clumps and dirt, by giving a `reason` to the beads that are much wider or narrower than most."""
    used = [bead for bead in beads if bead.is_used]
    if not used:
        return
    median_fwhm = np.quantile([bead.fwhm for bead in used], 0.5, axis=0, method="lower")
    for bead in used:
        log_ratios = np.log(bead.fwhm / median_fwhm)
        if (abs(log_ratios) > np.log(_MAX_WIDTH_RATIO)).any():
            bead.reason = "unlike the others in width"


def average_beads(beads: list[Bead], fwhm: Array, radius: int) -> Array:
    """Average the beads about their centres, each by its brightness, into one of height 1 and of this lateral `radius`.

    `fwhm` is their usual width along each axis.
    """
    radii = [radius, radius]
    if len(fwhm) == 3:
        axial_radius = int(np.ceil(_AXIAL_KERNEL_RADIUS * fwhm[0]))
        radii.insert(0, min(axial_radius, len(beads[0].pixels) // 2))
    offsets = [np.arange(-axis_radius, axis_radius + 1) for axis_radius in radii]

    total_light = np.zeros([len(along_axis) for along_axis in offsets])
    total_height = np.zeros_like(total_light)
    for bead in beads:
        checkpoint()
        is_known = np.isfinite(bead.pixels)
        light = np.where(is_known, bead.pixels - _background_of(bead.pixels), 0)
        coordinates = [centre + along_axis for centre, along_axis in zip(bead.centre, offsets, strict=True)]
        is_covered = _resample(is_known, coordinates, order=1, mode="constant") > 0.99
        total_light += is_covered * _resample(light, coordinates, order=3, mode="nearest")
        total_height += is_covered * bead.height
    return total_light / np.where(total_height > 0, total_height, np.inf)


def _background_of(pixels: Array) -> float:
    """Estimate the level around a bead, from the lateral borders of its pixels."""
    rim = np.concatenate([pixels[..., [0, -1], :].ravel(), pixels[..., [0, -1]].ravel()])
    rim = rim[np.isfinite(rim)]
    if not rim.size:
        rim = pixels[np.isfinite(pixels)]
    # A clipped mean and not the median, which whole numbers make coarse.
    is_background = rim <= np.median(rim) + 3 * rim.std()
    return float(rim[is_background].mean())


def _resample(values: Array, coordinates: list[Array], order: int, mode: str) -> Array:
    """Interpolate by a spline on the grid that has these coordinates along each axis, one axis at a time."""
    for along_axis in coordinates:
        impulses = np.eye(len(values))
        weights = [ndimage.map_coordinates(impulse, [along_axis], order=order, mode=mode) for impulse in impulses]
        # This uses up the first axis, and appends the new one.
        values = np.tensordot(values, weights, (0, 0))
    return values

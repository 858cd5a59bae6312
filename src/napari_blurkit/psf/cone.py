"""The faint double cone of light around a bead, which holds most of a widefield PSF and lies far under the noise.

It is taken to be round, and so is a table of rings by slices. The cones of neighbouring beads overlap, so the table is
fitted to all of them at once, by linear least squares::

    stack(z, y, x) = ground(y, x) + level(z) + sum over spots of height * table(z - spot's z, distance from the spot)
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse, spatial

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit.psf.subpixels import revolve

MAX_RADIUS = 100
"""In pixels, and along Z in slices. More keeps more of the light far from focus, and is slower."""
_RING_GROWTH = 0.12
"""A ring is a pixel wide, or this share of its radius. Wider ones are less noisy, and blur the cone's rim."""
_WAIST = 10
_SLOPE = 8
"""No cone is wider in focus than this many lateral FWHM, or gains more than this many with each axial FWHM.

What lies outside it shows the ground. Less takes more of the faint rings for ground; more leaves less ground to see.
"""
_CORE_RADIUS = 2.5
"""In lateral FWHM. Nearer pixels count for less, since the error of a bright core would spill into other cones."""
_MIN_SNR = 3
_SMOOTHING = 1.5
"""The cone ends where it falls under this many times the noise, when smoothed over this many rings and slices."""
_LEAST_NOISE = 1e-6
"""As a share of the brightest spot, for a stack that has none."""
_HOT_PIXEL_SNR = 10
"""In mean absolute differences from the pixels around. Less also drops the axis of a bright bead."""
_LEVEL_RIDGE = 1e-4
"""Holds the slices' levels together where the cone fills the field. More takes a glowing medium for the cone."""
_ITERATIONS = 500
_TOLERANCE = 1e-6
"""Of the conjugate gradients. Stopping sooner leaves some of the cone in the ground."""


@dataclass(frozen=True, eq=False)
class Spots:
    """All that shines in a stack."""

    centres: Array
    """(N, 3)"""
    heights: Array
    is_bead: Array
    """The others, such as clumps, are only allowed for: no pixel counts that is nearest to one of them."""


@dataclass(frozen=True, eq=False)
class Cone:
    """The light around a bead of height 1."""

    table: Array
    """(slice, ring), with the focus in the middle slice. It is noisy, and so may be negative."""
    is_lit: Array
    """Where the table stands out from its noise."""
    ring_radii: Array

    def render(self, radius: int, *, denoised: bool) -> Floats:
        """Return it as (Z, Y, X), with `radius` pixels to each side."""
        table = np.where(self.is_lit, self.table, 0) if denoised else self.table
        distances = np.arange(2 * radius + 2)
        profiles = np.array([np.interp(distances, self.ring_radii, rings) for rings in table])
        profiles[:, distances > MAX_RADIUS] = 0
        return revolve(profiles, 1, np.array([radius, radius]), np.ones(2), 1)

    @property
    def extent(self) -> tuple[int, int]:
        """How many slices and pixels its light reaches to each side."""
        slices, rings = np.nonzero(self.is_lit)
        half_depth = np.abs(slices - len(self.table) // 2).max(initial=0)
        next_ring = min(rings.max(initial=0) + 1, len(self.ring_radii) - 1)
        return int(half_depth), int(self.ring_radii[next_ring])


def fit_cone(stack: Array, spots: Spots, fwhm: Array) -> Cone | None:
    """Fit the cone to a (Z, Y, X) stack, whose beads have this FWHM along each axis. None if too little is known."""
    lateral_fwhm = float(fwhm[1:].mean())
    pixels, distances = _usable_pixels(stack, spots)
    if len(pixels) < np.pi * (_CORE_RADIUS * lateral_fwhm) ** 2:
        return None
    weights = np.clip(distances / (_CORE_RADIUS * lateral_fwhm), 0.1, 1) ** 2
    values = stack[:, *pixels.T]

    edges = _ring_edges()
    ring_radii = (edges[1:] + edges[:-1]) / 2
    focal_slices, design = _design_matrix(pixels, spots, edges)
    design = sparse.diags_array(weights) @ design
    # A spot in the first slice is seen up to the last, so the table is twice as deep as the stack.
    defocus = np.arange(1 - len(stack), len(stack))
    waist = min(_WAIST * lateral_fwhm, 0.75 * distances.max())
    is_in_cone = ring_radii < waist + _SLOPE * lateral_fwhm * np.abs(defocus[:, np.newaxis]) / fwhm[0]
    table, precision = _solve(design, values * weights, focal_slices, is_in_cone)

    bead_slices = np.rint(spots.centres[spots.is_bead, 0])
    half_depth = int(min(bead_slices.max(), len(stack) - 1 - bead_slices.min(), MAX_RADIUS))
    is_seen = np.abs(defocus) <= half_depth
    # The cone is smooth, so neighbours in the outer half of the pixels differ by their noise.
    differences = np.diff(values[:, distances >= np.median(distances)])
    noise = np.median(differences.std(1)) / np.sqrt(2)
    # An error in a slice's level shows in all its rings alike. Fitting pure noise tells how large such errors are.
    pure_noise = np.random.default_rng(0).standard_normal(values.shape, np.float32)
    noise_table, _ = _solve(design, pure_noise * weights, focal_slices, is_in_cone)
    scale = np.sqrt(precision)
    scores = table * scale / max(noise, _LEAST_NOISE * spots.heights.max())
    return Cone(table[is_seen], _lit_region(scores[is_seen], (noise_table * scale)[is_seen]), ring_radii)


def _usable_pixels(stack: Array, spots: Spots) -> tuple[Array, Array]:
    """List the (row, column) of the sound pixels that are nearest to a bead, and how far that is."""
    darkest = stack.min(0)
    is_known = np.isfinite(darkest)
    excess = np.where(is_known, darkest - ndimage.median_filter(np.nan_to_num(darkest), 3), 0)
    # A hot pixel is bright in every slice.
    is_hot = excess > _HOT_PIXEL_SNR * np.abs(excess).mean()
    pixels = np.argwhere(is_known & ~is_hot)
    distances, nearest = spatial.KDTree(spots.centres[:, 1:]).query(pixels)
    is_usable = spots.is_bead[nearest] & (distances < 1.5 * MAX_RADIUS)
    return pixels[is_usable], distances[is_usable]


def _ring_edges() -> Array:
    edges = [0.0, 1.5]
    while edges[-1] < MAX_RADIUS:
        edges.append(edges[-1] + max(1, _RING_GROWTH * edges[-1]))
    return np.minimum(edges, MAX_RADIUS)


def _design_matrix(pixels: Array, spots: Spots, edges: Array) -> tuple[Array, sparse.csr_array]:
    """Return the slices in which spots are in focus, and how each pixel depends on the unknowns of one slice.

    The columns are the rings of the spots of each focal slice, and then the six terms of a quadratic ground.
    """
    focal_slices, groups = np.unique(np.rint(spots.centres[:, 0]).astype(int), return_inverse=True)
    ring_count = len(edges) - 1
    rows, columns, heights = [], [], []
    for centre, height, group in zip(spots.centres, spots.heights, groups, strict=True):
        distances = np.hypot(*(pixels - centre[1:]).T)
        reached = np.flatnonzero(distances < edges[-1])
        rows.append(reached)
        columns.append(group * ring_count + np.digitize(distances[reached], edges) - 1)
        heights.append(np.full(len(reached), height))
    places = (np.concatenate(rows), np.concatenate(columns))
    rings = sparse.csr_array((np.concatenate(heights), places), shape=(len(pixels), len(focal_slices) * ring_count))
    y, x = ((pixels - pixels.mean(0)) / MAX_RADIUS).T
    ground = np.column_stack([np.ones_like(y), y, x, y * y, y * x, x * x])
    return focal_slices, sparse.hstack([rings, sparse.csr_array(ground)], format="csr")


def _solve(design: sparse.csr_array, values: Array, focal_slices: Array, is_in_cone: Array) -> tuple[Array, Array]:
    """Solve the normal equations for (slice, pixel) `values`. Return the table, and the diagonal that belongs to it."""
    depth = len(values)
    gram = (design.T @ design).toarray()
    ring_columns = len(focal_slices) * is_in_cone.shape[1]
    table_rows = np.arange(depth)[:, np.newaxis] - focal_slices + depth - 1

    def spread(unknowns: Array) -> Array:
        """Give each slice its rows of the table, and the ground at its own level."""
        table = unknowns[: is_in_cone.size].reshape(is_in_cone.shape)
        ground = np.tile(unknowns[is_in_cone.size : -depth], (depth, 1))
        ground[:, 0] += unknowns[-depth:]
        return np.hstack([table[table_rows].reshape(depth, -1), ground])

    def gather(by_slice: Array) -> Array:
        """Apply the adjoint of `spread`, within the cone."""
        table = np.zeros(is_in_cone.shape)
        np.add.at(table, table_rows, by_slice[:, :ring_columns].reshape(*table_rows.shape, -1))
        ground = by_slice[:, ring_columns:]
        return np.concatenate([(table * is_in_cone).ravel(), ground.sum(0), ground[:, 0]])

    diagonal = gather(np.tile(gram.diagonal(), (depth, 1)))
    ridge = np.zeros_like(diagonal)
    ridge[-depth:] = _LEVEL_RIDGE * diagonal[-depth:]
    solution = conjugate_gradient(
        lambda unknowns: gather(spread(unknowns) @ gram) + ridge * unknowns,
        np.zeros_like(diagonal),
        gather(values @ design),
        1 / np.where(diagonal > 0, diagonal, np.inf),
        iterations=_ITERATIONS,
        rtol=_TOLERANCE,
        progress=lambda fraction: checkpoint(),
    )
    table, precision = (vector[: is_in_cone.size].reshape(is_in_cone.shape) for vector in (solution, diagonal))
    return table, precision


def _lit_region(scores: Array, noise_scores: Array) -> Array:
    """Find the part of the table about the focus that stands out, given its z-scores and those of pure noise."""
    scores = np.minimum(scores, 3 * _MIN_SNR)  # Or smoothing would spread the bright core far out.
    smoothed = ndimage.gaussian_filter(scores, _SMOOTHING)
    ring_noise = np.sqrt(np.square(ndimage.gaussian_filter(noise_scores, _SMOOTHING)).mean(0))
    white_noise = 1 / (2 * np.sqrt(np.pi) * _SMOOTHING)
    labels, _ = ndimage.label(smoothed > _MIN_SNR * np.maximum(ring_noise, white_noise))
    own_label = labels[len(scores) // 2, 0]
    is_connected = (labels == own_label) & (own_label > 0)
    # The inner rings have too few pixels to stand out, so all count that lie within one that does.
    is_lit: Array = np.logical_or.accumulate(is_connected[:, ::-1], axis=1)[:, ::-1]
    return is_lit

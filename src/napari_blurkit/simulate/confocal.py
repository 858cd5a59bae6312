"""A two-channel confocal volume: nuclei in one channel, filaments and puncta in the other.

Lengths are in µm, positions are (Z, Y, X), and brightness is in photons per pixel.
"""

import cv2
import numpy as np
import scipy

from napari_blurkit._core.typing import Array

CHANNELS = ["nuclei", "filaments"]
PIXEL_SIZE = 0.2
THICKNESS = 24.0
"""The specimen's depth, which the slices divide evenly."""

_SIDE = 512
_FIELD = _SIDE * PIXEL_SIZE
_LATERAL_SIGMA = 0.2
_AXIAL_SIGMA = 0.8
_HAZE_SIGMA = 1.2
_HAZE_SHARE = 0.15
"""How much of the light lies in the PSF's wide skirt."""

_NUCLEI = 34
_FILAMENTS = 45
_PUNCTA = 220
_FILAMENT_STEP = 0.1

BACKGROUND = 1.5
_GAIN = 4.0
"""Counts per photon. The read noise and the offset are in counts."""
_READ_NOISE = 5.0
_OFFSET = 100.0


def render_confocal(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    """Render the specimen, and record it.

    Returns
    -------
    stack : (Z, 2, Y, X) uint16
        In counts, with shot noise and read noise.
    image : (2, Y, X) float32
        The noiseless maximum projection, in counts.
    height : (Y, X) float32
        The fractional slice index of the brightest thing in either channel.
    """
    signal = render_signal(rng, slices)
    stack = np.stack([record(rng, section + BACKGROUND) for section in signal])
    image = counts_of(signal.max(axis=0) + BACKGROUND)
    return stack, image, _brightest_depth(signal.max(axis=1))


def render_signal(rng: np.random.Generator, slices: int) -> Array:
    """Return the (Z, 2, Y, X) photons that the specimen sends on average, without the background."""
    z_step = THICKNESS / slices
    depths = z_step * (np.arange(slices) + 0.5)
    axial_sigma = max(_AXIAL_SIGMA, z_step / 2)  # Sections are thick enough that nothing falls between two.

    signal = np.zeros((slices, 2, _SIDE, _SIDE), np.float32)
    for centre, radii in _place_nuclei(rng):
        _add_nucleus(rng, signal[:, 0], depths, axial_sigma, centre, radii)
    for make_points in (_filaments, _puncta):
        points, photons = make_points(rng)
        _add_points(signal[:, 1], depths, axial_sigma, points, photons)
    for plane in signal.reshape(-1, _SIDE, _SIDE):
        core = cv2.GaussianBlur(plane, (0, 0), _LATERAL_SIGMA / PIXEL_SIZE)
        haze = cv2.GaussianBlur(plane, (0, 0), _HAZE_SIGMA / PIXEL_SIZE)
        plane[:] = (1 - _HAZE_SHARE) * core + _HAZE_SHARE * haze
    return signal


def counts_of(photons: Array) -> Array:
    """Return what `record` gives on average."""
    return _OFFSET + _GAIN * photons


def record(rng: np.random.Generator, photons: Array) -> Array:
    """Turn the expected photons into uint16 counts."""
    counts = _READ_NOISE * rng.standard_normal(photons.shape, np.float32)
    counts += _GAIN * rng.poisson(photons).astype(np.float32)
    counts += _OFFSET
    recorded: Array = np.rint(counts).astype(np.uint16)
    return recorded


def _place_nuclei(rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Return the centres and semi-axes of ellipsoids that do not touch, but may lie above one another."""
    nuclei: list[tuple[Array, Array]] = []
    while len(nuclei) < _NUCLEI:
        centre = rng.uniform((3, 2, 2), (THICKNESS - 3, _FIELD - 2, _FIELD - 2))
        radii = rng.uniform((2.2, 3.6, 5), (3, 4.8, 6.8))
        reach = radii[[0, 2, 2]]  # It may be turned any way about Z.
        gaps = ((centre - other) / (reach + other_radii[[0, 2, 2]]) for other, other_radii in nuclei)
        if all(np.linalg.norm(gap) > 1 for gap in gaps):
            nuclei.append((centre, radii))
    return nuclei


def _add_nucleus(
    rng: np.random.Generator, volume: Array, depths: Array, axial_sigma: float, centre: Array, radii: Array
) -> None:
    """Add a filled ellipsoid with grainy chromatin and dark nucleoli to (Z, Y, X), blurred along Z."""
    positions = PIXEL_SIZE * np.arange(_SIDE)
    rows, cols = (np.flatnonzero(np.abs(positions - middle) < 1.1 * radii.max()) for middle in centre[1:])
    offsets = (positions[cols] - centre[2]) + 1j * (positions[rows, np.newaxis] - centre[1])
    orientation = rng.uniform(0, np.pi)
    rotated = offsets * np.exp(1j * orientation)
    lobe_phase = rng.uniform(0, 2 * np.pi)
    outline = 1 + 0.03 * np.cos(3 * np.angle(rotated) + lobe_phase)  # Three slight lobes.
    radius = np.hypot(rotated.imag / radii[1], rotated.real / radii[2]) / outline
    half_chord = radii[0] * np.sqrt(np.maximum(1 - radius**2, 0))

    near = np.flatnonzero(np.abs(depths - centre[0]) < radii[0] + 4 * axial_sigma)
    dz = (depths[near] - centre[0])[:, np.newaxis, np.newaxis]
    # The share of the axial PSF that lies inside the nucleus.
    density = scipy.special.ndtr((dz + half_chord) / axial_sigma) - scipy.special.ndtr((dz - half_chord) / axial_sigma)

    grain = scipy.ndimage.gaussian_filter(rng.standard_normal(density.shape), (0.7, 1.8, 1.8))
    density *= np.exp(0.16 * grain / grain.std())
    n_nucleoli = rng.integers(1, 4)
    nucleoli = rng.uniform(-0.45, 0.45, (n_nucleoli, 2)) * radii[1:]
    for y, x in nucleoli:
        squared_distance = np.abs(rotated - (x + 1j * y)) ** 2 + (dz / 2.5) ** 2
        density *= 1 - 0.6 * np.exp(-(squared_distance**2))
    brightness = rng.uniform(16, 36)
    volume[np.ix_(near, rows, cols)] += brightness * density


def _filaments(rng: np.random.Generator) -> tuple[Array, Array]:
    """Return (N, 3) points along worm-like chains that rise and sink, and the (N,) photons of each."""
    shape = (_FILAMENTS, round(0.7 * _FIELD / _FILAMENT_STEP))
    arc_length = _FILAMENT_STEP * np.arange(shape[1])

    def per_filament(low: float, high: float) -> Array:
        return rng.uniform(low, high, (_FILAMENTS, 1))

    curvature = scipy.ndimage.gaussian_filter1d(rng.normal(0, 0.04, shape), 25)
    heading = per_filament(0, 2 * np.pi) + curvature.cumsum(axis=1)
    y = _FILAMENT_STEP * np.sin(heading).cumsum(axis=1)
    x = _FILAMENT_STEP * np.cos(heading).cumsum(axis=1)
    y += per_filament(0, _FIELD) - y.mean(axis=1, keepdims=True)
    x += per_filament(0, _FIELD) - x.mean(axis=1, keepdims=True)
    mean_depth = per_filament(5, THICKNESS - 5)
    length_per_radian = per_filament(9, 20)
    phase = per_filament(0, 2 * np.pi)
    z = mean_depth + 3.5 * np.sin(arc_length / length_per_radian + phase)

    taper = np.sqrt(np.sin(np.pi * (arc_length + _FILAMENT_STEP) / (arc_length[-1] + 2 * _FILAMENT_STEP)))
    photons = per_filament(14, 50) * taper
    return np.stack([z, y, x], axis=-1).reshape(-1, 3), photons.ravel()


def _puncta(rng: np.random.Generator) -> tuple[Array, Array]:
    """Return (N, 3) points that are smaller than the PSF, and the (N,) photons of each."""
    points = rng.uniform((1.5, 0, 0), (THICKNESS - 1.5, _FIELD, _FIELD), (_PUNCTA, 3))
    return points, rng.uniform(250, 650, _PUNCTA)


def _add_points(volume: Array, depths: Array, axial_sigma: float, points: Array, photons: Array) -> None:
    """Add point sources to (Z, Y, X), each shared between four pixels and blurred along Z."""
    pixels = points[:, 1:] / PIXEL_SIZE
    inside = ((pixels >= 0) & (pixels < _SIDE - 1)).all(axis=1)
    corner, fraction = np.divmod(pixels[inside], 1)
    axial_psf = np.exp(-0.5 * ((depths[:, np.newaxis] - points[inside, 0]) / axial_sigma) ** 2)
    axial_psf[axial_psf < 1e-6] = 0  # Denormal floats would slow the lateral blur.
    for neighbour in np.ndindex(2, 2):
        weight = np.where(neighbour, fraction, 1 - fraction).prod(axis=1)
        rows, cols = (corner + neighbour).astype(int).T
        light = (photons[inside] * weight * axial_psf).astype(np.float32)
        for plane, plane_light in zip(volume, light, strict=True):
            np.add.at(plane.reshape(-1), rows * _SIDE + cols, plane_light)


def _brightest_depth(signal: Array) -> Array:
    """Return the fractional index at which (Z, Y, X) peaks. Empty pixels take that of the nearest thing."""
    best = signal.argmax(axis=0)
    neighbours = np.clip([best - 1, best, best + 1], 0, len(signal) - 1)
    below, peak, above = np.log(np.take_along_axis(signal, neighbours, axis=0) + 1e-6)
    # The axial PSF is a Gaussian, whose logarithm is a parabola.
    curvature = np.maximum(2 * peak - below - above, 1e-6)
    depth = np.clip(best + (above - below) / (2 * curvature), 0, len(signal) - 1)

    is_empty = peak < np.log(BACKGROUND)
    rows, cols = scipy.ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True)
    height: Array = depth[rows, cols].astype(np.float32)
    return height

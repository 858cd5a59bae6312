"""Homographies on (row, column, 1), made many at a time."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._core.typing import Array

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

_LOGARITHM_DEGREE = 15
"""It makes the logarithm of a turn of 60° exact to a thousandth of a degree."""


def translation_matrices(offsets: ArrayLike) -> Array:
    """Turn (..., 2) offsets, down and across, into (..., 3, 3) matrices."""
    matrices = np.tile(np.eye(3), (*np.shape(offsets)[:-1], 1, 1))
    matrices[..., :2, 2] = offsets
    return matrices


def rotation_matrices(degrees: ArrayLike, centre: ArrayLike, zooms: ArrayLike = 1.0) -> Array:
    """Turn the image counter-clockwise about `centre`, and enlarge it."""
    factors = np.multiply(zooms, np.exp(1j * np.radians(degrees)))
    about_origin = translation_matrices(np.zeros((*np.shape(factors), 2)))
    about_origin[..., 0, 0] = factors.real
    about_origin[..., 0, 1] = -factors.imag
    about_origin[..., 1, 0] = factors.imag
    about_origin[..., 1, 1] = factors.real
    matrices: Array = translation_matrices(centre) @ about_origin @ translation_matrices(np.negative(centre))
    return matrices


def camera_homographies(rotations: "Rotation", focal_length: float, centre: ArrayLike, moves: ArrayLike = 0.0) -> Array:
    """Say how the image moves when the camera turns, and `moves` by shares of the distance to a flat scene.

    This is ``K R⁻¹ (I - t nᵀ) K⁻¹``. The camera's x is to the right, y down, and z along its view.
    """
    row, col = np.asarray(centre)
    intrinsics = np.array([[0, focal_length, row], [focal_length, 0, col], [0, 0, 1]])
    normal = (0, 0, 1)
    parallax = np.eye(3) - np.asarray(moves)[..., np.newaxis] * normal
    matrices: Array = intrinsics @ rotations.inv().as_matrix() @ parallax @ np.linalg.inv(intrinsics)
    return matrices


def homography_logarithms(homographies: Array) -> Array:
    """Return the logarithms of (..., 3, 3) homographies that turn by well under 90°, by the series of artanh."""
    determinants = np.linalg.det(homographies)[..., np.newaxis, np.newaxis]
    normalized = homographies / np.cbrt(determinants)
    cayley = np.linalg.solve(normalized + np.eye(3), normalized - np.eye(3))
    terms = [np.linalg.matrix_power(cayley, power) / power for power in range(1, _LOGARITHM_DEGREE + 1, 2)]
    logarithms: Array = 2 * np.sum(terms, axis=0)
    return logarithms


def unbin_motion(motion: Array, factor: float) -> Array:
    """Express a motion that was found on binned views in the pixels of the unbinned ones."""
    offset = (factor - 1) / 2
    unbinning = np.array([[factor, 0, offset], [0, factor, offset], [0, 0, 1]])
    unbinned: Array = unbinning @ motion @ np.linalg.inv(unbinning)
    return unbinned


def unit_vector(degrees: ArrayLike) -> Array:
    """Return the unit step, down and across, at an angle counter-clockwise from +X."""
    radians = np.radians(degrees)
    return np.stack([-np.sin(radians), np.cos(radians)], -1).round(12)


def centre_of(shape: ArrayLike) -> Array:
    """Return the centre of a plane."""
    centre: Array = (np.asarray(shape) - 1) / 2
    return centre


def frame_corners(shape: ArrayLike) -> Array:
    """Return the (4, 2) corner pixels of a plane."""
    corners: Array = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * np.subtract(shape, 1)
    return corners


def shutter_times(count: int) -> Array:
    """Return evenly spread times within an exposure from -1/2 to 1/2."""
    return (np.arange(count) + 0.5) / count - 0.5

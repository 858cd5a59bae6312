"""Homographies on (row, column, 1), made many at a time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_blurkit._core.typing import Array

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


def translation_matrices(offsets: Any) -> Array:
    """Turn (..., 2) offsets, down and across, into motions."""
    motions = np.tile(np.eye(3), (*np.shape(offsets)[:-1], 1, 1))
    motions[..., :2, 2] = offsets
    return motions


def rotation_matrices(degrees: Any, centre: Any, zooms: Any = 1.0) -> Array:
    """Turn the image counter-clockwise about `centre`, and enlarge it."""
    factors = zooms * np.exp(1j * np.radians(degrees))
    motions = translation_matrices(np.zeros((*np.shape(factors), 2)))
    motions[..., 0, 0] = motions[..., 1, 1] = factors.real
    motions[..., 1, 0], motions[..., 0, 1] = factors.imag, -factors.imag
    return translation_matrices(centre) @ motions @ translation_matrices(np.negative(centre))  # type: ignore[no-any-return]


def camera_homographies(rotations: "Rotation", focal_length: float, centre: Any, moves: Any = 0.0) -> Array:
    """Say how the image moves when the camera turns, and `moves` by shares of the distance to a flat scene.

    The camera's x is to the right, y down, and z along its view.
    """
    lens = np.array([[0, focal_length, centre[0]], [focal_length, 0, centre[1]], [0, 0, 1]])
    moved = np.eye(3) - np.asarray(moves)[..., np.newaxis] * (0, 0, 1)
    return lens @ rotations.inv().as_matrix() @ moved @ np.linalg.inv(lens)  # type: ignore[no-any-return]


def unit_vector(degrees: Any) -> Array:
    """Return the unit step, down and across, at an angle counter-clockwise from +X."""
    return np.stack([-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], -1).round(12)


def centre_of(shape: Any) -> Array:
    """Return the centre of a plane."""
    return (np.asarray(shape) - 1) / 2  # type: ignore[no-any-return]


def shutter_times(count: int) -> Array:
    """Return evenly spread times within an exposure from -1/2 to 1/2."""
    return (np.arange(count) + 0.5) / count - 0.5

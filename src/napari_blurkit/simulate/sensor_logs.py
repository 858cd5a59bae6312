"""Exposures whose motion was logged: by a stage's encoders, a gyroscope, or a gyroscope and an accelerometer.

The inertial sensors have the noise that Rajagopalan and Chellappa (2014) give.
"""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import camera_homographies, translation_matrices
from napari_blurkit.simulate.moving_camera import (
    CENTRE,
    FOCAL_LENGTH,
    SIDE,
    STILL,
    TIMES,
    load_photograph,
    random_curves,
    record,
    record_photograph,
    render_exposure,
    render_view,
)
from napari_blurkit.simulate.recording import PIXEL_SIZE, Recording

_STAGE_ORIGIN = 1000
_ENCODER_NOISE = 0.02
"""Both in µm."""

_EXPOSURE = 0.2
_EXPOSURE_START = 0.9
"""Both in seconds, on the clock of the inertial log."""
_FINE_TIMES = np.linspace(-5, 5, 8001)
"""When the camera's motion is computed, in exposures. This is 4 kHz."""
_LOG_STRIDE = 20
"""One in so many of those times is logged, which gives 200 Hz."""
_ROTATION_SPANS = (0.02, 0.025, 0.03)
"""About x, y and z during the exposure, in radians."""
_TRANSLATION_SPANS = (0.004, 0.004, 0.001)
_DRIFT = (0.004, -0.003)
_DISTANCE = 0.5
"""In metres: the camera's shake and its steady drift during the exposure, and how far away the scene is."""
_GRAVITY = (0, 9.81, 0)
"""In m/s². The camera's y points down."""
_GYROSCOPE_NOISE = 0.007
"""In rad/s."""
_ACCELEROMETER_NOISE = 0.006
"""In m/s²."""
_READOUT = 0.06
"""The seconds that a rolling shutter takes from the first row to the last."""
_READOUT_BANDS = 10
"""It is rendered as so many bands of rows. More is more exact, and slower."""


def stage(rng: Generator) -> Recording:
    """Move a stage during an exposure of 100 ms, and log its position every 5 ms from 20 ms before."""
    log_times = np.linspace(-0.7, 0.7, 29)
    offsets = random_curves(rng, np.append(TIMES, log_times), (12, 22))
    exposed_offsets, logged_offsets = np.split(offsets, [len(TIMES)])

    positions = _STAGE_ORIGIN + PIXEL_SIZE * logged_offsets
    y, x = (positions + rng.normal(0, _ENCODER_NOISE, positions.shape)).T
    log = pd.DataFrame({"time (ms)": 100 * (log_times - log_times[0]), "x (µm)": x, "y (µm)": y})
    return record_photograph(rng, translation_matrices(exposed_offsets), log=log, start=0.02, exposure=0.1)


def gyroscope(rng: Generator) -> Recording:
    """Turn a camera that has a rolling shutter, and log its angular velocity."""
    rotations, translations = _random_motion(rng, translation_spans=(0, 0, 0))
    columns = _read_gyroscope(rng, rotations)
    light = _render_rolling_shutter(_poses(rotations, translations), _READOUT, _READOUT_BANDS)
    return _record_with_log(rng, light, columns, readout=_READOUT)


def inertial(rng: Generator) -> Recording:
    """Turn and move a camera near a flat scene, and log its angular velocity and its acceleration."""
    rotations, translations = _random_motion(rng, _TRANSLATION_SPANS)
    translations[:, :2] += np.outer(_FINE_TIMES, _DRIFT)
    columns = _read_gyroscope(rng, rotations)
    columns |= _read_accelerometer(rng, rotations, translations)
    light = _render_rolling_shutter(_poses(rotations, translations), readout=0, n_bands=1)
    return _record_with_log(rng, light, columns, distance=_DISTANCE)


def _random_motion(rng: Generator, translation_spans: tuple[float, float, float]) -> tuple[Array, Array]:
    """Return the camera's (N, 3) rotation vectors and (N, 3) positions at `_FINE_TIMES`."""
    curves = random_curves(rng, _FINE_TIMES, (*_ROTATION_SPANS, *translation_spans))
    return curves[:, :3], curves[:, 3:]


def _poses(rotations: Array, translations: Array) -> Array:
    return camera_homographies(Rotation.from_rotvec(rotations), FOCAL_LENGTH, CENTRE, translations / _DISTANCE)


def _render_rolling_shutter(poses: Array, readout: float, n_bands: int) -> Array:
    """Expose each band of rows a little later than the one above. Each is blurred about its own mean pose."""
    scene = load_photograph()
    light = np.empty((SIDE, SIDE), np.float32)
    for rows in np.array_split(np.arange(SIDE), n_bands):
        delay = readout / _EXPOSURE * rows.mean() / SIDE
        exposed_poses = poses[np.searchsorted(_FINE_TIMES, TIMES + delay)]
        centred_poses = exposed_poses @ np.linalg.inv(exposed_poses.mean(0))
        light[rows] = render_exposure(scene, centred_poses)[rows]
    return light


def _time_derivative(values: Array) -> Array:
    """Differentiate values at `_FINE_TIMES`, per second."""
    derivative: Array = np.gradient(values, _EXPOSURE * _FINE_TIMES, axis=0)
    return derivative


def _read_gyroscope(rng: Generator, rotations: Array) -> dict[str, Array]:
    angular_velocity = _time_derivative(rotations)
    columns = {}
    for axis, rates in zip("xyz", angular_velocity.T, strict=True):
        columns[f"gyro {axis} (rad/s)"] = rng.normal(rates, _GYROSCOPE_NOISE)
    return columns


def _read_accelerometer(rng: Generator, rotations: Array, translations: Array) -> dict[str, Array]:
    """Give the specific force: the acceleration less gravity, along the camera's own axes."""
    acceleration = _time_derivative(_time_derivative(translations))
    specific_force = Rotation.from_rotvec(rotations).inv().apply(acceleration - _GRAVITY)
    columns = {}
    for axis, forces in zip("xyz", specific_force.T, strict=True):
        columns[f"acceleration {axis} (m/s²)"] = rng.normal(forces, _ACCELEROMETER_NOISE)
    return columns


def _record_with_log(rng: Generator, light: Array, columns: dict[str, Array], **given: float) -> Recording:
    seconds = _EXPOSURE * (_FINE_TIMES - _FINE_TIMES[0])
    log = pd.DataFrame({"time (s)": seconds} | columns)[::_LOG_STRIDE]
    truth = render_view(load_photograph(), STILL)
    return record(
        rng, light, truth, log=log, start=_EXPOSURE_START, exposure=_EXPOSURE, focal_length=FOCAL_LENGTH, **given
    )

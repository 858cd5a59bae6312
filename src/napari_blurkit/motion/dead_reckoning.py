"""The path of an image from a log: a stage's positions as they are, or inertial sensors' by dead reckoning.

Angular velocities are integrated once, and accelerations twice. See Rajagopalan and Chellappa (2014), chapter 5 for the
gyroscope and the rolling shutter, and section 2.4 for the accelerometer.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy import integrate, interpolate
from scipy.spatial.transform import Rotation

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import camera_homographies, centre_of, shutter_times, translation_matrices
from napari_blurkit.motion.path import FlowPath, Path, Poses, relative_to_mean
from napari_blurkit.motion.sensor_log import SensorLog

# For each of these counts, more follows the motion more closely, and takes longer.
_INTEGRATION_STEPS = 1024
_POSES = 256
_ROLLING_SHUTTER_NODES = 17

_GRAVITY_MARGIN = 1.0
"""In seconds, before and after the exposure. The longer the time, the less of the shake is taken for gravity."""


@dataclass(frozen=True, eq=False)
class LoggedCamera:
    """A camera whose motion was logged. Times are in seconds."""

    log: SensorLog
    plane: Box
    exposure: float
    readout: float
    """How long after the first row the last one starts. It is negative for a shutter that rolls upward."""
    pixel_size: Array
    """Down and across, in the unit of the log's positions."""
    focal_length: float
    """In pixels."""
    distance: float
    """To the scene, in metres."""

    def path(self, start: float) -> Path:
        """Return the path of the frame whose first row opens at `start`.

        Each row sees its own stretch of time, and its scene is where it was on average during that.
        """
        opening = start + min(self.readout, 0)
        closing = start + self.exposure + max(self.readout, 0)
        times = np.linspace(opening, closing, _INTEGRATION_STEPS)
        homographies_at = interpolate.make_interp_spline(times, self._homographies(times), k=1)

        def row_path(row_start: float) -> Poses:
            pose_times = row_start + self.exposure * (shutter_times(_POSES) + 0.5)
            return Poses.of(relative_to_mean(homographies_at(pose_times)))

        if not self.readout:
            return row_path(start)

        nodes = _ROLLING_SHUTTER_NODES
        spacing = np.subtract(self.plane.shape, 1) / (nodes - 1)
        grid_rows = []
        for row in range(nodes):
            path = row_path(start + row / (nodes - 1) * self.readout)
            points = np.column_stack([np.full(nodes, row), np.arange(nodes)]) * spacing
            grid_rows.append(path.offsets(points))
        fields = np.stack(grid_rows, axis=1)
        return FlowPath(path.weights, timed=True, fields=fields, origin=np.zeros(2), spacing=spacing)

    def _homographies(self, times: Array) -> Array:
        """Return the image's motion at evenly spaced times, from an arbitrary pose."""
        log = self.log
        if log.positions is not None:
            yx_positions = log.interpolate(log.positions, times)[:, [1, 0]]
            return translation_matrices(yx_positions / self.pixel_size)
        rotations = _orientations(log, times, reference_time=times.mean())
        translations = np.zeros(3)
        if log.accelerations is not None:
            translations = _translations(log, log.accelerations, times, rotations)
        centre = centre_of(self.plane.shape)
        return camera_homographies(rotations, self.focal_length, centre, translations / self.distance)


def _orientations(log: SensorLog, times: Array, reference_time: float) -> Rotation:
    """Return the camera's rotations at evenly spaced times, relative to that at `reference_time`."""
    if log.angular_velocities is not None:
        midpoints = (times[1:] + times[:-1]) / 2
        dt = times[1] - times[0]
        increments = Rotation.from_rotvec(log.interpolate(log.angular_velocities, midpoints) * dt).as_matrix()
        matrices = np.array(list(accumulate(increments, np.matmul, initial=np.eye(3))))
    else:
        assert log.angles is not None
        matrices = Rotation.from_rotvec(log.interpolate(log.angles, times)).as_matrix()
    reference = matrices[np.abs(times - reference_time).argmin()]
    return Rotation.from_matrix(reference.T @ matrices)


def _translations(log: SensorLog, readings: Array, times: Array, rotations: Rotation) -> Array:
    """Integrate an accelerometer's readings to (time, 3) positions in metres, with no mean and no mean velocity."""
    # Gravity is the mean of what is felt over a longer time.
    first = max(times[0] - _GRAVITY_MARGIN, log.times[0])
    last = min(times[-1] + _GRAVITY_MARGIN, log.times[-1])
    long_times = np.linspace(first, last, _INTEGRATION_STEPS)
    long_rotations = _orientations(log, long_times, reference_time=times.mean())
    gravity = long_rotations.apply(log.interpolate(readings, long_times)).mean(axis=0)

    accelerations = rotations.apply(log.interpolate(readings, times)) - gravity
    velocities = integrate.cumulative_trapezoid(accelerations, times, axis=0, initial=0)
    velocities -= velocities.mean(axis=0)
    positions: Array = integrate.cumulative_trapezoid(velocities, times, axis=0, initial=0)
    positions -= positions.mean(axis=0)
    return positions

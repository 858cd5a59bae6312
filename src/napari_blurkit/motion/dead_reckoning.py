"""The path of an image from a log: a stage's positions as they are, or inertial sensors' by dead reckoning.

Angular velocities are integrated once, and accelerations twice. See Rajagopalan and Chellappa (2014), chapter 5 for the
gyroscope and the rolling shutter, and section 2.4 for the accelerometer and its drift.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy import integrate, interpolate, optimize
from scipy.spatial.transform import Rotation

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import camera_homographies, centre_of, shutter_times, translation_matrices
from napari_blurkit.motion.likelihood import WhittleLikelihood
from napari_blurkit.motion.path import FlowPath, Path, Poses, relative_to_mean
from napari_blurkit.motion.sensor_log import SensorLog

# For each of these counts, more follows the motion more closely, and takes longer.
_INTEGRATION_STEPS = 1024
_POSES = 256
_ROLLING_SHUTTER_NODES = 17

_GRAVITY_MARGIN = 1.0
"""In seconds, before and after the exposure. The longer the time, the less of the shake is taken for gravity."""
_DRIFT_PATCH_SIDE = 160
"""In pixels. Larger patches judge a drift more surely, and take longer."""
_DRIFT_TOLERANCE = 0.05
"""In pixels."""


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


def add_likeliest_drift(path: Path, blurred: Floats, max_drift: float) -> Path:
    """Add the steady drift, of up to about `max_drift` pixels, that explains the image best.

    An accelerometer cannot feel such a drift. It is found on a grid, and then by the Nelder-Mead method.
    """
    side = min(_DRIFT_PATCH_SIDE, *blurred.shape)
    relative_corners = np.array([(y, x) for y in (0.15, 0.5, 0.85) for x in (0.15, 0.85)])
    corners = np.unique(relative_corners * np.subtract(blurred.shape, side), axis=0).astype(int)
    patches = np.array([blurred[top : top + side, left : left + side] for top, left in corners])
    likelihood = WhittleLikelihood(patches[:, np.newaxis])
    centres = corners + side / 2
    kernel_side = (side - 1) | 1

    def with_drift(drift: Array) -> Path:
        return _DriftingPath(path.weights, timed=True, path=path, drift=drift)

    def cost(drift: Array) -> float:
        kernels = with_drift(drift).kernels(centres, (kernel_side, kernel_side))
        return likelihood.cost(kernels[:, np.newaxis])

    steps = np.linspace(-max_drift, max_drift, 2 * int(max_drift / 2) + 1)  # About 2 pixels apart.
    candidates = [np.array((y, x)) for y in steps for x in steps if np.hypot(y, x) <= max_drift]
    start = min(candidates, key=cost)
    simplex = start + np.array([(0, 0), (1, 0), (0, 1)])
    options = {"initial_simplex": simplex, "xatol": _DRIFT_TOLERANCE, "fatol": np.inf}
    return with_drift(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)


@dataclass(frozen=True, eq=False)
class _DriftingPath(Path):
    """Another path, and a steady shift on top of it."""

    path: Path
    drift: Array
    """Down and across, in pixels over the whole exposure."""

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        times = shutter_times(len(self.weights))[poses, np.newaxis, np.newaxis]
        offsets: Array = self.path.offsets(points, poses) + times * self.drift
        return offsets

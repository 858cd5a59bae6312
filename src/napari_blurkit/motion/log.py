"""`deblur_log`: the path from a stage's positions, a gyroscope or an accelerometer (the book's chapter 5 and 2.4)."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Annotated, Literal

import numpy as np
from scipy import integrate, interpolate, optimize
from scipy.spatial.transform import Rotation

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.calibration import positions
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import camera_homographies, centre_of, shutter_times, translation_matrices
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import read_brightness, to_unit_range
from napari_blurkit.motion.arguments import Table, required
from napari_blurkit.motion.blur import MEASURED, Blur, Deblurred, Place
from napari_blurkit.motion.likelihood import Evidence
from napari_blurkit.motion.path import Path, Poses, Sampled
from napari_blurkit.motion.sensor_log import Readings
from napari_blurkit.motion.shake import FocalLength
from napari_blurkit.psf.results import voxel_size_of

_POSES, _NODES, _STEPS = 256, 17, 1024
_SEARCHED_METRES, _SEARCHED_PIXELS = 1e-3, 10
_CALM = 1.0
"""In seconds, before and after the exposure."""
_JUDGED_SIDE = 160


@capability
def deblur_log(
    image: A,
    log: Table,
    *,
    exposure: Annotated[float | None, Range(1e-6, 1e5), Unset("the whole log")] = None,
    start: float | None = None,
    focal_length: FocalLength = None,
    readout: Annotated[float, Range(-2, 2), Advanced] = 0.0,
    flip: Annotated[Literal["none", "x", "y", "both"], Advanced] = "none",
    distance: Annotated[float, Range(0.01, 1e5), Advanced] = 1.0,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo the motion that a stage, a gyroscope, or a gyroscope and an accelerometer have logged.

    Parameters
    ----------
    image
        Grey or RGB. In a time series, each plane starts as much later as its calibration says.
    log
        A CSV file or a DataFrame, whose headers give the units: "time (ms)", and "x (µm)" and "y (µm)" for a stage,
        or x, y and z in "rad/s" or "deg/s" for a gyroscope and in "m/s²" or "g" for an accelerometer.
    exposure
        In seconds. By default, from the start to the end of the log.
    start
        When the first row's shutter opened, in seconds on the log's clock. By default, at its first entry.
    focal_length
        In pixels. A gyroscope needs it.
    readout
        For a rolling shutter, how many seconds after the first row the last one starts.
    flip
        Which of the log's axes run against the image's, whose x is to the right and y down. For a phone it is y.
    distance
        To the scene, in metres. Only an accelerometer needs it.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
    """
    planes = as_planes(image, axes, 16)
    readings, source = Readings.of(required(log, "a log", "Choose its file."), flip), planes.source
    if readings.stage is None and focal_length is None:
        raise InputError("A gyroscope's log needs the focal_length, in pixels: the lens's, over the pixel's size.")
    scale = np.ones(2)
    if readings.stage is not None and not readings.in_pixels:
        if not {"Y", "X"} <= set(steps := voxel_size_of(source)):
            raise InputError(
                "The log's positions are lengths, but the image has no pixel size. Calibrate it, or log in px."
            )
        scale = np.array([steps["Y"], steps["X"]])
    starts, time = np.array([readings.times[0] - min(readout, 0) if start is None else start]), ""
    if source.array.sizes.get("T", 1) > 1:
        if (times := positions(source.array, "T")) is None or times[1] != SECOND or exposure is None:
            raise InputError("A time series needs its frames' times in its calibration, and the exposure.")
        starts, time = starts + times[0] - times[0][0], "T"
    exposure = exposure or readings.times[-1] - starts[0] - max(readout, 0)
    readings.require(starts.min() + min(readout, 0), starts.max() + max(exposure, 0) + max(readout, 0), exposure > 0)
    shot = _Shot(readings, planes.plane, exposure, readout, scale, focal_length or 1, distance)
    blur = Blur(source, partial(_path, planes, shot, starts), varies=bool(time))
    return Deblurred(blur, blur.undone(Method(strength=strength), MEASURED))


@dataclass(frozen=True, eq=False)
class _Shot:
    readings: Readings
    plane: Box
    exposure: float
    readout: float
    pixel_size: Array
    focal_length: float
    distance: float

    def poses(self, times: Array) -> Array:
        """Return the image's motion at even `times`, from an arbitrary pose."""
        readings = self.readings
        if readings.stage is not None:
            return translation_matrices(readings.at(readings.stage, times)[:, 1::-1] / self.pixel_size)
        turned, moves = self._turned(times, middle := times.mean()), np.zeros(3)
        if readings.accelerations is not None:
            # Gravity is the mean of what is felt, and the longer the time, the less of the shake is in that.
            around = np.linspace(
                max(times[0] - _CALM, readings.times[0]), min(times[-1] + _CALM, readings.times[-1]), _STEPS
            )
            gravity = self._turned(around, middle).apply(readings.at(readings.accelerations, around)).mean(0)
            moves = turned.apply(readings.at(readings.accelerations, times)) - gravity
            for _ in range(2):
                moves = integrate.cumulative_trapezoid(moves, times, axis=0, initial=0)
                moves -= moves.mean(0)
        return camera_homographies(turned, self.focal_length, centre_of(self.plane.shape), moves / self.distance)

    def _turned(self, times: Array, since: float) -> Rotation:
        readings = self.readings
        if readings.rates is None:
            turns = Rotation.from_rotvec(readings.at(readings.angles, times)).as_matrix()
        else:
            rates = readings.at(readings.rates, (times[1:] + times[:-1]) / 2)
            turns = [
                *accumulate(
                    Rotation.from_rotvec(rates * (times[1] - times[0])).as_matrix(), np.matmul, initial=np.eye(3)
                )
            ]
        return Rotation.from_matrix(turns[np.abs(times - since).argmin()].T @ turns)

    def path(self, start: float) -> Path:
        """Let each row see its own stretch of time. Its scene is where it was on average."""
        times = np.linspace(start + min(self.readout, 0), start + self.exposure + max(self.readout, 0), _STEPS)
        poses, fields = interpolate.make_interp_spline(times, self.poses(times), k=1), []
        step = np.subtract(self.plane.shape, 1) / (_NODES - 1)
        for row in np.linspace(0, 1, _NODES if self.readout else 1):
            wanted = start + row * self.readout + self.exposure * (shutter_times(_POSES) + 0.5)
            own = poses(wanted)
            path = Poses.of(own @ np.linalg.inv(own.mean(0)))
            fields.append(path.offsets(np.column_stack([np.full(_NODES, row * (_NODES - 1)), range(_NODES)]) * step))
        return Sampled(path.weights, True, np.stack(fields, 1), np.zeros(2), step) if self.readout else path


def _path(planes: Stack, shot: _Shot, starts: Array, place: Place) -> Path:
    path = shot.path(starts[place.get("T", 0)])
    if shot.readings.accelerations is None:
        return path
    radius = _SEARCHED_PIXELS + _SEARCHED_METRES * shot.focal_length / shot.distance
    return _with_best_drift(path, to_unit_range(read_brightness(planes, shot.plane, place=place)[0]), min(radius, 40))


def _with_best_drift(path: Path, unit: Array, radius: float) -> Path:
    """Add the steady drift that explains the image best. An accelerometer cannot feel it."""
    side = min(_JUDGED_SIDE, *unit.shape)
    corners = np.unique(
        [(y, x) for y in (0.15, 0.5, 0.85) for x in (0.15, 0.85)] * np.subtract(unit.shape, side), axis=0
    ).astype(int)
    judge = Evidence(np.array([[unit[y : y + side, x : x + side]] for y, x in corners]))

    def cost(drift: Array) -> float:
        return judge.cost(
            Drifting(path.weights, True, path, drift).kernels(corners + side / 2, ((side - 1) | 1,) * 2)[:, np.newaxis]
        )

    line = np.linspace(-radius, radius, 2 * int(radius / 2) + 1)
    best = min((np.array((y, x)) for y in line for x in line if np.hypot(y, x) <= radius), key=cost)
    simplex = best + np.array([(0, 0), (1, 0), (0, 1)])
    found = optimize.minimize(
        cost, best, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.05, "fatol": np.inf}
    )
    return Drifting(path.weights, True, path, found.x)


@dataclass(frozen=True, eq=False)
class Drifting(Path):
    """Another path, and a steady shift on top of it."""

    path: Path
    drift: Array

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Add the two."""
        return (  # type: ignore[no-any-return]
            self.path.offsets(points, poses)
            + shutter_times(len(self.weights))[poses, np.newaxis, np.newaxis] * self.drift
        )

"""Deblurring by the log of a stage, a gyroscope, or a gyroscope and an accelerometer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range, Strength, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import read_brightness, to_unit_range
from napari_blurkit.motion.arguments import Table, required
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, Blur, Deblurred, Place
from napari_blurkit.motion.dead_reckoning import LoggedCamera
from napari_blurkit.motion.path import Path
from napari_blurkit.motion.sensor_log import SensorLog
from napari_blurkit.motion.shake import FocalLength
from napari_blurkit.motion.unlogged_motion import ScaledPath, add_likeliest_drift, scale_to_likeliest
from napari_blurkit.psf.results import voxel_size_of

_DRIFT_METRES = 1e-3
_DRIFT_PIXELS = 10
"""An accelerometer's drift is searched for within the sum of these. The time grows with the square of that radius."""
_MAX_DRIFT_PIXELS = 40
_PARALLAX_ERROR = 0.2
"""The misfit that a path gains for each share of itself that the log missed. More is smoother, and rings less."""


class _LoggedBlur(Blur):
    """What a gyroscope misses depends on each object's distance, so such a path is trusted less."""

    def _prepare_plane(self, method: Method, misfit: float | None, samples: Sequence[Block]) -> Any:
        path = self.at(samples[0].place)
        if misfit and isinstance(path, ScaledPath):
            misfit += _PARALLAX_ERROR * abs(path.scale - 1)
        return super()._prepare_plane(method, misfit, samples)


@dataclass(frozen=True, eq=False)
class _DeblurredByLog(Deblurred[A]):
    """A result whose verdict also lists the log's columns that were used."""

    _log: SensorLog = field(repr=False, kw_only=True)

    def __str__(self) -> str:
        columns = ", ".join(map(str, self._log.columns))
        summary = super().__str__()
        if isinstance(self._blur, Blur) and isinstance(path := self._blur.middle, ScaledPath):
            summary += f" The image shows it to be {path.scale:.2f} times as long as the gyroscope says."
        return f"{summary}\nColumns used: {columns}."


@capability
@in_linear_light()
def deblur_log(
    image: A,
    log: Table,
    *,
    exposure: Annotated[float | None, Range(1e-6, 1e5), Unset("the whole log")] = None,
    start: float | None = None,
    focal_length: FocalLength = None,
    columns: Annotated[tuple[str, ...] | None, Unset("by their headers")] = None,
    readout: Annotated[float, Range(-2, 2), Advanced] = 0.0,
    flip: Annotated[Literal["none", "x", "y", "both"], Advanced] = "none",
    distance: Annotated[float, Range(0.01, 1e5), Advanced] = 1.0,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo the motion that a stage, a gyroscope, or a gyroscope and an accelerometer have logged.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. In a time series, each plane starts as much later as its calibration says.
    log : DataFrame or path
        A CSV file or a DataFrame, whose headers give the units: "time (ms)", and "x (µm)" and "y (µm)" for a stage,
        or x, y and z in "rad/s" or "deg/s" for a gyroscope and in "m/s²" or "g" for an accelerometer.
    exposure
        In seconds. By default, from the start to the end of the log.
    start
        When the first row's shutter opened, in seconds on the log's clock. By default, at its first entry.
    focal_length
        In pixels. A gyroscope needs it. If the image clearly shows a blur of another length, that length is used.
    columns
        The only columns to use, the clock too, by header or by number from 1. Where a header does not say what its
        column holds, add that after a colon, as in "T: time (ms)" or "Gyr_Y: -x (deg/s)".
    readout
        For a rolling shutter, how many seconds after the first row the last one starts.
    flip
        Which of the log's axes run against the image's, whose x is to the right and y down. For a phone it is y.
    distance
        To the scene, in metres. Only an accelerometer needs it.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and shows the scene where it was on
        average. Printing it lists the columns that were used.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.4 and chapter 5.

    Examples
    --------
    The stage moves by a pixel every 10 ms, and the shutter is open for 90 ms.

    >>> import napari_blurkit as bk
    >>> import pandas as pd
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[100:228, 180:308].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 9, axis=1)
    >>> log = pd.DataFrame({"time (ms)": [0, 100, 200], "x (px)": [0, 10, 20], "y (px)": [0, 0, 0]})
    >>> result = bk.motion.deblur_log(blurred, log, start=0.05, exposure=0.09)
    >>> print(result)
    The blur is about 9 px long.
    Columns used: 'time (ms)' as time, 'x (px)' as pixel position x, 'y (px)' as pixel position y.
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    planes = as_planes(image, axes, 16)
    source = planes.source
    sensor_log = SensorLog.read(required(log, "a log", "Choose its file."), flip, columns)
    if sensor_log.positions is None and focal_length is None:
        raise InputError("A gyroscope's log needs focal_length=, in pixels: the lens's, over the pixel's size.")
    pixel_size = _pixel_size_in_log_units(source, sensor_log)

    # A rolling shutter starts other rows before or after the first.
    earliest_row = min(readout, 0)
    latest_row = max(readout, 0)
    if start is None:
        start = sensor_log.times[0] - earliest_row
    is_series = source.array.sizes.get("T", 1) > 1
    starts = _series_starts(source, start, exposure) if is_series else np.array([start])
    if exposure is None:
        exposure = sensor_log.times[-1] - starts[0] - latest_row
    sensor_log.check_covers(starts.min() + earliest_row, starts.max() + max(exposure, 0) + latest_row, exposure)

    # A clock that counts from 1970 has too few digits left for the steps of an exposure.
    origin = sensor_log.times[0]
    sensor_log = replace(sensor_log, times=sensor_log.times - origin)
    starts = starts - origin

    camera = LoggedCamera(sensor_log, planes.plane, exposure, readout, pixel_size, focal_length or 1, distance)
    blur = _LoggedBlur(source, partial(_frame_path, planes, camera, starts), varies=is_series)
    restored = blur.deconvolve(Method(strength=strength), MEASURED_PATH_ERROR)
    return _DeblurredByLog(blur, restored, _log=sensor_log)


def _pixel_size_in_log_units(source: InputArray, log: SensorLog) -> Array:
    if log.positions is None or log.in_pixels:
        return np.ones(2)
    microns = voxel_size_of(source)
    if "Y" not in microns or "X" not in microns:
        raise InputError(
            "The log's positions are lengths, but the image has no pixel size. Calibrate it, or log in px."
        )
    return np.array([microns["Y"], microns["X"]])


def _series_starts(source: InputArray, start: float, exposure: float | None) -> Array:
    """Return when each frame of a time series starts, on the log's clock."""
    calibration = positions(source.array, "T")
    if calibration is not None and exposure is not None:
        times, unit = calibration
        if unit == SECOND:
            starts: Array = np.float64(start) + times - times[0]
            return starts
    raise InputError("A time series needs its frames' times in its calibration, and exposure=.")


def _frame_path(planes: Stack, camera: LoggedCamera, starts: Array, place: Place) -> Path:
    path = camera.path(starts[place.get("T", 0)])
    if camera.log.positions is not None:
        return path
    blurred = to_unit_range(read_brightness(planes, planes.plane, place=place)[0])
    if camera.log.accelerations is None:
        return scale_to_likeliest(path, blurred)
    max_drift = _DRIFT_PIXELS + _DRIFT_METRES * camera.focal_length / camera.distance
    return add_likeliest_drift(path, blurred, min(max_drift, _MAX_DRIFT_PIXELS))

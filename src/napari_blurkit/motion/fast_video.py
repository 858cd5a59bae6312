"""The fast, coarse video that a hybrid camera records during each slow exposure."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times, translation_matrices
from napari_blurkit._register.dust import standardize
from napari_blurkit.deblur.sampling import read_brightness
from napari_blurkit.motion.blur import Place
from napari_blurkit.motion.path import POSE_COUNT

_MIN_FRAMES_PER_EXPOSURE = 3


@dataclass(frozen=True)
class FastVideo:
    """A fast video, and which of its frames belong to each plane of a slow image."""

    planes: Stack
    time_axis: str
    slow_time_axis: str
    """The image's axis of time. It is empty if there is none."""
    frames_per_exposure: int
    zoom: Array
    """The image's pixels to one of the video's, down and across."""

    @classmethod
    def of(cls, video: object, image: Stack) -> "FastVideo":
        """Check a fast video against its image."""
        planes = as_planes(video, None, 16, leading="T")
        time_axis = stack_axis(planes.source.axes, planes.source.array.shape, "T")
        frame_count = planes.size_of(time_axis)
        slow_time_axis = next((axis for axis in "TI" if axis in image.source.axes), "")
        exposure_count = image.size_of(slow_time_axis)
        frames_per_exposure, remainder = divmod(frame_count, exposure_count)
        if remainder or frames_per_exposure < _MIN_FRAMES_PER_EXPOSURE:
            raise InputError(
                f"There are {frame_count} fast frames for {exposure_count} slow. "
                f"Each needs equally many, {_MIN_FRAMES_PER_EXPOSURE} or more."
            )
        zoom = np.divide(image.plane.shape, planes.plane.shape)
        return cls(planes, time_axis, slow_time_axis, frames_per_exposure, zoom)

    @property
    def shape(self) -> tuple[int, int]:
        """A fast frame's height and width."""
        return self.planes.plane.shape

    @property
    def to_image(self) -> Array:
        """The homography from the video's pixels to the image's."""
        matrix: Array = translation_matrices((self.zoom - 1) / 2) @ np.diag([*self.zoom, 1])
        return matrix

    def read_exposure(self, place: Place) -> list[Floats]:
        """Read the frames of one exposure, grey, and with one scale for all."""
        start = self.frames_per_exposure * place.get(self.slow_time_axis, 0)
        frames = slice(start, start + self.frames_per_exposure)
        index = tuple(frames if axis == self.time_axis else slice(None) for axis in self.planes.mapped)
        exposure = self.planes.with_data(self.planes.data[index])
        greys = standardize(read_brightness(exposure, exposure.plane, self.time_axis, place))
        if not greys.any():
            raise InputError("The fast frames are blank.")
        return list(greys)


def interpolate_in_time(samples: Array, count: int = POSE_COUNT) -> Array:
    """Resample a value for each fast frame at `count` even times over the whole exposure, by a cubic spline."""
    spline = interpolate.CubicSpline(shutter_times(len(samples)), samples, bc_type="natural")
    resampled: Array = spline(shutter_times(count))
    return resampled

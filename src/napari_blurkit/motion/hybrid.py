"""A slow, fine image whose motion a fast, coarse camera has recorded (the book's chapter 3)."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import cv2
import numpy as np
from scipy import interpolate, ndimage

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._image.homographies import shutter_times, translation_matrices
from napari_blurkit._register.dust import standardised
from napari_blurkit._register.flow import invert_flow
from napari_blurkit._register.rigid import bandpass, refine_motion, search_shift, warp_affine
from napari_blurkit._register.spline import SplineFlow
from napari_blurkit._register.warp import to_opencv_matrix
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.estimate import refine_kernel
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.motion.arguments import Image, required
from napari_blurkit.motion.blur import MEASURED, Blur, Deblurred, Place
from napari_blurkit.motion.path import POSES, Path, Poses, Sampled

_LEAST_FAST, _LEAST_SIDE = 3, 32
_ALIKE = 0.06
_FLOW_POSES, _FLOW_NODES = 128, 64
_WINDOW = 384


@capability
def deblur_hybrid(
    image: A,
    fast: Image,
    *,
    motion: Literal["shift", "rigid", "flow"] = "shift",
    refine: bool = False,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> Deblurred[A]:
    """Deblur an image by the motion in a fast, coarse video of the same view and the same time.

    Parameters
    ----------
    image
        Grey or RGB. In a series, each plane takes an equal share of the fast frames.
    fast
        The fast frames, from the shutter's opening to its closing.
    motion
        "shift" gives one PSF, "rigid" lets the image turn too, and "flow" gives each place its own path.
    refine
        Improve the PSF of a shift on the image and the fast frames together. It helps if they are very coarse or
        noisy, or the shutter's light was uneven.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
        The image shows the scene where it was on average.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, sections 3.4 and 3.5.
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    stream = Stream.of(required(fast, "the fast video", "Choose its layer."), planes)
    if abs(np.log(stream.zoom[0] / stream.zoom[1])) > _ALIKE:
        raise InputError(
            f"The fast frames, of {stream.shape} pixels, have other proportions than the image. Crop them to its view."
        )
    blur = Blur(planes.source, partial(_path, planes, stream, motion, refine))
    return Deblurred(blur, blur.undone(Method(strength=strength), MEASURED))


@dataclass(frozen=True)
class Stream:
    """A fast video, and which of its frames belong to each plane of an image."""

    planes: Stack
    t: str
    slow: str
    """The image's axis of time, if it has one."""
    count: int
    zoom: Array
    """The image's pixels to one of its own."""

    @classmethod
    def of(cls, fast: object, image: Stack) -> "Stream":
        """Check a fast video against its image."""
        planes, sizes = as_planes(fast, None, 16, leading="T"), image.source.array.sizes
        t = stack_axis(planes.source.axes, planes.source.array.shape, "T")
        slow = next((a for a in "TI" if a in sizes), "")
        count, rest = divmod(total := planes.source.array.sizes[t], exposures := sizes.get(slow, 1))
        if rest or count < _LEAST_FAST:
            raise InputError(
                f"There are {total} fast frames for {exposures} slow. Each needs equally many, {_LEAST_FAST} or more."
            )
        return cls(planes, t, slow, count, np.divide(image.data.shape[-3:-1], planes.data.shape[-3:-1]))

    @property
    def shape(self) -> tuple[int, int]:
        """A fast frame's height and width."""
        return self.planes.data.shape[-3:-1]  # type: ignore[no-any-return]

    def during(self, place: Place) -> list[Floats]:
        """Read the frames of one exposure, grey, and with one scale for all."""
        start, before = self.count * place.get(self.slow, 0), (slice(None),) * self.planes.mapped.index(self.t)
        part = self.planes.with_data(self.planes.data[*before, start : start + self.count])
        greys = standardised(read_brightness(part, Box.of(self.shape), self.t, place))
        if not greys.any():
            raise InputError("The fast frames are blank.")
        return list(greys)

    @property
    def to_image(self) -> Array:
        """The matrix from its pixels to the image's."""
        return translation_matrices((self.zoom - 1) / 2) @ np.diag([*self.zoom, 1])  # type: ignore[no-any-return]


def through(samples: Array, count: int = POSES) -> Array:
    """Interpolate what each fast frame shows, evenly in time over the whole exposure."""
    return interpolate.CubicSpline(shutter_times(len(samples)), samples, bc_type="natural")(shutter_times(count))  # type: ignore[no-any-return]


def _path(planes: Stack, stream: Stream, motion: str, refine: bool, place: Place) -> Path:
    frames = stream.during(place)
    if motion == "flow":
        return _flowing(frames, stream)
    fixed, motions = bandpass(frames[len(frames) // 2]), []
    for band in map(bandpass, frames):
        checkpoint()
        motions.append(refine_motion(fixed, band, search_shift(fixed, band), turns=motion == "rigid"))
    poses = stream.to_image @ through(np.array(motions)) @ np.linalg.inv(stream.to_image)
    path = Poses.of(poses @ np.linalg.inv(poses.mean(0)))
    if motion != "shift" or not refine:
        return path
    return _polished(path, planes, place, _steady(frames, motions), stream)


def _steady(frames: list[Floats], motions: list[Array]) -> Floats:
    """Average the fast frames where the scene was on average."""
    views = np.array(
        [
            warp_affine(one, motion @ np.linalg.inv(np.mean(motions, 0)))
            for one, motion in zip(frames, motions, strict=True)
        ]
    )
    return np.nansum(views, 0) / np.maximum(np.isfinite(views).sum(0), 1).astype(np.float32)  # type: ignore[no-any-return]


def _polished(path: Poses, planes: Stack, place: Place, steady: Floats, stream: Stream) -> Path:
    """Fit the kernel anew, near the measured one, to a scene that both cameras agree on."""
    box = estimation_box(planes, None, 0)
    unit, reach = to_unit_range(read_brightness(planes, box, place=place)[0]), path.reach(box)
    side = max(*reach, int(4 * stream.zoom.max()) | 1) + 4
    if 2 * side > min(unit.shape):
        return path
    back = to_opencv_matrix(np.linalg.inv(stream.to_image) @ translation_matrices(box.corner))
    coarse = cv2.warpAffine(
        steady, back, box.shape[::-1], None, cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, cv2.BORDER_REFLECT
    )
    window = most_textured_window(unit, max(_WINDOW, 6 * side))
    own, wanted = (ndimage.gaussian_filter(one[window], side / 3).ravel() for one in (coarse, unit))
    gain = np.polyfit(own, wanted, 1)
    measured = kernels.unit_sum(path.kernels(np.zeros(2), (side, side)).clip(0))
    lens = kernels.unit_sum(ndimage.gaussian_filter(np.pad([[1.0]], side // 2), 0.45 * stream.zoom, mode="constant"))
    frames = [unit[window], np.polyval(gain, coarse[window]).astype(np.float32)]
    kernel = refine_kernel(
        frames, np.array([measured, lens]), ndimage.maximum_filter(measured > 0.02 * measured.max(), 5)
    )
    return Poses.of(translation_matrices(np.argwhere(kernel) - side // 2), kernel[kernel > 0], timed=False)


def _flowing(frames: list[Floats], stream: Stream) -> Sampled:
    """Find where each place of each frame is in the middle one, and then in the mean position."""
    size = [min(side, _FLOW_NODES) for side in stream.shape]
    flow, fields = SplineFlow(frames[len(frames) // 2]), []
    for frame in frames:
        checkpoint()
        fields.append(flow(frame))
    mean, step = np.mean(fields, 0), stream.zoom * stream.shape / size
    offsets = [
        cv2.resize(-invert_flow(field - mean), size[::-1], interpolation=cv2.INTER_AREA)[..., ::-1] * stream.zoom
        for field in fields
    ]
    return Sampled(
        np.full(_FLOW_POSES, 1 / _FLOW_POSES), True, through(np.array(offsets), _FLOW_POSES), (step - 1) / 2, step
    )

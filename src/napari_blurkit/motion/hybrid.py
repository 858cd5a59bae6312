"""Hybrid imaging: deblurring a slow, fine image by the motion that a fast, coarse camera has recorded.

The fast frames are registered to the middle one, and a spline through their motions is the path. See Rajagopalan and
Chellappa (2014), section 3.4 for one PSF and its refinement, and section 3.5 for a path at each pixel.
"""

from functools import partial
from typing import Literal

import cv2
import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit._register.flow import invert_flow
from napari_blurkit._register.rigid import bandpass, refine_motion, search_shift
from napari_blurkit._register.spline import SplineFlow
from napari_blurkit._register.warp import to_opencv_matrix, warp_affine
from napari_blurkit.deblur.kernel_estimation import refine_kernel
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.motion.arguments import Image, has_same_aspect, required
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, Blur, Deblurred, Place
from napari_blurkit.motion.fast_video import FastVideo, interpolate_in_time
from napari_blurkit.motion.path import FlowPath, Path, Poses, relative_to_mean

_MIN_SIDE = 32
_FLOW_POSES = 128
_MAX_FLOW_NODES = 64
"""Along each axis. More poses or nodes follow a flow more closely, and take more time and memory."""
_MIN_REFINEMENT_WINDOW = 384
"""In pixels. A larger window gives a less noisy kernel, and takes longer."""
_FAST_PSF_SIGMA = 0.45
"""The blur that a fast frame is taken to have, in its own pixels."""
_SUPPORT_THRESHOLD = 0.02
"""Of the measured kernel's peak. The refined kernel stays within two pixels of what is above this."""


@capability
@in_linear_light("fast")
def deblur_hybrid(
    image: A,
    fast: Image,
    *,
    motion: Literal["shift", "rigid", "flow"] = "shift",
    refine: bool = False,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Deblur an image by the motion in a fast, coarse video of the same view and the same time.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. In a series, each plane takes an equal share of the fast frames.
    fast : (T, M, N) or (T, M, N, S) array
        The fast frames, from the shutter's opening to its closing.
    motion
        "shift" gives one PSF, "rigid" lets the image turn too, and "flow" gives each place its own path.
    refine
        Improve the PSF of a shift on the image and the fast frames together. It helps if they are very coarse or
        noisy, or the shutter's light was uneven.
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
        average.

    See Also
    --------
    deblur_objects : Follows single objects in a fast video.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, sections 3.4 and 3.5.

    Examples
    --------
    The scene moves by a pixel in each of nine fast frames, which have half the resolution of the image.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from skimage import data, transform
    >>> scene = data.camera().astype(float)
    >>> views = np.array([scene[100:228, left : left + 128] for left in range(176, 185)])
    >>> blurred = views.mean(axis=0)
    >>> result = bk.motion.deblur_hybrid(blurred, transform.downscale_local_mean(views, (1, 2, 2)))
    >>> print(result)
    The blur is about 9 px long.
    >>> print((result.image - views[4]).std() < (blurred - views[4]).std())
    True
    """
    planes = as_planes(image, axes, _MIN_SIDE)
    video = FastVideo.of(required(fast, "the fast video", "Choose its layer."), planes)
    if not has_same_aspect(video.zoom):
        raise InputError(
            f"The fast frames, of {video.shape} pixels, have other proportions than the image. Crop them to its view."
        )
    blur = Blur(planes.source, partial(_estimate_path, planes, video, motion, refine))
    return Deblurred(blur, blur.deconvolve(Method(strength=strength), MEASURED_PATH_ERROR))


def _estimate_path(planes: Stack, video: FastVideo, model: str, refine: bool, place: Place) -> Path:
    frames = video.read_exposure(place)
    if model == "flow":
        return _flow_path(frames, video)
    motions = _register_to_middle(frames, rotates=model == "rigid")
    homographies = video.to_image @ interpolate_in_time(motions) @ np.linalg.inv(video.to_image)
    path = Poses.of(relative_to_mean(homographies))
    if model == "shift" and refine:
        return _refine_path(path, planes, place, _aligned_mean(frames, motions), video)
    return path


def _register_to_middle(frames: list[Floats], rotates: bool) -> Array:
    """Return the (frame, 3, 3) motions from the middle frame to each."""
    reference = bandpass(frames[len(frames) // 2])
    motions = []
    for frame in frames:
        checkpoint()
        moving = bandpass(frame)
        motions.append(refine_motion(reference, moving, search_shift(reference, moving), turns=rotates))
    return np.array(motions)


def _aligned_mean(frames: list[Floats], motions: Array) -> Floats:
    """Average the fast frames, each moved to where the scene was on average."""
    motions = relative_to_mean(motions)
    aligned = np.array([warp_affine(frame, motion) for frame, motion in zip(frames, motions, strict=True)])
    counts = np.maximum(np.isfinite(aligned).sum(axis=0), 1).astype(np.float32)
    mean: Floats = np.nansum(aligned, axis=0) / counts
    return mean


def _refine_path(path: Poses, planes: Stack, place: Place, fast_mean: Floats, video: FastVideo) -> Poses:
    """Fit the kernel anew, near the measured one, to a scene that both cameras agree on."""
    box = estimation_box(planes, None, 0)
    blurred = to_unit_range(read_brightness(planes, box, place=place)[0])
    side = max(*path.reach(box), int(4 * video.zoom.max()) | 1) + 4
    if 2 * side > min(blurred.shape):
        return path

    window = most_textured_window(blurred, max(_MIN_REFINEMENT_WINDOW, 6 * side))
    blurred = blurred[window]
    coarse = _upsample_onto(box, fast_mean, video)[window]
    coarse = _regress_brightness(coarse, blurred, sigma=side / 3)

    measured_psf = unit_sum(path.kernels(np.zeros(2), (side, side)).clip(0))
    impulse = np.pad([[1.0]], side // 2)
    fast_psf = unit_sum(ndimage.gaussian_filter(impulse, _FAST_PSF_SIGMA * video.zoom, mode="constant"))
    support = ndimage.maximum_filter(measured_psf > _SUPPORT_THRESHOLD * measured_psf.max(), 5)
    kernel = refine_kernel([blurred, coarse], np.array([measured_psf, fast_psf]), support)
    shifts = np.argwhere(kernel) - side // 2
    return Poses.of(translation_matrices(shifts), kernel[kernel > 0], timed=False)


def _upsample_onto(box: Box, frame: Floats, video: FastVideo) -> Array:
    """Resample a fast frame onto a box of the slow image."""
    box_to_frame = to_opencv_matrix(np.linalg.inv(video.to_image) @ translation_matrices(box.corner))
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(frame, box_to_frame, box.shape[::-1], flags=flags, borderMode=cv2.BORDER_REFLECT)


def _regress_brightness(image: Array, reference: Floats, sigma: float) -> Floats:
    """Bring an image to the brightness of another, by a line that is fitted to both once they are smoothed."""
    smooth_image = ndimage.gaussian_filter(image, sigma)
    smooth_reference = ndimage.gaussian_filter(reference, sigma)
    line = np.polyfit(smooth_image.ravel(), smooth_reference.ravel(), 1)
    return np.polyval(line, image).astype(np.float32)


def _flow_path(frames: list[Floats], video: FastVideo) -> FlowPath:
    """Find the optical flow from the middle frame to each, and from that how far each is from the mean position."""
    estimate_flow = SplineFlow(frames[len(frames) // 2])
    flows = []
    for frame in frames:
        checkpoint()
        flows.append(estimate_flow(frame))
    mean_flow = np.mean(flows, axis=0)

    grid_rows, grid_cols = (min(side, _MAX_FLOW_NODES) for side in video.shape)
    fields = []
    for flow in flows:
        xy_offsets = cv2.resize(-invert_flow(flow - mean_flow), (grid_cols, grid_rows), interpolation=cv2.INTER_AREA)
        fields.append(xy_offsets[..., ::-1] * video.zoom)
    spacing = video.zoom * video.shape / (grid_rows, grid_cols)
    return FlowPath(
        weights=np.full(_FLOW_POSES, 1 / _FLOW_POSES),
        timed=True,
        fields=interpolate_in_time(np.array(fields), _FLOW_POSES),
        origin=(spacing - 1) / 2,
        spacing=spacing,
    )

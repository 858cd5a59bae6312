"""Removing turbulence from a video of a still scene, in the three stages of X. Zhu (2013, section 2.3).

Non-rigid registration takes out the distortion. Kernel regression over time fuses the sharpest patches into an image
whose blur is nearly the same everywhere. Blind deconvolution then takes out that blur.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, NamedTuple

import cv2
import numpy as np

from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._register.flow import flow_from_affine, invert_flow, remap
from napari_blurkit.video.frame_tracks import QUALITY_EXPONENT, FrameTracks
from napari_blurkit.video.gaussian_deconvolution import GaussianDeconvolution
from napari_blurkit.video.kernel_regression import TemporalKernel
from napari_blurkit.video.mean import RunningMean, mean_and_noise
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes, Sigma
from napari_blurkit.video.patches import fine_detail
from napari_blurkit.video.registration import Registration, build_registration, sample_frames
from napari_blurkit.video.results import Stages

_LEAST_QUALITY = 0.1
_MOST_QUALITY = 1.5
"""A registered frame's detail, relative to the reference's, is held between these, so that no frame decides alone."""
_DISPLACEMENT_GRID = 20
"""The points along the longer side at which each frame's displacement is kept. More make a longer table."""


@capability
def remove_turbulence(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    sigma: Sigma = None,
    strength: Annotated[Strength, Advanced] = 1.0,
    selectivity: Annotated[float, Range(0, 10), Advanced] = 1.0,
    registration: Annotated[Literal["flow", "spline"], Advanced] = "flow",
    channel: Channel = None,
    axes: str | None = None,
) -> Stages[A]:
    """Make one sharp, undistorted image from a video of a still scene seen through air or water.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        A grey or RGB video. Its channels are registered together. Any other axis holds separate videos.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes : list of (N, 2) arrays, optional
        A box to crop the video to, as (row, column) corners in pixels. Of several, the last counts.
    sigma
        The Gaussian blur to deconvolve at the end, in pixels. 0 is none. By default it is found in the fused image.
    strength
        The strength of the deconvolution. Above 1 is sharper and noisier, and below it smoother.
    selectivity
        Above 1, fewer and sharper patches count, which is noisier. 0 averages all frames.
    registration
        "flow" follows every pixel. "spline" is smoother, with a control point about every 16 pixels.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Stages
        Its ``image``, and the earlier stages ``registered`` and ``fused``, are float32 in the input's units, with the
        input's axes but T. They are lazy if the input is. Spoilt frames are left out, and listed in its table,
        ``frames``.

    See Also
    --------
    lucky_image : Quicker, for a subject so small that it moves as a whole.
    restore_frames : For a scene in which things move.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, section 2.3.

    Examples
    --------
    The result is nearer the truth than the mean of the frames is:

    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.turbulent(count=12)
    >>> frames = scene.frames[:, 40:140, 80:180]
    >>> truth = scene.image[40:140, 80:180]
    >>> result = bk.video.remove_turbulence(frames)
    >>> bool((result.image - truth).std() < (frames.mean("T") - truth).std())
    True
    """
    videos = as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel)
    analysis = analyze(partial(_restore, registration, selectivity, sigma, strength), videos)
    image, registered, fused = analysis.images("image", "registered", "fused")
    return Stages(analysis, image, registered, fused)


@dataclass(frozen=True, eq=False)
class _Restoration:
    """All that is kept of one video."""

    image: Floats
    registered: Floats
    fused: Floats
    sigma: float
    tracks: FrameTracks
    coarse_flows: Array
    """(usable frames, rows, columns, 2): each frame's flow beyond its drift, on a coarse grid."""

    def displacement_columns(self) -> dict[str, Array]:
        """Give the columns of a table with a row for each point of the grid in each frame."""
        rows, cols = self.tracks.shape
        frame_count, grid_rows, grid_cols, _ = self.coarse_flows.shape
        frame, grid_row, grid_col = np.indices((frame_count, grid_rows, grid_cols)).reshape(3, -1)
        row = (grid_row + 0.5) * rows / grid_rows - 0.5
        column = (grid_col + 0.5) * cols / grid_cols - 0.5
        across, down = self.coarse_flows.reshape(-1, 2).T
        return {
            "frame": self.tracks.usable[frame],
            "row": row.round(2),
            "column": column.round(2),
            "down": down,
            "across": across,
        }


class _RegisteredFrame(NamedTuple):
    pixels: Array
    valid: Mask
    kernel_weights: Floats
    flow: Floats
    """Beyond the drift."""
    geometry_weight: float
    """How much that flow counts toward the mean geometry."""


class _Fusion(NamedTuple):
    plain_mean: Floats
    weighted_mean: Floats
    noise: Floats
    """As noisy as the weighted mean, but without the scene."""
    coarse_flows: Array


def _restore(model: str, selectivity: float, sigma: float | None, strength: float, clip: Clip) -> _Restoration:
    with stage(0, 0.15, "Screening the frames"):
        tracks = FrameTracks.of(clip, "rough", LEAST_FRAMES).centred()
    with stage(0.15, 0.3, "Finding the mean geometry"):
        registration = build_registration(clip, tracks, model, iterations=1)
    with stage(0.3, 0.45, "Finding the sharpest patches"):
        registration, kernel = _fit_kernel(clip, tracks, registration, model)
    with stage(0.45, 0.85, "Registering and fusing"):
        fusion = _fuse(clip, tracks, registration, kernel, selectivity)
    with stage(0.85, 1, "Deconvolving"):
        deconvolution = GaussianDeconvolution.fit(fusion.weighted_mean, fusion.noise, clip.grey_weights, sigma)
        image = deconvolution.apply(fusion.weighted_mean, strength)
    return _Restoration(
        image=image,
        registered=fusion.plain_mean,
        fused=fusion.weighted_mean,
        sigma=deconvolution.sigma,
        tracks=tracks,
        coarse_flows=fusion.coarse_flows,
    )


def _fit_kernel(
    clip: Clip, tracks: FrameTracks, registration: Registration, model: str
) -> tuple[Registration, TemporalKernel]:
    """Register a sample once more, for a better reference and the sharpest patches on the same grid."""

    def register(number: int, pixels: Array) -> tuple[Floats, Mask]:
        grey, _, _ = clip.grey(pixels)
        return registration.warp(grey, registration.flow(grey, tracks.motions[number]))

    sample = sample_frames(tracks)
    frames = list(clip.map_frames(register, sample))
    reference = np.zeros(clip.shape, np.float32)
    for (frame, _), weight in zip(frames, tracks.geometry_weights(sample), strict=True):
        reference += weight * frame
    return Registration(reference, model), TemporalKernel.fit(frames, reference)


def _fuse(
    clip: Clip, tracks: FrameTracks, registration: Registration, kernel: TemporalKernel, selectivity: float
) -> _Fusion:
    """Stream through all usable frames, average them, and warp the means to the mean geometry."""
    detail_template = fine_detail(registration.reference)
    detail_template /= np.square(detail_template).sum() or 1
    register = partial(_register_frame, clip, tracks, registration, kernel, selectivity, detail_template)

    plain = RunningMean(clip.data.shape[1:])
    early = RunningMean(clip.data.shape[1:])
    late = RunningMean(clip.data.shape[1:])
    mean_flow = np.zeros((*clip.shape, 2), np.float32)
    total_weight = 0.0
    coarse_flows = []
    for n, frame in enumerate(clip.map_frames(register, tracks.usable)):
        plain.add(frame.pixels, frame.valid)
        half = early if 2 * n < len(tracks.usable) else late
        half.add(frame.pixels, frame.valid * frame.kernel_weights)
        total_weight += frame.geometry_weight
        mean_flow += np.float32(frame.geometry_weight / total_weight) * (frame.flow - mean_flow)
        coarse_flows.append(_coarsen(frame.flow))

    # The reference's own distortion is in every flow, and the air's is gone from their mean.
    correction = invert_flow(mean_flow)
    fused, noise = mean_and_noise(early, late)
    fused, _ = remap(fused, correction, cv2.INTER_LANCZOS4)
    noise, _ = remap(noise, correction, cv2.INTER_LANCZOS4)
    registered, _ = remap(plain.image(), correction, cv2.INTER_LANCZOS4)
    return _Fusion(registered, fused, noise, np.array(coarse_flows) - _coarsen(mean_flow))


def _register_frame(
    clip: Clip,
    tracks: FrameTracks,
    registration: Registration,
    kernel: TemporalKernel,
    selectivity: float,
    detail_template: Array,
    number: int,
    pixels: Array,
) -> _RegisteredFrame:
    """Register and weigh one frame. The inner product of the reference's detail with `detail_template` is 1."""
    grey, _, _ = clip.grey(pixels)
    drift = tracks.motions[number]
    flow = registration.flow(grey, drift)
    grey, _ = registration.warp(grey, flow)
    # The quality is measured again, because before registration a frame that the water has shrunk passes for sharp.
    quality = (fine_detail(grey) * detail_template).sum()
    warped, valid = remap(pixels, flow)
    return _RegisteredFrame(
        pixels=warped,
        valid=valid,
        kernel_weights=kernel.weights(grey, selectivity),
        flow=flow - flow_from_affine(drift, clip.shape),
        geometry_weight=np.clip(quality, _LEAST_QUALITY, _MOST_QUALITY) ** QUALITY_EXPONENT,
    )


def _coarsen(flow: Floats) -> Array:
    """Average a flow field over the cells of the grid that is kept."""
    shape = flow.shape[:2]
    rows, cols = (max(1, round(side * _DISPLACEMENT_GRID / max(shape))) for side in shape)
    return cv2.resize(flow, (cols, rows), interpolation=cv2.INTER_AREA)

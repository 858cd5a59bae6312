"""Removing turbulence from a video of a still scene, in the three stages of X. Zhu (2013, section 2.3).

Non-rigid registration takes out the distortion. Kernel regression over time fuses the sharpest patches into an image
whose blur is nearly the same everywhere. Blind deconvolution then takes out that blur.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import cv2
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.analysis import analyze_in_passes
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.passes import Frames, Passes
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._register.flow import flow_from_affine, invert_flow, remap
from napari_blurkit.video.frame_tracks import QUALITY_EXPONENT, FrameTracks, TrackedFrame, track_frames
from napari_blurkit.video.gaussian_deconvolution import GaussianDeconvolution
from napari_blurkit.video.kernel_regression import RegisteredFrames, TemporalKernel
from napari_blurkit.video.mean import RunningMean, mean_and_noise
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes, Sigma
from napari_blurkit.video.patches import fine_detail
from napari_blurkit.video.registration import Registration, make_reference, sample_frames
from napari_blurkit.video.results import Stages

_MODELS = {"flow": ("coarse flow", "quick flow"), "spline": ("spline", "spline")}
"""For each choice of registration, the model for the first reference, which is blurred, and that for the later ones."""
_SHARPENING_FRAMES = 8
"""Registered finely, these give back the detail that the first reference lacks. More gain little, and take longer."""
_LEAST_QUALITY = 0.1
_MOST_QUALITY = 1.5
"""A registered frame's detail, relative to the reference's, is held between these, so that no frame decides alone."""
_DISPLACEMENT_GRID = 20
"""The points along the longer side at which each frame's displacement is kept. More make a longer table."""


@capability
@in_linear_light()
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
    gamma: Gamma = None,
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
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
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
    analysis = analyze_in_passes(partial(_restore, registration, selectivity, sigma, strength), videos)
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


@dataclass(frozen=True, eq=False)
class _Sums:
    """Of some registered frames."""

    plain: RunningMean
    halves: dict[bool, RunningMean]
    """The means by the kernel's weights, by whether their frames are in the later half of the video."""
    flow: Floats
    """Beyond the drift, each times its frame's weight in the mean geometry."""
    flow_weight: float
    coarse_flows: list[Array]

    def __add__(self, other: "_Sums") -> "_Sums":
        in_both = {half: self.halves[half] + other.halves[half] for half in self.halves.keys() & other.halves}
        return _Sums(
            plain=self.plain + other.plain,
            halves=self.halves | other.halves | in_both,
            flow=self.flow + other.flow,
            flow_weight=self.flow_weight + other.flow_weight,
            coarse_flows=self.coarse_flows + other.coarse_flows,
        )


def _restore(choice: str, selectivity: float, sigma: float | None, strength: float, passes: Passes) -> TaskRef:
    """Add the passes that give a `_Restoration`."""
    clip = passes.clip
    first_model, model = _MODELS[choice]

    passes.title = "Screening the frames"
    tracks = passes.call(_screen, clip, track_frames(passes, "rough", before_flow=choice == "flow"))

    passes.title = "Finding the mean geometry"
    reference = make_reference(passes, tracks, first_model, iterations=1)
    few = passes.call(FrameTracks.sharpest_per_interval, tracks, _SHARPENING_FRAMES)
    _, reference = _register_sample(passes, tracks, few, reference, model)

    # The sample is registered once more, for a better reference and the sharpest patches on the same grid.
    passes.title = "Finding the sharpest patches"
    sample = passes.call(sample_frames, tracks)
    registered, reference = _register_sample(passes, tracks, sample, reference, model)
    kernel = passes.call(TemporalKernel.fit, registered, reference)
    registration = passes.call(Registration, reference, model)

    passes.title = "Registering and fusing"
    usable = passes.call(getattr, tracks, "usable")
    sums = passes.sum(_fuse_frames, usable, clip, tracks, registration, kernel, selectivity)

    passes.title = "Deconvolving"
    return passes.call(_deconvolve, clip, tracks, sums, sigma, strength)


def _screen(clip: Clip, tracked: list[TrackedFrame]) -> FrameTracks:
    return FrameTracks.from_tracked(clip, tracked, LEAST_FRAMES).centred()


def _register_sample(
    passes: Passes, tracks: TaskRef, numbers: TaskRef, reference: TaskRef, model: str
) -> tuple[TaskRef, TaskRef]:
    """Add a pass that registers some frames to a reference. Return them, and their mean, which is a sharper one."""
    registered = passes.map(_register_grey, numbers, passes.clip, tracks, passes.call(Registration, reference, model))
    return registered, passes.call(_weighted_mean, registered, tracks, numbers)


def _register_grey(
    clip: Clip, tracks: FrameTracks, registration: Registration, number: int, pixels: Array
) -> tuple[Floats, Mask]:
    grey, _, _ = clip.grey(pixels)
    return registration.warp(grey, registration.flow(grey, tracks.motions[number]))


def _weighted_mean(frames: RegisteredFrames, tracks: FrameTracks, numbers: Array) -> Floats:
    mean = np.zeros(tracks.shape, np.float32)
    for (frame, _), weight in zip(frames, tracks.geometry_weights(numbers), strict=True):
        mean += weight * frame
    return mean


def _fuse_frames(
    clip: Clip,
    tracks: FrameTracks,
    registration: Registration,
    kernel: TemporalKernel,
    selectivity: float,
    frames: Frames,
) -> _Sums:
    """Register, weigh and add up some of the usable frames."""
    detail_template = fine_detail(registration.reference)
    detail_template /= np.square(detail_template).sum() or 1  # Its inner product with the reference's detail is 1.
    middle = tracks.usable[(len(tracks.usable) - 1) // 2]
    plain = RunningMean(clip.data.shape[1:])
    halves = defaultdict[bool, RunningMean](partial(RunningMean, clip.data.shape[1:]))
    flow_sum = np.zeros((*clip.shape, 2), np.float32)
    flow_weight = 0.0
    coarse_flows = []
    for number, pixels in frames:
        drift = tracks.motions[number]
        flow = registration.flow(clip.grey(pixels)[0], drift)
        warped, valid = remap(pixels, flow)
        grey = registration.match_brightness(clip.grey(warped)[0], valid)
        plain.add(warped, valid)
        halves[number > middle].add(warped, valid * kernel.weights(grey, selectivity))

        # The quality is measured again, because before registration a frame that the water has shrunk passes for sharp.
        quality = float((fine_detail(grey) * detail_template).sum())
        weight = min(max(quality, _LEAST_QUALITY), _MOST_QUALITY) ** QUALITY_EXPONENT
        flow -= flow_from_affine(drift, clip.shape)
        flow_sum += weight * flow
        flow_weight += weight
        coarse_flows.append(_coarsen(flow))
    return _Sums(plain, halves, flow_sum, flow_weight, coarse_flows)


def _deconvolve(clip: Clip, tracks: FrameTracks, sums: _Sums, sigma: float | None, strength: float) -> _Restoration:
    """Warp the means to the mean geometry, and deconvolve the fused one."""
    # The reference's own distortion is in every flow, and the air's is gone from their mean.
    mean_flow = sums.flow / sums.flow_weight
    correction = invert_flow(mean_flow)
    empty = RunningMean(clip.data.shape[1:])  # A video of copies has only one usable frame.
    fused, noise = mean_and_noise(sums.halves[False], sums.halves.get(True, empty))
    fused, _ = remap(fused, correction, cv2.INTER_LANCZOS4)
    noise, _ = remap(noise, correction, cv2.INTER_LANCZOS4)
    registered, _ = remap(sums.plain.image(), correction, cv2.INTER_LANCZOS4)
    deconvolution = GaussianDeconvolution.fit(fused, noise, clip.grey_weights, sigma)
    return _Restoration(
        image=deconvolution.apply(fused, strength),
        registered=registered,
        fused=fused,
        sigma=deconvolution.sigma,
        tracks=tracks,
        coarse_flows=np.array(sums.coarse_flows) - _coarsen(mean_flow),
    )


def _coarsen(flow: Floats) -> Array:
    """Average a flow field over the cells of the grid that is kept."""
    shape = flow.shape[:2]
    rows, cols = (max(1, round(side * _DISPLACEMENT_GRID / max(shape))) for side in shape)
    return cv2.resize(flow, (cols, rows), interpolation=cv2.INTER_AREA)

"""Removing turbulence from each frame of a video, by a motion-compensated mean over a sliding window.

The window's frames are registered to the one being restored, and averaged where they agree with it. A line through each
pixel's displacements over time gives its undistorted place, so that turbulence is undone and steady motion is kept.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import cv2
import numpy as np

from napari_blurkit._arrays.box import intersection
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.flow import invert_flow, remap
from napari_blurkit.video.faults import NO_FAULT
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.gaussian_deconvolution import GaussianDeconvolution
from napari_blurkit.video.mean import RunningMean, mean_and_noise
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes, Sigma
from napari_blurkit.video.patches import patch_distance, patch_means, patches_to_pixels
from napari_blurkit.video.registration import Registration
from napari_blurkit.video.results import Footage
from napari_blurkit.video.robust import weighted_median

_QUALITY_EXPONENT = 4
"""A frame counts by this power of its quality. A higher one is sharper, and noisier."""
_LEAST_QUALITY = 0.1
_TOLERANCE = 10
"""A patch that differs this many times more than its detail usually explains shows something else."""
_LARGEST_EXPONENT = 40
"""This keeps a weight above 0."""


@capability
@in_linear_light()
def restore_frames(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    window: Annotated[int, Range(3, 201)] = 17,
    sigma: Sigma = None,
    strength: Annotated[Strength, Advanced] = 1.0,
    channel: Channel = None,
    gamma: Gamma = None,
    axes: str | None = None,
) -> Footage[A]:
    """Take the turbulence out of each frame of a video, and keep what really moves.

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
    window
        How many frames go into each new one, rounded up to an odd number. More are steadier and slower. Motion to and
        fro within them is taken for turbulence.
    sigma
        The Gaussian blur to deconvolve in every frame, in pixels. 0 is none. By default it is found in the middle
        frame.
    strength
        The strength of the deconvolution. Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Footage
        Its ``video`` is float32, with the input's axes and units, and is lazy if the input is. A spoilt frame is made
        from its neighbours.

    See Also
    --------
    remove_turbulence : One sharper image, if nothing in the scene moves.
    stabilize : Only warps each frame, and mixes none.

    Examples
    --------
    The restored video changes less from one frame to the next:

    >>> import napari_blurkit as bk
    >>> frames = bk.simulate.turbulent(count=6).frames[:, 40:120, 80:160].astype("float32")
    >>> video = bk.video.restore_frames(frames, window=5, sigma=0).video
    >>> bool((video[3] - video[2]).std() < 0.6 * (frames[3] - frames[2]).std())
    True
    """
    videos = as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel)
    radius = window // 2
    analysis = analyze(partial(_calibrate, radius, sigma), videos)
    video = analysis.video(partial(_restore_frame, strength), depth=radius, dtype=np.float32)
    return Footage(analysis, video)


@dataclass(frozen=True, eq=False)
class _Calibration:
    """What all the frames of one video share."""

    tracks: FrameTracks
    deconvolution: GaussianDeconvolution


def _calibrate(radius: int, sigma: float | None, clip: Clip) -> _Calibration:
    """Track the frames, and measure the blur and the noise that are left in the fused middle one."""
    with stage(0, 0.8, "Screening the frames"):
        tracks = FrameTracks.of(clip, "rough", LEAST_FRAMES, allow_cuts=True)
    with stage(0.8, 1, "Finding the blur"):
        middle = tracks.usable[len(tracks.usable) // 2]
        window = intersection(range(middle - radius, middle + radius + 1), range(len(clip)))
        frames = dict(clip.map_frames(lambda number, pixels: (number, pixels), window))
        fused, noise = _fuse_window(clip, tracks, frames, middle)
        deconvolution = GaussianDeconvolution.fit(fused, noise, clip.grey_weights, sigma)
    return _Calibration(tracks, deconvolution)


def _restore_frame(
    strength: float, clip: Clip, calibration: _Calibration, frames: Mapping[int, Array], number: int
) -> Floats:
    if calibration.tracks.is_lost[list(frames)].all():
        return frames[number].astype(np.float32)
    fused = _fuse_window(clip, calibration.tracks, frames, number)[0]
    return calibration.deconvolution.apply(fused, strength)


def _fuse_window(clip: Clip, tracks: FrameTracks, frames: Mapping[int, Array], number: int) -> tuple[Floats, Floats]:
    """Return frame `number`, averaged with its window and undistorted, and an image of the noise that is left in it."""
    anchor, neighbours = _choose_frames(tracks, frames, number)
    times = neighbours - number
    # A taper lets each frame fade in and out, so that nothing flickers.
    radius = max(abs(n - number) for n in frames)
    tapers = np.cos(np.pi / 2 * times / (radius + 1))
    reference = inpaint(clip.grey(frames[anchor])[0])
    reference_energy = _gradient_energy(reference)
    registration = Registration(reference, "flow")
    from_anchor = np.linalg.inv(tracks.motions[anchor])

    early = RunningMean(frames[anchor].shape)
    late = RunningMean(frames[anchor].shape)
    fitted_flow = np.zeros((*clip.shape, 2), np.float32)
    for n, taper, coefficient in zip(neighbours, tapers, _intercept_coefficients(times, tapers), strict=True):
        grey, _, _ = clip.grey(frames[n])
        drift = tracks.motions[n] @ from_anchor
        flow = np.zeros_like(fitted_flow) if n == anchor else registration.flow(grey, drift)
        fitted_flow += np.float32(coefficient) * flow

        grey, _ = registration.warp(grey, flow)
        frame_weight = taper * max(tracks.quality[n], _LEAST_QUALITY) ** _QUALITY_EXPONENT
        weights = frame_weight * _similarity_weights(grey, reference, reference_energy)
        warped, valid = remap(frames[n], flow)
        half = late if n > anchor else early
        half.add(warped, valid * weights)

    smoothed_flow: Array = cv2.GaussianBlur(fitted_flow, (0, 0), 1)
    correction = invert_flow(smoothed_flow)
    fused, noise = mean_and_noise(early, late)
    fused, _ = remap(fused, correction, cv2.INTER_LANCZOS4)
    noise, _ = remap(noise, correction, cv2.INTER_LANCZOS4)
    return fused, noise


def _choose_frames(tracks: FrameTracks, window: Iterable[int], number: int) -> tuple[int, Array]:
    """Return the frame to register to, and those to average: it, and the unspoilt frames of its scene.

    It is frame `number` or, if that was lost, the nearest one that was not.
    """
    numbers = np.array(list(window))
    tracked = numbers[~tracks.is_lost[numbers]]
    anchor = int(tracked[np.abs(tracked - number).argmin()])
    is_unspoilt = tracks.faults[numbers] == NO_FAULT
    is_same_scene = tracks.scenes[numbers] == tracks.scenes[anchor]
    is_used = (numbers == anchor) | (is_unspoilt & is_same_scene)
    return anchor, numbers[is_used]


def _intercept_coefficients(times: Array, weights: Array) -> Array:
    """Return each value's coefficient in the intercept of a line that is fitted by weighted least squares.

    Unlike a mean, a line leaves steady motion where it is. Two values are too few for one, and are averaged.
    """
    root_weights = np.sqrt(weights)
    columns = [root_weights]
    if len(times) > 2:
        columns.append(root_weights * times)
    design = np.column_stack(columns)
    coefficients: Array = np.linalg.pinv(design)[0] * root_weights
    return coefficients


def _gradient_energy(grey: Floats) -> Array:
    """Return the mean squared gradient of each patch."""
    gradients = np.gradient(cv2.GaussianBlur(grey, (0, 0), 1))
    return patch_means(np.square(gradients).sum(0))


def _similarity_weights(grey: Floats, reference: Floats, reference_energy: Array) -> Floats:
    """Weigh a registered frame: 1 where blur and noise explain how it differs, and 0 where something has moved."""
    # Blur and misregistration change a patch in proportion to its gradients.
    shared_energy = np.minimum(reference_energy, _gradient_energy(grey))
    scale = shared_energy + np.median(shared_energy) + np.float32(1e-4)
    distance = patch_distance(grey, reference) / scale
    usual_distance = weighted_median(distance, np.sqrt(shared_energy, dtype=float) + 1e-9)
    exponent = np.square(distance / np.float32(_TOLERANCE * usual_distance + 1e-3))
    exponent = exponent.clip(0, _LARGEST_EXPONENT)
    return np.exp(-patches_to_pixels(exponent, grey.shape))

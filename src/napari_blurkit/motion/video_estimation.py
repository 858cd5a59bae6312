"""Estimating the blur of a video, and checking frame by frame that undoing it helps. Both are done on patches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import quietly, stage, warn
from napari_blurkit._core.typing import Floats
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.homographies import centre_of, frame_corners
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import most_textured_window, to_unit_range
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, measure_statistics
from napari_blurkit.motion.camera_motion import CameraMotion
from napari_blurkit.motion.consistency import mismatch
from napari_blurkit.motion.ghosts import has_ghosts, is_sharper, streak_evidence
from napari_blurkit.motion.likelihood import WhittleLikelihood
from napari_blurkit.motion.path import Path
from napari_blurkit.motion.video_blur import NO_SHARPER, UNEXPLAINED, VideoBlur, brightness, read_frames
from napari_blurkit.video.frame_tracks import FrameTracks

MIN_FRAMES = 3

_MAX_PATCHES = 8
_MAX_PATCH_SIDE = 192
"""More or larger patches estimate the duty cycle more surely, and take longer."""
_COARSE_DUTY_CYCLES = np.arange(0.04, 1.01, 0.04)
_FINE_DUTY_CYCLE_STEPS = np.arange(-3, 4) / 100
_ECHO_WEIGHT = 5
"""Beside the likelihood, which alone prefers too short a blur where most edges lie across the motion."""
_MIN_SPEED = 2
"""In pixels a frame. Slower motion leaves too little blur to measure."""
_FALLBACK_DUTY_CYCLE = 0.5
_LEAST_SHARED_AREA = 0.2
"""Of a frame's best patch. If its neighbours match less, they do not tell how it moved."""
_LEAST_STREAK = 2
"""In pixels. A shorter one cannot be told from the softness of a lens."""
_MOST_EXCESS_COST = 0.2
"""Frames are sharp already if no blur at all is likelier by this much. Stripes in a scene can account for less."""


def estimate_blur(clip: Clip, *, duty_cycle: float | None, allows_cuts: bool, compression: Compression) -> VideoBlur:
    """Track a video, estimate its duty cycle unless that is given, and measure its middle frame."""
    with stage(0, 0.4, "Tracking"):
        tracks = FrameTracks.of(clip, "rigid", MIN_FRAMES, allow_cuts=allows_cuts)
    with stage(0.4, 0.8, "Following the perspective"):
        camera = CameraMotion.of(clip, tracks)
    blur = VideoBlur(tracks, camera, duty_cycle or 1.0, statistics=[], unchanged={})
    middle = int(tracks.usable[len(tracks.usable) // 2])
    with stage(0.8, 1, "Measuring the blur"):
        if duty_cycle is None:
            blur = replace(blur, duty_cycle=_estimate_duty_cycle(blur, clip))
        pixels = read_frames(clip, [middle])[middle]
    path = blur.path(middle, reference=middle)
    statistics = [
        measure_statistics([plane], path, Box.of(clip.shape), MEASURED_PATH_ERROR, compression)
        for plane in np.moveaxis(pixels, 2, 0)
    ]
    return replace(blur, statistics=statistics)


def check_frames(blur: VideoBlur, clip: Clip, numbers: Sequence[int]) -> VideoBlur:
    """Note which of some frames are better left unchanged, and why."""
    reasons = {patch.reference: patch.objection(blur) for patch in _patches(blur, clip, numbers)}
    return replace(blur, unchanged={number: reason for number, reason in reasons.items() if reason})


def _estimate_duty_cycle(blur: VideoBlur, clip: Clip) -> float:
    """Find the duty cycle that explains best how neighbouring frames differ, and what each lacks."""
    speeds = blur.camera.speeds(clip.shape)
    # The fastest frame in each stretch of the video has the most blur to measure.
    stretches = np.array_split(blur.tracks.usable[1:-1], _MAX_PATCHES)
    references = [stretch[speeds[stretch].argmax()] for stretch in stretches if len(stretch)]
    if not references or speeds[references].max() < _MIN_SPEED:
        warn(
            "The video hardly moves, so its duty cycle cannot be estimated. "
            f"It is taken to be {_FALLBACK_DUTY_CYCLE}. If you know it, give duty_cycle=."
        )
        return _FALLBACK_DUTY_CYCLE
    patches = list(_patches(blur, clip, references))

    def cost(duty_cycle: float) -> float:
        candidate = replace(blur, duty_cycle=duty_cycle)
        return sum(patch.cost(candidate) - _ECHO_WEIGHT * patch.evidence(candidate) for patch in patches)

    coarse = min(_COARSE_DUTY_CYCLES, key=cost)
    fine = min(np.clip(coarse + _FINE_DUTY_CYCLE_STEPS, 0.01, 1), key=cost)
    return round(float(fine), 2)


def _patches(blur: VideoBlur, clip: Clip, references: Sequence[int]) -> Iterator["_AlignedPatch"]:
    """Yield a patch of each of some frames, whose numbers rise, in one pass that holds three frames."""
    wanted = sorted({number for reference in references for number in blur.neighbourhood(reference, 1)})
    frames = clip.map_frames(lambda number, pixels: (number, brightness(clip, pixels)), wanted)
    held: dict[int, Floats] = {}
    for reference in references:
        numbers = blur.neighbourhood(reference, 1)
        held = {number: grey for number, grey in held.items() if number >= reference - 1}
        while numbers[-1] not in held:
            number, held[number] = next(frames)
        yield _AlignedPatch(blur, {number: held[number] for number in numbers}, int(reference))


class _AlignedPatch:
    """The most textured part of a frame, as it and its neighbours show it."""

    def __init__(self, blur: VideoBlur, greys: Mapping[int, Floats], reference: int) -> None:
        self.reference = reference
        self._numbers = list(greys)
        own = greys[reference]
        aligned = np.array([blur.align(grey, number, reference) for number, grey in greys.items()])

        # What some frame does not show, or shows otherwise, is made to look saturated, which the window avoids.
        mismatches = [mismatch(own, frame) for number, frame in zip(greys, aligned, strict=True) if number != reference]
        is_shared = np.max([np.zeros_like(own), *mismatches], axis=0) < 0.5
        searched = np.where(is_shared, to_unit_range(own), np.float32(1))
        window = most_textured_window(searched, min(_MAX_PATCH_SIDE, 2 * min(own.shape) // 3))
        self._shared_area = is_shared[window].mean()
        patches = np.array([inpaint(np.where(is_shared, frame, np.nan)[window]) for frame in aligned])

        self._pixels = patches[self._numbers.index(reference)]
        shape = patches.shape[1:]
        self._box = Box(*(range(part.start, part.start + side) for part, side in zip(window, shape, strict=True)))
        self._centre = centre_of(shape) + self._box.corner
        self._kernel_shape = tuple((side - 2) | 1 for side in shape)
        self._likelihood = WhittleLikelihood(patches[np.newaxis])

    def cost(self, blur: VideoBlur) -> float:
        """Return the negative log likelihood of the kernels that `blur` gives these frames here."""
        paths = [blur.path(number, self.reference) for number in self._numbers]
        kernels = np.array([path.kernels(self._centre, self._kernel_shape) for path in paths])
        return self._likelihood.cost(kernels[np.newaxis])

    def evidence(self, blur: VideoBlur) -> float:
        """Say how clearly the frame's own patch has the echo of the streak that `blur` gives it."""
        start, *_, end = blur.path(self.reference, self.reference).offsets(self._centre[np.newaxis])[:, 0]
        return streak_evidence(self._pixels, end - start)

    def objection(self, blur: VideoBlur) -> str:
        """Deblur the frame's own patch, and say what speaks against the result, if anything."""
        path = blur.path(self.reference, self.reference)
        plane = Box.of(blur.tracks.shape)
        if self._shared_area < _LEAST_SHARED_AREA or not _is_within_reach(path, plane):
            return UNEXPLAINED
        start, *_, end = path.offsets(np.vstack([self._centre, frame_corners(plane.shape)]))
        streaks = end - start
        if np.hypot(*streaks.T).max() < _LEAST_STREAK:
            return NO_SHARPER
        if self.cost(blur) > self.cost(replace(blur, duty_cycle=0)) + _MOST_EXCESS_COST:
            return NO_SHARPER
        pixels = self._pixels
        kernel = path.kernels(self._centre, path.reach(self._box))
        with quietly():
            statistics = measure_statistics([pixels], path, self._box, MEASURED_PATH_ERROR)
            restored = Method().restore(Convolution(kernel, pixels.shape), pixels, statistics)
            # The prior alone makes edges sparser, which is no credit to the kernel.
            denoised = Method().restore(Convolution(np.ones((1, 1), np.float32), pixels.shape), pixels, statistics)
        if not is_sharper(restored, denoised, streaks[0]):
            return NO_SHARPER
        return UNEXPLAINED if has_ghosts(restored, streaks[0]) else ""


def _is_within_reach(path: Path, plane: Box) -> bool:
    try:
        path.reach(plane)
    except InputError:
        return False
    return True

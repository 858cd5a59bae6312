"""Measuring a specimen's drift across the field.

A sample of the frames shows what is fixed to the camera. That is taken off each frame, and the rest is tracked by area.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.tiling import evenly_spaced
from napari_blurkit._core.progress import checkpoint, collecting_warnings, quietly, stage
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, unbin_motion
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._register.area_tracking import NARROW_BAND_GAIN, AreaTracker, Fit, Levelled, narrow_band
from napari_blurkit._register.rigid import ncc
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.faults import NO_FAULT
from napari_blurkit.video.fixed_pattern import Camera, Layers, sensor_pattern, steady_edges, white_variance
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks, interpolate_lost, report_scene_cuts
from napari_blurkit.video.robust import nan_quantile

_TRACKED_SIDE = 512
"""Frames are binned to about this size. Larger is more exact, and slower."""
_LEAST_TRACKED_SIDE = 48
_COMPARED_PAIRS = 5
_ENOUGH_SIGNAL = 0.5
"""The correlation of neighbouring frames from which they are binned no further."""
_LEAST_SIGNAL_GAIN = 0.1
_SAMPLED_FRAMES = 16
"""More show a fainter fixed pattern, and take longer."""
_LEAST_SAMPLED_FRAMES = 3
_UNLIKE = "unlike"
_MOST_ROUNDS = 5
_TOLERANCE = 0.05
"""In pixels. The fixed pattern is good enough once another round changes no motion by more."""
_SIGNIFICANT_MEAN = 3
_SIGNIFICANT_PEAK = 15
"""There is a drift if squared displacements exceed this many variances, on average or in one frame."""


def measure_drift(clip: Clip, model: str, min_frames: int) -> FrameTracks:
    """Track the specimen by a "shift" or a "rigid" motion. At least `min_frames` must be good."""
    turns = model == "rigid"
    # This pass follows whatever has most contrast, so its motions and its cuts are only guesses.
    with stage(0, 0.3, "Checking the frames"), collecting_warnings([]):
        tracks = FrameTracks.of(clip, "rough rigid" if turns else "rough", min_frames, allow_cuts=True)
    longest_scene = max(tracks_by_scene(tracks), key=len)
    with quietly():
        binning = _choose_binning(clip, tracks, longest_scene)
    guesses = unbin_motion(tracks.motions, 1 / binning)
    with stage(0.3, 0.6, "Finding what is fixed to the camera"):
        chosen = longest_scene[evenly_spaced(len(longest_scene), _SAMPLED_FRAMES)]
        views = np.stack(list(clip.map_frames(partial(_binned_grey, clip, binning), chosen)))
        camera = _learn_camera(_Sample.of(views, guesses[chosen], turns))
    with stage(0.6, 1, "Tracking"):
        numbers = np.flatnonzero(~tracks.is_lost | (tracks.faults == _UNLIKE))
        frames = clip.map_frames(partial(_specimen, clip, binning, camera), numbers)
        scenes = _track_scenes(zip(numbers, frames, strict=True), tracks.scenes, guesses, turns)
    tracks = _with_scenes(tracks, scenes)
    report_scene_cuts(tracks.scenes, clip.first, allowed=True)
    return replace(tracks, motions=unbin_motion(tracks.motions, binning))


def tracks_by_scene(tracks: FrameTracks) -> list[Array]:
    """List the numbers of each scene's frames."""
    return [np.flatnonzero(tracks.scenes == scene) for scene in np.unique(tracks.scenes[~tracks.is_lost])]


def _choose_binning(clip: Clip, tracks: FrameTracks, numbers: Array) -> int:
    """Bin large frames, and bin further while their finest detail is mostly noise, as in a dim or a smooth specimen."""
    most = max(1, min(clip.shape) // _LEAST_TRACKED_SIDE)
    binning = int(np.clip(round(np.sqrt(np.prod(clip.shape)) / _TRACKED_SIDE), 1, most))
    starts = evenly_spaced(len(numbers) - 1, _COMPARED_PAIRS)
    wanted = np.union1d(numbers[starts], numbers[starts + 1])
    views = dict(zip(wanted, clip.map_frames(partial(_binned_grey, clip, binning), wanted), strict=True))

    def signal_share(factor: int) -> float:
        motions = unbin_motion(tracks.motions, 1 / (binning * factor))
        bands = {number: narrow_band(downsample_mean(view, factor)) for number, view in views.items()}
        pairs = zip(numbers[starts], numbers[starts + 1], strict=True)
        shares = [ncc(bands[a], warp_affine(bands[b], motions[b] @ np.linalg.inv(motions[a]))) for a, b in pairs]
        return float(np.median(shares))

    factor = 1
    while 2 * factor * binning <= most:
        share = signal_share(factor)
        if share > _ENOUGH_SIGNAL or signal_share(2 * factor) < share + _LEAST_SIGNAL_GAIN:
            break
        factor *= 2
    return factor * binning


class _Scene:
    """The frames that show one scene, and their motions from the first of them."""

    def __init__(self, number: int, frame: Levelled, turns: bool) -> None:
        self.tracker = AreaTracker(frame, turns)
        self.numbers = [number]
        self._shape = frame.band.shape
        self._fits: list[Fit] = []

    def add(self, number: int, frame: Levelled, guesses: Array) -> None:
        checkpoint()
        guessed_step = guesses[number] @ np.linalg.inv(guesses[self.numbers[-1]])
        self._fits.append(self.tracker.track(frame, guessed_step))
        self.numbers.append(number)

    def motions(self) -> Array:
        return np.array([np.eye(3), *(fit.motion for fit in self._fits)])

    def drifts(self) -> bool:
        """Say whether the frames are further apart than the errors of tracking would put them."""
        if not self._fits:
            return False
        places = _landmarks(self.motions(), self._shape)
        squared_distances = np.square(places - places.mean(0)).sum(1).mean(1)
        variance = np.median([fit.variance for fit in self._fits])
        on_average = squared_distances.mean() > _SIGNIFICANT_MEAN * variance
        return bool(on_average or squared_distances.max() > _SIGNIFICANT_PEAK * variance)


def _track_scenes(frames: Iterable[tuple[int, Levelled]], labels: Array, guesses: Array, turns: bool) -> list[_Scene]:
    """Track numbered frames. One that `labels` puts in a new scene, or in none (-1), may yet belong to the latest."""
    scenes: dict[int, _Scene] = {}
    latest = None
    for number, frame in frames:
        label = labels[number]
        if label in scenes:
            latest = scenes[label]
            latest.add(number, frame, guesses)
        elif latest is not None and latest.tracker.recognizes(frame):
            latest.add(number, frame, guesses)
        elif label >= 0:
            latest = _Scene(number, frame, turns)
        if latest is not None and label >= 0:
            scenes[label] = latest
    return list(dict.fromkeys(scenes.values()))


def _with_scenes(tracks: FrameTracks, scenes: list[_Scene]) -> FrameTracks:
    """Put what was found of the scenes in the place of the guesses."""
    labels = np.full_like(tracks.scenes, -1)
    motions = np.tile(np.eye(3), (len(labels), 1, 1))
    for label, scene in enumerate(scenes):
        labels[scene.numbers] = label
        if scene.drifts():
            motions[scene.numbers] = scene.motions()
    faults = np.where(tracks.is_lost & (labels >= 0), NO_FAULT, tracks.faults)
    tracks = replace(tracks, scenes=labels, faults=faults, usable=np.flatnonzero(faults == NO_FAULT))
    motions = interpolate_lost(motions, ~tracks.is_lost)
    return replace(tracks, motions=motions @ np.linalg.inv(motions[0]))


def _binned_grey(clip: Clip, binning: int, number: int, pixels: Array) -> Floats:
    """Return a frame's brightness about its mean. It keeps its contrast, so that a fixed pattern keeps its own."""
    grey, _, std = clip.grey(pixels)
    return downsample_mean(remove_hot_pixels(grey), binning) * np.float32(std)


def _specimen(clip: Clip, binning: int, camera: Camera, number: int, pixels: Array) -> Levelled:
    return camera.take_off(narrow_band(_binned_grey(clip, binning, number, pixels)))


@dataclass(frozen=True, eq=False)
class _Sample:
    """A few frames from the whole length of a scene."""

    bands: Floats
    guesses: Array
    turns: bool
    still: Floats
    """The median of the bands."""
    edges: Floats
    """The local energy of its steady edges."""
    sensor: Floats
    """The part of it that looks like the pixels' own offsets."""
    noise: float
    pattern_noise: float
    """The energies of the white noise in a band, and in `still`."""

    @classmethod
    def of(cls, views: Floats, guesses: Array, turns: bool) -> "_Sample":
        bands = np.stack([narrow_band(view) for view in views])
        variance = float(np.median([white_variance(change) / 2 for change in np.diff(views, axis=0)]))
        still = nan_quantile(bands, 0.5)
        mean = views.mean(0)
        mean_variance = variance / len(views)
        return cls(
            bands=bands,
            guesses=guesses,
            turns=turns,
            still=still,
            edges=steady_edges(bands, still),
            sensor=narrow_band(sensor_pattern(mean, mean_variance)),
            noise=NARROW_BAND_GAIN * variance,
            pattern_noise=NARROW_BAND_GAIN * (white_variance(mean) + mean_variance),  # A median is noisier.
        )

    def camera(self, pattern: Floats) -> Camera:
        return Camera.of(pattern, self.still, self.noise, self.edges)

    def track(self, pattern: Floats, guesses: Array) -> Array:
        first, *others = map(self.camera(pattern).take_off, self.bands)
        scene = _Scene(0, first, self.turns)
        for number, frame in enumerate(others, 1):
            scene.add(number, frame, guesses)
        return scene.motions()

    def layers(self, motions: Array) -> Layers:
        return Layers.of(self.bands, motions, self.sensor)


def _learn_camera(sample: _Sample) -> Camera:
    """Find the fixed pattern and the motions in turn.

    Taking off all that is still frees the motion from the camera, but leaves only the movers of a video with no drift.
    So that is the start only if what then moves is the specimen.
    """
    if len(sample.bands) < _LEAST_SAMPLED_FRAMES:
        return sample.camera(np.zeros_like(sample.still))
    motions = sample.track(sample.still, sample.guesses)
    layers = sample.layers(motions)
    if not layers.is_drift(sample.noise, sample.pattern_noise):
        motions = sample.track(sample.sensor, sample.guesses)
        layers = sample.layers(motions)
    for _ in range(_MOST_ROUNDS):
        previous, motions = motions, sample.track(layers.fixed, guesses=motions)
        change = _landmarks(motions, sample.still.shape) - _landmarks(previous, sample.still.shape)
        if np.sqrt(np.square(change).mean()) < _TOLERANCE:
            break
        layers = sample.layers(motions)
    return sample.camera(layers.fixed)


def _landmarks(motions: Array, shape: tuple[int, ...]) -> Array:
    """Return where each motion takes two points on either side of the centre, as (T, 2, 2)."""
    centre = centre_of(shape)
    points = np.column_stack([(0.3 * centre, 1.7 * centre), np.ones(2)])
    moved: Array = motions[:, :2] @ points.T
    return moved

"""Measuring and undoing a specimen's drift along Z, in a time-lapse of z-stacks.

Each stack is moved back across the field, and correlated with the mean of those before it at each offset along Z.
The correlation is normalised in each part of the field, so that area decides and not brightness. Each pixel's mean
over depth is taken off first, and with it dust and the sensor's pattern.
"""

from functools import partial

import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import unbin_motion
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._register.area_tracking import local_mean, narrow_band
from napari_blurkit._register.rigid import parabola_vertex
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.drift import tracks_by_scene
from napari_blurkit.video.frame_tracks import FrameTracks, interpolate_lost

LEAST_SLICES = 5
"""Fewer leave too little overlap to compare."""
_TRACKED_SIDE = 128
"""Slices are binned to about this size. Larger sees finer detail, and is slower."""
_TEMPLATE_FRAMES = 10
_LEAST_OVERLAP = 3
"""In slices, and at least half of the stack."""
_CHANCE_CORRELATION = 8
"""Divided by the root of the number of voxels, this is a peak that noise seldom reaches."""
_LEAST_DRIFT = 0.15
"""In slices. A series that never strays further from its mean depth has no drift: noise does as much."""
_LANCZOS_RADIUS = 3


def measure_axial_drift(clip: Clip, tracks: FrameTracks, depth: int) -> Array:
    """Return how many slices deeper each frame has the specimen than the first. A frame's samples are (Z, ...)."""
    drift = np.zeros(len(clip))
    for scene, numbers in enumerate(scenes := tracks_by_scene(tracks)):
        with stage(scene / len(scenes), (scene + 1) / len(scenes)):
            found = _track_scene(clip, tracks, depth, numbers)
        if np.abs(found - found.mean()).max() > _LEAST_DRIFT:
            drift[numbers] = found
    return interpolate_lost(drift, ~tracks.is_lost)


def shift_slices(volume: Array, shift: float) -> Array:
    """Sample (Z, ...) at `shift` slices further on, by Lanczos interpolation. Beyond the stack, its ends repeat."""
    slices = np.arange(len(volume))
    if shift == round(shift):
        return volume.take(slices + round(shift), 0, mode="clip")
    offsets = int(np.floor(shift)) + np.arange(1 - _LANCZOS_RADIUS, 1 + _LANCZOS_RADIUS)
    weights = np.sinc(offsets - shift) * np.sinc((offsets - shift) / _LANCZOS_RADIUS)
    shifted = np.zeros_like(volume)
    for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
        shifted += float(weight) * volume.take(slices + offset, 0, mode="clip")
    return shifted


def is_inside_stack(depth: int, shift: float) -> Array:
    """Say which slices of a shifted stack were recorded."""
    places = np.arange(depth) + shift
    return (places >= -0.5) & (places <= depth - 0.5)


def _track_scene(clip: Clip, tracks: FrameTracks, depth: int, numbers: Array) -> Array:
    binning = max(1, min(clip.shape) // _TRACKED_SIDE)
    motions = unbin_motion(tracks.motions, 1 / binning)
    volumes = clip.map_frames(partial(_banded_volume, clip, depth, binning), numbers)
    template = next(volumes)
    drift = [0.0]
    # The template stays on the grid of the latest frame, to within half a slice. It is NaN where nothing was seen.
    for count, (previous, number, volume) in enumerate(zip(numbers[:-1], numbers[1:], volumes, strict=True), 2):
        step = motions[previous] @ np.linalg.inv(motions[number])
        template = np.stack([warp_affine(plane, step) for plane in template])
        offset = _find_offset(template, volume)
        drift.append(drift[-1] if offset is None else round(drift[-1]) + offset)
        template = _add_to_template(template, volume, drift, min(count, _TEMPLATE_FRAMES))
    return np.array(drift)


def _add_to_template(template: Floats, volume: Floats, drift: list[float], count: int) -> Floats:
    """Move the template by whole slices, and the volume by the rest, and return their running mean."""
    whole_slices = round(drift[-2]) - round(drift[-1])
    template = shift_slices(template, whole_slices)
    template[~is_inside_stack(len(template), whole_slices)] = np.nan
    volume = shift_slices(volume, drift[-1] - round(drift[-1]))
    return np.where(np.isnan(template), volume, template + (volume - template) / count)


def _banded_volume(clip: Clip, depth: int, binning: int, number: int, pixels: Array) -> Array:
    """Return a frame's grey slices as (Z, Y, X), binned and band-pass filtered."""
    slice_clip = Clip(clip.data, clip.grey_weights.reshape(depth, -1).sum(0), clip.first)
    bands = []
    for samples in np.split(pixels, depth, axis=-1):
        grey, _, std = slice_clip.grey(samples)
        bands.append(narrow_band(downsample_mean(inpaint(grey), binning)) * np.float32(std))
    volume = np.stack(bands)
    return volume / (volume.std(dtype=float).astype(np.float32) or 1)


def _find_offset(template: Floats, volume: Floats) -> float | None:
    """Return how many slices deeper `volume` has what `template` shows, or None if no depth matches best."""
    is_known = np.isfinite(template)
    template = np.where(is_known, template, 0)
    volume = volume * is_known.any(0)
    reach = min(len(volume) // 2, len(volume) - _LEAST_OVERLAP)
    offsets = range(-reach, reach + 1)
    scores = np.array([_correlation(template, volume, offset) for offset in offsets])
    peak = 1 + int(scores[1:-1].argmax())
    if not scores[peak] - np.median(scores) > _CHANCE_CORRELATION / np.sqrt(volume.size):
        return None
    return float(offsets[peak] + parabola_vertex(scores[peak - 1 : peak + 2]))


def _correlation(template: Floats, volume: Floats, offset: int) -> float:
    """Average the local correlation of two volumes over the field, with the second `offset` slices deeper."""
    depth = len(volume)
    a = template[max(-offset, 0) : depth - max(offset, 0)]
    b = volume[max(offset, 0) : depth - max(-offset, 0)]
    a = a - a.mean(0)
    b = b - b.mean(0)
    covariance, a_energy, b_energy = (local_mean(np.einsum("zyx,zyx->yx", *pair)) for pair in ((a, b), (a, a), (b, b)))
    energy = np.sqrt(np.abs(a_energy * b_energy))
    return float((covariance / (energy + np.median(energy) + 1e-3 * energy.mean() + 1e-20)).mean())

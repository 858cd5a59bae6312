"""Reading Nikon ND2, through the nd2 package. A file has a frame for each step of its experiment's nested loops."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import nd2
import numpy as np

from napari_blurkit._arrays.optics import (
    APERTURE,
    EXCITATION,
    INDEX,
    MODALITY,
    PINHOLE,
    WAVELENGTH,
    airy_units,
    as_number,
)
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.early_stop import keep_whole_stacks, planes_per_step, warn_if_shorter
from napari_blurkit.io.errors import refuse_absurd_lengths
from napari_blurkit.io.frame_times import apply_frame_times
from napari_blurkit.io.indexing import Index, flat_index
from napari_blurkit.io.modalities import nikon_modality
from napari_blurkit.io.nikon_chunks import read_frame_index
from napari_blurkit.io.raw import require_length
from napari_blurkit.io.series import Series, hex_color

_FRAME_AXES = "CYXS"
"""One frame holds all the channels."""
_MAX_COMPRESSION_RATIO = 10_000
"""More than deflate or JPEG 2000 reach on a camera's frames."""


def open_nd2(path: Path) -> list[Series]:
    """Describe the file's one image, whose stage positions are the axis P."""
    with refuse_absurd_lengths(path), nd2.ND2File(path) as file:
        loops = {axis: size for axis, size in file.sizes.items() if axis not in _FRAME_AXES}
        axes = "".join(file.sizes)
        read = partial(_read_frame, path, tuple(loops.values()))
        series = Series(path, axes, tuple(file.shape), file.dtype, read, chunks={"C": file.sizes.get("C", 1)})

        numbers, times = read_frame_index(path) or (range(file.attributes.sequenceCount), np.empty(0))
        _check_frame_size(path, file, len(numbers))
        _keep_frames_taken(series, loops, numbers)
        if not file.is_legacy:
            _apply_channels(series, file)
            _apply_time_step(series, file)
        if "T" in loops:
            apply_frame_times(series, times[:: planes_per_step(loops, "T")], "ms")
        return [series]


def _check_frame_size(path: Path, file: nd2.ND2File, frame_count: int) -> None:
    frame_pixels = math.prod(size for axis, size in file.sizes.items() if axis in _FRAME_AXES)
    is_compressed = file.is_legacy or file.attributes.compressionType in ("lossless", "lossy")
    ratio = _MAX_COMPRESSION_RATIO if is_compressed else 1
    require_length(path, frame_count * frame_pixels * file.dtype.itemsize // ratio)


def _keep_frames_taken(series: Series, loops: dict[str, int], numbers: Sequence[int]) -> None:
    """End the series at its last frame. A few that were lost on the way are no reason to drop all that follow."""
    count = numbers[-1] + 1 if numbers else 0
    lost = count - len(numbers)
    if lost > len(numbers):
        raise FileError(f"{series.path} is damaged: it has only {len(numbers)} of its first {count} frames.")
    keep_whole_stacks(series, loops, count, is_cut=False)
    warn_if_shorter(series, loops)
    if lost:
        warn(f"{series.path} lacks {lost} frames before its last one, which are blank.")


def _apply_channels(series: Series, file: nd2.ND2File) -> None:
    """Read the channels, and from the first of them the objective and the voxel size."""
    channels = file.metadata.channels
    if not channels:
        return
    series.channel_names = [entry.channel.name for entry in channels]
    series.channel_colors = [hex_color(*entry.channel.color[:3]) for entry in channels]
    series.optics[WAVELENGTH] = [entry.channel.emissionLambdaNm for entry in channels]
    series.optics[EXCITATION] = [entry.channel.excitationLambdaNm for entry in channels]
    series.optics[MODALITY] = [nikon_modality(entry.microscope.modalityFlags) for entry in channels]
    series.optics[PINHOLE] = [_pinhole(entry) for entry in channels]

    microscope = channels[0].microscope
    series.optics[APERTURE] = microscope.objectiveNumericalAperture
    series.optics[INDEX] = microscope.immersionRefractiveIndex
    volume = channels[0].volume
    for axis, size, is_calibrated in zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True):
        if is_calibrated:
            series.steps[axis] = (size, MICRON)


def _pinhole(entry: nd2.structures.Channel) -> float | None:
    """Convert the pinhole to Airy units. A spinning disc lies behind the tube lens's zoom, and a scanner does not."""
    microscope = entry.microscope
    magnification = as_number(microscope.objectiveMagnification)
    if "spinningDiskConfocal" in microscope.modalityFlags:
        magnification *= microscope.zoomMagnification or 1
    aperture = microscope.objectiveNumericalAperture
    return airy_units(microscope.pinholeDiameterUm, magnification, aperture, entry.channel.emissionLambdaNm)


def _apply_time_step(series: Series, file: nd2.ND2File) -> None:
    """Take the mean interval as measured, or else as planned. A time-lapse of several phases has no one interval."""
    for loop in file.experiment:
        if loop.type == "TimeLoop":
            interval = loop.parameters.periodDiff.avg or loop.parameters.periodMs
            series.steps["T"] = (interval, "ms")
        elif loop.type == "NETimeLoop" and len(loop.parameters.periods) == 1:
            phase = loop.parameters.periods[0]
            interval = phase.periodDiff.avg or phase.periodMs
            series.steps["T"] = (interval, "ms")


def _read_frame(path: Path, loop_shape: tuple[int, ...], index: Index) -> Array:
    with nd2.ND2File(path) as file:
        # A copy, because the frame is a view of a memory map that closes with the file.
        pixels = file.read_frame(flat_index(index, loop_shape)).copy()
        samples = file.components_per_channel
    if samples == 1:
        return pixels
    if samples == 3:
        return pixels[..., ::-1]  # They are stored blue first.
    # The nd2 package lists any other number of samples as channels, and leaves them interleaved.
    return np.moveaxis(pixels, -1, -3)

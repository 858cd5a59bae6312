"""Reading Nikon ND2, through the nd2 package. A file has a frame for each step of its experiment's nested loops."""

import math
from functools import partial
from pathlib import Path

import nd2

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
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index, flat_index
from napari_blurkit.io.modalities import nikon_modality
from napari_blurkit.io.series import Series, hex_color

_FRAME_AXES = "CYXS"
"""One frame holds all the channels."""


def open_nd2(path: Path) -> list[Series]:
    """Describe the file's one image, whose stage positions are the axis P."""
    with nd2.ND2File(path) as file:
        loop_shape = tuple(size for axis, size in file.sizes.items() if axis not in _FRAME_AXES)
        listed = math.prod(loop_shape)
        present = file.attributes.sequenceCount
        if present < listed:
            raise FileError(f"{path} is incomplete: it has {present} of the {listed} frames that it lists.")

        axes = "".join(file.sizes)
        read = partial(_read_frame, path, loop_shape)
        series = Series(path, axes, tuple(file.shape), file.dtype, read, chunks={"C": file.sizes.get("C", 1)})
        if not file.is_legacy:
            _apply_channels(series, file)
            _apply_time_step(series, file)
        return [series]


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
        if not file.is_rgb:
            return pixels
    # The samples are stored blue first. Any after the third stay where they are.
    rgb_order = [2, 1, 0, *range(3, pixels.shape[-1])]
    return pixels[..., rgb_order]

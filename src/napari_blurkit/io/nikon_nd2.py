"""Reading Nikon ND2."""

from functools import partial
from pathlib import Path

import nd2
import numpy as np

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index, Series, hex_color


def open_nd2(path: Path) -> list[Series]:
    """Describe the file's one image, whose stage positions are the axis P."""
    with nd2.ND2File(path) as file:
        axes, shape = "".join(file.sizes), tuple(file.shape)
        loops = tuple(size for axis, size in file.sizes.items() if axis not in "CYXS")
        if file.attributes.sequenceCount < np.prod(loops):
            found = file.attributes.sequenceCount
            raise FileError(f"{path} is incomplete: it has {found} of the {np.prod(loops)} frames that it lists.")
        # One frame holds all the channels.
        series = Series(path, axes, shape, file.dtype, partial(_read, path, loops), {"C": file.sizes.get("C", 1)})
        if file.is_legacy:
            return [series]

        channels = file.metadata.channels or []
        series.channel_names = [channel.channel.name for channel in channels]
        series.channel_colors = [hex_color(*channel.channel.color[:3]) for channel in channels]
        series.wavelengths = [channel.channel.emissionLambdaNm for channel in channels]
        for channel in channels[:1]:
            series.aperture = channel.microscope.objectiveNumericalAperture
            series.refractive_index = channel.microscope.immersionRefractiveIndex
            sizes = zip("XYZ", channel.volume.axesCalibration, channel.volume.axesCalibrated, strict=True)
            series.steps = {axis: (size, MICRON) for axis, size, calibrated in sizes if calibrated}
        for loop in file.experiment:
            if loop.type == "TimeLoop":
                series.steps["T"] = loop.parameters.periodDiff.avg or loop.parameters.periodMs, "ms"
            elif loop.type == "NETimeLoop" and len(periods := loop.parameters.periods) == 1:
                series.steps["T"] = periods[0].periodDiff.avg or periods[0].periodMs, "ms"
        return [series]


def _read(path: Path, loops: tuple[int, ...], index: Index) -> Array:
    frame = np.ravel_multi_index([side.start for side in index[: len(loops)]], loops) if loops else 0
    with nd2.ND2File(path) as file:
        # A copy, because the frame is a view of a memory map that closes with the file.
        pixels = file.read_frame(int(frame)).copy()
        # The samples are stored blue first.
        return pixels[..., [2, 1, 0, *range(3, pixels.shape[-1])]] if file.is_rgb else pixels

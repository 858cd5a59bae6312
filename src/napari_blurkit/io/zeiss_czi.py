"""Reading Zeiss CZI."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index, Series, tile_chunks

_LETTERS = {"V": "V", "B": "B", "H": "H", "R": "R", "I": "L", "T": "T", "C": "C", "Z": "Z"}
"""CZI's I is the illumination direction, not unlabelled pages."""
_PIXEL_TYPES = {
    "Gray8": ("u1", 1),
    "Gray16": ("u2", 1),
    "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3),
    "Bgr48": ("u2", 3),
    "Bgr96Float": ("f4", 3),
}


def open_czi(path: Path) -> list[Series]:
    """Describe each scene, with its tiles stitched."""
    with _open(path) as file:
        bounds, kinds = file.total_bounding_box_no_pyramid, set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        metadata = ElementTree.fromstring(file.raw_metadata or "<none/>")
    if len(kinds) != 1 or not kinds <= _PIXEL_TYPES.keys():
        raise FileError(f"{path} has channels of the pixel types {sorted(kinds)}, which do not make one image.")
    dtype, samples = _PIXEL_TYPES[kinds.pop()]
    spans = {name: range(*bounds[name]) for name in _LETTERS if name in bounds}
    names = {scene.get("Index"): scene.get("Name", "") for scene in metadata.iterfind(".//Dimensions/S/Scenes/Scene")}

    found = []
    for scene, (left, top, width, height) in scenes.items():
        axes = "".join(map(_LETTERS.__getitem__, spans)) + "YXS"
        shape = (*map(len, spans.values()), height, width, samples)
        read = partial(_read, path, scene, {name: span.start for name, span in spans.items()}, (top, left))
        chunks = tile_chunks(height, width, samples * np.dtype(dtype).itemsize)
        found.append(Series(path, axes, shape, np.dtype(dtype), read, chunks, names.get(str(scene), "")))
        _calibrate(found[-1], metadata)
    return found


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        from pylibCZIrw import czi
    except ImportError:
        raise FileError(f'{path} needs the CZI reader. Install it with: pip install "napari-blurkit[czi]"') from None
    with czi.open_czi(str(path)) as file:
        yield file


def _calibrate(series: Series, metadata: ElementTree.Element) -> None:
    for distance in metadata.iterfind(".//Scaling/Items/Distance"):
        series.steps[distance.get("Id", "")] = float(distance.findtext("Value") or 0), "m"
    offsets = np.array((metadata.findtext(".//Dimensions/T/Positions/List/Offsets") or "").split(), float)
    interval = metadata.findtext(".//Dimensions/T/Positions/Interval/Increment")
    if interval or len(offsets) > 1:
        series.steps["T"] = float(interval or np.diff(offsets).mean()), SECOND
    channels = metadata.findall(".//Image/Dimensions/Channels/Channel")
    series.channel_names = [channel.get("Name") for channel in channels]
    series.wavelengths = [channel.findtext("EmissionWavelength") for channel in channels]
    series.aperture = metadata.findtext(".//Instrument/Objectives/Objective/LensNA")
    series.refractive_index = metadata.findtext(".//Image/ObjectiveSettings/RefractiveIndex") or metadata.findtext(
        ".//Instrument/Objectives/Objective/ImmersionRefractiveIndex"
    )
    shown = metadata.findall(".//DisplaySetting/Channels/Channel[Color]")
    colors = [channel.findtext("Color") for channel in (shown if len(shown) == len(channels) else channels)]
    series.channel_colors = [color and f"#{color[-6:].lower()}" for color in colors]


def _read(path: Path, scene: int | None, starts: dict[str, int], corner: tuple[int, int], index: Index) -> Array:
    *outer, rows, cols, _ = index
    plane = {name: start + side.start for (name, start), side in zip(starts.items(), outer, strict=True)}
    region = (corner[1] + cols.start, corner[0] + rows.start, cols.stop - cols.start, rows.stop - rows.start)
    with _open(path) as file:
        # Colour is stored blue first.
        return file.read(roi=region, plane=plane, scene=scene)[..., ::-1]  # type: ignore[no-any-return]

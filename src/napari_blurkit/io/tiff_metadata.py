"""The calibration and channels of each flavour of TIFF."""

from typing import Any
from xml.etree import ElementTree

from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.series import Series, hex_color


def apply(series: Series, tiff: Any, source: Any, index: int) -> None:
    """Fill in `series` from the metadata of tifffile's series `source`, the file's number `index`."""
    if source.kind == "ome":
        _ome(series, ElementTree.fromstring(tiff.ome_metadata), index)
    elif source.kind == "lsm":
        _lsm(series, tiff.lsm_metadata)
    elif source.kind in ("mmstack", "ndtiff"):
        _micro_manager(series, tiff.micromanager_metadata.get("Summary", {}))
        if tiff.is_imagej and "X" not in series.steps:
            _resolution(series, source.keyframe, tiff.imagej_metadata)
    elif source.kind == "imagej":
        _imagej(series, tiff.imagej_metadata)
        _resolution(series, source.keyframe, tiff.imagej_metadata)
    else:
        _resolution(series, source.keyframe, {})
        series.turn_upright(source.keyframe.tags.valueof("Orientation", 1))


def _ome(series: Series, root: ElementTree.Element, index: int) -> None:
    images = [pixels for pixels in root.iterfind("{*}Image/{*}Pixels") if pixels.find("{*}TiffData") is not None]
    if index >= len(images):
        return
    pixels = images[index]
    fields = {axis: (f"PhysicalSize{axis}", MICRON) for axis in "ZYX"} | {"T": ("TimeIncrement", SECOND)}
    for axis, (name, default_unit) in fields.items():
        if size := pixels.get(name):
            series.steps[axis] = float(size), pixels.get(f"{name}Unit", default_unit)
    times = {int(p.get("TheT", 0)): p for p in reversed(pixels.findall("{*}Plane[@DeltaT]"))}
    if "T" not in series.steps and len(times) > 1:
        first, last = (float(times[t].attrib["DeltaT"]) for t in (min(times), max(times)))
        series.steps["T"] = (last - first) / (max(times) - min(times)), times[min(times)].get("DeltaTUnit", SECOND)
    channels = pixels.findall("{*}Channel")
    series.channel_names = [channel.get("Name") for channel in channels]
    colors = [channel.get("Color") for channel in channels]
    series.channel_colors = [rgba and hex_color(*(int(rgba) >> bits for bits in (24, 16, 8))) for rgba in colors]
    in_nm = (channel.get("EmissionWavelengthUnit", "nm") == "nm" for channel in channels)
    series.wavelengths = [ok and channel.get("EmissionWavelength") for channel, ok in zip(channels, in_nm, strict=True)]
    image = next(image for image in root.iterfind("{*}Image") if pixels in image)
    settings = next((one.attrib for one in image.iterfind("{*}ObjectiveSettings")), {})
    used = [one for one in root.iterfind("{*}Instrument/{*}Objective") if settings.get("ID") in (None, one.get("ID"))]
    series.aperture = used[0].get("LensNA") if len(used) == 1 else None
    series.refractive_index = settings.get("RefractiveIndex")
    series.stored = root.findtext(f".//{{*}}M[@K='{RECORD}']")


def _lsm(series: Series, metadata: dict[str, Any]) -> None:
    series.steps = {axis: (metadata.get(f"VoxelSize{axis}", 0), "m") for axis in "ZYX"}
    series.steps["T"] = metadata.get("TimeIntervall", 0), SECOND
    channels = metadata.get("ChannelColors") or {}
    series.channel_names = channels.get("ColorNames", ())
    series.channel_colors = [hex_color(*color[:3]) for color in channels.get("Colors", ())]


def _micro_manager(series: Series, summary: dict[str, Any]) -> None:
    size = summary.get("PixelSize_um")
    steps = {"Y": (size, MICRON), "X": (size, MICRON), "Z": (summary.get("z-step_um"), MICRON)}
    steps["T"] = summary.get("Interval_ms"), "ms"
    series.steps = {axis: (float(step), unit) for axis, (step, unit) in steps.items() if step}
    series.channel_names = summary.get("ChNames") or ()
    series.channel_colors = [hex_color(rgb >> 16, rgb >> 8, rgb) for rgb in summary.get("ChColors") or ()]
    series.axes = series.axes.replace("R", "P")


def _imagej(series: Series, metadata: dict[str, Any]) -> None:
    # ImageJ leaves out a spacing of 1, and the units that equal the first.
    z_unit = metadata.get("zunit", metadata.get("unit", ""))
    # It takes centimetres and inches from a plain TIFF's resolution, which says nothing about depth.
    has_unit_spacing = "Z" in series.axes and z_unit not in ("cm", "inch")
    series.steps["Z"] = metadata.get("spacing", int(has_unit_spacing)), z_unit
    series.steps["T"] = metadata.get("finterval", 0), metadata.get("tunit", SECOND)
    tables = metadata.get("LUTs", ())
    series.channel_colors = [hex_color(*table[:, -1].tolist()) for table in tables if table.ndim == 2]
    labels = metadata.get("Labels", ())
    if "C" in series.axes and isinstance(labels, list):
        count = series.shape[series.axes.index("C")]
        if labels == labels[:count] * (len(labels) // count):
            series.channel_names = labels[:count]


def _resolution(series: Series, page: Any, imagej: dict[str, Any]) -> None:
    """Read the pixel size. Dots per inch are a printer's setting, and do not count."""
    unit = imagej.get("unit") or {3: "cm", 4: "mm", 5: MICRON}.get(page.tags.valueof("ResolutionUnit"))
    for axis in "YX":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        if unit and pixels:
            series.steps[axis] = length / pixels, imagej.get(f"{axis.lower()}unit", unit)

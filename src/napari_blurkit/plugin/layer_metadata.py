"""What the plugin keeps in a layer's metadata. It is plain JSON, so that other plugins can copy and save it."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, cast

from napari.layers import Layer, Surface

from napari_blurkit._arrays.units import standard_unit

KEY = "blurkit"

Code = list[Any]
"""The pieces of a Python expression. A piece that is itself a list is an earlier step, and gets a line of its own."""


class Notes(TypedDict, total=False):
    """All entries are optional."""

    axes: str
    """One letter for each axis of the data."""
    repeated: str
    """The axes along which one plane is merely repeated, so that it shows at every slider position."""
    attrs: dict[str, Any]
    """The array's attrs, with the record of the calls that made it."""
    positions: dict[str, list[float]]
    """The coordinates of axes that a positive scale and a translation cannot describe."""
    calibration: dict[str, list[Any]]
    """For a layer that napari shows in pixels, its file's start, step and unit along each calibrated axis."""
    contrast: list[float]
    """The contrast limits that the plugin chose. While they stand, the next run may choose others."""
    slider: list[float]
    opened_with: list[float]
    """The range that the contrast slider is to get once the layer is added, and the limits that it starts with."""
    opening_slice: int | None
    """Where to put the Z slider once the layer is added, if not in the middle."""
    channel: str
    group: str
    """Shared by the layers that are channels of one image."""
    code: Code
    """What gives the whole image without a viewer, for as long as `fingerprint` holds."""
    channel_index: int
    channel_count: int
    fingerprint: str
    made_from: str
    """Which function, source and output a result is, so that a re-run finds it."""
    owner: str
    """The layer that `made_from` was written for. napari copies metadata into duplicates and projections."""
    name: str
    checksum: str
    """The name, and the data and place, that the plugin left it with. If either has changed, it is the user's."""
    script: str
    picture: bool
    """Whether it is a result that other docks should go on with."""
    overlay: bool
    kernel: bool
    is_psf: bool
    """Whether the kernel is a blur, and not a filter that undoes one."""


def notes_in(metadata: Mapping[str, Any]) -> Notes:
    """Return the notes in a layer's metadata, or empty ones."""
    notes = metadata.get(KEY)
    return cast("Notes", notes) if isinstance(notes, dict) else {}


def full_size_data(layer: Layer) -> Any:
    """Return a layer's data. Converting multiscale data to an array would silently give the smallest level.

    Of a surface, it is the vertices.
    """
    return layer.data[0] if layer.multiscale or isinstance(layer, Surface) else layer.data


def fingerprint(data: Any, scale: Any, translate: Any, units: Any) -> str:
    """Sum up a layer's data and calibration, to tell later whether the user has changed either."""
    return repr((id(data), [*map(float, scale)], [*map(float, translate)], [*map(standard_unit, units)]))


def fingerprint_of(layer: Layer) -> str:
    """Sum up a layer as it is now."""
    return fingerprint(full_size_data(layer), layer.scale, layer.translate, layer.units)


def code_of(layers: Sequence[Layer], axes: str) -> Code:
    """Return what makes the channels in `layers`, or nothing if they have been changed or come from elsewhere."""
    all_notes = [notes_in(layer.metadata) for layer in layers]
    code = all_notes[0].get("code")
    if not code:
        return []
    for layer, notes in zip(layers, all_notes, strict=True):
        if notes.get("code") != code or notes.get("axes") != axes or notes.get("fingerprint") != fingerprint_of(layer):
            return []
    indices = [notes["channel_index"] for notes in all_notes if "channel_index" in notes]
    if not indices or indices == list(range(all_notes[0]["channel_count"])):
        return list(code)
    return [*code, f".isel(C={indices if len(indices) > 1 else indices[0]})"]

"""What the plugin keeps in a layer's metadata. It is plain JSON, so that other plugins can copy and save it."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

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
    return notes if isinstance(notes, dict) else {}  # type: ignore[return-value]


def claim(layer: Any, role: str) -> None:
    """Mark `layer` as the one that the plugin may update for `role`."""
    layer.metadata.setdefault(KEY, {}).update(made_from=role, owner=str(layer.unique_id))


def role_of(layer: Any) -> str | None:
    """Return what `claim` marked `layer` as. A copy of such a layer is the user's own, and has no role."""
    notes = notes_in(layer.metadata)
    return notes.get("made_from") if notes.get("owner") == str(layer.unique_id) else None


def fingerprint(data: Any, scale: Any, translate: Any, units: Any) -> str:
    """Sum up a layer's data and calibration, to tell later whether the user has changed either."""
    return repr((id(data), [*map(float, scale)], [*map(float, translate)], [*map(standard_unit, units)]))


def fingerprint_of(layer: Any) -> str:
    """Sum up a layer as it is now."""
    return fingerprint(layer.data[0] if layer.multiscale else layer.data, layer.scale, layer.translate, layer.units)


def code_of(layers: Sequence[Any], axes: str) -> Code:
    """Return what makes the channels in `layers`, or nothing if they have been changed or come from elsewhere."""
    notes = [notes_in(layer.metadata) for layer in layers]
    code, noted = notes[0].get("code"), [(own.get("code"), own.get("axes"), own.get("fingerprint")) for own in notes]
    if not code or noted != [(code, axes, fingerprint_of(layer)) for layer in layers]:
        return []
    indices = [own["channel_index"] for own in notes if "channel_index" in own]
    is_whole = not indices or indices == list(range(notes[0]["channel_count"]))
    return [*code, "" if is_whole else f".isel(C={indices if len(indices) > 1 else indices[0]})"]

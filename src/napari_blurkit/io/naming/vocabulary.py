"""The labels and words that microscopes and their users put into file names."""

import re

from napari_blurkit.io.naming.fields import Role

_LABELS = {
    Role.TIME: "t tm tp time timepoint",
    Role.CHANNEL: "c ch chn chan w channel",
    Role.SLICE: "z slice plane pln zstep zslice zplane zstack zpos",
    Role.SITE: "site field fld fov tile xy scene stage point p s pos position x y row col f m",
    Role.WELL: "well",
    Role.NAME: "series",
}
ROLE_BY_LABEL = {label: role for role, labels in _LABELS.items() for label in labels.split()}
"""In lower case. A label stands directly before its number."""

COUNTER_LABELS = frozenset({"p", "s", "pos", "position", "x", "y", "row", "col", "f", "m"})
"""These mean a site only beside something else that varies. Alone, they are more likely a camera's counter."""
FRAME_LABELS = frozenset({"f", "m"})
"""These mean a site only beside a slice or a well. Otherwise they may be a frame."""

_LASER_LINES = (
    "355|365|375|385|395|405|440|445|458|470|473|488|491|514|532|543|552|555|561|568|594|633|635|638|640|642|647"
)
LASER_LINE = rf"(?<![^\W_])(?:{_LASER_LINES})(?![0-9]|[.,][0-9])"

_WORD_START = r"(?:(?<![^\W\d_])|(?<=channel))"
DYE_WITH_DIGITS = (
    rf"{_WORD_START}(?:cy[2357](?:\.5)?|draq[57]|(?:alexa(?:[ _]?fluor)?|af|atto|csu|dylight|irfp)[ _-]?[0-9]{{3}}"
    r"|hoechst[ _]?[0-9]{5})(?![0-9])"
)
_DYE_WITHOUT_DIGITS = (
    r"dapi|hoechst|fitc|tritc|tx ?red|texas ?red|[em]?[bcgyr]fp|irfp|m?cherry|td ?tomato|ds ?red|m?scarlet|m?venus"
    r"|rhodamine|phalloidin|bf|bright[ _]?field|dic|phase(?:[ _]?contrast)?|trans(?:mitted)?|tl|uv"
    r"|(?:far[ _]?)?red|green|blue|nuclei|nucleus|dna|actin|tubulin|membrane"
)
_DYE_WORD = re.compile(rf"{DYE_WITH_DIGITS}|{_WORD_START}(?:{_DYE_WITHOUT_DIGITS})(?![^\W\d_])", re.IGNORECASE)
DYE = re.compile(rf"{_DYE_WORD.pattern}|{LASER_LINE}", re.IGNORECASE)
"""A word or a wavelength that names a channel."""

GUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_SUFFIX = re.compile(r"(?:\.ome)?\.[^./]*\Z", re.IGNORECASE)


def split_suffix(file: str) -> tuple[str, str]:
    """Split off the ending, such as ``.ome.tif``. A GUID, which says nothing about a file's place, becomes ``*``."""
    match = _SUFFIX.search(file)
    end = match.start() if match else len(file)
    return GUID.sub("*", file[:end]), file[end:]


def role_of_folder(name: str) -> Role | None:
    """Tell what a subfolder such as ``ZStep_3``, ``Pos0``, ``B02`` or ``DAPI`` stands for."""
    if _DYE_WORD.fullmatch(name):
        return Role.CHANNEL
    if re.fullmatch(r"(?!C0?[0-4]$)[A-P][0-9]{1,2}", name):
        return Role.WELL
    match = re.fullmatch(r"([A-Za-z]+)[_= -]?[-+]?[0-9]+(?:\.[0-9]+)?", name)
    return ROLE_BY_LABEL.get(match[1].lower()) if match else None

"""The files that instruments save among the slices: projections, overlays, thumbnails and correction images."""

import re
from collections.abc import Sequence

from napari_blurkit.io.naming.vocabulary import split_suffix

_PROJECTIONS = "projections"
_OVERLAYS = "overlays and thumbnails"
_CORRECTIONS = "correction images"


def _word(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{alternatives})(?![a-z])", re.IGNORECASE)


_MARKS = (
    (_OVERLAYS, _word("thumbs?|thumbnails?|previews?")),
    (_OVERLAYS, _word(r"overlay|composite|merged?(?!.*ch[0-9])")),  # Leica calls a stitched mosaic "Merged".
    (_OVERLAYS, re.compile(r"(?<![a-z])c[0-9](?:(?:\+[0-9])+|-[2-9](?=$|[a-z_]))")),  # Zeiss's c1+2 and c1-3.
    (_PROJECTIONS, _word("max|mip|maxip|avg|edf|edof|fullfocus|(?:z|max|min|sum|avg)?proj(?:ection)?")),
    (_PROJECTIONS, re.compile(r"(?:^|/)(?:MIN|SUM|STD|MED)_")),  # ImageJ's prefixes.
    (_PROJECTIONS, re.compile(r"(?:^|/)ZStep_0/")),  # ImageXpress counts its slices from 1.
    (_CORRECTIONS, _word("dark(?:frame)?|flat(?:field)?|bias|shading|background")),
    (_CORRECTIONS, re.compile(r"(?:^|/)(?:DC_(?:DCAM|sCMOS|Andor)|SC_BP)")),  # Yokogawa's dark and shading images.
)

_SLICE = re.compile(r"ZStep_[0-9]+/|[_-]?(?<![a-z])z[_-]?[0-9]+", re.IGNORECASE)
_PARTS = (
    (_PROJECTIONS, _SLICE),
    (_OVERLAYS, re.compile(r"(?:_RAW)?[_-]?(?<![a-z])ch[0-9]+", re.IGNORECASE)),
    (_OVERLAYS, re.compile(r"_(?:ORG|RAW)(?![A-Za-z])")),
)
"""A file whose name is another's without one of these parts was made from that other."""


def find_companions(files: Sequence[str]) -> dict[str, list[str]]:
    """List the files that are no slices, by their kind."""
    stems = {file: split_suffix(file)[0] for file in files}
    companions: dict[str, list[str]] = {}

    def set_aside(kind: str, found: list[str]) -> None:
        if found and _are_companions(kind, set(found), stems):
            companions.setdefault(kind, []).extend(found)
            for file in found:
                del stems[file]

    for kind, mark in _MARKS:
        set_aside(kind, [file for file, stem in stems.items() if mark.search(stem)])
    for kind, part in _PARTS:
        shortened = {part.sub("", stem) for stem in stems.values() if part.search(stem)}
        set_aside(kind, [file for file, stem in stems.items() if stem in shortened])
    return companions


def _are_companions(kind: str, found: set[str], stems: dict[str, str]) -> bool:
    """A word that most names have describes the specimen, unless only the others number their slices."""
    slices = {file for file, stem in stems.items() if _SLICE.search(stem)}
    if len(slices) > 1 and slices.isdisjoint(found):
        return True
    rest = len(stems) - len(found)
    return len(found) < rest or (kind == _OVERLAYS and len(found) == rest)  # Each slice may have an overlay.

"""The instruments whose names cannot be understood from their labels alone."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from napari_blurkit.io.naming.fields import ParsedName, Role, Value
from napari_blurkit.io.naming.patterns import escape, read_group
from napari_blurkit.io.naming.vocabulary import split_suffix

_WELL = r"(?P<well>[A-Z]{1,2}\d{1,2})"
_NAME = r"(?P<name>[^/]*)"

_CONVENTIONS = {
    # Plate_r01c02f03p04-ch1sk1fk1fl1
    "Opera Phenix and Operetta": rf"{_NAME}(?P<well>r\d\dc\d\d)f(?P<site>\d+)p(?P<z>\d+)(?:rc\d+)?-ch(?P<c>\d+)"
    r"(?:(?:sk|t)(?P<t>\d+))?(?P<run>fk\d+fl\d+)?",
    # 001002-3-001004001
    "Opera and Columbus": r"(?P<well>\d{6})-(?P<site>\d+)-(?P<t>\d{3})(?P<z>\d{3})(?P<c>\d{3})",
    # Plate_A02_T0001F003L01A01Z04C01
    "Yokogawa CellVoyager": rf"(?:{_NAME}_)?{_WELL}_T(?P<t>\d+)F(?P<site>\d+)(?P<run>L\d+A\d+)Z(?P<z>\d+)C(?P<c>\d+)",
    # W0002F0003T0001Z004C1
    "Yokogawa CQ1": r"(?P<well>W\d+)F(?P<site>\d+)T(?P<t>\d+)Z(?P<z>\d+)C(?P<c>\d+)",
    # TimePoint_1/ZStep_4/Plate_A02_s3_w1, and a GUID
    "ImageXpress": r"(?=TimePoint_|ZStep_|.*_w\d\*?$)(?:TimePoint_(?P<t>\d+)/)?(?:ZStep_(?P<z>\d+)/)?"
    rf"{_NAME}_(?P<well>[A-P]\d\d)(?:_s(?P<site>\d+))?(?:_w(?P<c>\d))?\*?",
    # cells_w1DAPI_s3_t1
    "MetaMorph": rf"{_NAME}_w(?P<c>\d)(?!_[stz]\d)(?P<dye>[A-Za-z][^/]*?|\d{{3}}[^/\d]*?)"
    r"(?:_s(?P<site>\d+))?(?:_t(?P<t>\d+))?(?:_z(?P<z>\d+))?",
    # img_000000000_DAPI_004
    "Micro-Manager 1.4": r"img_(?P<t>\d{9})_(?P<c>[^/]*)_(?P<z>\d{3,})",
    # A - 02(fld 3 wv UV - DAPI z 4 time 1 - 0 ms)
    "IN Cell": rf"{_NAME}(?P<well>[A-P] - \d+)\((?:fld (?P<site>\d+))? ?(?:wv (?P<c>.+?))?(?: wix \d+)?"
    r"(?: ?z (?P<z>\d+))?(?: ?time (?P<t>\d+)(?P<noise> - \d+ ?ms))?\)",
    # A2_01_1_3Z4_DAPI_001
    "Cytation": rf"{_WELL}(?:ROI\d+)?_(?P<run>-?\d+)_(?P<c>\d)_(?P<site>\d+)(?:Z(?P<z>\d+))?_(?P<dye>[^/]+)"
    r"_(?P<t>\d{3,})",
    # scan_Plate_R_p00_z04_0_A02f03d1
    "EVOS": rf"{_NAME}_p(?P<t>\d+)(?:_z(?P<z>\d+))?_\d+_{_WELL}f(?P<site>\d+)d(?P<c>\d)",
    # Plate_A02f03d1
    "ArrayScan and CellInsight": rf"{_NAME}_{_WELL}f(?P<site>\d+)d(?P<c>\d)",
    # Image_XY02_00003_Z004_CH1
    "Keyence": rf"(?=.*_(?:XY\d\d_|Z\d{{3}})){_NAME}_(?P<site>\d{{5}})(?:_Z(?P<z>\d{{3}}))?_CH(?P<c>\w)",
    # ZSeries-001_Cycle00001_Ch1_000004
    "PrairieView": r"(?P<name>ZSeries[^/]*)_Cycle(?P<t>\d+)(?:_\w+)?_Ch(?P<c>\d)_(?P<z>\d{6})",
    # A2--W00002--P00003--Z00004--T00000--DAPI
    "ScanR": r"(?P<well>(?:[^/]*--)?W\d{5})--P(?P<site>\d{5})--Z(?P<z>\d{5})--T(?P<t>\d{5})--(?P<c>[^/]+)",
}
"""Groups are named for their `Role`, but for three. `dye` is the name of a numbered channel. `run` tells stacks apart
where a site was imaged twice in one channel. `noise` varies and means nothing."""

_REGEXES = [re.compile(regex, re.ASCII) for regex in _CONVENTIONS.values()]
_FIELD_BY_GROUP = {role.value: f"{{{role}}}" for role in Role} | {"dye": "*", "run": "*", "noise": "*"}


def parse_by_convention(files: Sequence[str]) -> list[ParsedName]:
    """Read the names that follow a convention, if at least half of them do."""
    stems = {file: split_suffix(file) for file in files}
    for regex in _REGEXES:
        matches = {file: match for file, (stem, _) in stems.items() if (match := regex.fullmatch(stem))}
        if 2 * len(matches) < len(files) or not _has_one_dye_per_channel(matches.values()):
            continue
        # Names that have the same parts are read together.
        forms: dict[tuple[bool, ...], dict[str, re.Match[str]]] = defaultdict(dict)
        for file, match in matches.items():
            forms[tuple(text is None for text in match.groups())][file] = match
        return [name for form in forms.values() for name in _parse_form(form)]
    return []


def _has_one_dye_per_channel(matches: Iterable[re.Match[str]]) -> bool:
    """Otherwise the text after a channel's number is no dye, but more fields: ``a_w1z3``."""
    parts = [match.groupdict() for match in matches]
    dyes = {(part.get("name"), part.get("run"), part["c"], part.get("dye")) for part in parts}
    return len(dyes) == len({dye[:-1] for dye in dyes})


def _parse_form(matches_by_file: dict[str, re.Match[str]]) -> list[ParsedName]:
    matches = list(matches_by_file.values())
    groups = [group for group, text in matches[0].groupdict().items() if text is not None]
    columns = {role: read_group(matches, role.value, role) for role in Role if role in groups}
    if "dye" in groups:
        channels = zip(columns[Role.CHANNEL], matches, strict=True)
        columns[Role.CHANNEL] = [replace(channel, text=match["dye"]) for channel, match in channels]

    fields = _FIELD_BY_GROUP.copy()
    if "run" in groups and _add_runs(columns, [match["run"] for match in matches]):
        fields["run"] = "{name}"
    _, suffix = split_suffix(next(iter(matches_by_file)))
    pattern = _pattern_of(matches, {group: fields[group] for group in groups}) + escape(suffix)
    return [
        ParsedName(file, {role: values[n] for role, values in columns.items()}, pattern)
        for n, file in enumerate(matches_by_file)
    ]


def _add_runs(columns: dict[Role, list[Value]], runs: Sequence[str]) -> bool:
    """Make the run part of the stack's name, if files would otherwise share a place. Say whether it was needed."""
    places = set(zip(*columns.values(), strict=True))
    if len(places) == len(runs):
        return False
    names = columns.get(Role.NAME) or [Value.of("")] * len(runs)
    columns[Role.NAME] = [Value.of(f"{name.text}_{run}".strip("_")) for name, run in zip(names, runs, strict=True)]
    return True


def _pattern_of(matches: Sequence[re.Match[str]], fields: dict[str, str]) -> str:
    """Write the first name with a field in place of each group, other than a name or noise that never varies."""
    first = matches[0]
    pattern = ""
    end = 0
    for group in sorted(fields, key=first.start):
        is_constant = all(match[group] == first[group] for match in matches)
        if is_constant and fields[group] in ("*", "{name}"):
            continue
        field = fields[group]
        if first[group].isdigit() and first.string[first.end(group) :][:1].isdigit():
            field = field.replace("}", f":{len(first[group])}}}")
        pattern += escape(first.string[end : first.start(group)]) + field
        end = first.end(group)
    return pattern + escape(first.string[end:])

"""Physical units, as files and layers spell them. Calibration is kept in µm and seconds."""

import unicodedata

MICRON = "µm"
SECOND = "s"

_SPELLINGS = {
    (MICRON, 1e-6): "pm picometer",
    (MICRON, 1e-4): "å a angstrom ångström",
    (MICRON, 1e-3): "nm nanometer",
    (MICRON, 1.0): "μm um \\u00b5m micron micrometer",
    (MICRON, 1e3): "mm millimeter",
    (MICRON, 1e4): "cm centimeter",
    (MICRON, 25400.0): "in inch inches",
    (MICRON, 1e6): "m meter",
    (SECOND, 1e-9): "ns nanosecond",
    (SECOND, 1e-6): "μs us microsecond",
    (SECOND, 1e-3): "ms msec millisecond",
    (SECOND, 1.0): "s sec second",
    (SECOND, 60.0): "min minute",
    (SECOND, 3600.0): "h hr hour",
    (SECOND, 86400.0): "d day",
}
_UNITS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}


def standard_unit(unit: object) -> tuple[str, float] | None:
    """Return "µm" or "s", and how many of those `unit` is. None means that it is neither a length nor a time."""
    word = unicodedata.normalize("NFKC", str(unit)).strip().lower().replace("metre", "meter")
    if word not in _UNITS and len(word) > 3:
        word = word.removesuffix("s")  # A plural. In a short word, such as "ks", it would be the second.
    return _UNITS.get(word)

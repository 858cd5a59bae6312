"""What a file says about the microscope: in attrs, and for each channel in a coordinate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

APERTURE = "numerical_aperture"
INDEX = "refractive_index"
SPECIMEN_INDEX = "specimen_index"
WAVELENGTH = "wavelength"
EXCITATION = "excitation"
PINHOLE = "pinhole"
MODALITY = "modality"
OF_IMAGE = (APERTURE, INDEX, SPECIMEN_INDEX)
OF_CHANNEL = (WAVELENGTH, EXCITATION, PINHOLE, MODALITY)

LIMITS = {
    APERTURE: (0.01, 1.7),
    INDEX: (1.0, 1.8),
    SPECIMEN_INDEX: (1.0, 1.8),
    WAVELENGTH: (200.0, 2000.0),
    EXCITATION: (200.0, 2000.0),
    PINHOLE: (0.01, 20.0),
}
"""The wavelength is the emission's. It and the excitation are in nm, and the pinhole's diameter is in Airy units."""

WIDEFIELD = "widefield"
CONFOCAL = "confocal"
MODELLED = (WIDEFIELD, CONFOCAL)
"""The modalities that have a model. Any other is named in plain words, such as "multiphoton"."""
TRANSMITTED = "transmitted light"

NM_PER_MICRON = 1000
AIRY_DIAMETER = 1.22
"""One Airy unit, in emission wavelengths over the numerical aperture."""


def with_optics(array: xr.DataArray, optics: Mapping[str, Any]) -> xr.DataArray:
    """Add those of the values that are plausible. Each key of `OF_CHANNEL` has a list, with one for each channel."""
    known = {key: plausible(key, optics.get(key)) for key in OF_IMAGE}
    array = array.assign_attrs({key: value for key, value in known.items() if value})
    for key in OF_CHANNEL:
        values = [plausible(key, value) for value in optics.get(key, ())]
        if not any(values):
            continue
        if len(values) != array.sizes.get("C", 1):
            continue
        if "C" not in array.dims:
            array = array.assign_attrs({key: values[0]})
        elif key == MODALITY:
            array = array.assign_coords({key: ("C", [value or "" for value in values])})
        else:
            array = array.assign_coords({key: ("C", np.array(values, float))})
    return array


def optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known. Each key of `OF_CHANNEL` has a list, with None for a channel that has no value."""
    known: dict[str, Any] = {key: plausible(key, array.attrs.get(key)) for key in OF_IMAGE}
    for key in OF_CHANNEL:
        given = array[key].values if key in array.coords else array.attrs.get(key)
        values = [plausible(key, value) for value in np.ravel(np.asarray(given))]
        if len(values) == 1:
            values *= array.sizes.get("C", 1)
        if any(values):
            known[key] = values
    return {key: value for key, value in known.items() if value}


def optics_by_channel(array: xr.DataArray) -> list[dict[str, Any]]:
    """Return what is known of each channel. An image with no axis C has one."""
    known = optics_of(array)
    channel_count = array.sizes.get("C", 1)
    channels = [{key: known[key] for key in OF_IMAGE if key in known} for _ in range(channel_count)]
    for key in OF_CHANNEL:
        # A list in attrs is stale if some of the channels have been picked since.
        if len(known.get(key, ())) != channel_count:
            continue
        for channel, value in zip(channels, known[key], strict=True):
            if value:
                channel[key] = value
    return channels


def first_optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known of the first channel."""
    return optics_by_channel(array)[0]


def airy_units(diameter: object, magnification: object, aperture: object, wavelength: object) -> float | None:
    """Convert a pinhole's diameter in µm, given the magnification from the specimen to it and the emission in nm."""
    numbers = np.array([as_number(value) for value in (diameter, magnification, aperture, wavelength)])
    if not (numbers > 0).all():
        return None
    diameter_in_specimen = numbers[0] / numbers[1]
    airy_unit = AIRY_DIAMETER * numbers[3] / NM_PER_MICRON / numbers[2]
    return float(diameter_in_specimen / airy_unit)


def plausible(key: str, value: object) -> Any:
    """Return a value as a number, or a modality as text. It is None if it is missing or nonsense."""
    if key == MODALITY:
        return value.strip().lower() or None if isinstance(value, str) else None
    number = as_number(value)
    lowest, highest = LIMITS[key]
    return number if lowest <= number <= highest else None


def as_number(value: Any) -> float:
    """Read a number as an instrument wrote it. It is NaN if it is missing or nonsense."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan

"""What a file says about the microscope: in attrs, and for each channel in a coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

APERTURE = "numerical_aperture"
INDEX = "refractive_index"
WAVELENGTH = "wavelength"
LIMITS = {APERTURE: (0.01, 1.7), INDEX: (1.0, 1.8), WAVELENGTH: (200.0, 2000.0)}
"""The wavelength is the emission's, in nm."""


def with_optics(array: xr.DataArray, aperture: object, index: object, wavelengths: Sequence[object]) -> xr.DataArray:
    """Add those of the values that are plausible."""
    known = {APERTURE: _plausible(APERTURE, aperture), INDEX: _plausible(INDEX, index)}
    array = array.assign_attrs({key: value for key, value in known.items() if value})
    emissions = [_plausible(WAVELENGTH, value) for value in wavelengths]
    if not any(emissions) or len(emissions) != array.sizes.get("C", 1):
        return array
    if "C" not in array.dims:
        return array.assign_attrs({WAVELENGTH: emissions[0]})
    return array.assign_coords({WAVELENGTH: ("C", np.array(emissions, float))})


def optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known. The wavelength is a list, with one for each channel, or None for one that has none."""
    known: dict[str, Any] = {key: _plausible(key, array.attrs.get(key)) for key in (APERTURE, INDEX)}
    given = array[WAVELENGTH].values if WAVELENGTH in array.coords else array.attrs.get(WAVELENGTH)
    emissions = [_plausible(WAVELENGTH, value) for value in np.ravel(np.asarray(given))]
    if any(emissions):
        known[WAVELENGTH] = emissions
    return {key: value for key, value in known.items() if value}


def first_optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known of the first channel."""
    return {key: value[0] if key == WAVELENGTH else value for key, value in optics_of(array).items()}


def _plausible(key: str, value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    lowest, highest = LIMITS[key]
    return number if lowest <= number <= highest else None

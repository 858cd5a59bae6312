"""What a file says about the microscope: in attrs, and for each channel in a coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

APERTURE, INDEX, WAVELENGTH = "numerical_aperture", "refractive_index", "wavelength"
LIMITS = {APERTURE: (0.01, 1.7), INDEX: (1.0, 1.8), WAVELENGTH: (200.0, 2000.0)}
"""The wavelength is the emission's, in nm."""


def with_optics(array: xr.DataArray, aperture: Any, index: Any, wavelengths: Sequence[Any]) -> xr.DataArray:
    """Add those of the values that are plausible."""
    known = {APERTURE: _plausible(APERTURE, aperture), INDEX: _plausible(INDEX, index)}
    array = array.assign_attrs({key: value for key, value in known.items() if value})
    colours = [_plausible(WAVELENGTH, value) for value in wavelengths]
    if not any(colours) or len(colours) != array.sizes.get("C", 1):
        return array
    if "C" not in array.dims:
        return array.assign_attrs({WAVELENGTH: colours[0]})
    return array.assign_coords({WAVELENGTH: ("C", np.array(colours, float))})


def optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known. The wavelength is a list, with one for each channel, or None for one that has none."""
    known: dict[str, Any] = {key: _plausible(key, array.attrs.get(key)) for key in (APERTURE, INDEX)}
    given = array[WAVELENGTH].values if WAVELENGTH in array.coords else array.attrs.get(WAVELENGTH)
    colours = [_plausible(WAVELENGTH, value) for value in np.ravel(np.asarray(given))]
    return {key: value for key, value in (known | {WAVELENGTH: any(colours) and colours}).items() if value}


def first_optics_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what is known of the first channel."""
    return {key: value[0] if key == WAVELENGTH else value for key, value in optics_of(array).items()}


def _plausible(key: str, value: Any) -> float | None:
    try:
        return float(value) if LIMITS[key][0] <= float(value) <= LIMITS[key][1] else None
    except (TypeError, ValueError):
        return None

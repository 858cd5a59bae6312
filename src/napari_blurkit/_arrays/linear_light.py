"""Working in linear light. Blur forms in light, and a camera applies its transfer curve afterwards.

So a function that undoes a blur first undoes that curve, and applies it again to its results.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Annotated, Any, ParamSpec, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.inputs import as_dask, check_numbers
from napari_blurkit._arrays.photo import LINEAR, TRANSFER_CURVE, gamma_curve, gamma_of, white_level_of
from napari_blurkit._arrays.tone_curves import NEAREST_GAMMA, from_light, to_light
from napari_blurkit._core.options import Advanced, Range, Unset
from napari_blurkit._core.typing import Array, Floats

P = ParamSpec("P")
R = TypeVar("R")

Gamma = Annotated[float | None, Range(0.2, 5), Advanced, Unset("as the file says")]
"""The option of every function that works `in_linear_light`."""

DECODED_BY = "blurkit_decoded_by"
"""The key, in the attrs of an image that was turned into light, of the `Encoding` that it had."""

_IMAGE_FIELDS = ("image", "video", "registered", "fused")
"""The parts of a result that are in the units of the input."""


@dataclass(frozen=True)
class Encoding:
    """How an image's values stand for light. White has the same number in both."""

    curve: str = LINEAR
    white: float = 1.0

    @classmethod
    def of(cls, image: object, gamma: float | None = None) -> "Encoding":
        """Take the power law with this `gamma`, or else what the image's file said, or else a linear scale."""
        if not isinstance(image, xr.DataArray):
            return cls() if gamma is None else cls(gamma_curve(gamma))
        white = white_level_of(image)
        curve = str(image.attrs.get(TRANSFER_CURVE, LINEAR)) if gamma is None else gamma_curve(gamma)
        if gamma_of(curve):
            return cls(curve, white or 1.0)
        if curve not in NEAREST_GAMMA:
            return cls()
        # Only a power law is the same at every scale.
        return cls(curve, white) if white else cls(gamma_curve(NEAREST_GAMMA[curve]))

    @property
    def is_linear(self) -> bool:
        """Whether the values are proportional to light already."""
        return self.curve == LINEAR

    def decode(self, values: Array) -> Floats:
        """Turn values into light."""
        white = np.float32(self.white)
        return white * to_light(self.curve, np.divide(values, white, dtype=np.float32))

    def encode(self, light: Array) -> Floats:
        """Turn light into values. Less than no light becomes black."""
        white = np.float32(self.white)
        return white * from_light(self.curve, np.divide(light, white, dtype=np.float32))

    def __str__(self) -> str:
        if self.is_linear:
            return "The values were taken to be proportional to light."
        return f"The values were taken to be encoded by {self.curve}, and were deblurred in linear light."


def in_linear_light(*others: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give a function its image as light, as its ``gamma`` says, and encode the images that it returns.

    `others` name the arguments that are images or values in the same units.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        image_name = next(iter(signature.parameters))

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            bound = signature.bind(*args, **kwargs)
            given = bound.arguments
            encoding = Encoding.of(given[image_name], given.get("gamma"))
            given.update(decode_arguments(given, encoding, image_name, *others))
            result = function(*bound.args, **bound.kwargs)
            return result if encoding.is_linear else cast("R", _encode_result(result, encoding))

        return call

    return decorate


def decode_arguments(arguments: Mapping[str, Any], encoding: Encoding, *names: str) -> dict[str, Any]:
    """Turn the images and numbers with these names into light. Lazy images stay lazy."""
    if encoding.is_linear:
        return {}
    return {name: _decode(arguments[name], encoding) for name in names if arguments.get(name) is not None}


def _decode(given: Any, encoding: Encoding) -> Any:
    light = _map_values(encoding.decode, given)
    if isinstance(light, xr.DataArray):
        return light.assign_attrs({DECODED_BY: encoding})
    return light if light.ndim else float(light)


def _encode_result(result: Any, encoding: Encoding) -> Any:
    if dataclasses.is_dataclass(result) and not isinstance(result, type):
        names = [name for name in _IMAGE_FIELDS if hasattr(result, name)]
        return dataclasses.replace(result, **{name: _encode_result(getattr(result, name), encoding) for name in names})
    encoded = _map_values(encoding.encode, result)
    if isinstance(encoded, xr.DataArray):
        encoded.attrs.pop(DECODED_BY, None)
    return encoded


def _map_values(function: Callable[[Array], Floats], image: Any) -> Any:
    """Apply a function of single values, and return the kind of array that came in."""
    if isinstance(image, xr.DataArray):
        return image.copy(deep=False, data=_map_values(function, image.data))
    values = check_numbers(image)
    if isinstance(values, np.ndarray):
        return function(values)
    return da.map_blocks(function, as_dask(values), dtype=np.float32, meta=np.empty(0, np.float32))

"""Lossy compression as noise.

It removes the finest grain, by which noise is measured, and adds errors at the coarser scales that deconvolution
amplifies. So it cannot be measured like a sensor's noise, and is taken from what the file says.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from napari_blurkit._arrays.linear_light import DECODED_BY, Encoding
from napari_blurkit._arrays.photo import COMPRESSION_ERROR
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit._image.normalization import Normalization


@dataclass(frozen=True)
class Compression:
    """The error that compression left in an image."""

    error: float = 0.0
    """Its standard deviation, in the file's values."""
    encoding: Encoding = field(default_factory=Encoding)
    """By which those values were turned into light."""

    @classmethod
    def of(cls, image: xr.DataArray) -> "Compression":
        """Read it from an image's attrs."""
        return cls(float(image.attrs.get(COMPRESSION_ERROR, 0)), image.attrs.get(DECODED_BY, Encoding()))

    def added_to(self, normalization: Normalization) -> Normalization:
        """Add it to the measured noise. In light, it grows with the brightness much as shot noise does."""
        if not self.error:
            return normalization
        noise = normalization.noise
        dark = noise.dark if noise.sigma else 0.0
        bright = max(normalization.mean, dark + 1)
        dark_variance, bright_variance = (
            noise.variance(level) + self._variance(level, normalization) for level in (dark, bright)
        )
        sigma = np.sqrt(dark_variance)
        gain = (bright_variance - dark_variance) / (bright - dark) / sigma
        return replace(normalization, noise=NoiseModel(dark, float(sigma), float(gain), noise.grain))

    def _variance(self, level: float, normalization: Normalization) -> float:
        """Return the variance at a grey level, in grey levels squared."""
        if self.encoding.is_linear:
            return (self.error / normalization.step) ** 2
        light = np.array(normalization.black + level * normalization.step)
        value = self.encoding.encode(light)
        error_in_light = self.encoding.decode(value + self.error) - self.encoding.decode(value)
        return float(error_in_light / normalization.step) ** 2


UNCOMPRESSED = Compression()

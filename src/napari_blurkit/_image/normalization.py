"""A plane in the grey levels of a screen, which is what makes measures of it independent of its scale and dtype."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.noise import NO_NOISE, NoiseModel
from napari_blurkit._image.noise_estimation import estimate_noise

WHITE = 255
"""Models of vision count in the grey levels of an 8-bit screen."""

_LUMA = np.array([0.299, 0.587, 0.114])
_CLIPPED_PERCENT = 0.05
"""Of the pixels, at each end of the range. More ignores more hot pixels, and clips more small bright objects."""
_MOST_RANKED = 1 << 17
"""The pixels that the percentiles are taken from. More are steadier, and take longer to sort."""
_BRIGHTEST = 1e6
"""In grey levels. Beyond this, squares of squares would overflow."""

DisplayRange = tuple[float, float] | None


@dataclass(frozen=True)
class Normalization:
    """How a plane's values become grey levels. All its tiles share one."""

    black: float
    step: float
    """One grey level, in the image's units."""
    noise: NoiseModel
    """In grey levels."""
    mean: float
    """In grey levels."""

    @classmethod
    def of(cls, *samples: Array, display_range: DisplayRange = None) -> "Normalization":
        """Measure some (Y, X, samples) parts of a plane. By default, black and white are near its extremes."""
        greys = [brightness(pixels) for pixels in samples]
        # An odd stride does not fall in step with the rows of most cameras.
        stride = sum(grey.size for grey in greys) // _MOST_RANKED | 1
        values = np.concatenate([grey.ravel()[::stride] for grey in greys])
        values = values[np.isfinite(values)]
        if not values.size:
            return cls(0.0, 1.0, NO_NOISE, 0.0)
        darkest, brightest = display_range or np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
        if brightest == darkest:
            darkest, brightest = values.min(), values.max()
        black = float(darkest)
        step = (float(brightest) - black) / WHITE
        if not step:
            step = abs(black) or 1.0  # A blank plane has no scale but its level.
        noise = estimate_noise(*(_levels(grey, black, step) for grey in greys))
        mean = float(_levels(values, black, step).mean())
        return cls(black, step, noise, mean)

    def levels(self, values: Array) -> Floats:
        """Convert from the image's units to grey levels."""
        return _levels(values, self.black, self.step)


@dataclass(frozen=True, eq=False)
class NormalizedTile:
    """A tile of a plane, with its halo."""

    pixels: Array
    """(Y, X, samples), as the image has them. Do not write to them."""
    normalization: Normalization
    box: Box
    """Where it lies in the plane."""
    item: tuple[int, ...] = ()
    """The plane's index on the image's other axes."""

    @cached_property
    def known(self) -> Mask:
        """Where the image has a number."""
        return np.isfinite(self._levels)

    @cached_property
    def grey(self) -> Floats:
        """The brightness in grey levels. Holes are filled smoothly, so that they have no edge."""
        return self._levels if self.known.all() else inpaint(self._levels)

    @cached_property
    def colours(self) -> Floats:
        """(3, Y, X) in grey levels if the image is in colour, and otherwise (1, Y, X)."""
        if self.pixels.shape[2] not in (3, 4):
            return self.grey[np.newaxis]
        rgb = np.ascontiguousarray(np.moveaxis(self.pixels[..., :3], 2, 0))
        planes = self.normalization.levels(rgb)
        return planes if self.known.all() else np.where(self.known, planes, self.grey)

    @cached_property
    def _levels(self) -> Floats:
        return self.normalization.levels(brightness(self.pixels))


def brightness(pixels: Array) -> Array:
    """Turn (Y, X, samples) into floats: the luma of RGB, or else the mean of all but alpha."""
    real = np.float32 if pixels.itemsize <= 2 else np.float64
    first = pixels[..., 0].astype(real)
    count = pixels.shape[-1]
    if count <= 2:
        return first
    weights = _LUMA if count <= 4 else np.full(count, 1 / count)
    # Adding differences keeps a grey picture exactly as it is when it comes as RGB.
    with np.errstate(invalid="ignore"):
        return first + sum(real(weights[k]) * (pixels[..., k] - first) for k in range(1, len(weights)))


def check_display_range(display_range: DisplayRange) -> None:
    """Refuse anything but None, or a black and a brighter white."""
    if display_range is None:
        return
    is_pair = np.shape(display_range) == (2,)
    if not (is_pair and -np.inf < display_range[0] < display_range[1] < np.inf):
        raise InputError(f"display_range={display_range!r} must be the values of black and of a brighter white.")


def _levels(values: Array, black: float, step: float) -> Floats:
    real = np.float32 if values.itemsize <= 2 or values.dtype == np.float32 else np.float64
    with np.errstate(invalid="ignore", over="ignore"):
        levels = np.subtract(values, real(black), dtype=real)
        levels /= real(step)
    if values.dtype.kind == "f":
        levels[np.isinf(values)] = np.nan
    levels.clip(-_BRIGHTEST, _BRIGHTEST, out=levels)
    return levels.astype(np.float32, copy=False)

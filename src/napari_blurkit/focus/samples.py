"""Between a stack's interleaved pixels and planes in noise units."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.noise import Noise
from napari_blurkit._core.typing import Array, Floats


class Samples(NamedTuple):
    """Planes that become noise units as ``(planes - zero) * scale``, so that kernels can convert them row by row."""

    planes: Array
    zero: np.float32
    scale: np.float32

    @classmethod
    def of(cls, planes: Array, noise: Noise) -> "Samples":
        """Wrap (samples, Y, X) in the stack's units."""
        if planes.itemsize <= 2:
            return cls(planes, f32(noise.dark), f32(1 / noise.sigma))
        # These may not fit float32 as they are.
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(((planes - noise.dark) / noise.sigma).astype(np.float32, copy=False), f32(0), f32(1))

    def converted(self) -> Floats:
        """Return (samples, Y, X) in noise units."""
        return (self.planes - self.zero) * self.scale


def for_kernels(pixels: Array) -> Array:
    """Compiled code takes neither a foreign byte order nor float16."""
    native = pixels.dtype.newbyteorder("=")
    return pixels.astype(np.float32 if native == np.float16 else native, copy=False)


def to_planes(pixels: Array) -> Array:
    """Turn (Y, X, samples) into (samples, Y, X), laid out as kernels want it."""
    pixels = for_kernels(pixels)
    if pixels.shape[2] != 3 or pixels.itemsize > 2:
        return np.require(np.moveaxis(pixels, 2, 0), requirements=["C", "W"])
    # OpenCV is several times as fast at this.
    planes = np.empty((3, *pixels.shape[:2]), pixels.dtype)
    cv2.split(pixels, list(planes))
    return planes


def to_pixels(planes: Array, dtype: np.dtype[Any]) -> Array:
    """Turn (samples, Y, X) into (Y, X, samples), rounding and clipping where floats become integers."""
    if planes.dtype.kind == "f" and dtype.kind != "f":
        limits, real = np.iinfo(dtype), planes.dtype.type
        planes = np.rint(planes)
        # The largest integer may round up as a float, and would wrap around.
        planes.clip(real(limits.min), np.nextafter(real(limits.max + 1), real(0)), out=planes)
    return np.stack(list(planes.astype(dtype, copy=False)), axis=-1, dtype=dtype)


def from_noise_units(planes: Floats, noise: Noise, bounds: tuple[Array, ...], dtype: np.dtype[Any]) -> Array:
    """Turn (samples, Y, X) back into pixels, each between its lowest and its highest value."""
    wide = np.float32 if dtype.itemsize <= 2 else np.float64
    values = planes * wide(noise.sigma)
    values += wide(noise.dark)
    return to_pixels(np.minimum(np.maximum(values, bounds[0], out=values), bounds[1], out=values), dtype)


@kernel
def convert_row(samples: Samples, y: int, left: int, out: Floats) -> None:
    """Convert row `y`, from column `left` on, into ``out[:, 0]``."""
    for k in range(len(out)):
        values, line = samples.planes[k, y, left:], out[k, 0]
        for x in range(len(line)):
            line[x] = (f32(values[x]) - samples.zero) * samples.scale


@kernel
def brightness_of(samples: Samples, channels: int, colours: int) -> Floats:
    """Convert to (channels, Y, X), each the mean of the first `colours` of its samples."""
    count, rows, cols = samples.planes.shape
    out, share = np.empty((channels, rows, cols), np.float32), samples.scale / f32(colours)
    for channel in range(channels):
        for y in range(rows):
            line = out[channel, y]
            for k in range(colours):
                values = samples.planes[channel * (count // channels) + k, y]
                for x in range(cols):
                    line[x] = (line[x] if k else f32(0)) + (f32(values[x]) - samples.zero) * share
    return out

"""Between a stack's interleaved pixels and planes in noise units."""

from typing import Any, NamedTuple

import numpy as np

from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, jit, prefetch, read_only
from napari_blurkit._image.noise import NoiseModel


class Samples(NamedTuple):
    """Planes that become noise units as ``(planes - zero) * scale``, so that kernels can convert them row by row."""

    planes: Array
    zero: np.float32
    scale: np.float32

    @classmethod
    def of(cls, planes: Array, noise: NoiseModel) -> "Samples":
        """Wrap (samples, Y, X) in the stack's units."""
        if planes.itemsize <= 2:
            return cls(planes, f32(noise.dark), f32(1 / noise.sigma))
        # These may not fit float32 as they are.
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(((planes - noise.dark) / noise.sigma).astype(np.float32, copy=False), f32(0), f32(1))

    def converted(self) -> Floats:
        """Return (samples, Y, X) in noise units."""
        planes: Floats = self.planes.astype(np.float32)
        planes -= self.zero
        planes *= self.scale
        return planes


def as_native(pixels: Array) -> Array:
    """Convert to what kernels can read: the machine's own byte order, and not float16."""
    native = pixels.dtype.newbyteorder("=")
    return pixels.astype(np.float32 if native == np.float16 else native, copy=False)


def to_planes(pixels: Array) -> Array:
    """Turn (Y, X, samples) into native, contiguous (samples, Y, X)."""
    pixels = as_native(pixels)
    if pixels.shape[2] != 3:
        return np.require(np.moveaxis(pixels, 2, 0), requirements=["C", "W"])
    return _split_colours(read_only(pixels))


@jit
def _split_colours(pixels: Array) -> Array:
    rows, cols, _ = pixels.shape
    planes = np.empty((3, rows, cols), pixels.dtype)
    for y in range(rows):
        prefetch(pixels[y], 2 * pixels.strides[0])
        for k in range(3):
            prefetch(planes[k, y], planes.strides[1])
        line = np.ascontiguousarray(pixels[y]).reshape(-1)
        for x in range(cols):
            red, green, blue = line[3 * x], line[3 * x + 1], line[3 * x + 2]
            planes[0, y, x] = red
            planes[1, y, x] = green
            planes[2, y, x] = blue
    return planes


def to_pixels(planes: Array, dtype: np.dtype[Any]) -> Array:
    """Turn (samples, Y, X), which may be overwritten, into (Y, X, samples) of `dtype`."""
    return np.stack(list(as_dtype(planes, dtype)), axis=-1, dtype=dtype)


def from_noise_units(planes: Floats, noise: NoiseModel, bounds: tuple[Array, ...], dtype: np.dtype[Any]) -> Array:
    """Turn (samples, Y, X) back into pixels, each between its lowest and its highest value."""
    values = np.empty(planes.shape, np.float32 if dtype.itemsize <= 2 else np.float64)
    for k, plane in enumerate(planes):
        _rescale_within(plane, noise.sigma, noise.dark, bounds[0][k], bounds[1][k], values[k])
    return to_pixels(values, dtype)


@jit
def _rescale_within(plane: Floats, scale: float, offset: float, lowest: Array, highest: Array, out: Array) -> None:
    """Fill `out` with ``plane * scale + offset``, clipped. A bound that is NaN makes the result NaN."""
    real = out.dtype.type
    for y in range(len(out)):
        for x in range(out.shape[1]):
            low = real(lowest[y, x])
            high = real(highest[y, x])
            value = real(plane[y, x]) * real(scale) + real(offset)
            value = value if value > low else low
            out[y, x] = value if value < high else high


@jit
def brightness_of(samples: Samples, channels: int, colours: int) -> Floats:
    """Convert to (channels, Y, X), each the mean of the first `colours` of its samples."""
    count, rows, cols = samples.planes.shape
    out = np.empty((channels, rows, cols), np.float32)
    share = samples.scale / f32(colours)
    for channel in range(channels):
        for y in range(rows):
            line = out[channel, y]
            prefetch(line, out.strides[1])
            for k in range(colours):
                values = samples.planes[channel * (count // channels) + k, y]
                prefetch(values, samples.planes.strides[1])
                for x in range(cols):
                    line[x] = (line[x] if k else f32(0)) + (f32(values[x]) - samples.zero) * share
    return out

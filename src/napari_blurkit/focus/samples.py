"""Between a stack's interleaved pixels and float32 planes in noise units."""

from typing import Any, NamedTuple

import numpy as np

from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.noise import Noise
from napari_blurkit._core.typing import Array, Floats


class Samples(NamedTuple):
    """Pixels that become noise units as ``(lines - zero) * scale``, so that kernels can convert them row by row."""

    lines: Array
    """(Y, X * per_pixel)."""
    per_pixel: int
    zero: np.float32
    scale: np.float32

    @classmethod
    def of(cls, pixels: Array, noise: Noise) -> "Samples":
        """Wrap (Y, X, samples) in the stack's units."""
        pixels, zero, scale = for_kernels(pixels), noise.dark, 1 / noise.sigma
        if pixels.itemsize > 2:
            # These may not fit float32 as they are.
            with np.errstate(over="ignore", invalid="ignore"):
                pixels, zero, scale = ((pixels - zero) / noise.sigma).astype(np.float32, copy=False), 0, 1
        lines = np.require(pixels, requirements=["C", "W"]).reshape(len(pixels), -1)
        return cls(lines, pixels.shape[2], f32(zero), f32(scale))


def for_kernels(pixels: Array) -> Array:
    """Compiled code takes neither a foreign byte order nor float16."""
    native = pixels.dtype.newbyteorder("=")
    return pixels.astype(np.float32 if native == np.float16 else native, copy=False)


def from_noise_units(planes: Floats, noise: Noise, bounds: tuple[Array, ...], dtype: np.dtype[Any]) -> Array:
    """Turn (samples, Y, X) back into (Y, X, samples), and keep each pixel between its lowest and highest value."""
    wide = np.float32 if dtype.itemsize <= 2 else np.float64
    return as_dtype(_pack(planes, wide(noise.sigma), wide(noise.dark), bounds[0], bounds[1], np.dtype(wide)), dtype)


def as_dtype(pixels: Array, dtype: np.dtype[Any]) -> Array:
    """Convert pixels, rounding and clipping where floats become integers."""
    if pixels.dtype.kind == "f" and dtype.kind != "f":
        limits, real = np.iinfo(dtype), pixels.dtype.type
        # The largest integer may round up as a float, and would wrap around.
        pixels = np.rint(pixels)
        pixels.clip(real(limits.min), np.nextafter(real(limits.max + 1), real(0)), out=pixels)
    return pixels.astype(dtype)


@kernel
def unpack_row(samples: Samples, y: int, left: int, out: Floats, row: int) -> None:
    """Convert row `y`, from column `left` on, into ``out[:, row]``."""
    count, zero, scale = samples.per_pixel, samples.zero, samples.scale
    line = samples.lines[y, count * left :]
    # The compiler vectorises only strides that it knows.
    if count == 1:
        grey = out[0, row]
        for x in range(len(grey)):
            grey[x] = (f32(line[x]) - zero) * scale
    elif count == 3:
        red, green, blue = out[0, row], out[1, row], out[2, row]
        for x in range(len(red)):
            red[x] = (f32(line[3 * x]) - zero) * scale
            green[x] = (f32(line[3 * x + 1]) - zero) * scale
            blue[x] = (f32(line[3 * x + 2]) - zero) * scale
    else:
        for k in range(count):
            for x in range(out.shape[2]):
                out[k, row, x] = (f32(line[count * x + k]) - zero) * scale


@kernel
def unpack(samples: Samples) -> Floats:
    """Convert to (samples, Y, X)."""
    rows, length = samples.lines.shape
    out = np.empty((samples.per_pixel, rows, length // samples.per_pixel), np.float32)
    for y in range(rows):
        unpack_row(samples, y, 0, out, y)
    return out


@kernel
def brightness_of(samples: Samples, channels: int, colours: int) -> Floats:
    """Convert to (channels, Y, X), each the mean of the first `colours` of its samples."""
    (rows, length), count, share = samples.lines.shape, samples.per_pixel, f32(1 / colours)
    out = np.empty((channels, rows, length // count), np.float32)
    unpacked = np.empty((count, 1, length // count), np.float32)
    for y in range(rows):
        unpack_row(samples, y, 0, unpacked, 0)
        for channel in range(channels):
            line, first = out[channel, y], channel * (count // channels)
            if colours == 3:
                red, green, blue = unpacked[first, 0], unpacked[first + 1, 0], unpacked[first + 2, 0]
                for x in range(len(line)):
                    line[x] = (red[x] + green[x] + blue[x]) * share
                continue
            for k in range(colours):
                values = unpacked[first + k, 0]
                for x in range(len(line)):
                    line[x] = (line[x] if k else f32(0)) + values[x] * share
    return out


@kernel
def _pack(planes: Floats, scale: Any, zero: Any, lowest: Array, highest: Array, wide: Any) -> Array:
    count, rows, cols = planes.shape
    out = np.empty((rows, cols, count), wide)
    for y in range(rows):
        for k in range(count):
            for x in range(cols):
                out[y, x, k] = planes[k, y, x] * scale + zero
        line, low, high = out[y].ravel(), lowest[y].ravel(), highest[y].ravel()
        for x in range(len(line)):
            # Written so that a bound of NaN wins.
            line[x] = line[x] if line[x] > low[x] else low[x]
            line[x] = line[x] if line[x] < high[x] else high[x]
    return out

"""Cutting one tile out of one slice: aligned, evenly exposed, and in noise units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blurkit._core.filters import close_holes, pad_to_multiple
from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.warp import warp_tile
from napari_blurkit.focus.survey import Survey

_MULTIPLE = 16
"""Tiles start at, and are padded to, a multiple of this, so that all of them halve onto the same grids."""
_LARGEST = 1e15
"""In noise units. Wilder values would overflow when they are squared, and count as missing."""


@dataclass(frozen=True)
class Slice:
    """A tile of one slice, with its halo."""

    pixels: Array
    """(Y, X, samples) in the stack's own units."""
    samples: Floats
    """(samples, Y, X) in noise units, and finite."""
    brightness: Floats
    """(channels, Y, X) in noise units, and NaN in large holes."""
    lead: Floats
    """The lead channel's brightness."""
    valid: Mask | None
    """Where the slice has data. None means everywhere."""


class Slicer:
    """Cuts the same tile out of each slice."""

    def __init__(self, survey: Survey, tile: Box, halo: int, resample: bool) -> None:
        """Prepare for `tile`. Without `resample`, the pixels keep their exact values."""
        self.survey, self.noise, self.channels = survey, survey.noise, survey.channels
        self.tile, self.padded = tile, tile.grown(halo) & survey.plane
        self._resample = resample

    def cut(self, read: Callable[[int, Box], Array], z: int) -> Slice:
        """Cut slice `z`, of which `read` gives any part."""
        survey, valid = self.survey, None
        if survey.motions is None:
            pixels = _for_kernels(read(z, self.padded))
        else:
            read_box, motion = lambda box: _for_kernels(read(z, box)), survey.motions[z]
            pixels, valid = warp_tile(read_box, survey.plane, self.padded, motion, self._resample, self.noise.dark)
            valid = None if valid.all() else pad_to_multiple(valid, _MULTIPLE)
        exposed = pixels = np.require(pad_to_multiple(pixels, _MULTIPLE), requirements=["C", "W"])
        if survey.gains is not None:
            exposed = pixels * np.float32(survey.gains[z])

        samples = self.to_noise_units(exposed)
        brightness = self.brightness(samples)
        if exposed.dtype.kind == "f" and not (sound := np.abs(samples) < _LARGEST).all():
            known = np.asarray(sound.all(0))
            brightness = np.stack([close_holes(np.where(known, plane, f32(np.nan))) for plane in brightness])
            samples = np.where(known, samples, f32(0))
            valid = known if valid is None else valid & known
        return Slice(exposed if self._resample else pixels, samples, brightness, brightness[self.channels.lead], valid)

    def brightness(self, samples: Floats) -> Floats:
        """Turn (samples, Y, X) into (channels, Y, X)."""
        if self.channels.samples == 1:
            return samples
        out = np.empty((self.channels.count, *samples.shape[1:]), np.float32)
        for channel, plane in enumerate(out):
            _mean_of_planes(samples[self.channels.colours(channel)], plane)
        return out

    def to_noise_units(self, pixels: Array) -> Floats:
        """Turn (Y, X, samples) in the stack's units into (samples, Y, X) in noise units."""
        pixels = _for_kernels(pixels)
        rows, cols, count = pixels.shape
        if pixels.itemsize > 2:
            # These may not fit float32 as they are.
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = (np.moveaxis(pixels, -1, 0) - self.noise.dark) / self.noise.sigma
                return np.ascontiguousarray(scaled, np.float32)
        out = np.empty((count, rows, cols), np.float32)
        lines = np.require(pixels, requirements=["C", "W"]).reshape(rows, cols * count)
        _unpack(lines, f32(self.noise.dark), f32(1 / self.noise.sigma), out)
        return out

    def from_noise_units(self, samples: Floats, lowest: Array, highest: Array) -> Array:
        """Undo `to_noise_units`, and keep each pixel between the two (Y, X, samples) bounds."""
        dtype = self.survey.dtype
        wide = np.float32 if dtype.itemsize <= 2 else np.float64
        pixels = np.stack([plane * wide(self.noise.sigma) + wide(self.noise.dark) for plane in samples], axis=-1)
        return as_dtype(np.minimum(np.maximum(pixels, lowest, out=pixels), highest, out=pixels), dtype)


def as_dtype(pixels: Array, dtype: np.dtype[Any]) -> Array:
    """Convert pixels, rounding and clipping where floats become integers."""
    if pixels.dtype.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        # The largest integer may round up as a float, and would wrap around.
        pixels = np.clip(np.rint(pixels), limits.min, np.nextafter(pixels.dtype.type(limits.max + 1), 0))
    return pixels.astype(dtype)


def _for_kernels(pixels: Array) -> Array:
    """Compiled code takes neither a foreign byte order nor float16."""
    native = pixels.dtype.newbyteorder("=")
    return pixels.astype(np.float32 if native == np.float16 else native, copy=False)


@kernel
def _unpack(lines: Array, zero: np.float32, scale: np.float32, out: Floats) -> None:
    count, rows, cols = out.shape
    for y in range(rows):
        line = lines[y]
        # The compiler vectorises only strides that it knows.
        if count == 1:
            for x in range(cols):
                out[0, y, x] = (f32(line[x]) - zero) * scale
        elif count == 3:
            for x in range(cols):
                out[0, y, x] = (f32(line[3 * x]) - zero) * scale
                out[1, y, x] = (f32(line[3 * x + 1]) - zero) * scale
                out[2, y, x] = (f32(line[3 * x + 2]) - zero) * scale
        else:
            for k in range(count):
                for x in range(cols):
                    out[k, y, x] = (f32(line[count * x + k]) - zero) * scale


@kernel
def _mean_of_planes(planes: Floats, out: Floats) -> None:
    share = f32(1 / len(planes))
    for y in range(out.shape[0]):
        line, first = out[y], planes[0, y]
        for x in range(len(line)):
            line[x] = first[x] * share
        for k in range(1, len(planes)):
            values = planes[k, y]
            for x in range(len(line)):
                line[x] += values[x] * share

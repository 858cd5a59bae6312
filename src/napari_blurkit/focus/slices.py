"""Cutting one tile out of one slice: aligned, evenly exposed, and in noise units."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.reduction import ReadBox
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32
from napari_blurkit._image.resampling import pad_to_multiple
from napari_blurkit._register.warp import warp_tile
from napari_blurkit.focus.samples import Samples, brightness_of, from_noise_units, to_planes
from napari_blurkit.focus.statistics import StackStatistics

_MULTIPLE = 16
"""Tiles start at, and are padded to, a multiple of this, so that all of them halve onto the same grids."""
LARGEST = 1e15
"""In noise units. Wilder values would overflow when they are squared, and count as missing."""


@dataclass(frozen=True)
class TileSlice:
    """A tile of one slice, with its halo."""

    planes: Array
    """(samples, Y, X) in the stack's own units."""
    samples: Samples
    """The same on their way to noise units, with their holes filled."""
    brightness: Floats
    """(channels, Y, X) in noise units."""
    lead: Floats
    """The lead channel's brightness, on which the focus is judged."""
    valid: Mask | None
    """Where the slice has data. None means everywhere."""
    amplified: float
    """How much a spoilt slice was brightened. Its focus is judged without that, or its noise would pass for texture."""


class TileReader:
    """Cuts the same tile out of each slice."""

    def __init__(self, statistics: StackStatistics, tile: Box, halo: int, resample: bool) -> None:
        """Prepare for `tile`. Without `resample`, the pixels keep their exact values."""
        self.statistics = statistics
        self.noise = statistics.noise
        self.channels = statistics.channels
        self.tile = tile
        self.padded = tile.grown(halo) & statistics.plane
        self._resample = resample
        # All slices or none, since they must share one dtype.
        self._is_evened = (statistics.exposures.gains != 1).any()

    def cut(self, read: ReadBox, z: int) -> TileSlice:
        """Cut slice `z`, of which `read` gives any part."""
        exposures = self.statistics.exposures
        planes, valid = self._read_aligned(read, z)
        exposed = planes * np.float32(exposures.gains[z]) if self._is_evened else planes
        samples = Samples.of(exposed, self.noise)
        if exposed.dtype.kind == "f":
            samples, valid = _without_holes(samples, valid)
        brightness = self.brightness(samples)
        lead = brightness[self.channels.lead]
        amplified = max(exposures.gains[z], 1) if exposures.spoilt[z] else 1
        if amplified > 1:
            lead = lead / f32(amplified)
        return TileSlice(exposed if self._resample else planes, samples, brightness, lead, valid, amplified)

    def _read_aligned(self, read: ReadBox, z: int) -> tuple[Array, Mask | None]:
        """Return the padded tile as (samples, Y, X), and where it lies within the slice unless all of it does."""
        motions = self.statistics.motions
        if motions is None:
            return pad_to_multiple(to_planes(read(self.padded)), _MULTIPLE), None
        read_planes = partial(self._read_repaired, read)
        planes, valid = warp_tile(read_planes, self.statistics.plane, self.padded, motions[z], self._resample)
        return pad_to_multiple(planes, _MULTIPLE), None if valid.all() else pad_to_multiple(valid, _MULTIPLE)

    def _read_repaired(self, read: ReadBox, box: Box) -> Array:
        if self.statistics.defects is None:
            return to_planes(read(box))
        return self.statistics.defects.read_repaired(lambda part: to_planes(read(part)), box)

    def brightness(self, samples: Samples) -> Floats:
        """Return each channel's brightness, as (channels, Y, X)."""
        return brightness_of(samples, self.channels.count, self.channels.colours(0).stop)

    def pixels(self, planes: Floats, bounds: tuple[Array, ...]) -> Array:
        """Turn (samples, Y, X) in noise units into pixels of the stack's own kind, within `bounds`."""
        return from_noise_units(planes, self.noise, bounds, self.statistics.dtype)


def _without_holes(samples: Samples, valid: Mask | None) -> tuple[Samples, Mask | None]:
    """Fill in missing pixels, which would look like edges, and mark them as not valid."""
    sound = np.abs(samples.planes) < LARGEST
    if sound.all():
        return samples, valid
    filled = np.stack([inpaint(plane) for plane in np.where(sound, samples.planes, f32(np.nan))])
    known = np.asarray(sound.all(0))
    return samples._replace(planes=filled), known if valid is None else valid & known

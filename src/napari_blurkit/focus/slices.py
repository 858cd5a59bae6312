"""Cutting one tile out of one slice: aligned, evenly exposed, and in noise units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blurkit._chunked.tiling import Box
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.filters import pad_to_multiple
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32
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

    def __init__(self, survey: StackStatistics, tile: Box, halo: int, resample: bool) -> None:
        """Prepare for `tile`. Without `resample`, the pixels keep their exact values."""
        self.survey, self.noise, self.channels = survey, survey.noise, survey.channels
        self.tile, self.padded = tile, tile.grown(halo) & survey.plane
        self._resample = resample
        # All slices or none, since they must share one dtype.
        self._is_evened = (survey.exposures.gains != 1).any()

    def cut(self, read: Callable[[int, Box], Array], z: int) -> TileSlice:
        """Cut slice `z`, of which `read` gives any part."""
        survey, valid = self.survey, None
        if survey.motions is None:
            planes = to_planes(read(z, self.padded))
        else:
            read_planes = partial(self._read_repaired, read, z)
            planes, valid = warp_tile(read_planes, survey.plane, self.padded, survey.motions[z], self._resample)
            valid = None if valid.all() else pad_to_multiple(valid, _MULTIPLE)
        exposed = planes = pad_to_multiple(planes, _MULTIPLE)
        if self._is_evened:
            exposed = planes * np.float32(survey.exposures.gains[z])

        samples = Samples.of(exposed, self.noise)
        if exposed.dtype.kind == "f" and not (sound := np.abs(samples.planes) < LARGEST).all():
            known = np.asarray(sound.all(0))
            # A hole would look like an edge.
            filled = [inpaint(plane) for plane in np.where(sound, samples.planes, f32(np.nan))]
            samples = samples._replace(planes=np.stack(filled))
            valid = known if valid is None else valid & known
        brightness = self.brightness(samples)
        lead = brightness[self.channels.lead]
        amplified = max(survey.exposures.gains[z], 1) if survey.exposures.spoilt[z] else 1
        if amplified > 1:
            lead = lead / f32(amplified)
        return TileSlice(exposed if self._resample else planes, samples, brightness, lead, valid, amplified)

    def _read_repaired(self, read: Callable[[int, Box], Array], z: int, box: Box) -> Array:
        if self.survey.defects is None:
            return to_planes(read(z, box))
        return self.survey.defects.read_repaired(lambda part: to_planes(read(z, part)), box)

    def brightness(self, samples: Samples) -> Floats:
        """Return each channel's brightness, as (channels, Y, X)."""
        return brightness_of(samples, self.channels.count, self.channels.colours(0).stop)

    def pixels(self, planes: Floats, bounds: tuple[Array, ...]) -> Array:
        """Turn (samples, Y, X) in noise units into pixels of the stack's own kind, within `bounds`."""
        return from_noise_units(planes, self.noise, bounds, self.survey.dtype)

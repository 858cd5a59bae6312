"""Fusing an optically sectioned stack: the maximum over Z of the light, without the maximum of the noise.

In a confocal microscope an object out of focus goes dark, so the brightest slice is the one in focus. The stack is
denoised first. Then slices that are as bright as the brightest, within what noise is left, are averaged.
"""

from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32
from napari_blurkit.focus.accumulators import ArgmaxPixels, Extremes, SoftmaxMean
from napari_blurkit.focus.denoising import OWN_SHARE, BandSplit, denoise
from napari_blurkit.focus.height import VolumeHeight
from napari_blurkit.focus.samples import Samples, to_pixels
from napari_blurkit.focus.slices import TileReader, TileSlice
from napari_blurkit.focus.weights import SECTIONED

_RESIDUAL_PASSES = 4
"""Of the binomial filter. Fewer give back more of a dim object's peak, and more of the noise."""


@dataclass(frozen=True)
class _Waiting:
    """A slice that cannot be denoised until the next one is there."""

    z: int
    tile_slice: TileSlice
    splits: list[BandSplit]
    """One for each sample, in the units of its own noise."""


class VolumeFusion:
    """Fuses one tile of a sectioned stack, and measures its height."""

    def __init__(self, reader: TileReader, untouched: bool) -> None:
        """Start with no slices. With `untouched`, each pixel is copied from its brightest slice."""
        self._reader = reader
        self._noises = reader.statistics.sample_noises
        self._image = _Brightest(reader) if untouched else _SoftMaximum(reader)
        self._height = VolumeHeight(reader)
        self._recent: list[_Waiting] = []

    def add(self, tile_slice: TileSlice, z: int) -> None:
        """Take in slice `z`."""
        planes = tile_slice.samples.converted()
        shared = self._reader.noise
        splits = [BandSplit.of(own.units_from(plane, shared)) for plane, own in zip(planes, self._noises, strict=True)]
        self._recent = [*self._recent[-2:], _Waiting(z, tile_slice, splits)]
        if len(self._recent) > 1:
            self._merge(self._recent[0], *self._recent[-2:])
            self._recent = self._recent[-2:]

    def finish(self) -> tuple[Array, Array]:
        """Return the tile as (Y, X, samples) in the stack's dtype, and the planes of its height."""
        last = self._recent[-1]
        self._merge(self._recent[0], last, last)
        image = self._image.finish()
        return image, self._height.finish(image)

    def _merge(self, before: _Waiting, own: _Waiting, after: _Waiting) -> None:
        reader = self._reader
        light = np.empty((len(self._noises), *own.tile_slice.lead.shape), np.float32)
        for k, noise in enumerate(self._noises):
            plane = denoise(before.splits[k], own.splits[k], after.splits[k], noise)
            light[k] = reader.noise.units_from(plane, noise)
        brightness = reader.brightness(Samples(light, f32(0), f32(1)))[reader.channels.lead]
        self._image.add(own.tile_slice, light, brightness)
        self._height.add(brightness, own.tile_slice.valid, own.z)


class _SoftMaximum:
    """A softmax-weighted mean of the denoised slices.

    ``SECTIONED["steepness"]`` is the score for each sigma of brightness. More is nearer to the maximum of the noise,
    and less takes light from a dim object. The colours of one RGB image may be separate dyes, so each has its own
    maximum. Channels that follow another take its weights.

    Denoising takes a little from the peak of a dim object. What it took from the chosen slices is smoothed and given
    back, so that a small region has the light that was recorded there.
    """

    def __init__(self, reader: TileReader) -> None:
        channels = reader.channels
        kept = reader.tile.grown(_RESIDUAL_PASSES) & reader.padded
        self._reader = reader
        self._kept = kept.within(reader.padded)
        self._core = reader.tile.within(kept)
        self._is_led = channels.count > 1
        counts = [channels.count * channels.samples] if self._is_led else [1] * channels.samples
        self._means = [SoftmaxMean(2 * count, kept.shape) for count in counts]
        self._extremes = Extremes(reader.tile.within(reader.padded))

    def add(self, tile_slice: TileSlice, light: Floats, brightness: Floats) -> None:
        valid = None if tile_slice.valid is None else tile_slice.valid[self._kept]
        # (samples, 2, Y, X): each sample denoised, and as it was recorded.
        pairs = np.stack([planes[:, *self._kept] for planes in (light, tile_slice.samples.converted())], axis=1)
        leads = [brightness[self._kept]] if self._is_led else pairs[:, 0]
        followers = pairs.reshape(len(self._means), -1, *pairs.shape[2:])
        for mean, lead, planes in zip(self._means, leads, followers, strict=True):
            mean.add(f32(SECTIONED["steepness"]) * self._reader.noise.anscombe(lead), planes, valid)
        self._extremes.add(tile_slice)

    def finish(self) -> Array:
        means = np.concatenate([mean.mean() for mean in self._means])
        image = means[::2]
        for plane, recorded in zip(image, means[1::2], strict=True):
            residual = recorded - plane
            for _ in range(_RESIDUAL_PASSES):
                residual = binomial_blur(residual)
            plane += residual
        return self._reader.pixels(image[:, *self._core], self._extremes.bounds)


class _Brightest:
    """Copies each pixel from the slice that is brightest there, as judged without that pixel's own noise."""

    def __init__(self, reader: TileReader) -> None:
        self._reader = reader
        self._choice = ArgmaxPixels(reader.tile.within(reader.padded))

    def add(self, tile_slice: TileSlice, light: Floats, brightness: Floats) -> None:
        own_noise = tile_slice.lead - brightness
        self._choice.add(brightness - f32(OWN_SHARE / (1 - OWN_SHARE)) * own_noise, tile_slice)

    def finish(self) -> Array:
        return to_pixels(self._choice.planes, self._reader.statistics.dtype)

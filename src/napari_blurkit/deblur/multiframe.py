"""Multi-frame deconvolution: matching several blurred frames of one scene, and solving for the scene behind them all.

See section 5.3 of Rajagopalan and Chellappa (editors), "Motion Deblurring", 2014.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.normalization import WHITE, Normalization
from napari_blurkit._inverse.convolution import Convolution, StackedOperator
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.block_solver import PLANE_HALO_MARGIN
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.psf.results import stack_kernels

_ITERATIONS = 40
"""Of ADMM. More come nearer to the minimum, and take longer."""


@dataclass(frozen=True, eq=False)
class FrameMatch:
    """How to bring each frame to the position and the brightness of the first."""

    shifts: list[Array]
    """(row, column), in whole pixels."""
    intensity_maps: list[Array]
    """(gain, offset), as `np.polyval` takes them."""
    windows: list[Floats]
    """The same window of each frame, so matched, from about 0 to 1."""


def match_frames(greys: Array, stretched: Sequence[Floats], window: tuple[slice, slice], size: int) -> FrameMatch:
    """Match frames, which are given as they are and `stretched` from 0 to 1, whose kernels fit within `size`."""
    smooth = [ndimage.gaussian_filter(frame, size / 4) for frame in stretched]
    shifts = [_find_shift(smooth[0], frame) for frame in smooth]
    aligned = [
        ndimage.shift(_fill_with_mean(grey), shift, order=0, mode="nearest")
        for grey, shift in zip(greys, shifts, strict=True)
    ]

    local_means = [ndimage.gaussian_filter(frame[window], size / 2) for frame in aligned]
    intensity_maps = [_fit_intensity_map(local_means[0], means) for means in local_means]
    normalization = Normalization.of(aligned[0][..., np.newaxis])
    windows = []
    for frame, intensity_map in zip(aligned, intensity_maps, strict=True):
        matched = np.polyval(intensity_map, frame[window])
        windows.append(normalization.levels(matched) / np.float32(WHITE))
    return FrameMatch(shifts, intensity_maps, windows)


def deconvolve_frames(frames: Stack, kernels: Array, match: FrameMatch, strength: float, misfit: float) -> Any:
    """Merge frames that have a kernel each into one image, of the kind that came in."""
    # A frame's shift is part of its blur.
    shifted = []
    for kernel, shift in zip(kernels, match.shifts, strict=True):
        padded = np.pad(kernel, abs(shift).max())
        shifted.append(np.roll(padded, -shift, (0, 1)))
    kernels = stack_kernels(shifted)
    method = Method(strength=strength, iterations=_ITERATIONS)
    return map_overlap(
        partial(_merge_block, kernels, match.intensity_maps, method),
        frames,
        depth=kernels.shape[1] + PLANE_HALO_MARGIN,
        statistics=partial(_measure_frames, kernels, match.intensity_maps, misfit, Compression.of(frames.source.array)),
        drop_axes=frames.along,
    )


def _find_shift(reference: Floats, moving: Floats) -> Array:
    """Cross-correlate the Laplacians of two frames, under a Hann window, to the nearest pixel."""
    if not (reference.any() and moving.any()):
        return np.zeros(2, int)
    rows, cols = reference.shape
    hann = np.outer(np.hanning(rows), np.hanning(cols))
    reference_edges = ndimage.laplace(reference) * hann
    moving_edges = ndimage.laplace(moving) * hann
    shift, _, _ = phase_cross_correlation(reference_edges, moving_edges, normalization=None)
    whole_pixels: Array = np.rint(shift).astype(int)
    return whole_pixels


def _fill_with_mean(grey: Array) -> Array:
    known = np.isfinite(grey)
    mean = grey[known].mean() if known.any() else 0
    return np.where(known, grey, mean).astype(float)


def _fit_intensity_map(reference: Array, frame: Array) -> Array:
    """Give `frame` the mean and the contrast of `reference`. Both are too smooth for blur to matter."""
    gain = reference.std() / frame.std() if frame.std() else 1.0
    offset = reference.mean() - gain * frame.mean()
    return np.array([gain, offset])


def _measure_frames(
    kernels: Array, intensity_maps: Sequence[Array], misfit: float, compression: Compression, blocks: Sequence[Block]
) -> list[ImageStatistics]:
    by_frame = []
    for index, (kernel, intensity_map) in enumerate(zip(kernels, intensity_maps, strict=True)):
        samples = [np.polyval(intensity_map, block.pixels[index]) for block in blocks]
        by_frame.append(ImageStatistics.of(samples, kernel, compression=compression).with_psf_error(misfit))
    return by_frame


def _merge_block(
    kernels: Array, intensity_maps: Sequence[Array], method: Method, block: Block, by_frame: list[ImageStatistics]
) -> Array:
    frames = [np.polyval(line, frame) for line, frame in zip(intensity_maps, block.pixels, strict=True)]
    reference = by_frame[0]
    operator = StackedOperator([Convolution(kernel, block.box.shape) for kernel in kernels])
    scene = method.solve(operator, _stack_observations(frames, by_frame), reference)
    # The result is NaN only where every frame is.
    return reference.to_image_units(operator.crop(scene), np.fmax.reduce(frames))


def _stack_observations(frames: Sequence[Array], by_frame: Sequence[ImageStatistics]) -> Observation:
    """Weight each frame by its own noise, and put all into the grey levels of the first."""
    reference = by_frame[0].normalization
    values = []
    weights = []
    saturated = []
    for frame, statistics in zip(frames, by_frame, strict=True):
        observation = statistics.observe(frame)
        scale = np.float32(statistics.normalization.step / reference.step)
        offset = np.float32((statistics.normalization.black - reference.black) / reference.step)
        values.append(observation.values * scale + offset)
        weights.append(observation.weights / scale**2)
        saturated.append(frame >= statistics.saturation)
    return Observation(np.stack(values), np.stack(weights), np.stack(saturated))

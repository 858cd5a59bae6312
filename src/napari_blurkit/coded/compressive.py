"""`decode_video`: fast frames from slow ones, each pixel of which had its own code (the book's chapter 10)."""

from dataclasses import replace
from functools import partial
from typing import Any

import cv2
import dask.array as da
import numpy as np
import pywt

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._inverse.fista import fista
from napari_blurkit._register.flow import DenseFlow, is_inside_frame, pixel_grid
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.motion.arguments import Image, required

_BLOCK, _OVERLAP = 8, 1
"""In slow frames."""
_MOST_VOXELS = 1 << 27
_ROUNDS, _STEPS = 4, 30
_FIRST_THRESHOLD, _LAST_THRESHOLD = 0.02, 0.002
"""Of the frames' range."""
_CONSTANCY, _CONSISTENT = 0.25, 0.5
_WAVELET, _LEVELS = "db2", 3


@capability
def decode_video(frames: A, masks: Image, *, flow: bool = True, strength: Strength = 1.0, axes: str | None = None) -> A:
    """Recover a fast video from slow frames that were each summed through a series of masks.

    Parameters
    ----------
    frames
        The slow frames, with no offset. Each pixel is the mean, over its time and its area, of the light times the
        masks.
    masks
        One for each fast frame, from 0 for closed to their highest value for open. They may have a whole number of
        times more pixels than the frames.
    flow
        Hold brightness constant along the optical flow, besides keeping each frame's wavelets sparse.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, with the masks' frames and pixels, and lazy if the frames are.
    """
    source, given = as_input(frames, axes, "T"), required(masks, "the masks", "Choose their layer.")
    if not {"T", "I"} & set(source.axes):
        names = source.own_dims and source.own_dims | {"T": "T"}
        source = replace(source, array=source.array.expand_dims("T"), own_dims=names)
    t, given = stack_axis(source.axes, source.array.shape, "T"), given if hasattr(given, "dtype") else np.asarray(given)
    slow = tuple(source.array.sizes[axis] for axis in f"{t}YX")
    ratios = [max(1, round(fine / coarse)) for fine, coarse in zip(given.shape, slow, strict=False)]
    if given.ndim != 3 or given.shape != tuple(np.multiply((ratios[0], ratios[2], ratios[2]), slow)):
        fitting = np.multiply((ratios[0], ratios[-1], ratios[-1]) if given.ndim == 3 else (4, 1, 1), slow)
        raise InputError(
            f"The masks, of shape {given.shape}, do not match frames of {slow}. "
            f"A shape that would is {tuple(map(int, fitting))}."
        )
    if (
        min(given.shape[1:]) < 16
        or min(slow[0], _BLOCK + 2 * _OVERLAP) * np.prod((ratios[0], *given.shape[1:])) > _MOST_VOXELS
    ):
        raise InputError(f"Masks of shape {given.shape} are too small or too large. Use a part from 16 x 16 up.")
    others = "".join(axis for axis in source.axes if axis not in f"{t}YX")
    data = source.array.transpose(*others, t, "Y", "X").data
    shutters = as_input(given.astype(np.float32), "TYX", "T").array.data
    parts = []
    for start in range(0, slow[0], _BLOCK):
        first, stop = max(0, start - _OVERLAP), min(slow[0], start + _BLOCK + _OVERLAP)
        kept = range((start - first) * ratios[0], (min(start + _BLOCK, slow[0]) - first) * ratios[0])
        block = data[..., first:stop, :, :].rechunk((*[1] * len(others), -1, -1, -1))
        own = shutters[first * ratios[0] : stop * ratios[0]]
        chunks = (*block.chunks[:-3], (len(kept),), *((side,) for side in given.shape[1:]))
        parts.append(
            da.map_blocks(
                partial(_recovered, flow, strength, kept),
                block,
                own.rechunk(-1),
                chunks=chunks,
                meta=np.empty((0,) * block.ndim, np.float32),
            )
        )
    places = {
        axis: (np.arange(side) + 0.5) / ratio - 0.5
        for axis, side, ratio in zip(f"{t}YX", given.shape, ratios, strict=True)
    }
    result = source.regridded(places).label(da.concatenate(parts, -3), f"{others}{t}YX", source.array.attrs)
    return wrap_output(source, result)  # type: ignore[no-any-return]


class _Camera:
    """No two measurements share a voxel, so the nearest video that explains them all is one step away."""

    def __init__(self, slow: Floats, masks: Floats) -> None:
        count, rows, cols = slow.shape
        self._masks = masks.reshape(count, -1, rows, masks.shape[1] // rows, cols, masks.shape[2] // cols)
        known = np.isfinite(slow)
        self.passed, power = (self._binned(one) * known for one in (self._masks, np.square(self._masks)))
        self._slow, self._gain = np.where(known, slow, 0), (power > 0) / np.maximum(power, 1e-12)

    def first(self) -> Array:
        """Interpolate what the masks let through."""
        _, each, rows, factor, cols, _ = self._masks.shape
        weights = (cv2.GaussianBlur(one, (0, 0), 0.5) for one in self.passed)
        means = (
            cv2.GaussianBlur(one, (0, 0), 0.5) / np.maximum(weight, 1e-6)
            for one, weight in zip(self._slow, weights, strict=True)
        )
        return np.repeat(
            [cv2.resize(one, (factor * cols, factor * rows), interpolation=cv2.INTER_CUBIC) for one in means], each, 0
        )

    def explaining(self, video: Floats) -> Array:
        """Project onto the measurements."""
        left = (self._slow - self._binned(video.reshape(self._masks.shape) * self._masks)) * self._gain
        return video + (self._masks * left[:, np.newaxis, :, np.newaxis, :, np.newaxis]).reshape(video.shape)

    @staticmethod
    def _binned(voxels: Array) -> Floats:
        return voxels.mean(1).mean(2).mean(3)  # type: ignore[no-any-return]


def _recovered(flows: bool, strength: float, kept: range, block: Array, masks: Floats) -> Floats:
    if not (masks.min() >= 0 and masks.max() > 0):
        raise InputError(
            f"The masks must go from 0 for closed to more for open, but go from {masks.min():g} to {masks.max():g}."
        )
    camera = _Camera(slow := block.reshape(block.shape[-3:]).astype(np.float32), masks / masks.max())
    rng = np.random.default_rng(0)
    video, each = camera.first(), len(masks) // len(slow)
    thresholds = (
        np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, _ROUNDS * _STEPS, dtype=np.float32) * np.ptp(video) / strength
    )
    steps_done = iter(range(len(thresholds)))

    def proximal_step(links: list[tuple[int, int, Floats, Floats]], video: Floats) -> Floats:
        step = next(steps_done)
        checkpoint(step / len(thresholds))
        return _shrunk(_steadied(camera.explaining(video), links), thresholds[step], rng)

    for n in range(_ROUNDS):
        links = _links(video, max(1, each >> n // 2)) if flows and len(video) > 1 and (n or len(slow) > 1) else []
        video = fista(partial(proximal_step, links), video, _STEPS, max_momentum=0.85)
    return video[kept.start : kept.stop].reshape(*block.shape[:-3], len(kept), *video.shape[1:])


def _links(video: Floats, span: int) -> list[tuple[int, int, Floats, Floats]]:
    """List each frame's places in its neighbours, and how far they are believed.

    The speed is taken over `span` frames either way, since nearer ones are at first all alike.
    """
    links = []
    for n, frame in enumerate(video):
        checkpoint()
        flow, reaches = DenseFlow(frame), [min(max(n + step, 0), len(video) - 1) - n for step in (-span, span)]
        speeds = [flow(video[n + reach]) / np.float32(reach) for reach in reaches if reach]
        speed = np.average(speeds, 0, [abs(reach) for reach in reaches if reach]).astype(np.float32)
        # Forward and backward disagree where something is being covered or uncovered.
        trust = np.float32(_CONSTANCY) / (1 + np.square(speeds[0] - speeds[-1]).sum(2) / np.float32(_CONSISTENT**2))
        for step in (step for step in (-1, 1) if 0 <= n + step < len(video)):
            links.append((n, n + step, pixel_grid(frame.shape) + step * speed, trust * is_inside_frame(step * speed)))
    return links


def _steadied(video: Floats, links: list[tuple[int, int, Floats, Floats]]) -> Floats:
    """Step toward constant brightness."""
    steady = video.copy()
    for own, other, places, trust in links:
        steady[own] += trust * (
            cv2.remap(video[other], places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE) - video[own]
        )
    return steady


def _shrunk(video: Floats, threshold: float, rng: np.random.Generator) -> Array:
    """Shrink each frame's wavelets, on a grid that moves each time so that it leaves no pattern."""
    down, across = rng.integers(4, 4 + 2**_LEVELS, size=2)
    sides = [
        (before, 4 + -(side + before + 4) % 2**_LEVELS)
        for before, side in zip((down, across), video.shape[1:], strict=True)
    ]
    coarse, details = np.pad(video, [(0, 0), *sides], "symmetric"), list[Any]()
    for level in range(_LEVELS):
        coarse, bands = pywt.dwt2(coarse, _WAVELET, "periodization")
        most = np.float32(threshold / 2**level)
        details.append(tuple(band - band.clip(-most, most) for band in bands))
    whole: Array = pywt.waverec2([coarse, *reversed(details)], _WAVELET, "periodization")
    return whole[:, down : down + video.shape[1], across : across + video.shape[2]]

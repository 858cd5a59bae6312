"""`super_resolve`: finer pixels from frames that sample one scene at different places."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import numpy as np
from scipy import signal

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Tiling
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._register.flow import flow_from_affine, invert_flow
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.video.gaussian_deconvolution import TILE_SIDE
from napari_blurkit.video.options import Channel, First, Last, Shapes
from napari_blurkit.video.overview import Overview
from napari_blurkit.video.registration import settled
from napari_blurkit.video.shift_and_add import Inversion, Scatter

_LEAST_FRAMES = 2
_WARPED = 0.25
"""Samples that a warp has placed are trusted this much less."""
_LEAST_SCATTER = 0.07
"""In pixels. Samples that all lie this near the same places say nothing about what is between them."""


@capability
def super_resolve(
    frames: A,
    factor: Annotated[int, Range(2, 8)] = 2,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    motion: Literal["rigid", "shift", "nonrigid"] = "rigid",
    method: Annotated[Literal["sparse", "wiener", "edge_enhanced"], Advanced] = "sparse",
    sigma: Annotated[float, Range(0, 5), Advanced] = 0.0,
    strength: Annotated[Strength, Advanced] = 1.0,
    channel: Channel = None,
    axes: str | None = None,
) -> A:
    """Make one image with finer pixels from frames that have moved by parts of a pixel.

    Parameters
    ----------
    frames
        Grey or RGB. Channels are registered together, and each place on any other axis on its own.
    factor
        How many times finer. It takes about its square in frames, and a lens that is sharper than the pixels.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes
        A box to crop the video to. Of several, the last counts.
    motion
        "rigid", or "shift" with no turn, give the image on the first frame's grid. "nonrigid" follows
        turbulence, and gives the mean geometry.
    method
        "sparse" keeps edges sharp and flat parts clean. "wiener" is the adaptive Wiener filter, and "edge_enhanced"
        sharpens that along edges.
    sigma
        The lens's blur to take out too, in the frames' pixels.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the input is. Spoilt frames are left out, and listed in a warning.

    References
    ----------
    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 6.
    """
    clips = as_videos(frames, axes, _LEAST_FRAMES, first, last, shapes, channel)
    if factor**2 * Box.of(plane := clips.data.shape[-3:-1]).area > LARGEST_PLANE:
        raise InputError(f"Frames of {plane} pixels are too large to hold {factor} times finer. Draw a box in them.")
    work = partial(_resolved, factor, motion, method, sigma, strength)
    return analyze(work, clips).images("image", factor=factor)[0]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Found:
    image: Floats


def _resolved(factor: int, motion: str, method: str, sigma: float, strength: float, clip: Clip) -> _Found:
    with stage(0, 0.2, "Screening the frames"):
        overview = Overview.of(clip, "rough" if motion == "nonrigid" else motion, _LEAST_FRAMES)
    with stage(0.2, 0.6, "Registering"):
        scatter = _scattered(clip, overview, motion, factor)
    if scatter.spread < _LEAST_SCATTER:
        warn("The frames have no sub-pixel motion, so super-resolution has nothing to work with. It only interpolates.")
    else:
        overview.warn_of_faults(clip.first)

    kernel, plane = _footprint(factor, sigma), Box.of(scatter.counts.shape)
    image, tiles = np.empty(scatter.sums.shape, np.float32), Tiling(plane.shape, TILE_SIDE).touching().values()
    with stage(0.6, 1, "Solving"):
        for k in range(count := image.shape[2]):
            inversion = Inversion.of(scatter, k, kernel, method, strength * (_WARPED if motion == "nonrigid" else 1))
            for n, tile in enumerate(tiles, k * len(tiles)):
                box = tile.grown(len(kernel) + 8 * factor) & plane
                with stage(n / count / len(tiles), (n + 1) / count / len(tiles)):
                    image[*tile.slices, k] = inversion(box)[tile.within(box)]
    return _Found(image)


def _scattered(clip: Clip, overview: Overview, motion: str, factor: int) -> Scatter:
    """Find where each pixel of each frame lies in the scene, and gather them on the fine grid."""
    if motion == "nonrigid":
        # Dense flow follows larger warps, but splines are more exact.
        registration = settled(clip, overview := overview.centred(), "spline")
    else:
        # The reference is a mean of several frames, and need not lie exactly on the first.
        registration, lead = settled(clip, overview, motion), overview.usable[:1]
        (own,) = clip.map_frames(lambda n, pixels: registration.motion(clip.grey(pixels)[0], overview.motions[n]), lead)
        onto_first = np.linalg.inv(overview.motions[lead[0]]) @ own

    def placed(number: int, pixels: Array) -> tuple[Array, Floats]:
        grey, drift = clip.grey(pixels)[0], overview.motions[number]
        if motion == "nonrigid":
            return pixels, invert_flow(registration.field(grey, drift))
        return pixels, flow_from_affine(onto_first @ np.linalg.inv(registration.motion(grey, drift)), clip.shape)

    scatter = Scatter(clip.data.shape[1:], factor)
    for pixels, field in clip.map_frames(placed, overview.usable):
        scatter.add(pixels, field)
    return scatter


def _footprint(factor: int, sigma: float) -> Floats:
    """Return what one pixel of a frame sees of the fine grid. An even one lies half a fine pixel before the middle."""
    line = np.append([0] * (1 - factor % 2), np.ones(factor))
    return kernels.unit_sum(signal.convolve2d(np.outer(line, line), kernels.gaussian(sigma * factor)))

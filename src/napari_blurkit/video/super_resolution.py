"""Multi-frame super-resolution: finer pixels from frames that sample one scene at different places.

The frames are registered and checked against each other (`placement`), their pixels are gathered on a finer grid
(`shift_and_add`), and the scene that explains them is solved for (`reconstruction`). The model is that of T. Zhu (2016,
chapter 6).
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, cast

import numpy as np
from scipy import signal

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.tiling import Tiling, is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Floats
from napari_blurkit._image import kernels
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.gaussian_deconvolution import TILE_SIDE
from napari_blurkit.video.options import Channel, First, Last, Shapes
from napari_blurkit.video.placement import place_frames
from napari_blurkit.video.reconstruction import Reconstruction
from napari_blurkit.video.shift_and_add import FineGrid

_LEAST_FRAMES = 2
_NONRIGID_WEIGHT = 0.25
"""Samples that a non-rigid warp has placed count this much, because their places are less sure."""
_LEAST_SUBPIXEL_SPREAD = 0.07
"""In pixels. Samples that all lie this near the same places say nothing about what is between them."""
_EXTRA_HALO = 8
"""In a frame's pixels, beyond the PSF's width. More hides the seams between tiles better, and is slower."""


@capability
@in_linear_light()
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
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Make one image with finer pixels from frames that have moved by parts of a pixel.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        A grey or RGB video. Its channels are registered together. Any other axis holds separate videos.
    factor
        How many times finer. It takes about its square in frames, and a lens that is sharper than the pixels.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes : list of (N, 2) arrays, optional
        A box to crop the video to, as (row, column) corners in pixels. Of several, the last counts.
    motion
        "rigid", or "shift" with no turn, give the image on the first frame's grid. "nonrigid" follows
        turbulence, and gives the mean geometry.
    method
        "sparse" keeps edges sharp and flat parts clean. "wiener" is the adaptive Wiener filter, and "edge_enhanced"
        refines that, by smoothing along edges and sharpening across them.
    sigma
        The lens's Gaussian blur to take out too, in the frames' pixels.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    image : (..., factor * Y, factor * X) or (..., factor * Y, factor * X, S) float32 array
        In the input's units, and lazy if the input is. Frames that are spoilt, and frames or regions that do not
        fit the others, are left out and listed in a warning.

    References
    ----------
    R. Hardie, "A fast image super-resolution algorithm using an adaptive Wiener filter", 2007.

    T. Zhu, "Perceptual-Based Locally Adaptive Noise and Blur Detection", 2016, chapter 6.

    Examples
    --------
    Four frames with pixels twice as large as the truth's, half a pixel apart:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from skimage import data, transform
    >>> scene = data.camera()[100:, 200:]
    >>> views = [scene[y : y + 96, x : x + 96] for y, x in [(0, 0), (0, 1), (1, 0), (1, 1)]]
    >>> frames = transform.downscale_local_mean(np.stack(views), (1, 2, 2))
    >>> image = bk.video.super_resolve(frames, factor=2)
    >>> frames.shape, image.shape
    ((4, 48, 48), (96, 96))
    >>> interpolated = transform.rescale(frames[0], 2, order=3)
    >>> bool(np.std(image - views[0]) < np.std(interpolated - views[0]))
    True
    """
    videos = as_videos(frames, axes, _LEAST_FRAMES, first, last, shapes, channel)
    rows, cols = videos.plane.shape
    if is_mosaic(Box.of((factor * rows, factor * cols))):
        raise InputError(
            f"Frames of {(rows, cols)} pixels are too large to hold with factor={factor}. Draw a box in them."
        )
    analysis = analyze(partial(_super_resolve, factor, motion, method, sigma, strength), videos)
    (image,) = analysis.images("image", factor=factor)
    return cast("A", image)


@dataclass(frozen=True, eq=False)
class _FineImage:
    image: Floats


def _super_resolve(factor: int, motion: str, method: str, sigma: float, strength: float, clip: Clip) -> _FineImage:
    is_nonrigid = motion == "nonrigid"
    with stage(0, 0.2, "Screening the frames"):
        tracks = FrameTracks.of(clip, "rough" if is_nonrigid else motion, _LEAST_FRAMES)
    with stage(0.2, 0.6, "Registering"):
        grid = FineGrid(clip.data.shape[1:], factor)
        place_frames(grid, clip, tracks, motion)
    if is_nonrigid:
        strength = strength * _NONRIGID_WEIGHT
    if grid.subpixel_spread < _LEAST_SUBPIXEL_SPREAD:
        warn("The frames have no sub-pixel motion, so super-resolution has nothing to work with. It only interpolates.")
    with stage(0.6, 1, "Solving"):
        image = _reconstruct(grid, _pixel_psf(factor, sigma), method, strength)
    return _FineImage(image)


def _pixel_psf(factor: int, sigma: float) -> Floats:
    """Return what one pixel of a frame sees of the fine grid: a square, blurred by the lens."""
    profile = np.ones(factor)
    if factor % 2 == 0:
        # A PSF has odd sides, so an even square lies half a fine pixel off its middle.
        profile = np.append(0, profile)
    square = np.outer(profile, profile)
    return kernels.unit_sum(signal.convolve2d(square, kernels.gaussian(sigma * factor)))


def _reconstruct(grid: FineGrid, psf: Floats, method: str, strength: float) -> Floats:
    """Solve for each colour, tile by tile."""
    plane = Box.of(grid.counts.shape)
    tiles = Tiling(plane.shape, TILE_SIDE).touching().values()
    halo = len(psf) + _EXTRA_HALO * grid.factor
    image = np.empty(grid.sums.shape, np.float32)
    colours = image.shape[2]
    job_count = colours * len(tiles)
    for colour in range(colours):
        reconstruction = Reconstruction.fit(grid, colour, psf)
        for n, tile in enumerate(tiles, start=colour * len(tiles)):
            padded = tile.grown(halo) & plane
            with stage(n / job_count, (n + 1) / job_count):
                scene = reconstruction.solve(padded, method, strength)
            image[*tile.slices, colour] = scene[tile.within(padded)]
    return image

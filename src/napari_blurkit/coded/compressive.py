"""`decode_video`: fast frames from slow ones, each pixel of which had its own code.

This module checks the input and divides a long video into blocks of frames. The solver is in `compressive_solver.py`.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import dask.array as da
import numpy as np

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit.coded.compressive_solver import recover_video
from napari_blurkit.motion.arguments import Image, required

_BLOCK_FRAMES = 8
"""The slow frames that are recovered together. More take more memory, and waste less work on the overlap."""
_OVERLAP_FRAMES = 1
"""The slow frames that are added at each end of a block, so that its first and last frames have neighbours."""
_MAX_VOXELS = 1 << 27
"""In the fast frames of one block, which the solver holds several copies of."""
_MIN_SIDE = 16


@capability
@in_linear_light()
def decode_video(
    frames: A,
    masks: Image,
    *,
    flow: bool = True,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Recover a fast video from slow frames that were each summed through a series of masks.

    Parameters
    ----------
    frames : (..., T, Y, X) or (Y, X) array
        The slow frames, with no offset. Each pixel is the mean, over its time and its area, of the light times the
        masks.
    masks : (m * T, n * Y, n * X) array
        One for each fast frame, from 0 for closed to their highest value for open. They may have a whole number of
        times more pixels than the frames.
    flow
        Hold brightness constant along the optical flow, besides keeping each frame's wavelets sparse.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    video : (..., m * T, n * Y, n * X) float32 array
        In the units of the frames, and lazy if they are.

    References
    ----------
    .. [1] Rajagopalan and Chellappa (eds.), *Motion Deblurring*, Cambridge University Press, 2014, chapter 10.

    Examples
    --------
    One slow frame of 8 x 8 pixels gives four fast ones of 32 x 32:

    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.strobed(system="compressive")
    >>> masks = sample.given["masks"][:4, :32, :32]
    >>> bk.coded.decode_video(sample.blurred[:1, :8, :8], masks).shape
    (4, 32, 32)
    """
    source = _with_time_axis(as_input(frames, axes, "T"))
    masks = required(masks, "the masks", "Choose their layer.")
    if not hasattr(masks, "dtype"):
        masks = np.asarray(masks)
    video_axes = stack_axis(source.axes, source.array.shape, "T") + "YX"
    slow_shape = tuple(source.array.sizes[axis] for axis in video_axes)
    factors = _upsampling_factors(masks.shape, slow_shape)
    _check_size(masks.shape, slow_shape[0], factors[0])

    mapped_axes = "".join(axis for axis in source.axes if axis not in video_axes)
    slow_frames = source.array.transpose(*mapped_axes, *video_axes).data
    lazy_masks = as_input(masks.astype(np.float32), "TYX", "T").array.data
    blocks = [
        _decode_block(slow_frames, lazy_masks, start, flow, strength)
        for start in range(0, slow_shape[0], _BLOCK_FRAMES)
    ]
    video = da.concatenate(blocks, -3)

    # The centre of each fast voxel, as a fractional index in the slow frames.
    positions = {}
    for axis, size, factor in zip(video_axes, masks.shape, factors, strict=True):
        positions[axis] = (np.arange(size) + 0.5) / factor - 0.5
    result = source.regridded(positions).label(video, mapped_axes + video_axes, source.array.attrs)
    return cast("A", wrap_output(source, result))


def _with_time_axis(source: InputArray) -> InputArray:
    """Make a single frame into a video of one."""
    if "T" in source.axes or "I" in source.axes:
        return source
    own_dims = source.own_dims
    if own_dims:
        own_dims = own_dims | {"T": "T"}
    return replace(source, array=source.array.expand_dims("T"), own_dims=own_dims)


def _upsampling_factors(mask_shape: tuple[int, ...], slow_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return how many times finer the masks are along T, Y and X. These are whole, and the same for Y and X."""
    if len(mask_shape) == 3:
        temporal = max(1, round(mask_shape[0] / slow_shape[0]))
        spatial = max(1, round(mask_shape[2] / slow_shape[2]))
        factors = (temporal, spatial, spatial)
    else:
        factors = (4, 1, 1)  # Only as an example for the message.
    matching_shape = tuple(factor * size for factor, size in zip(factors, slow_shape, strict=True))
    if mask_shape != matching_shape:
        raise InputError(
            f"The masks, of shape {mask_shape}, do not match frames of {slow_shape}. "
            f"A shape that would is {matching_shape}."
        )
    return factors


def _check_size(mask_shape: tuple[int, ...], n_slow_frames: int, masks_per_frame: int) -> None:
    rows, cols = mask_shape[1:]
    if min(rows, cols) < _MIN_SIDE:
        raise InputError(
            f"Masks of shape {mask_shape} are too small. They need at least {_MIN_SIDE} x {_MIN_SIDE} pixels."
        )
    masks_per_block = masks_per_frame * min(n_slow_frames, _BLOCK_FRAMES + 2 * _OVERLAP_FRAMES)
    max_pixels = _MAX_VOXELS // masks_per_block
    if rows * cols > max_pixels:
        raise InputError(
            f"Masks of shape {mask_shape} are too large. "
            f"Crop them, and the frames with them, to at most {max_pixels} pixels in each mask."
        )


def _decode_block(slow_frames: da.Array, masks: da.Array, start: int, flow: bool, strength: float) -> da.Array:
    """Lazily recover the fast frames of the block that begins at the slow frame `start`."""
    n_slow_frames = slow_frames.shape[-3]
    masks_per_frame = len(masks) // n_slow_frames
    stop = min(start + _BLOCK_FRAMES, n_slow_frames)
    padded_start = max(start - _OVERLAP_FRAMES, 0)
    padded_stop = min(stop + _OVERLAP_FRAMES, n_slow_frames)
    kept = range((start - padded_start) * masks_per_frame, (stop - padded_start) * masks_per_frame)

    one_video_per_chunk = (1,) * (slow_frames.ndim - 3) + (-1, -1, -1)
    block = slow_frames[..., padded_start:padded_stop, :, :].rechunk(one_video_per_chunk)
    block_masks = masks[padded_start * masks_per_frame : padded_stop * masks_per_frame].rechunk(-1)
    rows, cols = masks.shape[1:]
    fast_frames: da.Array = da.map_blocks(
        partial(_decode_chunk, flow, strength, kept),
        block,
        block_masks,
        chunks=(*block.chunks[:-3], (len(kept),), (rows,), (cols,)),
        meta=np.empty((0,) * block.ndim, np.float32),
    )
    return fast_frames


def _decode_chunk(flow: bool, strength: float, kept: range, chunk: Array, masks: Floats) -> Floats:
    """Recover one video, whose leading axes all have a size of 1, and drop the overlap."""
    if not (masks.min() >= 0 and masks.max() > 0):
        raise InputError(
            f"The masks must go from 0 for closed to more for open, but go from {masks.min():g} to {masks.max():g}."
        )
    slow_frames = chunk.reshape(chunk.shape[-3:]).astype(np.float32)
    video = recover_video(slow_frames, masks / masks.max(), flow, strength)
    video = video[kept.start : kept.stop]
    return video.reshape(*chunk.shape[:-3], *video.shape)

"""`panorama`: one sharp picture of all that a moving camera saw."""

from functools import partial

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_dask
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import quietly, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._register.warp import warp_tile
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.motion.path import projected
from napari_blurkit.motion.video import LEAST_FRAMES, DutyCycle, Pan, restored_frame
from napari_blurkit.video.options import Channel, First, Last

CORNER = "corner"
"""The key in attrs of the panorama's first pixel, as a row and a column of the first frame."""
_STRIDE = 0.2
"""A frame is added when the view has moved on by this share of itself."""


@capability
def panorama(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    duty_cycle: DutyCycle = None,
    strength: Strength = 1.0,
    channel: Channel = None,
    axes: str | None = None,
) -> A:
    """Deblur the frames of a pan or a stage scan, and join them into one picture.

    Parameters
    ----------
    frames
        One video, grey or RGB, with any channels.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    duty_cycle
        The exposure time over the time between frames. By default it is estimated.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, on the first frame's grid extended, and 0 where no frame reaches. It is computed at once, since its
        size follows from the motion.
    """
    clips = as_videos(frames, axes, LEAST_FRAMES, first, last, channel=channel)
    if extra := [axis for axis in clips.mapped if clips.source.array.sizes[axis] > 1]:
        raise InputError(f"A panorama is of one video, but there are several along {extra[0]}. Index one, or use --at.")
    clip = Clip.of(clips, (0,) * len(clips.mapped))
    with stage(0, 0.2):
        pan = Pan.of(duty_cycle, False, clip)
    pan.overview.warn_of_faults(clip.first)
    with stage(0.2, 1, "Deblurring and joining"):
        image, canvas = _joined(clip, pan, strength)
    result = clips.label(
        as_dask(image.reshape(*clips.data.shape[:-4], *image.shape)),
        drop_axes=clips.along,
        places={"Y": canvas.rows, "X": canvas.cols},
    )
    return wrap_output(clips.source, result.assign_attrs({CORNER: [canvas.rows.start, canvas.cols.start]}))  # type: ignore[no-any-return]


def _joined(clip: Clip, pan: Pan, strength: float) -> tuple[Array, Box]:
    plane, overview = Box.of(clip.shape), pan.overview
    corners = projected(
        np.linalg.inv(overview.motions), np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * np.subtract(clip.shape, 1)
    )
    if (canvas := _around(corners[overview.usable])).area > 2 * LARGEST_PLANE:
        raise InputError(f"The panorama would have {canvas.shape} pixels, too many to hold. Use fewer frames.")
    chosen = [overview.usable[0]]
    for n in overview.usable[1:]:
        if (np.abs(corners[n] - corners[chosen[-1]]) / clip.shape).max() > _STRIDE or n == overview.usable[-1]:
            chosen.append(n)
    # A frame counts least at its rim, where the scene beyond it was not known.
    feather = np.outer(*(np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5 for side in clip.shape)) ** 2
    total = np.zeros((*canvas.shape, clip.data.shape[-1] + 1), np.float32)
    for k, n in enumerate(chosen):
        with stage(k / len(chosen), (k + 1) / len(chosen)):
            with quietly():
                near = dict(clip.map_frames(lambda *frame: frame, pan.near(n, range(n - 1, n + 2))))
            sharp = restored_frame(strength, clip, pan, near, n)
        known, tile = np.isfinite(sharp).all(2), _around(corners[n])
        both = np.stack([*np.moveaxis(np.nan_to_num(sharp), 2, 0), known * feather / feather.max()], dtype=np.float32)
        moved, inside = warp_tile(partial(_part, both), plane, tile, overview.motions[n], interpolate=True)
        weight = (inside * np.maximum(moved[-1], 1e-12))[..., np.newaxis]
        total[tile.within(canvas)] += weight * np.dstack([*moved[:-1], inside])
    return total[..., :-1] / np.maximum(total[..., -1:], 1e-30), canvas


def _part(planes: Array, box: Box) -> Array:
    return planes[:, *box.slices]


def _around(points: Array) -> Box:
    low, high = (np.rint(end(points.reshape(-1, 2), 0)).astype(int) for end in (np.min, np.max))
    return Box(range(low[0], high[0] + 1), range(low[1], high[1] + 1))

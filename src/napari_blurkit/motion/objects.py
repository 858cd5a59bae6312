"""Things that moved over a still background (the book's sections 3.6 and 6.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Mask
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.sampling import read_brightness
from napari_blurkit.motion.arguments import Image, Table, as_companion, required
from napari_blurkit.motion.blur import Blur, Deblurred, Place, length_of, trace_table
from napari_blurkit.motion.linear import LEAST_SIDE, Angle, Length, streak_in
from napari_blurkit.motion.object_layer import body_of, is_textured, lengthened, restored, tightened
from napari_blurkit.motion.object_tracking import Rig
from napari_blurkit.motion.path import LONGEST, Poses

_MARGIN = 12
_SURE = 12
"""The least score of a streak. An outline leaves ripples of its own in a small window."""


@capability
def deblur_objects(
    image: A,
    mask: Annotated[Any, Given.LABELS],
    *,
    background: Image = None,
    length: Length = None,
    angle: Angle = None,
    fast: Image = None,
    second: Annotated[Image, Advanced] = None,
    cameras: Annotated[Table, Advanced] = None,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> Deblurred[A]:
    """Deblur moving objects, each within its label, and put them back on their background.

    Parameters
    ----------
    image
        Grey or RGB. What is outside the labels stays as it is.
    mask
        A label over the whole smear of each object, and little more.
    background
        The same view without the objects. By default, a smooth continuation of their surroundings.
    length
        Of a straight streak, in pixels. By default it is measured in each label, which must then be large.
    angle
        Of that streak, in degrees counter-clockwise from +X.
    fast
        Instead of a streak, a fast video of the same view and time, in which each object is followed.
    second
        A second fast video. With cameras, both may see the scene from elsewhere.
    cameras
        The 3 x 4 matrices from a place in the scene to the (row, column, 1) of the image, of fast and of second.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
        The image shows each object where it was on average.
    """
    planes = as_planes(image, axes, 16)
    source = planes.source
    labels = as_companion(required(mask, "a mask", "Paint each smear on a Labels layer."), source, "mask")
    if fast is not None and (length is not None or angle is not None):
        raise InputError("Give either a fast video, or a length and an angle, but not both.")
    rig = Rig.of(planes, fast, second, cameras)
    ground = None if background is None else as_companion(background, source, "background")
    blur, volumes = _Objects(source, partial(_found, planes, labels, ground, rig, length, angle)), Stack.of(source)
    blur.find_what_tasks_cannot()
    if ground is not None:
        volumes = volumes.with_companion(ground.array)
    return Deblurred(
        blur, map_overlap(partial(_composed, strength), volumes, depth=LONGEST, statistics=partial(_survey, blur))
    )


@dataclass(frozen=True, eq=False)
class _Object:
    number: int
    box: Box
    smear: Mask
    body: Mask
    """Where it was on average."""
    path: Poses
    kernel: Array


class _Objects(Blur):
    """Each plane has a list of objects in the place of one path."""

    def psfs(self) -> None:
        return None

    def traces(self) -> pd.DataFrame | None:
        return trace_table(
            [(one.path, np.add(ndimage.center_of_mass(one.body), one.box.corner)) for one in self.middle]
        )

    def summary(self) -> str:
        moves = [f"label {one.number} by {length_of(one.kernel):.0f} px" for one in self.middle]
        return f"Moved: {', '.join(moves)}." if moves else "Nothing was deblurred in the middle plane."


def _found(
    planes: Stack,
    mask: InputArray,
    ground: InputArray | None,
    rig: Rig | None,
    length: float | None,
    angle: float | None,
    place: Place,
) -> list[_Object]:
    others = {axis: place[axis] for axis in mask.axes if axis in place}
    labels = read(mask.array.isel(others).transpose(..., "Y", "X").data)
    labels = np.nan_to_num(labels.reshape(-1, *labels.shape[-2:]).max(0))
    numbers, dense = np.unique(np.append(0, labels.clip(0)), return_inverse=True)
    if len(numbers) == 1 and not others:
        raise InputError("The mask is empty. Paint over the whole smear of each object.")
    if len(numbers) > 1000:
        raise InputError(f"The mask has {len(numbers)} values, so it is an image. Choose a Labels layer.")
    objects, dense = [], dense[1:].reshape(labels.shape)
    for n, sides in enumerate(ndimage.find_objects(dense), 1):
        box = Box(*(range(side.start, side.stop) for side in sides)).grown(_MARGIN) & Box.of(labels.shape)
        smear = painted = dense[box.slices] == n
        number, grey = int(numbers[n]), read_brightness(planes, box, place=place)[0]
        if ground is not None:
            smear = tightened(smear, grey, read_brightness(as_planes(ground.array, None, 1), box, place=place)[0])
        elif is_textured(grey, smear):
            warn(
                f"Label {number} lies on a textured background, so its outline will be rough. Give the background too."
            )
        if rig is not None:
            path = rig.follow(place, box, smear)
        elif length is not None and angle is not None:
            path = Poses.straight(length, angle)
        elif min(box.shape) < LEAST_SIDE or (streak := streak_in(grey, length, angle, 0.35))[2] < _SURE:
            warn(f"No streak can be measured in label {number}, so it was left as it is. Give its length and angle.")
            continue
        else:
            path = Poses.straight(*streak[:2])
        kernel = path.kernels(np.zeros(2), path.reach(box))
        smear = painted & lengthened(smear, kernel)
        if not (body := body_of(smear, kernel)).any():
            raise InputError(
                f"Label {number} is too small for a streak of {length_of(kernel):.0f} px. Paint over all of the smear."
            )
        objects.append(_Object(number, box, smear, body, path, kernel))
    return objects


def _survey(blur: Blur, blocks: Sequence[Block]) -> list[_Object]:
    return blur.at(blocks[0].place)  # type: ignore[no-any-return]


def _composed(strength: float, block: Block, objects: list[_Object]) -> Array:
    result = block.pixels.astype(np.float32)
    for one in objects:
        if not (box := one.box & block.box):
            continue
        here, own = box.within(block.box), box.within(one.box)
        background = None if block.companion is None else block.companion[here].astype(np.float32)
        sharp = restored(
            block.pixels[here].astype(np.float32), background, one.smear[own], one.body[own], one.kernel, strength
        )
        result[here] = np.where(one.smear[own], sharp, result[here])
    return result

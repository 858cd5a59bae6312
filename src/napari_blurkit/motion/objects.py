"""Deblurring labelled objects that moved over a still background, each along its own path.

See Rajagopalan and Chellappa (2014), sections 3.6 and 6.3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Strength
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Mask
from napari_blurkit._image.compression import Compression
from napari_blurkit.deblur.sampling import read_brightness
from napari_blurkit.motion.arguments import Image, Table, as_companion, required
from napari_blurkit.motion.blur import Deblurred, PerPlane, Place, streak_length, trace_table
from napari_blurkit.motion.linear import MIN_SIDE, Angle, Length, fit_streak
from napari_blurkit.motion.object_layer import (
    extend_smear,
    has_textured_background,
    object_mask,
    restore_object,
    trim_smear,
)
from napari_blurkit.motion.object_tracking import Rig
from napari_blurkit.motion.path import MAX_OFFSET, Poses

_MARGIN = 12
"""Pixels of background around a label that are read with it."""
_MAX_LABELS = 1000
_MIN_STREAK_SCORE = 12
"""This is higher than for a whole image, since an outline leaves ripples of its own in a small window."""
_MAX_STREAK_SHARE = 0.35
"""The longest streak that is looked for, as a share of the box around a label."""


@capability
@in_linear_light("background", "fast", "second")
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
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Deblur moving objects, each within its label, and put them back on their background.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. What is outside the labels stays as it is.
    mask : (..., Y, X) array of int or bool
        A label over the whole smear of each object, and little more.
    background : (..., Y, X) or (..., Y, X, S) array
        The same view without the objects. By default, a smooth continuation of their surroundings.
    length
        Of a straight streak, in pixels. By default it is measured in each label, which must then be large.
    angle
        Of that streak, in degrees counter-clockwise from +X.
    fast : (T, M, N) or (T, M, N, S) array
        Instead of a streak, a fast video of the same view and time, in which each object is followed.
    second : (T, M, N) or (T, M, N, S) array
        A second fast video. With cameras, both may see the scene from elsewhere.
    cameras : (3, 3, 4) array or path
        The 3 x 4 matrices from a place in the scene to the (row, column, 1) of the image, of fast and of second.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and shows each object where it was on
        average. Its ``path`` has a trace for each object, and it has no ``psfs``.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, sections 3.6 and 6.3.

    Examples
    --------
    A textured square moves 9 pixels over a black background.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = np.pad(data.gravel()[:40, :40] + 50.0, 28)
    >>> blurred = ndimage.uniform_filter1d(sharp, 9, axis=1)
    >>> result = bk.motion.deblur_objects(blurred, blurred > 1, length=9, angle=0)
    >>> print(result)
    Moved: label 1 by 9 px.
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    planes = as_planes(image, axes, 16)
    source = planes.source
    labels = as_companion(required(mask, "a mask", "Paint each smear on a Labels layer."), source, "mask")
    if fast is not None and (length is not None or angle is not None):
        raise InputError("Give either a video as fast=, or length= and angle=, but not both.")
    rig = Rig.of(planes, fast, second, cameras)
    backdrop = None if background is None else as_companion(background, source, "background")

    finder = _ObjectFinder(planes, labels, backdrop, rig, length, angle)
    objects = _MovingObjects(source, finder.find_objects)
    objects.compute_if_persisted()
    stack = Stack.of(source)
    if backdrop is not None:
        stack = stack.with_companion(backdrop.array)
    restored = map_overlap(
        partial(_restore_block, strength, Compression.of(source.array)),
        stack,
        depth=MAX_OFFSET,
        statistics=partial(_objects_in_plane, objects),
    )
    return Deblurred(objects, restored)


@dataclass(frozen=True, eq=False)
class _MovingObject:
    label: int
    box: Box
    smear: Mask
    """All that the object passed over, within its box."""
    body: Mask
    """Where it was on average, within its box."""
    path: Poses
    kernel: Array

    @property
    def centroid(self) -> Array:
        centroid: Array = np.add(ndimage.center_of_mass(self.body), self.box.corner)
        return centroid


class _MovingObjects(PerPlane[list[_MovingObject]]):
    """The objects in each plane, and a `BlurReport` of those in the middle one."""

    def psfs(self) -> None:
        return None

    def traces(self) -> pd.DataFrame | None:
        return trace_table([(moving.path, moving.centroid) for moving in self.middle])

    def summary(self) -> str:
        moves = [f"label {moving.label} by {streak_length(moving.kernel):.0f} px" for moving in self.middle]
        return f"Moved: {', '.join(moves)}." if moves else "Nothing was deblurred in the middle plane."


@dataclass(frozen=True, eq=False)
class _ObjectFinder:
    """What the user has given, from which the outline and the path of each object follow."""

    planes: Stack
    mask: InputArray
    background: InputArray | None
    rig: Rig | None
    length: float | None
    angle: float | None

    def find_objects(self, place: Place) -> list[_MovingObject]:
        """Return the objects of one plane whose paths are known or can be measured."""
        labels, indices = self._read_labels(place)
        objects = []
        for index, (rows, cols) in enumerate(ndimage.find_objects(indices), start=1):
            bounds = Box(range(rows.start, rows.stop), range(cols.start, cols.stop))
            box = bounds.grown(_MARGIN) & self.planes.plane
            moving = self._measure_object(int(labels[index]), box, indices[box.slices] == index, place)
            if moving is not None:
                objects.append(moving)
        return objects

    def _read_labels(self, place: Place) -> tuple[Array, Array]:
        """Return the labels of a plane, of which the first is 0, and each pixel's index among them."""
        mask_place = {axis: place[axis] for axis in self.mask.axes if axis in place}
        channels = read(self.mask.array.isel(mask_place).transpose(..., "Y", "X").data)
        plane = np.nan_to_num(channels.reshape(-1, *channels.shape[-2:]).max(axis=0))
        labels, indices = np.unique(np.append(0, plane.clip(0)), return_inverse=True)
        # One plane of a series may well have no object.
        if len(labels) == 1 and not mask_place:
            raise InputError("The mask is empty. Paint over the whole smear of each object.")
        if len(labels) > _MAX_LABELS:
            raise InputError(f"The mask has {len(labels)} values, so it is an image. Choose a Labels layer.")
        return labels, indices[1:].reshape(plane.shape)

    def _measure_object(self, label: int, box: Box, painted: Mask, place: Place) -> _MovingObject | None:
        grey = read_brightness(self.planes, box, place=place)[0]
        smear = painted
        if self.background is not None:
            backgrounds = as_planes(self.background.array, None, 1)
            smear = trim_smear(painted, grey, read_brightness(backgrounds, box, place=place)[0])
        elif has_textured_background(grey, painted):
            warn(f"Label {label} lies on a textured background, so its outline will be rough. Give background= too.")

        path = self._streak_path(grey) if self.rig is None else self.rig.track(place, box, smear)
        if path is None:
            warn(f"No streak can be measured in label {label}, so it was left as it is. Give length= and angle=.")
            return None

        kernel = path.kernels(np.zeros(2), path.reach(box))
        smear = painted & extend_smear(smear, kernel)
        body = object_mask(smear, kernel)
        if not body.any():
            raise InputError(
                f"Label {label} is too small for a streak of {streak_length(kernel):.0f} px. "
                "Paint over all of the smear."
            )
        return _MovingObject(label, box, smear, body, path, kernel)

    def _streak_path(self, grey: Array) -> Poses | None:
        """Return the straight path that was given, or else the one that can be measured around a label."""
        if self.length is not None and self.angle is not None:
            return Poses.straight(self.length, self.angle)
        if min(grey.shape) < MIN_SIDE:
            return None
        streak = fit_streak(grey, self.length, self.angle, _MAX_STREAK_SHARE)
        if streak.score < _MIN_STREAK_SCORE:
            return None
        return Poses.straight(streak.length, streak.angle)


def _objects_in_plane(objects: _MovingObjects, samples: Sequence[Block]) -> list[_MovingObject]:
    return objects.at(samples[0].place)


def _restore_block(strength: float, compression: Compression, block: Block, objects: list[_MovingObject]) -> Array:
    result = block.pixels.astype(np.float32)
    for moving in objects:
        overlap = moving.box & block.box
        if not overlap:
            continue
        in_block = overlap.within(block.box)
        in_object = overlap.within(moving.box)
        pixels = block.pixels[in_block].astype(np.float32)
        background = None if block.companion is None else block.companion[in_block].astype(np.float32)
        smear = moving.smear[in_object]
        sharp = restore_object(pixels, background, smear, moving.body[in_object], moving.kernel, strength, compression)
        result[in_block] = np.where(smear, sharp, result[in_block])
    return result

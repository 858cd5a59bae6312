"""Things that moved over a still background (the book's sections 3.6 and 6.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import ndimage, signal

from napari_blurkit._core import kernels
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.execute import read
from napari_blurkit._core.fill import fill_holes
from napari_blurkit._core.labelled import Labelled
from napari_blurkit._core.options import Advanced, Given
from napari_blurkit._core.planes import Planes
from napari_blurkit._core.progress import warn
from napari_blurkit._core.record import capability
from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import A, Array, Mask
from napari_blurkit._core.volumes import Block, Volumes
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Recording
from napari_blurkit.deblur.known import Strength
from napari_blurkit.deblur.restore import Method
from napari_blurkit.deblur.sample import greys_of, to_unit_range
from napari_blurkit.deblur.survey import Survey
from napari_blurkit.motion.blur import MEASURED, Blur, Deblurred, Place, length_of, trace_table
from napari_blurkit.motion.following import Rig, body_of
from napari_blurkit.motion.given import Image, Table, beside, required
from napari_blurkit.motion.linear import LEAST_SIDE, Angle, Length, streak_in
from napari_blurkit.motion.path import LONGEST, Poses

_MARGIN, _SLACK, _TIGHT = 12, 4, 0.5
"""In pixels. The last two are how far off a label's rim is, without a background and with one."""
_TEXTURED = 0.07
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
    planes = Planes.of(image, axes, 16)
    source = planes.source
    labels = beside(required(mask, "a mask", "Paint each smear on a Labels layer."), source, "mask")
    if fast is not None and (length is not None or angle is not None):
        raise InputError("Give either a fast video, or a length and an angle, but not both.")
    rig, ground = (
        Rig.of(planes, fast, second, cameras),
        None if background is None else beside(background, source, "background"),
    )
    blur, volumes = _Objects(source, partial(_found, planes, labels, ground, rig, length, angle)), Volumes.of(source)
    blur.find_what_tasks_cannot()
    if ground is not None:
        volumes = volumes.beside(ground.array)
    return Deblurred(blur, volumes.remake(partial(_survey, blur), partial(_composed, strength), (0, LONGEST, LONGEST)))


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
    planes: Planes,
    mask: Labelled,
    ground: Labelled | None,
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
        number = int(numbers[n])
        if ground is not None:
            smear = _tightened(
                smear,
                *(greys_of(Planes.of(one.array, None, 1), box, place=place)[0] for one in (planes.source, ground)),
            )
        elif _is_textured(greys_of(planes, box, place=place)[0], smear):
            warn(
                f"Label {number} lies on a textured background, so its outline will be rough. Give the background too."
            )
        if rig is not None:
            path = rig.follow(place, box, smear)
        elif length is not None and angle is not None:
            path = Poses.straight(length, angle)
        elif (
            min(box.shape) < LEAST_SIDE
            or (streak := streak_in(greys_of(planes, box, place=place)[0], length, angle, 0.35))[2] < _SURE
        ):
            warn(f"No streak can be measured in label {number}, so it was left as it is. Give its length and angle.")
            continue
        else:
            path = Poses.straight(*streak[:2])
        kernel = path.kernels(np.zeros(2), path.reach(box))
        # The very ends of a smear are too faint to tell from the background.
        smear = painted & ndimage.binary_dilation(smear, _lengthwise(kernel))
        if not (body := body_of(smear, kernel)).any():
            raise InputError(
                f"Label {number} is too small for a streak of {length_of(kernel):.0f} px. Paint over all of the smear."
            )
        objects.append(_Object(number, box, smear, body, path, kernel))
    return objects


def _tightened(smear: Mask, image: Array, background: Array) -> Mask:
    """Leave out the label's slack, where the image is only its background."""
    change = np.nan_to_num(np.abs(image - background))
    differs = change > 4 * np.median(change[~smear]) if not smear.all() else smear
    tight = smear & ndimage.binary_fill_holes(
        ndimage.binary_closing(ndimage.binary_opening(differs, np.ones((2, 2))), np.ones((7, 7)))
    )
    return tight if tight.sum() > 0.3 * smear.sum() else smear


def _is_textured(grey: Array, smear: Mask) -> bool:
    unit = to_unit_range(grey)
    return not smear.all() and bool((unit - ndimage.gaussian_filter(unit, 3))[~smear].std() > _TEXTURED)


def _lengthwise(kernel: Array) -> Mask:
    down, across = np.linalg.eigh(kernels.moments(kernel)[1])[1][:, -1]
    return (line := kernels.line(3, np.degrees(np.arctan2(-down, across)))) > 0.3 * line.max()  # type: ignore[no-any-return]


def _survey(blur: Blur, blocks: Sequence[Block]) -> list[_Object]:
    return blur.at(blocks[0].place)  # type: ignore[no-any-return]


def _composed(strength: float, block: Block, objects: list[_Object]) -> Array:
    result = block.pixels.astype(np.float32)
    for one in objects:
        if not (box := one.box & block.box):
            continue
        here, own = box.within(block.box), box.within(one.box)
        background = None if block.companion is None else block.companion[here].astype(np.float32)
        sharp = _restored(
            block.pixels[here].astype(np.float32), background, one.smear[own], one.body[own], one.kernel, strength
        )
        result[here] = np.where(one.smear[own], sharp, result[here])
    return result


def _restored(
    pixels: Array, background: Array | None, smear: Mask, body: Mask, kernel: Array, strength: float
) -> Array:
    survey = Survey.of([pixels], kernel.clip(0)).doubting(MEASURED)
    values = survey.tone.levels(pixels)
    ground = fill_holes(np.where(smear, np.nan, values) if background is None else survey.tone.levels(background))
    # With the background that showed through swapped for one level, only the object is left to be sharpened.
    level, cover = np.median(ground), signal.fftconvolve(body.astype(np.float32), kernel, "same").clip(0, 1)
    alone = np.where(smear, values - (1 - cover) * (ground - level), level).astype(np.float32)
    # No label is exact, so near its rim, and where an unknown background shows, some of what is seen stood still.
    seen = ~smear | (background is not None)
    texture = fill_holes(
        np.where(seen, np.square(ground - ndimage.gaussian_filter(ground, 3)), np.nan).astype(np.float32)
    )
    rim = np.exp(-ndimage.distance_transform_edt(smear) / (_SLACK if background is None else _TIGHT))
    doubt = smear * ndimage.gaussian_filter(texture, 6) * (rim + (background is None) * np.square(1 - cover))
    weights = np.isfinite(values) / (survey.sigma**2 + doubt)
    operator = Convolution(kernel, pixels.shape)
    scene = Method(strength=strength, iterations=40).solve(
        operator, Recording(fill_holes(alone), weights.astype(np.float32)), survey
    )
    still = (alone - operator.forward(scene)) * doubt * weights
    return survey.in_units(np.where(body, operator.visible(scene), ground) + still, pixels)

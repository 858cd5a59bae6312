"""`decode`: the sharp object behind a coded smear (the book's sections 7.5, 7.6 and 11.2.3)."""

from functools import partial
from typing import Annotated, Any, Literal

import dask.array as da
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit.coded.codes import FLUTTER, Code, chops_of
from napari_blurkit.coded.estimation import estimate_motion
from napari_blurkit.coded.smear import Smear
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.motion.arguments import Image, as_companion

_MOST_FINE = 4000


@capability
def decode(
    smear: A,
    code: Code = FLUTTER,
    *,
    length: Annotated[float | None, Range(1, 5000)] = None,
    angle: Annotated[float, Range(-360, 360)] = 0.0,
    shapes: Annotated[Any, Given.SHAPES] = None,
    ground: Literal["level", "lines", "moving"] = "level",
    prior: Literal["none", "sparse"] = "none",
    background: Annotated[Image, Advanced] = None,
    factor: Annotated[int, Range(1, 8), Advanced] = 1,
    strength: Annotated[Strength, Advanced] = 1.0,
    axes: str | None = None,
) -> A:
    """Recover an object that moved steadily while the light was pulsed.

    Parameters
    ----------
    smear
        Grey or RGB. It holds the object's whole smear, unless the ground moves too.
    code
        A 1 for each open chop and a 0 for each closed one.
    length
        How far the object moved during the code, in pixels. By default it is measured at once, in the middle plane, and
        so is which way along the angle it went.
    angle
        The direction that it moved in, in degrees counter-clockwise from +X.
    shapes
        A box around the whole smear. Of several, the last counts.
    ground
        What the object moved over: one unknown "level", or one at each end of each of the "lines" along X or Y.
        With "moving", the whole scene moved and goes on beyond the image.
    prior
        "none" is least squares, which adds nothing and suits measuring. "sparse" is less noisy.
    background
        An image of the ground without the object, which is then taken to be opaque and to fill the result.
    factor
        Make the pixels this many times finer along X or Y. The smear must be much longer than the object.
    strength
        With a prior, above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the smear is. It shows the middle of the exposure, and is shorter by the blur less one
        pixel, unless the ground moves.
    """
    source, chops = as_input(smear, axes, "I"), chops_of(code)
    box = last_box(shapes, Box.of([source.array.sizes[axis] for axis in "YX"]), 1)
    if ground == "moving" and (background is not None or factor > 1):
        raise InputError('With ground="moving" there is no background, and too little is known for a finer factor.')
    if length is None:
        found = estimate_motion(smear, code, angle=angle, shapes=shapes, axes=axes)
        if not found.length:
            raise InputError(
                f"No blur of this code could be measured at {angle:g}°. Give its length, or check the angle."
            )
        length, angle = found.length, angle + 180 * (abs((found.angle - angle) % 360 - 180) < 90)
    plan = Smear(chops, length, angle % 360, ground, factor, None if prior == "none" else Method(strength=strength))
    _check(plan, box)

    others = "".join(axis for axis in source.axes if axis not in "YX")
    inputs = [source.array.variable]
    if background is not None:
        inputs.append(as_companion(background, source, "background").array.variable.set_dims(dict(source.array.sizes)))
    blocks = [
        da.asarray(one.transpose(*others, "Y", "X").data)[..., *box.slices].rechunk((*[1] * len(others), -1, -1))
        for one in inputs
    ]
    shape = plan.shape_from(box.shape)
    data = da.map_blocks(
        partial(_decoded, plan),
        *blocks,
        chunks=(*blocks[0].chunks[:-2], *((n,) for n in shape)),
        meta=np.empty((0,) * blocks[0].ndim, np.float32),
    )
    steps = [1 / factor if axis == plan.axis else 1 for axis in (0, 1)]
    places = {
        axis: (side.start + side.stop - 1) / 2 + step * (np.arange(count) - (count - 1) / 2)
        for axis, side, count, step in zip("YX", (box.rows, box.cols), shape, steps, strict=True)
    }
    return wrap_output(  # type: ignore[no-any-return]
        source,
        source.regridded(places).label(
            data, f"{others}YX", source.array.attrs | {"length": length, "angle": plan.angle}
        ),
    )


def _check(plan: Smear, box: Box) -> None:
    if (np.greater(plan.kernel.shape, box.shape)).any():
        room = (
            np.subtract(box.shape, 5 * (plan.axis is None)) / np.maximum(np.abs(unit_vector(plan.angle)), 1e-9)
        ).min()
        raise InputError(
            f"A blur of {plan.length:g} px is longer than the image of {box.shape} pixels. "
            f"It can be up to {max(int(room), 1)}."
        )
    if plan.ground == "lines" and plan.axis is None:
        raise InputError(f'ground="lines" needs motion along X or Y, not at {plan.angle:g}°. Use "level".')
    if plan.factor == 1:
        return
    if plan.axis is None:
        raise InputError(
            f"factor={plan.factor} needs motion along X or Y, not at {plan.angle:g}°. Rotate the image first."
        )
    extent = box.shape[plan.axis] - plan.kernel.size + 1
    if plan.kernel.size < (least := extent * (plan.factor - 1) + 1):
        raise InputError(
            f"For factor={plan.factor}, an object of {extent} px needs a blur of at least {least} px, "
            f"not {plan.length:g}. This blur allows factor={box.shape[plan.axis] // extent}, or draw a tighter box."
        )
    if extent * plan.factor > _MOST_FINE:
        raise InputError(f"An object can have up to {_MOST_FINE} fine pixels, not {extent * plan.factor}.")


def _decoded(plan: Smear, block: Array, background: Array | None = None) -> Array:
    plane = plan.decoded(
        block.reshape(block.shape[-2:]), None if background is None else background.reshape(block.shape[-2:])
    )
    return plane.astype(np.float32).reshape(*block.shape[:-2], *plane.shape)

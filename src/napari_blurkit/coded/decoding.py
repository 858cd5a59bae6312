"""`decode`: the sharp object behind a coded smear (Rajagopalan and Chellappa, 2014, sections 7.5, 7.6 and 11.2.3).

This module checks the options and maps over planes. One plane is decoded in `smear.py`.
"""

from functools import partial
from typing import Annotated, Any, Literal, cast

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import unit_vector
from napari_blurkit.coded.codes import FLUTTER, Code, parse_code
from napari_blurkit.coded.estimation import estimate_motion
from napari_blurkit.coded.smear import SmearDecoder
from napari_blurkit.deblur.methods import Method
from napari_blurkit.motion.arguments import Image, as_companion

_MAX_FINE_PIXELS = 4000
"""Along the motion, with a `factor`. The solve is then dense, so its time grows with the cube of this."""
_OBLIQUE_MARGIN = 5
"""Between the axes, interpolation makes a kernel up to this many pixels larger than its streak."""


@capability
@in_linear_light("background")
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
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Recover an object that moved steadily while the light was pulsed.

    Parameters
    ----------
    smear : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. It holds the object's whole smear, unless the ground moves too.
    code
        A 1 for each open chop and a 0 for each closed one.
    length
        How far the object moved during the code, in pixels. By default it is measured at once, in the middle plane, and
        so is which way along the angle it went.
    angle
        The direction that it moved in, in degrees counter-clockwise from +X.
    shapes : list of (N, 2) arrays
        A box around the whole smear, in pixels. Of several, the last counts.
    ground
        What the object moved over: one unknown "level", or one at each end of each of the "lines" along X or Y.
        With "moving", the whole scene moved and goes on beyond the image.
    prior
        "none" is least squares, which adds nothing and suits measuring. "sparse" is less noisy.
    background : (Y, X) array, or one of the smear's shape
        An image of the ground without the object, which is then taken to be opaque and to fill the result.
    factor
        Make the pixels this many times finer along X or Y. The smear must be much longer than the object.
    strength
        With a prior, above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sharp : float32 array
        With the smear's axes and units, and lazy if the smear is. It shows the middle of the exposure, and is shorter
        by the blur less one pixel, unless the ground moves. A DataArray has the ``length`` and ``angle`` in its attrs.

    See Also
    --------
    estimate_motion : Measure the length and the angle.
    noise_gain : How much noise decoding adds.

    References
    ----------
    .. [1] Raskar, Agrawal and Tumblin, "Coded exposure photography: motion deblurring using fluttered shutter",
       ACM Transactions on Graphics 25(3), 795-804, 2006.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.strobed(system="object")
    >>> sharp = bk.coded.decode(sample.blurred, sample.given["code"], length=52)
    >>> sample.blurred.shape, sharp.shape
    ((240, 311), (240, 260))
    >>> error = abs(sharp.values - sample.image.values).mean()
    >>> bool(error < 0.1 * sample.image.mean())
    True
    """
    source = as_input(smear, axes, "I")
    chops = parse_code(code)
    plane = Box.of((source.array.sizes["Y"], source.array.sizes["X"]))
    box = last_box(shapes, plane, 1)
    if ground == "moving" and (background is not None or factor > 1):
        raise InputError(
            'With ground="moving" there is no background, and too little is known for a finer factor. '
            'Leave out background= and factor=, or use ground="level".'
        )
    if length is None:
        length, angle = _measure_motion(cast("ArrayLike", smear), code, angle, shapes, axes)

    method = Method(strength=strength) if prior == "sparse" else None
    decoder = SmearDecoder(chops, length, angle % 360, ground, factor, method)
    _check_length(decoder, box)
    if ground == "lines" and decoder.axis is None:
        raise InputError(f'ground="lines" needs motion along X or Y, not at {decoder.angle:g}°. Use ground="level".')
    if factor > 1:
        _check_factor(decoder, box)
    return cast("A", wrap_output(source, _decode_planes(decoder, source, background, box)))


def _measure_motion(smear: ArrayLike, code: str, angle: float, shapes: object, axes: str | None) -> tuple[float, float]:
    """Return the length of the blur, and either `angle` or its opposite."""
    motion = estimate_motion(smear, code, angle=angle, shapes=shapes, axes=axes)
    if not motion.length:
        raise InputError(f"No blur of this code could be measured at {angle:g}°. Give length=, or check angle=.")
    difference = (motion.angle - angle) % 360
    if 90 < difference < 270:
        angle += 180
    return motion.length, angle


def _check_length(decoder: SmearDecoder, box: Box) -> None:
    """Refuse a blur that does not fit in the box."""
    if np.less_equal(decoder.kernel.shape, box.shape).all():
        return
    margin = _OBLIQUE_MARGIN if decoder.axis is None else 0
    room = np.subtract(box.shape, margin)
    step = np.maximum(np.abs(unit_vector(decoder.angle)), 1e-9)
    longest = max(int((room / step).min()), 1)
    raise InputError(
        f"A blur of {decoder.length:g} px is longer than the image of {box.shape} pixels. "
        f"It can be up to length={longest}."
    )


def _check_factor(decoder: SmearDecoder, box: Box) -> None:
    """Refuse to solve for more fine pixels than a line of the smear has pixels."""
    factor = decoder.factor
    if decoder.axis is None:
        raise InputError(
            f"factor={factor} needs motion along X or Y, not at {decoder.angle:g}°. Rotate the image first."
        )
    smear_length = box.shape[decoder.axis]
    object_length = smear_length - decoder.kernel.size + 1
    shortest_blur = object_length * (factor - 1) + 1
    if decoder.kernel.size < shortest_blur:
        raise InputError(
            f"For factor={factor}, an object of {object_length} px needs a blur of at least {shortest_blur} px, "
            f"not {decoder.length:g}. This blur allows factor={smear_length // object_length}, or draw a tighter box."
        )
    if object_length * factor > _MAX_FINE_PIXELS:
        raise InputError(f"An object can have up to {_MAX_FINE_PIXELS} fine pixels, not {object_length * factor}.")


def _decode_planes(decoder: SmearDecoder, source: InputArray, background: ArrayLike | None, box: Box) -> xr.DataArray:
    """Lazily decode `box` in every plane. Each colour is a plane of its own."""
    mapped_axes = "".join(axis for axis in source.axes if axis not in "YX")
    one_plane_per_chunk = (1,) * len(mapped_axes) + (-1, -1)

    def as_chunks(image: xr.Variable) -> da.Array:
        planes = da.asarray(image.transpose(*mapped_axes, "Y", "X").data)
        chunks: da.Array = planes[..., *box.slices].rechunk(one_plane_per_chunk)
        return chunks

    smears = as_chunks(source.array.variable)
    inputs = [smears]
    if background is not None:
        companion = as_companion(background, source, "background").array.variable
        inputs.append(as_chunks(companion.set_dims(dict(source.array.sizes))))
    rows, cols = decoder.output_shape(box.shape)
    decoded = da.map_blocks(
        partial(_decode_chunk, decoder),
        *inputs,
        chunks=(*smears.chunks[:-2], (rows,), (cols,)),
        meta=np.empty((0,) * smears.ndim, np.float32),
    )

    row_step = 1 / decoder.factor if decoder.axis == 0 else 1
    col_step = 1 / decoder.factor if decoder.axis == 1 else 1
    positions = {"Y": _centred_positions(box.rows, rows, row_step), "X": _centred_positions(box.cols, cols, col_step)}
    attrs = source.array.attrs | {"length": decoder.length, "angle": decoder.angle}
    return source.regridded(positions).label(decoded, f"{mapped_axes}YX", attrs)


def _centred_positions(span: range, count: int, step: float) -> Array:
    """Return `count` fractional indices, `step` apart, about the middle of `span`."""
    middle = (span.start + span.stop - 1) / 2
    return middle + step * (np.arange(count) - (count - 1) / 2)


def _decode_chunk(decoder: SmearDecoder, chunk: Array, background: Array | None = None) -> Array:
    """Decode one plane, whose leading axes all have a size of 1."""
    plane_shape = chunk.shape[-2:]
    if background is not None:
        background = background.reshape(plane_shape)
    decoded = decoder.decode(chunk.reshape(plane_shape), background)
    return decoded.astype(np.float32).reshape(*chunk.shape[:-2], *decoded.shape)

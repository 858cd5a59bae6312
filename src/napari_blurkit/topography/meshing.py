"""`mesh`: a height map as triangles, with the picture's colours on their vertices."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import evenly_spaced
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Pixelwise, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.io.mesh import Mesh
from napari_blurkit.topography.height_map import as_height_maps
from napari_blurkit.topography.options import MIN_CONFIDENCE, Confidence, MinConfidence, PixelSize, ZStep
from napari_blurkit.topography.scale import Scale

_MICRONS_IN = {"um": 1, "mm": 1000}
_CLIPPED_PERCENT = 0.1
"""At each end of the range of an image that is not in 8 bits. More lets fewer bright specks darken the rest."""


@capability
def mesh(
    height: ArrayLike,
    *,
    image: Annotated[Any, Given.IMAGE, Pixelwise] = None,
    unit: Literal["um", "mm"] = "um",
    confidence: Confidence = None,
    invert: bool = False,
    max_side: Annotated[int, Range(2, 4096), Advanced] = 1024,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    pixel_size: PixelSize = None,
    z_step: ZStep = None,
    axes: str | None = None,
) -> Mesh:
    """Turn a height map into a mesh of triangles at its true size, to save as PLY or STL.

    Parameters
    ----------
    height : (Y, X) array
        One height map. The mesh has holes where it is left out.
    image : (Y, X) or (Y, X, S) array, optional
        The picture that colours it, such as the fused image. Only PLY files hold colours.
    unit
        Of the coordinates. The files cannot state one, and most programs for CAD and printing assume mm.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    invert
        Larger values lie deeper, as when slice 0 is nearest to the lens. Set it if hills come out as pits.
    max_side
        The most vertices along a side. A larger map is thinned to this, and keeps its size.
    min_confidence
        Heights with a lower confidence are left out. 0 keeps all but NaN.
    pixel_size
        In µm, in place of the height map's own.
    z_step
        The distance between slices, in µm, for a height that is in slices.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    mesh : Mesh
        Seen from above, it looks as the picture does: x runs to the right, y to the top, and z towards the viewer.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> part = bk.simulate.machined_part()
    >>> surface = bk.topography.mesh(part.height, image=part.image, max_side=100)
    >>> surface.vertices.shape, surface.vertices[:, :2].max(0).tolist()
    ((10000, 3), [255.5, 255.5])
    >>> surface.save("part.ply")
    """
    maps = as_height_maps(height, confidence, min_confidence, axes)
    _require_one_plane(maps, "The height")
    scale = Scale.of(maps.source.array, pixel_size, z_step, invert)
    scale.require_physical("A mesh")
    rows, cols = (evenly_spaced(length, max_side) for length in maps.plane.shape)
    heights = _sample(maps, rows, cols)[..., 0]

    measured = np.isfinite(heights).ravel()
    faces = grid_triangles(heights.shape)
    faces = faces[measured[faces].all(1)]
    if not len(faces):
        raise InputError("No three neighbouring heights were measured: they are NaN, or below min_confidence=.")
    is_used = np.zeros(heights.size, bool)
    is_used[faces] = True
    new_numbers = np.cumsum(is_used) - 1

    # Rows count downwards, so y = row would mirror the part.
    x, y = np.meshgrid(scale.dx * cols, scale.dy * (rows[-1] - rows))
    vertices = np.stack([x, y, scale.dz * heights.astype(float)], -1).reshape(-1, 3) / _MICRONS_IN[unit]
    colors = None if image is None else _colors(image, maps, rows, cols).reshape(-1, 3)[is_used]
    return Mesh(vertices[is_used], new_numbers[faces], colors, unit, float(measured.mean()))


def grid_triangles(shape: tuple[int, ...]) -> Array:
    """Cut each square of a grid of vertices in two. Both halves run counter-clockwise, as the grid is shown."""
    width = shape[1]
    top_left = np.arange(shape[0] * width).reshape(shape)[:-1, :-1].reshape(-1, 1)
    return np.concatenate([top_left + np.array([0, width, 1]), top_left + np.array([1, width, width + 1])])


def _require_one_plane(planes: Stack, name: str) -> None:
    for axis, size in zip(planes.mapped, planes.mapped_shape, strict=True):
        if size > 1:
            raise InputError(f"{name} has {size} planes along {axis}, and a mesh is made of one. Choose one of them.")


def _sample(planes: Stack, rows: Array, cols: Array) -> Array:
    """Compute some rows and columns of the only plane, as (rows, cols, samples)."""
    plane = planes.data[(0,) * len(planes.mapped)]
    return compute(plane[rows][:, cols], local=planes.source.in_memory)[0]


def _colors(image: object, maps: Stack, rows: Array, cols: Array) -> Array:
    """Return 8-bit RGB. Any other type of image is stretched from black to white."""
    picture = Stack.of(as_input(image, None, "I"), together="S")
    _require_one_plane(picture, "image=")
    if picture.plane != maps.plane:
        raise InputError(f"image= has {picture.plane.shape} pixels, but the height has {maps.plane.shape}.")
    pixels = _sample(picture, rows, cols)
    rgb = pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., [0, 0, 0]]
    if rgb.dtype == np.uint8:
        return rgb
    values = rgb[np.isfinite(rgb)].astype(float)
    black, white = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT]) if values.size else (0, 1)
    levels = np.nan_to_num((rgb - black) / (white - black or 1)).clip(0, 1)
    colors: Array = np.rint(255 * levels).astype(np.uint8)
    return colors

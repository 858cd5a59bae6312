"""`upsample_map`: a coarse depth or height map, carried onto a sharp image's edges (the book's section 6.4)."""

from functools import partial

import cv2
import dask.array as da
import numpy as np

from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.motion.arguments import Image, required

_REACH = 3
"""In coarse pixels."""
_STEP = 12
"""In grey levels. Colours that differ by this much are on different surfaces."""
_ALIKE = 0.06


@capability
def upsample_map(image: A, coarse: Image, *, axes: str | None = None) -> A:
    """Enlarge a depth or height map to the size of an image, so that its steps lie on the image's edges.

    Parameters
    ----------
    image
        The sharp guide, grey or RGB.
    coarse
        A smaller map of the same view. NaN marks its holes, which are filled.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, in the map's units, and lazy if the image is.
    """
    planes, small = as_planes(image, axes, 8), as_planes(required(coarse, "a coarse map", "Choose its layer."), None, 2)
    zoom = np.divide(planes.data.shape[-3:-1], small.data.shape[-3:-1])
    if (
        zoom.min() < 1
        or abs(np.log(zoom[0] / zoom[1])) > _ALIKE
        or small.data.shape[:-3] not in ((), planes.data.shape[:-3])
        or small.data.shape[-1] > 1
    ):
        raise InputError(
            f"The map, of shape {small.source.array.shape}, must be grey and show the view of the image, "
            f"{planes.source.array.shape}, in fewer pixels."
        )
    work, halo = partial(_upsampled, small.data[..., 0], zoom), int(4 * _REACH * zoom.max())
    return map_planes(work, planes, depth=halo, units=small.source.array.attrs.get("units"))  # type: ignore[no-any-return]


def _upsampled(coarse: da.Array, zoom: Array, picture: NormalizedTile) -> Floats:
    places = [
        (np.array(side) + 0.5) / z - 0.5 for side, z in zip((picture.box.rows, picture.box.cols), zoom, strict=True)
    ]
    rows, cols = (slice(max(int(line[0]), 0), int(line[-1]) + 2) for line in places)
    values = read(coarse[*picture.item[: coarse.ndim - 2], rows, cols]).astype(np.float32)
    if not np.isfinite(values).any():
        return np.full(picture.box.shape, np.nan, np.float32)
    values[np.isinf(values)] = np.nan
    down, across = ((line - part.start).astype(np.float32) for line, part in zip(places, (rows, cols), strict=True))
    guide = np.dstack([cv2.GaussianBlur(plane, (0, 0), 0.6) for plane in picture.colours])
    centres = [
        np.interp(np.arange(n), line, np.arange(len(line))).round().astype(int)
        for n, line in zip(values.shape, (down, across), strict=True)
    ]
    cells = cv2.blur(guide, (max(1, int(zoom.min()) - 1) | 1,) * 2).reshape(guide.shape)[np.ix_(*centres)]
    # What was filled in speaks only where nothing was measured.
    trust = np.where(np.isfinite(values), 1, 1e-3).astype(np.float32)
    return _joint_bilateral(inpaint(values), trust, cells, guide, down, across)


@jit
def _joint_bilateral(
    values: Floats, trust: Floats, cells: Floats, guide: Floats, down: Floats, across: Floats
) -> Floats:
    """Average the cells that are near and alike in colour, and whose values are not far from their weighted median."""
    out, side = np.empty(guide.shape[:2], np.float32), 2 * _REACH + 1
    weights, near = np.empty(side * side, np.float32), np.empty(side * side, np.float32)
    for y in range(len(down)):
        for x in range(len(across)):
            count = 0
            for i in range(max(0, round(down[y]) - _REACH), min(len(values), round(down[y]) + _REACH + 1)):
                for j in range(max(0, round(across[x]) - _REACH), min(values.shape[1], round(across[x]) + _REACH + 1)):
                    unlike = f32(0)
                    for k in range(guide.shape[2]):
                        unlike = max(unlike, abs(guide[y, x, k] - cells[i, j, k]) / f32(_STEP))
                    apart = (down[y] - i) ** 2 + (across[x] - j) ** 2
                    weights[count] = trust[i, j] * np.exp(-apart / 3) / (f32(1) + unlike * unlike) ** 2
                    near[count] = values[i, j]
                    count += 1
            mean = total = squares = 0.0
            for n in range(count):
                total += weights[n]
                mean += weights[n] * near[n]
            mean /= total
            for n in range(count):
                squares += weights[n] * (near[n] - mean) ** 2
            # A few steps of reweighting lead from the mean toward the median, but keep a slope smooth.
            for _ in range(3):
                moved = weight = 0.0
                for n in range(count):
                    share = weights[n] / np.sqrt((near[n] - mean) ** 2 + 0.25 * squares / total + 1e-30)
                    moved += share * near[n]
                    weight += share
                mean = moved / weight
            out[y, x] = mean
    return out

"""Z-stacks whose sharp image and height are known."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import check_options
from napari_blurkit._core.typing import Array
from napari_blurkit.simulate import confocal
from napari_blurkit.simulate.optics import defocus, defocus_by_maps
from napari_blurkit.simulate.recording import PIXEL_SIZE, blobs, eight_bits, relief

_Z_STEP = 4.0
_RADIUS_PER_SLICE = 1.2


@dataclass(frozen=True)
class FocusScene:
    """What `focus_stack` returns. All three are calibrated in µm.

    Attributes
    ----------
    stack
        What the microscope records.
    image
        The sharp, noiseless image, as float32 in the stack's units. Of a confocal volume, it is the noiseless
        maximum projection.
    height
        Where each pixel is in focus. In a confocal volume, it is the depth of the brightest thing in either
        channel, or of the nearest thing where there is none.
    """

    stack: xr.DataArray
    image: xr.DataArray
    height: xr.DataArray


def focus_stack(
    *, specimen: Literal["tissue", "fluorescence", "layers", "confocal"] = "tissue", slices: int = 15, seed: int = 0
) -> FocusScene:
    """Simulate a z-stack of 512 x 512 pixels.

    Parameters
    ----------
    specimen
        "tissue" is a stained section on an uneven slide, in 8-bit RGB. "fluorescence" is two dim 16-bit
        channels with shot noise. "layers" is a bright object far above a dark ground, in 8-bit grey.
        "confocal" is an optically sectioned volume in two dim 16-bit channels: filled nuclei, some above one
        another, and filaments with puncta.
    slices
        How many slices the specimen's depth is covered by.
    seed
        Chooses the relief and the noise.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> dict(bk.simulate.focus_stack(specimen="layers", slices=5).stack.sizes)
    {'Z': 5, 'Y': 512, 'X': 512}
    """
    check_options(focus_stack, {"specimen": specimen})
    if slices < 2:
        raise InputError(f"slices={slices} is too few. A stack needs at least 2.")
    render, axes = {
        "tissue": (_tissue, "YXS"),
        "fluorescence": (_fluorescence, "CYX"),
        "layers": (_layers, "YX"),
        "confocal": (confocal.render_confocal, "CYX"),
    }[specimen]
    stack, image, height = render(np.random.default_rng(seed), slices)

    is_confocal = specimen == "confocal"
    z_step = confocal.THICKNESS / slices if is_confocal else _Z_STEP
    pixel_size = confocal.PIXEL_SIZE if is_confocal else PIXEL_SIZE
    steps = {"Z": (slices, z_step), "Y": (height.shape[0], pixel_size), "X": (height.shape[1], pixel_size)}
    coords = {axis: (axis, step * np.arange(count), {"units": MICRON}) for axis, (count, step) in steps.items()}
    recorded = xr.DataArray(stack, dims=("Z", *axes), coords=coords, name=specimen)
    if "C" in axes:
        names = ["nuclei", "filaments" if is_confocal else "fibres"]
        recorded = recorded.assign_coords(C=names, color=("C", ["#ff00ff", "#00ff00"]))
    return FocusScene(
        recorded,
        recorded.isel(Z=0, drop=True).copy(data=image.astype(np.float32)),
        xr.DataArray(z_step * height, dims=("Y", "X"), coords={a: coords[a] for a in "YX"}, attrs={"units": MICRON}),
    )


def _tissue(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    image, height = skimage.data.immunohistochemistry().astype(np.float32), (slices - 1) * relief(rng, 70)
    return eight_bits(rng, _draped(image, height, slices)), image, height


def _fluorescence(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    nuclei = blobs(rng, 7, 0.12) * skimage.data.gravel()
    fibres = blobs(rng, 30, 0.5) * np.maximum(skimage.data.grass() - np.float32(130), 0) * 3
    height, background, offset = (slices - 1) * relief(rng, 70), 8, 100
    image = background + 2 * np.stack([nuclei, fibres])
    photons = np.stack([_draped(channel, height, slices) for channel in image], axis=1)
    stack = offset + rng.poisson(photons) + rng.normal(0, 2, photons.shape)
    return np.rint(stack).astype(np.uint16), offset + image, height


def _layers(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    cover, half = blobs(rng, 30, 0.3), np.float32(0.5)
    near, far = cover * (120 + half * skimage.data.gravel()), half * skimage.data.grass()
    top, bottom = round(0.8 * (slices - 1)), round(0.2 * (slices - 1))
    light = []
    for z in range(slices):
        above, below = (_RADIUS_PER_SLICE * abs(z - level) for level in (top, bottom))
        light.append(defocus(near, above) + (1 - defocus(cover, above)) * defocus(far, below))
    return (
        eight_bits(rng, np.stack(light)),
        near + (1 - cover) * far,
        np.where(cover > 0.5, top, bottom).astype(np.float32),
    )


def _draped(image: Array, height: Array, slices: int) -> Array:
    radii = (_RADIUS_PER_SLICE * np.abs(height - z) for z in range(slices))
    return defocus_by_maps(image, radii, _RADIUS_PER_SLICE * slices)

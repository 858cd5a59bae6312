"""`focus_stack`: z-stacks whose sharp image and height are known.

In a widefield stack, each point is blurred by a disc that grows with its distance from the plane of focus. The confocal
volumes are rendered in `confocal.py` and `epithelium.py`. Each renderer returns the stack, the sharp image, and the
height in slices.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import check_options
from napari_blurkit._core.typing import Array
from napari_blurkit.simulate import confocal, epithelium
from napari_blurkit.simulate.optics import defocus, defocus_by_maps
from napari_blurkit.simulate.random_fields import random_blobs, random_surface
from napari_blurkit.simulate.recording import CHANNEL_COLOURS, PIXEL_SIZE, record_uint8

_Z_STEP = 4.0
"""In µm."""
_RADIUS_PER_SLICE = 1.2
"""The radius of the blur, in pixels, one slice away from focus."""
_HILL_SIGMA = 70
"""The width of an uneven specimen's hills, in pixels."""

_BACKGROUND = 8
_OFFSET = 100
_READ_NOISE = 2
"""Of the fluorescence stack, in counts. There is one count per photon."""


@dataclass(frozen=True)
class FocusScene:
    """What `focus_stack` returns. All three are calibrated in µm.

    Attributes
    ----------
    stack : (Z, Y, X), (Z, Y, X, S) or (Z, C, Y, X)
        What the microscope records.
    image : float32, with the axes of one slice
        The sharp, noiseless image, in the stack's units. Of a confocal volume, it is the noiseless maximum projection.
    height : (Y, X) float32
        Where each pixel is in focus, in µm. In a confocal volume, it is the depth of the brightest thing in either
        channel, or of the nearest thing where there is none.
    """

    stack: xr.DataArray
    image: xr.DataArray
    height: xr.DataArray


def focus_stack(
    *,
    specimen: Literal["tissue", "fluorescence", "layers", "confocal", "sheets"] = "tissue",
    slices: int = 15,
    seed: int = 0,
) -> FocusScene:
    """Simulate a z-stack of 512 x 512 pixels.

    Parameters
    ----------
    specimen
        "tissue" is a stained section on an uneven slide, in 8-bit RGB. "fluorescence" is two dim 16-bit
        channels with shot noise. "layers" is a bright object far above a dark ground, in 8-bit grey.
        "confocal" is an optically sectioned volume in two dim 16-bit channels: filled nuclei, some above one
        another, and filaments with puncta. "sheets" is a confocal stack of a curved epithelium, with a brighter
        sheet of larger cells beyond it, and debris. Its image and height are those of the epithelium.
    slices
        How many slices the specimen's depth is covered by.
    seed
        Chooses the relief and the noise.

    Returns
    -------
    scene : FocusScene
        The ``stack``, with Z first, its true all-in-focus ``image``, and the (512, 512) ``height`` in µm.

    See Also
    --------
    napari_blurkit.focus.fuse : Recover the image and the height from the stack.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> dict(bk.simulate.focus_stack(specimen="layers", slices=5).stack.sizes)
    {'Z': 5, 'Y': 512, 'X': 512}
    """
    check_options(focus_stack, {"specimen": specimen})
    if slices < 2:
        raise InputError(f"slices={slices} is too few. A stack needs at least 2.")
    renderers = {
        "tissue": (_render_tissue, "ZYXS"),
        "fluorescence": (_render_fluorescence, "ZCYX"),
        "layers": (_render_layers, "ZYX"),
        "confocal": (confocal.render_confocal, "ZCYX"),
        "sheets": (epithelium.render_sheets, "ZYX"),
    }
    render, axes = renderers[specimen]
    pixels, image, height = render(np.random.default_rng(seed), slices)

    if specimen == "confocal":
        z_step = confocal.THICKNESS / slices
        pixel_size = confocal.PIXEL_SIZE
        channel_names = confocal.CHANNELS
    elif specimen == "sheets":
        z_step = epithelium.THICKNESS / slices
        pixel_size = confocal.PIXEL_SIZE
    else:
        z_step = _Z_STEP
        pixel_size = PIXEL_SIZE
        channel_names = ["nuclei", "fibres"]

    rows, cols = height.shape
    z_coords = {"Z": ("Z", z_step * np.arange(slices), {"units": MICRON})}
    plane_coords = {
        "Y": ("Y", pixel_size * np.arange(rows), {"units": MICRON}),
        "X": ("X", pixel_size * np.arange(cols), {"units": MICRON}),
    }
    stack = xr.DataArray(pixels, dims=tuple(axes), coords=z_coords | plane_coords, name=specimen)
    if "C" in axes:
        stack = stack.assign_coords(C=channel_names, color=("C", CHANNEL_COLOURS))
    return FocusScene(
        stack=stack,
        image=stack.isel(Z=0, drop=True).copy(data=image.astype(np.float32)),
        height=xr.DataArray(z_step * height, dims=("Y", "X"), coords=plane_coords, attrs={"units": MICRON}),
    )


def _render_tissue(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    """Render a stained section that lies on an uneven surface."""
    image = skimage.data.immunohistochemistry().astype(np.float32)
    height = (slices - 1) * random_surface(rng, _HILL_SIGMA)
    stack = record_uint8(rng, _focus_through(image, height, slices))
    return stack, image, height


def _render_fluorescence(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    """Render two channels on one uneven surface: small grainy blobs, and patches of fibres."""
    nuclei = random_blobs(rng, sigma=7, coverage=0.12) * skimage.data.gravel()
    bright_blades = np.maximum(skimage.data.grass() - np.float32(130), 0)
    fibres = random_blobs(rng, sigma=30, coverage=0.5) * bright_blades * 3
    image = _BACKGROUND + 2 * np.stack([nuclei, fibres])
    height = (slices - 1) * random_surface(rng, _HILL_SIGMA)

    photons = np.stack([_focus_through(channel, height, slices) for channel in image], axis=1)
    counts = _OFFSET + rng.poisson(photons) + rng.normal(0, _READ_NOISE, photons.shape)
    return np.rint(counts).astype(np.uint16), _OFFSET + image, height


def _render_layers(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    """Render bright, opaque blobs above a dark ground. Out of focus, their outline hides a part of the ground."""
    alpha = random_blobs(rng, sigma=30, coverage=0.3)
    contrast = np.float32(0.5)
    foreground = alpha * (120 + contrast * skimage.data.gravel())
    ground = contrast * skimage.data.grass()
    foreground_slice = round(0.8 * (slices - 1))
    ground_slice = round(0.2 * (slices - 1))

    light = []
    for z in range(slices):
        foreground_radius = _RADIUS_PER_SLICE * abs(z - foreground_slice)
        ground_radius = _RADIUS_PER_SLICE * abs(z - ground_slice)
        transmission = 1 - defocus(alpha, foreground_radius)
        light.append(defocus(foreground, foreground_radius) + transmission * defocus(ground, ground_radius))

    stack = record_uint8(rng, np.stack(light))
    image = foreground + (1 - alpha) * ground
    height = np.where(alpha > 0.5, foreground_slice, ground_slice).astype(np.float32)
    return stack, image, height


def _focus_through(image: Array, height: Array, slices: int) -> Array:
    """Return the noiseless stack of an image that lies on a surface, whose `height` is in slices."""
    radius_maps = (_RADIUS_PER_SLICE * np.abs(height - z) for z in range(slices))
    return defocus_by_maps(image, radius_maps, _RADIUS_PER_SLICE * slices)

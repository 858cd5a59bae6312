"""scikit-image's denoisers, tuned by Qpro on a part of an image and then run on all of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

import numpy as np
import pandas as pd

# These load each function on first use. Importing the functions themselves would add half a second to every command.
from skimage import filters, restoration

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import WHITE, Normalization, NormalizedTile
from napari_blurkit.metrics.tuning import Tuning, tune

_CROP_SIDE = 512
"""Of the part that is tuned on, in pixels. More stands better for the whole image, and takes longer."""
_TRIALS = 9
"""The strengths that are tried. More find the best one more closely, and take longer."""
_HALO = 64
"""In pixels. More leaves less of a seam between tiles, and repeats more work."""
_MIN_SIDE = 32
_MIN_SIGMA = 1e-3
"""In grey levels. It keeps a parameter above 0 where the image has no noise."""


@dataclass(frozen=True)
class _Denoiser:
    """A filter with one parameter. Its *strength* is that parameter in a form that suits any image."""

    function: Callable[[Array, float], Array]
    """Takes a plane with a range of about 0 to 1, as scikit-image expects, and the parameter."""
    parameter: str
    """scikit-image's name for it."""
    strength_range: tuple[float, float]
    is_intensity: bool = True
    """If so, the strength is the parameter in sigmas of the noise. Otherwise the two are the same."""

    def unit_in_image(self, normalization: Normalization) -> float:
        """Return the parameter at a strength of 1, for the image in its own units."""
        if not self.is_intensity:
            return 1
        return _noise_sigma(normalization) * normalization.step

    def denoise(self, tile: NormalizedTile, strength: float) -> Array:
        """Denoise each sample of a tile. The result is in the image's units, with NaN where it had no number."""
        normalization = tile.normalization
        value = strength * _noise_sigma(normalization) / WHITE if self.is_intensity else strength
        denoised = []
        for sample in np.moveaxis(tile.pixels, -1, 0):
            plane = inpaint(normalization.levels(sample)) / WHITE
            denoised.append(self.function(plane, value))
        rescaled = np.stack(denoised, -1) * (WHITE * normalization.step) + normalization.black
        return np.where(np.isfinite(tile.pixels), rescaled, np.nan)


@dataclass(frozen=True)
class _ChannelTuning:
    """The best strength for one channel. The `value` and the `curve` give the parameter for the image's own units."""

    strength: float
    value: float
    curve: pd.DataFrame


def _noise_sigma(normalization: Normalization) -> float:
    """Return the noise at the plane's mean brightness, in grey levels."""
    variance = normalization.noise.variance(normalization.mean)
    return max(float(np.sqrt(variance)), _MIN_SIGMA)


def _total_variation(plane: Array, weight: float) -> Array:
    return cast("Array", restoration.denoise_tv_chambolle(plane, weight=weight))


def _nl_means(plane: Array, h: float) -> Array:
    return cast("Array", restoration.denoise_nl_means(plane, patch_size=5, patch_distance=6, h=h))


def _bilateral(plane: Array, sigma_color: float) -> Array:
    """scikit-image's filter pads with black by default, and takes no negative values."""
    darkest = plane.min()
    denoised = restoration.denoise_bilateral(
        plane - darkest, sigma_color=sigma_color, sigma_spatial=1.5, mode="reflect"
    )
    return cast("Array", denoised + darkest)


def _wavelet(plane: Array, sigma: float) -> Array:
    """Use a fixed number of levels, so that tiles agree. A blank band divides zero by zero, harmlessly."""
    with np.errstate(invalid="ignore"):
        denoised: Array = restoration.denoise_wavelet(plane, sigma, "db2", wavelet_levels=3)
    return np.nan_to_num(denoised)


def _gaussian(plane: Array, sigma: float) -> Array:
    return cast("Array", filters.gaussian(plane, sigma=sigma))


_DENOISERS = {
    "total_variation": _Denoiser(_total_variation, "weight", (0.125, 8)),
    "nl_means": _Denoiser(_nl_means, "h", (0.4, 3.2)),
    "bilateral": _Denoiser(_bilateral, "sigma_color", (0.5, 8)),
    "wavelet": _Denoiser(_wavelet, "sigma", (0.5, 2)),
    "gaussian": _Denoiser(_gaussian, "sigma", (0.3, 3), is_intensity=False),
}


@capability
def tune_denoiser(
    image: A,
    *,
    denoiser: Literal["total_variation", "nl_means", "bilateral", "wavelet", "gaussian"] = "total_variation",
    axes: str | None = None,
) -> Tuning[A]:
    """Denoise with one of scikit-image's filters, at the strength that `tune` finds best.

    The strength is chosen at once, on up to 512 x 512 pixels in the middle of each channel's middle plane. Every
    plane is then denoised at the same multiple of its own noise.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB, with any further axes.
    denoiser
        The filter. "total_variation" suits flat areas with edges, and "nl_means" repeating texture.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    tuning : Tuning
        The value and the curve are for the middle plane, in its units, or in pixels for "gaussian". With a C axis,
        there is a value for each channel. The image is float32, of the input's shape, and lazy if the input is.

    See Also
    --------
    tune : The same for any function.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, skimage.data
    >>> clean = skimage.data.camera()[100:228, 200:328]
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> tuning = bk.metrics.tune_denoiser(noisy)
    >>> list(tuning.curve.columns)
    ['weight', 'qpro']
    >>> print(np.std(tuning.image - clean) < 12)  # It was 20.
    True
    """
    planes = as_planes(image, axes, _MIN_SIDE)
    chosen = _DENOISERS[denoiser]
    channel_axis = planes.mapped.index("C") if "C" in planes.mapped else None

    crops = _read_central_crops(planes)
    tunings = []
    for n, crop in enumerate(crops):
        name = "the image" if channel_axis is None else f"channel {n}"
        with stage(n / len(crops), (n + 1) / len(crops)):
            tunings.append(_tune_channel(chosen, crop, name))

    strengths = tuple(tuning.strength for tuning in tunings)
    denoised = filter_planes(partial(_denoise_tile, chosen, strengths, channel_axis), planes, depth=_HALO)
    if channel_axis is None:
        return Tuning(tunings[0].value, denoised, tunings[0].curve)
    values = tuple(tuning.value for tuning in tunings)
    curves = {n: tuning.curve for n, tuning in enumerate(tunings)}
    curve = pd.concat(curves, names=["C"]).reset_index("C")
    return Tuning(values, denoised, curve.reset_index(drop=True))


def _read_central_crops(planes: Stack) -> Array:
    """Read the middle of each channel's middle plane, as (channel, Y, X, samples)."""
    index: list[int | slice] = []
    for letter, size in zip(planes.mapped, planes.mapped_shape, strict=True):
        index.append(slice(None) if letter == "C" else (size - 1) // 2)
    for side in planes.plane.shape:
        start = max(0, (side - _CROP_SIDE) // 2)
        index.append(slice(start, (side + _CROP_SIDE) // 2))
    (crops,) = compute(planes.data[tuple(index)], local=planes.source.in_memory)
    return crops.reshape(-1, *crops.shape[-3:])


def _tune_channel(denoiser: _Denoiser, crop: Array, name: str) -> _ChannelTuning:
    """Try the denoiser's range of strengths on a (Y, X, samples) crop, which a message calls `name`."""
    normalization = Normalization.of(crop)
    strengths = np.geomspace(*denoiser.strength_range, _TRIALS)

    def denoise(pixels: Array, strength: float) -> Array:
        tile = NormalizedTile(pixels, normalization, Box.of(pixels.shape))
        return denoiser.denoise(tile, strength)

    try:
        tuning = tune(denoise, crop, "strength", strengths, axes="YXS")
    except InputError:
        raise InputError(f"The middle of {name} has no structure to tune on. Crop to a part that has.") from None
    unit = denoiser.unit_in_image(normalization)
    curve = pd.DataFrame({denoiser.parameter: strengths * unit, "qpro": tuning.curve["qpro"]})
    return _ChannelTuning(float(tuning.value), float(tuning.value * unit), curve)


def _denoise_tile(
    denoiser: _Denoiser, strengths: Sequence[float], channel_axis: int | None, tile: NormalizedTile
) -> Array:
    channel = 0 if channel_axis is None else tile.item[channel_axis]
    return denoiser.denoise(tile, strengths[channel])

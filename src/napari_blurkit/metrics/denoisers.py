"""scikit-image's denoisers, tuned on a part of an image and then run on all of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np
import pandas as pd
from skimage import restoration

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.planes import as_planes, filter_planes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import WHITE, Normalization, NormalizedTile
from napari_blurkit.metrics.tuning import Tuning, tune

_TRIED_SIDE = 512
_TRIALS = 9
_HALO = 64
_LEAST_SIDE = 32


@dataclass(frozen=True)
class _Denoiser:
    function: Callable[..., Any]
    parameter: str
    limits: tuple[float, float]
    in_sigmas: bool = True
    """Whether the limits are multiples of the noise's sigma, and the parameter an intensity."""

    def unit(self, tone: Normalization) -> float:
        """Return the parameter at a strength of 1, in grey levels."""
        return max(float(np.sqrt(tone.noise.variance(tone.mean))), 1e-3) if self.in_sigmas else 1

    def run(self, picture: NormalizedTile, strength: float) -> Array:
        """Denoise each sample. scikit-image expects a range of about 0 to 1."""
        tone, value = (
            picture.normalization,
            strength * self.unit(picture.normalization) / (WHITE if self.in_sigmas else 1),
        )
        planes = [tone.levels(picture.pixels[..., k]) for k in range(picture.pixels.shape[2])]
        done = [self.function(inpaint(plane) / WHITE, **{self.parameter: value}) for plane in planes]
        result = np.stack(done, -1) * (WHITE * tone.step) + tone.black
        return np.where(np.isfinite(picture.pixels), result, np.nan)


def _call(name: str, plane: Array, **options: Any) -> Any:
    """Call a function of scikit-image. Importing them all would add half a second to every command."""
    return resolve_name(f"skimage.{name}")(plane, **options)


def _bilateral(plane: Array, sigma_color: float) -> Array:
    """scikit-image's pads with black, and takes no negative values."""
    low = plane.min()
    return restoration.denoise_bilateral(plane - low, sigma_color=sigma_color, sigma_spatial=1.5, mode="reflect") + low  # type: ignore[no-any-return]


def _wavelet(plane: Array, sigma: float) -> Array:
    """Use a fixed number of levels, so that tiles agree. A blank band divides zero by zero, harmlessly."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(restoration.denoise_wavelet(plane, sigma, "db2", wavelet_levels=3))  # type: ignore[no-any-return]


_DENOISERS = {
    "total_variation": _Denoiser(partial(_call, "restoration:denoise_tv_chambolle"), "weight", (0.125, 8)),
    "nl_means": _Denoiser(
        partial(_call, "restoration:denoise_nl_means", patch_size=5, patch_distance=6), "h", (0.4, 3.2)
    ),
    "bilateral": _Denoiser(_bilateral, "sigma_color", (0.5, 8)),
    "wavelet": _Denoiser(_wavelet, "sigma", (0.5, 2)),
    "gaussian": _Denoiser(partial(_call, "filters:gaussian"), "sigma", (0.3, 3), in_sigmas=False),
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
    image
        Grey or RGB, with any further axes.
    denoiser
        The filter. "total_variation" suits flat areas with edges, and "nl_means" repeating texture.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Tuning
        The value and the curve are for the middle plane, in its units. With a C axis, there is a value for each
        channel. The image is float32, and lazy if the input is.
    """
    planes, chosen = as_planes(image, axes, _LEAST_SIDE), _DENOISERS[denoiser]
    *leading, rows, cols, _ = planes.data.shape
    middle = [slice(None) if axis == "C" else (n - 1) // 2 for axis, n in zip(planes.mapped, leading, strict=True)]
    centre = [slice(max(0, (side - _TRIED_SIDE) // 2), (side + _TRIED_SIDE) // 2) for side in (rows, cols)]
    (samples,) = compute(planes.data[*middle, *centre], local=planes.source.in_memory)
    by_channel = "C" in planes.mapped
    trials = []
    samples = samples.reshape(-1, *samples.shape[-3:])
    for n, pixels in enumerate(samples):
        with stage(n / len(samples), (n + 1) / len(samples)):
            trials.append(_tried(chosen, pixels, f"channel {n}" if by_channel else "the image"))
    strengths, values, curves = zip(*trials, strict=True)
    denoised = filter_planes(partial(_denoise, chosen, strengths, planes.mapped.find("C")), planes, depth=_HALO)
    if not by_channel:
        return Tuning(values[0], denoised, curves[0])
    return Tuning(
        values, denoised, pd.concat(dict(enumerate(curves)), names=["C"]).reset_index(0).reset_index(drop=True)
    )


def _tried(denoiser: _Denoiser, pixels: Array, name: str) -> tuple[float, float, pd.DataFrame]:
    """Return the best strength, the parameter's value at it, and the curve."""
    tone, strengths = Normalization.of(pixels), np.geomspace(*denoiser.limits, _TRIALS)

    def denoised(array: Array, strength: float) -> Array:
        return denoiser.run(NormalizedTile(array, tone, Box.of(array.shape)), strength)

    try:
        tried = tune(denoised, pixels, "strength", strengths, axes="YXS")
    except InputError:
        raise InputError(f"The middle of {name} has no structure to tune on. Crop to a part that has.") from None
    unit = denoiser.unit(tone) * (tone.step if denoiser.in_sigmas else 1)
    curve = pd.DataFrame({denoiser.parameter: strengths * unit, "qpro": tried.curve["qpro"]})
    return float(tried.value), float(tried.value * unit), curve


def _denoise(denoiser: _Denoiser, strengths: Sequence[float], channel_axis: int, picture: NormalizedTile) -> Array:
    return denoiser.run(picture, strengths[picture.item[channel_axis] if channel_axis >= 0 else 0])

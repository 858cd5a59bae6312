"""What `deconvolve` decides for an image or a series, and how that is put to the user."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from napari_blurkit._arrays.optics import MODELLED
from napari_blurkit._chunked.blocks import Block
from napari_blurkit.deblur.fluorescence import Brightness
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.shot_noise import with_shot_noise
from napari_blurkit.deblur.statistics import ImageStatistics

Place = tuple[tuple[str, int], ...]
"""The index on the axes, such as C, whose places are each restored in their own way."""

_FLUORESCENCE_SMOOTHING = 0.07
"""More suits filled cells and dim spots, and less suits thin lines. `benchmarks/deblur_microscopy.py` scores them."""


@dataclass(frozen=True)
class Recipe:
    """All that the blocks of an image, and the images of a series, must agree on."""

    statistics: ImageStatistics
    method: Method

    def __str__(self) -> str:
        method = self.method
        if method.name == "wiener":
            return "a Wiener filter"
        if method.name == "sparse":
            prior = "a hyper-Laplacian prior" if method.prior == "hyper_laplacian" else "total variation"
            return f"least squares with {prior}, as for a photograph"
        smoothing = " with total variation" if method.prior == "tv" else ""
        text = f"{method.iterations} iterations of Richardson-Lucy{smoothing}"
        if method.background is not None:
            text += f", for shot noise over a background of {method.background:.4g}"
        if not method.psf_fits:
            text += ". The PSF does not quite fit the image, so more iterations would add artefacts"
        return text


@dataclass(frozen=True)
class Recipes:
    """The recipes of one call. Its tasks note them here, which spares a second pass over the image to tell the user."""

    measure: Callable[[], dict[Place, Recipe]]
    """Finds them all, for when the tasks have not run, or ran in another process."""
    channel_names: Sequence[str]
    modalities: Sequence[str]
    """Of each channel, if the PSF was modelled from the image's optics."""
    observed: dict[Place, Recipe] = field(default_factory=dict)

    def __str__(self) -> str:
        by_channel: dict[int, Recipe] = {}
        for place, recipe in sorted((self.observed or self.measure()).items()):
            by_channel.setdefault(dict(place).get("C", 0), recipe)
        return " ".join(self._describe(channel, recipe) for channel, recipe in by_channel.items())

    def _describe(self, channel: int, recipe: Recipe) -> str:
        name = f" {self.channel_names[channel]}" if len(self.channel_names) > 1 else ""
        if not self.modalities:
            return f"Restored{name} by {recipe}."
        if self.modalities[channel] not in MODELLED:
            return f"Left{name} as it was."
        return f"Restored{name} with a {self.modalities[channel]} model of the PSF, by {recipe}."


def choose_method(asked: Method, blocks: Sequence[Block], statistics: ImageStatistics, is_photograph: bool) -> Recipe:
    """Settle "auto", and the camera's model for fluorescence. `is_photograph` rules fluorescence out."""
    samples = [block.pixels for block in blocks]
    as_photograph = Recipe(statistics, replace(asked, name="sparse") if asked.name == "auto" else asked)
    brightness = Brightness.of(samples, statistics) if asked.may_be_richardson_lucy and not is_photograph else None
    is_volume = samples[0].ndim == 3
    if brightness is None or not brightness.has_dark_ground(is_volume):
        return as_photograph
    statistics = with_shot_noise(statistics, samples, brightness.ground).with_trusted_psf()
    if not (is_volume or brightness.has_shot_noise(statistics)):
        return as_photograph
    method = replace(asked, name="richardson_lucy", prior="tv") if asked.name == "auto" else asked
    method = replace(method, smoothing=_FLUORESCENCE_SMOOTHING)
    if method.background is None:
        method = replace(method, background=brightness.background(statistics))
    return Recipe(statistics, method)

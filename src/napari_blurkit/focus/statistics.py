"""What every tile of a stack must agree on: the optics, the noise, the alignment and the exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit.focus.channels import Channels
from napari_blurkit.focus.defects import Defects
from napari_blurkit.focus.exposure import Exposures, fit_exposures
from napari_blurkit.focus.optics import Optics, recognise_optics
from napari_blurkit.focus.overview import Overview
from napari_blurkit.focus.weights import Weights, weights_for


@dataclass(frozen=True)
class FusionOptions:
    """The options of `fuse`, as its steps need them."""

    optics: Sequence[Optics] | None = None
    """One for each channel that is fused on its own, or None to recognise them."""
    align: str = "none"
    deflicker: bool = False
    resamples: bool = True
    """Whether the method may interpolate and rescale slices."""
    prefer: str = "sharpest"


@dataclass(frozen=True)
class StackStatistics:
    """What is known about a whole stack before its tiles are fused."""

    plane: Box
    slice_count: int
    channels: Channels
    dtype: np.dtype[Any]
    optics: Optics
    noise: NoiseModel
    """Of the lead channel's brightness."""
    sample_noises: list[NoiseModel]
    """Of each sample, if the stack is sectioned."""
    weights: Weights
    """Of the focus measures, if it is not."""
    exposures: Exposures
    motions: Array | None
    """For each slice, the 3 x 3 matrix from (row, column) in the middle slice to the same spot in this one."""
    defects: Defects | None
    """The pixels that must be repaired before a slice is moved."""


def decide_optics(overviews: list[Overview]) -> Optics:
    """Go by the stack that shows the most, since the first well may be empty and the last time point bleached."""
    clearest = max(overviews, key=Overview.signal_to_noise)
    return recognise_optics(clearest.pixels, clearest.noise)


def stack_statistics(
    options: FusionOptions,
    plane: Box,
    channels: Channels,
    dtype: np.dtype[Any],
    place: str,
    overview: Overview,
    optics: Optics,
    motions: Array | None,
    defects: Defects | None,
) -> StackStatistics:
    """Settle the exposure and the noise, and warn of what is amiss. `place` names the stack among others."""
    is_sectioned = optics == "confocal"
    spoilt = overview.spoilt
    # In a sectioned stack one bright slice may be the specimen, whichever optics it is fused for.
    if spoilt.any() and (is_sectioned or decide_optics([overview]) == "confocal"):
        spoilt = np.zeros_like(spoilt)
    exposures = fit_exposures(overview.pixels, overview.present, spoilt, options.deflicker, options.resamples)
    if warning := exposures.warning():
        warn(f"At {place}: {warning}" if place else warning)
    if is_sectioned and options.prefer != "sharpest":
        warn("A preference for the first or the last slices has no effect on a confocal stack: the brightest counts.")
    noise, sample_noises = overview.sectioned_noises(channels) if is_sectioned else (overview.noise, [])
    return StackStatistics(
        plane=plane,
        slice_count=len(overview.present),
        channels=channels,
        dtype=dtype,
        optics=optics,
        noise=noise,
        sample_noises=sample_noises,
        weights=weights_for(optics, overview.is_soft),
        exposures=exposures,
        motions=motions,
        defects=defects,
    )

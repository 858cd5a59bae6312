"""From what an image carries and what the user gives, to a model of the microscope for each channel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    EXCITATION,
    INDEX,
    MODALITY,
    NM_PER_MICRON,
    PINHOLE,
    SPECIMEN_INDEX,
    TRANSMITTED,
    WAVELENGTH,
    WIDEFIELD,
    optics_by_channel,
)
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Kernel
from napari_blurkit.psf.diffraction import Microscope, microscope_psf
from napari_blurkit.psf.results import label_kernel, stack_kernels, voxel_size_of
from napari_blurkit.psf.sampling import warn_if_undersampled

_NEEDED = {
    WIDEFIELD: (APERTURE, WAVELENGTH, INDEX, "pixel_size"),
    CONFOCAL: (APERTURE, WAVELENGTH, INDEX, "pixel_size", EXCITATION, PINHOLE),
}
ASKED_OPTICS = (APERTURE, WAVELENGTH, INDEX, "pixel_size", "z_step", EXCITATION, PINHOLE)
"""All that `missing_optics` may name, in the order in which it does."""


def missing_optics(array: xr.DataArray, *, modality: str = "auto") -> list[str]:
    """Name the options of the models that an image with lettered dims does not carry.

    A channel whose modality has no model needs none.
    """
    settings = _Settings(as_input(array, None, "Z"), modality, {})
    return settings.missing(needs_z_step=bool(settings.stack_shape))


def model_psf(source: InputArray) -> tuple[Kernel, list[str]]:
    """Model an image's PSF as ([C], [Z], Y, X), and list the modality of each channel. No pixel is read.

    The modality is widefield where the file says nothing. There is no C if the channels' optics are all the same.
    """
    settings = _Settings(source, "auto", {})
    if missing := settings.missing(needs_z_step=bool(settings.stack_shape)):
        lacking = ", ".join(name.replace("_", " ") for name in missing)
        raise InputError(
            f"There is no PSF, and the image does not carry all that a model of one needs: {lacking}. Give psf=, "
            "measured on beads or made by the widefield or the confocal model."
        )
    if not settings.stack_shape:
        settings.voxel_size.pop("Z", None)
    return _kernel(settings), [channel[MODALITY] for channel in settings.channels]


def named_model_psf(modality: str, source: InputArray | None, **given: float | None) -> Kernel:
    """Model the PSF of a modality that the user has chosen, and warn if the image says that it has another."""
    settings = _Settings(source, modality, given)
    _refuse_missing(settings.missing(needs_z_step=False))
    carried = optics_by_channel(source.array) if source else [{}]
    pairs = zip(carried, settings.channels, strict=True)
    others = {own.get(MODALITY, modality) for own, used in pairs if used[MODALITY] == modality} - {modality}
    if others:
        warn(f"This is a {modality} PSF, but the image's file says {' and '.join(sorted(others))}.")
    return _kernel(settings)


def known_microscope(source: InputArray) -> Microscope | None:
    """Return the optics of an image's first channel, if it carries all that a model needs and they are possible."""
    settings = _Settings(source, "auto", {"focus_depth": 0})
    if settings.missing(needs_z_step=False):
        return None
    try:
        return settings.microscopes()[0]
    except InputError:
        return None


class _Settings:
    """The image's values, overruled by those that are given."""

    def __init__(self, source: InputArray | None, modality: str, given: Mapping[str, float | None]) -> None:
        chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        if modality != "auto":
            chosen[MODALITY] = modality
        self.source = source
        self.depth: int | None = chosen.get("depth")
        self.stack_shape = _stack_shape(source)
        self.voxel_size = voxel_size_of(source)
        if "z_step" in chosen:
            self.voxel_size["Z"] = chosen["z_step"]
        if "pixel_size" in chosen:
            self.voxel_size["Y"] = self.voxel_size["X"] = chosen["pixel_size"]
        carried = optics_by_channel(source.array) if source else [{}]
        self.channels = [{MODALITY: WIDEFIELD} | channel | chosen for channel in carried]
        # Beside fluorescence, transmitted light is not meant by a choice of modality, and has none of its values.
        is_transmitted = [channel.get(MODALITY) == TRANSMITTED for channel in carried]
        if not all(is_transmitted):
            for n in np.flatnonzero(is_transmitted):
                self.channels[n][MODALITY] = TRANSMITTED

    def missing(self, needs_z_step: bool) -> list[str]:
        """Name the values that some channel needs and lacks."""
        calibrated = set()
        if "Y" in self.voxel_size and "X" in self.voxel_size:
            calibrated.add("pixel_size")
        if "Z" in self.voxel_size or not needs_z_step:
            calibrated.add("z_step")
        missing: set[str] = set()
        for channel in self.channels:
            if channel[MODALITY] in _NEEDED:
                missing |= {*_NEEDED[channel[MODALITY]], "z_step"} - channel.keys() - calibrated
        return [name for name in ASKED_OPTICS if name in missing]

    def microscopes(self) -> list[Microscope | None]:
        """Return each channel's optics, or None where its modality has no model."""
        return [self._microscope(channel) if channel[MODALITY] in _NEEDED else None for channel in self.channels]

    def _microscope(self, channel: dict[str, Any]) -> Microscope:
        aperture, index = channel[APERTURE], channel[INDEX]
        if aperture >= index:
            raise InputError(
                f"numerical_aperture={aperture:g} needs a refractive index above that, not refractive_index={index:g}."
            )
        specimen_index = channel.get(SPECIMEN_INDEX, index)
        # The middle of a stack that starts at the coverslip. The focus moves by the ratio of the indices.
        travel = (self.stack_shape.get("Z", 1) - 1) / 2 * self.voxel_size.get("Z", 0)
        focus_depth = channel.get("focus_depth", travel * specimen_index / index)
        if specimen_index == index:
            focus_depth = 0
        emission = channel[WAVELENGTH] / NM_PER_MICRON
        if channel[MODALITY] == WIDEFIELD:
            return Microscope(aperture, index, specimen_index, emission, focus_depth)
        excitation = channel[EXCITATION] / NM_PER_MICRON
        return Microscope(aperture, index, specimen_index, emission, focus_depth, excitation, channel[PINHOLE])


def _kernel(settings: _Settings) -> Kernel:
    """Compute and label the PSF, with only the axes that it needs."""
    voxel_size = settings.voxel_size
    if (settings.depth or 1) > 1 and "Z" not in voxel_size:
        raise InputError(f"Give z_step=, which a kernel of depth={settings.depth} slices needs.")
    microscopes = settings.microscopes()
    _report_unmodelled(settings.channels)
    modelled = [microscope for microscope in dict.fromkeys(microscopes) if microscope]
    warn_if_undersampled(modelled, voxel_size)

    kernels = {optics: microscope_psf(optics, voxel_size, settings.depth, settings.stack_shape) for optics in modelled}
    if len(set(microscopes)) == 1:
        psf = kernels[modelled[0]]
        axes = "ZYX"
    else:
        no_blur = np.ones((1, 1, 1), np.float32)
        psf = stack_kernels([kernels[optics] if optics else no_blur for optics in microscopes])
        axes = "CZYX"
    if "Z" not in voxel_size:
        psf = psf[..., 0, :, :]
        axes = axes.replace("Z", "")
    return label_kernel(psf, axes, settings.source, voxel_size)


def _refuse_missing(names: list[str]) -> None:
    if names:
        options = [f"{name}=" for name in names]
        raise InputError(f"Give {' and '.join(options)}, which the image does not say.")


def _report_unmodelled(channels: list[dict[str, Any]]) -> None:
    """Refuse an image that has no channel with a model, and warn of single channels that have none."""
    others = {n: channel[MODALITY] for n, channel in enumerate(channels) if channel[MODALITY] not in _NEEDED}
    if len(others) == len(channels):
        raise InputError(
            f"The image's file says {' and '.join(sorted(set(others.values())))}, for which there is no model of the "
            "PSF. Give a measured PSF, or one from the widefield or the confocal model if either is near enough."
        )
    for n, modality in others.items():
        warn(f"Channel {n} is {modality}, for which there is no model of the PSF, so it is taken to have no blur.")


def _stack_shape(source: InputArray | None) -> dict[str, int]:
    """Return the lengths of Z, Y and X, or nothing unless there are several slices. Unlabelled pages count as such."""
    if source is None:
        return {}
    sizes = source.array.sizes
    slices = sizes.get("Z", sizes.get("I", 1))
    return {"Z": slices, "Y": sizes["Y"], "X": sizes["X"]} if slices > 1 and {"Y", "X"} <= sizes.keys() else {}

"""Naming a channel's modality from each format's own words. Only "widefield" and "confocal" have a model."""

from collections.abc import Collection

from napari_blurkit._arrays.optics import CONFOCAL, TRANSMITTED, WIDEFIELD

MULTIPHOTON = "multiphoton"

_OME_MODES = {
    "WideField": WIDEFIELD,
    "LaserScanningConfocalMicroscopy": CONFOCAL,
    "LaserScanningConfocal": CONFOCAL,
    "LaserScanningMicroscopy": CONFOCAL,
    "SpinningDiskConfocal": CONFOCAL,
    "SlitScanConfocal": "slit-scanning confocal",
    "SweptFieldConfocal": "swept-field confocal",
    "MultiPhotonMicroscopy": MULTIPHOTON,
    "SecondHarmonicGenerationImaging": "second harmonic",
    "StructuredIllumination": "structured illumination",
    "TotalInternalReflection": "tirf",
    "BrightField": TRANSMITTED,
    "SPIM": "light sheet",
    "Other": None,
}
"""Any mode that is not listed keeps the file's name for it."""
_OME_UNSTAINED = ("Brightfield", "Phase", "DIC", "HoffmanModulation", "ObliqueIllumination", "PolarizedLight")

_NIKON_FLAGS = {
    "brightfield": TRANSMITTED,
    "phaseContrast": TRANSMITTED,
    "diContrast": TRANSMITTED,
    "transmitDetector": TRANSMITTED,
    "multiphoton": MULTIPHOTON,
    "TIRF": "tirf",
    "SIM": "structured illumination",
    "iSIM": "structured illumination",
    "dsdConfocal": "structured illumination",
    "sora": "pixel reassignment",
    "liveSR": "pixel reassignment",
    "RCM": "pixel reassignment",
    "sweptFieldConfocalSlit": "swept-field confocal",
    "sweptFieldConfocalPinhole": CONFOCAL,
    "spinningDiskConfocal": CONFOCAL,
    "laserScanConfocal": CONFOCAL,
    "fluorescence": WIDEFIELD,
}
"""A channel has several flags, of which the first in this list decides."""


def ome_modality(mode: str | None, illumination: str | None, contrast: str | None) -> str | None:
    """Read a channel's AcquisitionMode, IlluminationType and ContrastMethod, which CZI shares with OME."""
    if illumination == "Transmitted" or contrast in _OME_UNSTAINED:
        return TRANSMITTED
    if contrast == "Darkfield":
        return "darkfield"
    if illumination == "NonLinear":
        return MULTIPHOTON
    return _OME_MODES.get(mode or "", mode)


def nikon_modality(flags: Collection[str]) -> str | None:
    """Read a channel's modality flags."""
    return next((modality for flag, modality in _NIKON_FLAGS.items() if flag in flags), None)


def laser_scanning_optics(band: tuple[float, float], lasers: Collection[float]) -> tuple[str, float, float | None]:
    """Return a scanner's modality, emission and excitation, from its detector's band and the lasers that are on, in nm.

    The emission is the band's middle, and the excitation the nearest laser on its blue side.
    """
    emission = sum(band) / 2
    bluer = [laser for laser in lasers if laser < emission]
    if lasers and not bluer:
        return MULTIPHOTON, emission, min(lasers)
    return CONFOCAL, emission, max(bluer, default=None)

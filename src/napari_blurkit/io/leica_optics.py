"""The optics in the hardware settings of a Leica image."""

from xml.etree.ElementTree import Element

from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    EXCITATION,
    INDEX,
    MODALITY,
    OF_CHANNEL,
    PINHOLE,
    SPECIMEN_INDEX,
    TRANSMITTED,
    WAVELENGTH,
    as_number,
)
from napari_blurkit.io.modalities import laser_scanning_optics

_SCAN_SETTINGS = "ATLConfocalSettingDefinition"


def leica_optics(image: Element, channel_count: int) -> dict[str, object]:
    """Read the objective, and what the settings say of each channel."""
    optics: dict[str, object] = {}
    objective = image.find(".//*[@NumericalAperture]")
    if objective is not None:
        optics[APERTURE] = objective.get("NumericalAperture")
        optics[INDEX] = objective.get("RefractionIndex")
    for name in ("MountingMediumRefractiveIndex", "MountingMediumRefractionIndex"):
        mounting = image.find(f".//*[@{name}]")
        if mounting is not None:
            optics[SPECIMEN_INDEX] = mounting.get(name)

    main = image.find(f".//Attachment/{_SCAN_SETTINGS}")
    if main is None:
        channels = [_camera_channel(info) for info in image.iterfind(".//WideFieldChannelInfo")]
    else:
        # A sequential scan has settings for each of its passes. The channels are their active detectors, in order.
        passes = image.findall(f".//LDM_Block_Sequential_List/{_SCAN_SETTINGS}") or [main]
        channels = [
            _scanned_channel(detector, settings, main)
            for settings in passes
            for detector in settings.iterfind("DetectorList/Detector[@IsActive='1']")
        ]
        if len(channels) != channel_count:
            channels = [{MODALITY: CONFOCAL}] * channel_count
    return optics | {key: [channel.get(key) for channel in channels] for key in OF_CHANNEL}


def _camera_channel(info: Element) -> dict[str, object]:
    """Leica's names for the contrast methods of transmitted light begin with TL."""
    is_transmitted = info.get("ContrastingMethodName", "").startswith("TL")
    return {MODALITY: TRANSMITTED} if is_transmitted else {WAVELENGTH: info.get("EmissionWavelength")}


def _scanned_channel(detector: Element, settings: Element, main: Element) -> dict[str, object]:
    """Describe one detector. What the `settings` of its pass leave out is in the `main` ones."""
    if detector.get("ScanType") == "TLD":
        return {MODALITY: TRANSMITTED}
    attributes = main.attrib | settings.attrib
    if attributes.get("IsSTEDActive") == "1":
        return {MODALITY: "sted"}
    bands = [*settings.iterfind("Spectro/MultiBand"), *main.iterfind("Spectro/MultiBand")]
    band = next((band for band in bands if band.get("Channel") == detector.get("Channel")), None)
    if band is None:
        is_descanned = detector.get("ScanType", "Internal") == "Internal"
        return {MODALITY: CONFOCAL if is_descanned else "non-descanned"}

    lines = settings.iterfind(".//LaserLineSetting")
    lasers = [as_number(line.get("LaserLine")) for line in lines if as_number(line.get("IntensityDev")) > 0]
    limits = (as_number(band.get("LeftWorld")), as_number(band.get("RightWorld")))
    modality, emission, excitation = laser_scanning_optics(limits, lasers)
    # The file's Airy units are those of one wavelength, whatever the channel's.
    reference = as_number(attributes.get("EmissionWavelengthForPinholeAiryCalculation", emission))
    pinhole = as_number(attributes.get("PinholeAiry")) * reference / emission if emission else None
    return {MODALITY: modality, WAVELENGTH: emission, EXCITATION: excitation, PINHOLE: pinhole}

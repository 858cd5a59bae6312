"""The modality, excitation and pinhole of each channel."""

from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import xarray as xr

import napari_blurkit as bk
from napari_blurkit._arrays.optics import optics_of, with_optics
from napari_blurkit.io.leica_optics import leica_optics
from napari_blurkit.io.modalities import nikon_modality
from napari_blurkit.io.tiff_metadata import _lsm_optics
from napari_blurkit.io.zeiss_czi import _modality

OPTICS = {
    "numerical_aperture": 1.4,
    "refractive_index": 1.515,
    "specimen_index": 1.33,
    "wavelength": [520, None],
    "excitation": [488, 561],
    "pinhole": [1.2, None],
    "modality": ["confocal", None],
}


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_round_trip(tmp_path, name):
    image = with_optics(xr.DataArray(np.ones((2, 3, 8, 8), "u1"), dims=tuple("CZYX")), OPTICS)
    bk.io.imwrite(tmp_path / name, image)
    assert optics_of(bk.io.imread(tmp_path / name)) == OPTICS
    bk.io.imwrite(tmp_path / f"one-{name}", image[0])
    assert bk.io.imread(tmp_path / f"one-{name}").attrs.items() >= {"modality": "confocal", "pinhole": 1.2}.items()


def test_ome(tmp_path):
    channels = [
        'AcquisitionMode="SpinningDiskConfocal" PinholeSize="50" EmissionWavelength="574" ExcitationWavelength="561"',
        'AcquisitionMode="LaserScanningConfocalMicroscopy" PinholeSize="50" EmissionWavelength="520"',
        'AcquisitionMode="WideField" IlluminationType="Transmitted"',
        'AcquisitionMode="MultiPhotonMicroscopy"',
        'AcquisitionMode="STED"',
        "",
    ]
    xml = f"""<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument><Objective ID="Objective:0" LensNA="1.4" NominalMagnification="100"/></Instrument>
    <Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="8" SizeZ="1" SizeC="6" SizeT="1">
    {"".join(f"<Channel {channel}/>" for channel in channels)}<TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((6, 8, 8), "u1"), description=xml, metadata=None)
    optics = optics_of(bk.io.imread(tmp_path / "a.ome.tif"))
    assert optics["modality"] == ["confocal", "confocal", "transmitted light", "multiphoton", "sted", None]
    assert optics["pinhole"][:2] == [pytest.approx(1, abs=0.01), None]
    assert optics["excitation"][:2] == [561, None]


def test_a_sequential_leica_scan():
    def scan(laser, detectors):
        active = "".join(f'<Detector Channel="{n}" ScanType="{kind}" IsActive="1"/>' for n, kind in detectors)
        return f"""<ATLConfocalSettingDefinition><DetectorList>{active}<Detector Channel="3" IsActive="0"/>
        </DetectorList><LaserLineSetting LaserLine="{laser}" IntensityDev="5"/>
        <LaserLineSetting LaserLine="496" IntensityDev="0"/></ATLConfocalSettingDefinition>"""

    image = ElementTree.fromstring(f"""<Element><Attachment><ATLConfocalSettingDefinition NumericalAperture="1.4"
    PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="580" MountingMediumRefractiveIndex="1.46"><Spectro>
    <MultiBand Channel="1" LeftWorld="500" RightWorld="540"/><MultiBand Channel="2" LeftWorld="560" RightWorld="600"/>
    </Spectro></ATLConfocalSettingDefinition><LDM_Block_Sequential><LDM_Block_Sequential_List>
    {scan(488, [(1, "Internal"), (100, "TLD")])}{scan(920, [(2, "Internal")])}
    </LDM_Block_Sequential_List></LDM_Block_Sequential></Attachment></Element>""")
    optics = leica_optics(image, 3)
    assert optics["modality"] == ["confocal", "transmitted light", "multiphoton"]
    assert (optics["wavelength"], optics["excitation"]) == ([520, None, 580], [488, None, 920])
    assert (optics["pinhole"], optics["specimen_index"]) == ([pytest.approx(580 / 520), None, 1], "1.46")
    assert leica_optics(image, 2)["wavelength"] == [None, None]


def test_zeiss_and_nikon():
    channel = "<Channel Name='{}'><AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>{}</Channel>"
    airyscan = "<AiryscanSettings><Mode>SuperResolution</Mode></AiryscanSettings>"
    channels = [channel.format("Ch1", ""), channel.format("T-PMT-T1", ""), channel.format("ChA", airyscan)]
    assert [_modality(ElementTree.fromstring(text)) for text in channels] == [
        "confocal",
        "transmitted light",
        "airyscan",
    ]

    detector = {"Acquire": 1, "SpiWavelengthStart": 570, "SpiWavelengthStop": 630}
    lasers = [{"Wavelength": 488}, {"Wavelength": 561}, {"Wavelength": 633}]
    track = {"Acquire": 1, "DetectionChannels": [detector], "IlluminationChannels": lasers}
    optics = _lsm_optics({"Objective": "Plan 40x/1.30 Oil", "Tracks": [track]}, 1)
    assert optics == {
        "modality": ("confocal",),
        "wavelength": (600,),
        "excitation": (561,),
        "numerical_aperture": "1.30",
    }

    assert nikon_modality(["fluorescence", "camera"]) == "widefield"
    assert nikon_modality(["fluorescence", "laserScanConfocal", "multiphoton"]) == "multiphoton"

import struct

import numpy as np
import pytest
import tifffile

import napari_blurkit as bk
from napari_blurkit._arrays.optics import optics_of
from napari_blurkit.io.formats import open_file

PLANE = {
    "spatial-calibration-state": "on",
    "spatial-calibration-x": 0.325,
    "spatial-calibration-y": 0.35,
    "spatial-calibration-units": "um",
    "wavelength": 536,
    "_IllumSetting_": "FITC",
    "_MagNA_": 0.75,
    "_MagRI_": 1,
    "_MagSetting_": "20X Plan Apo",
}


def write_metaseries(path, data, heights, changes=None):
    with tifffile.TiffWriter(path) as file:
        for plane, height in zip(data, heights, strict=True):
            properties = PLANE | {"z-position": height} | (changes or {})
            entries = "".join(f'<prop id="{key}" type="string" value="{value}"/>' for key, value in properties.items())
            xml = f"<MetaData><PlaneInfo>{entries}</PlaneInfo></MetaData>"
            file.write(plane, description=xml, software="MetaSeries", metadata=None)
    return path


def test_a_metaseries_plane(folder, pixels, steps):
    path = write_metaseries(folder / "a.tif", pixels(1, 8, 9), [0], {"IXConfocal Module Disk": "IN - 60 um pinhole"})
    array = bk.io.imread(path)
    assert steps(array) == {"Y": (0.35, "µm"), "X": (0.325, "µm")}
    assert open_file(path)[0].channel_names == ["FITC"]
    assert optics_of(array) == {
        "numerical_aperture": 0.75,
        "refractive_index": 1,
        "wavelength": [536],
        "modality": ["confocal"],
        "pinhole": [pytest.approx(60 / 20 / (1.22 * 0.536 / 0.75))],
    }


def test_metaseries_without_calibration_in_transmitted_light(folder, pixels, steps):
    changes = {"spatial-calibration-state": "off", "_IllumSetting_": "TL25"}
    array = bk.io.imread(write_metaseries(folder / "a.tif", pixels(1, 8, 9), [0], changes))
    assert (steps(array), array.attrs["modality"]) == ({}, "transmitted light")


@pytest.mark.parametrize(
    ("heights", "z_step"), [((9, 7, 5, 3), (-2, "µm")), ((5, 5, 5, 5), None), ((1, 2, 1, 2), None)]
)
def test_metaseries_pages_are_slices_if_the_stage_sweeps(folder, pixels, steps, heights, z_step):
    array = bk.io.imread(write_metaseries(folder / "a.tif", data := pixels(4, 8, 9), heights))
    assert (array.dims[0], steps(array).get("Z")) == ("Z" if z_step else "I", z_step)
    np.testing.assert_array_equal(array, data)


def write_stk(path, data, z_distance):
    """Write the planes, the values that the UIC tags point to, and one page."""
    count, rows, cols = data.shape
    content = b"II*\0" + bytes(4) + data.astype("<u2").tobytes()
    times = (86_399_000 + 500 * np.arange(count)) % 86_400_000
    values = {
        "size": struct.pack("<2I", 13, 40),
        "unit": struct.pack("<I", 3) + b"um\0\0",
        "planes": b"".join(struct.pack("<6I", z_distance, 10, 2460000, time, 2460000, time) for time in times),
        "wavelengths": struct.pack("<2I", 520, 1) * count,
    }
    at = {}
    for name, value in values.items():
        at[name] = len(content)
        content += value
    settings_at = len(content)
    content += struct.pack("<8I", 3, 1, 4, at["size"], 5, at["size"], 6, at["unit"])
    numbers = {256: cols, 257: rows, 258: 16, 259: 1, 262: 1, 273: 8, 278: rows, 279: 2 * rows * cols}
    tags = [(code, 4, 1, value) for code, value in numbers.items()]
    tags += [(33628, 4, 4, settings_at), (33629, 5, count, at["planes"]), (33630, 5, count, at["wavelengths"])]
    page = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags) + bytes(4)
    path.write_bytes(content[:4] + struct.pack("<I", len(content)) + content[8:] + page)


@pytest.mark.parametrize(("z_distance", "step"), [(5, {"Z": (0.5, "µm")}), (0, {"T": (0.5, "s")})])
def test_stk(folder, pixels, steps, z_distance, step):
    write_stk(path := folder / "a.stk", data := pixels(5, 8, 9), z_distance)
    array = bk.io.imread(path)
    assert steps(array) == {"Y": (0.325, "µm"), "X": (0.325, "µm")} | step
    assert array.attrs["wavelength"] == 520
    np.testing.assert_array_equal(array, data)

"""Zarr, CZI, MRC and LIF on files written here, and ND2 at its library's boundary."""

import json
import struct
import sys
from types import SimpleNamespace

import mrcfile
import nd2
import ngff_zarr
import numpy as np
import pytest
import zarr
from pylibCZIrw import czi

import napari_blurkit as bk
from napari_blurkit._arrays.optics import optics_of
from napari_blurkit.io.reading import open_series


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_as_ngff_zarr_writes_it(folder, pixels, steps, version):
    data = pixels(2, 4, 64, 64)
    image = ngff_zarr.to_ngff_image(
        data,
        list("czyx"),
        {"z": 2, "y": 300, "x": 300},
        {"z": 5, "y": 0, "x": 0},
        axes_units={"z": "micrometer", "y": "nanometer", "x": "nanometer"},
    )
    levels = ngff_zarr.to_multiscales(image, [{"z": 1, "y": 2, "x": 2}], chunks=32)
    ngff_zarr.to_ngff_zarr(str(folder / "a.ome.zarr"), levels, version=version)
    array = bk.io.imread(folder / "a.ome.zarr")
    assert steps(array) == {"Z": (2, "µm"), "Y": (0.3, "µm"), "X": (0.3, "µm")}
    assert array.Z[0] == 5
    assert [level.shape for level in open_series(folder / "a.ome.zarr")[0].lower_levels] == [(2, 4, 32, 32)]
    np.testing.assert_array_equal(array, data)


def test_a_bioformats2raw_root_and_a_bare_array(folder, pixels):
    zarr.create_group(str(root := folder / "root"), attributes={"ome": {"version": "0.5", "bioformats2raw.layout": 3}})
    for n in range(2):
        bk.io.imwrite(folder / "one.zarr", pixels(20 + n, 30))
        (folder / "one.zarr").rename(root / str(n))
    assert [bk.io.imread(root, n).shape for n in range(2)] == [(20, 30), (21, 30)]
    zarr.save_array(str(folder / "bare.zarr"), pixels(5, 8, 9))
    assert bk.io.imread(folder / "bare.zarr").dims == tuple("IYX")


def test_a_damaged_zarr(folder, pixels):
    bk.io.imwrite(path := folder / "a.ome.zarr", pixels(20, 30))
    (path / "0/c/0/0").write_bytes(b"cut")
    with pytest.raises(OSError, match=r"a\.ome\.zarr cannot be read"):
        bk.io.imread(path).compute()
    metadata = json.loads((path / "0/zarr.json").read_text())
    (path / "0/zarr.json").write_text(json.dumps(metadata | {"shape": [10**9, 10**9]}))
    with pytest.raises(OSError, match="beyond the limits"):
        bk.io.imread(path)
    (path / "0/zarr.json").unlink()
    with pytest.raises(OSError, match="incomplete"):
        bk.io.imread(path)


def test_czi_with_scenes_tiles_and_a_negative_origin(folder, pixels, steps):
    data = pixels(2, 2, 3, 20, 30)
    with czi.create_czi(str(folder / "a.czi")) as file:
        for scene, c, z in np.ndindex(2, 2, 3):
            for left in (0, 15):
                tile = np.ascontiguousarray(data[scene, c, z, :, left : left + 15, None])
                file.write(tile, location=(100 * scene - 9 + left, -4), plane={"C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=3e-7, scale_y=3e-7, scale_z=2e-6)
    for scene in range(2):
        array = bk.io.imread(folder / "a.czi", scene)
        np.testing.assert_array_equal(array, data[scene])
    assert steps(array) == {"Z": (2, "µm"), "Y": (0.3, "µm"), "X": (0.3, "µm")}
    assert list(array.C) == ["DAPI", "GFP"]


def test_czi_colour_truncation_and_the_missing_extra(folder, pixels, monkeypatch):
    blue_first = pixels(20, 30, 3, dtype="u1")
    with czi.create_czi(str(path := folder / "a.czi")) as file:
        file.write(blue_first)
    np.testing.assert_array_equal(bk.io.imread(path), blue_first[..., ::-1])
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(OSError, match=r"a\.czi.*truncated"):
        bk.io.imread(path)
    monkeypatch.setitem(sys.modules, "pylibCZIrw", None)
    with pytest.raises(OSError, match=r'pip install "napari-blurkit\[czi\]"'):
        bk.io.imread(path)


@pytest.mark.parametrize("dtype", ["<f4", ">i2"])
def test_mrc(folder, pixels, steps, dtype):
    data = pixels(5, 20, 30, dtype=dtype)
    with mrcfile.new(path := folder / "a.mrc") as file:
        file.set_data(data)
        file.set_extended_header(np.zeros(100, "V1"))
        file.voxel_size = (10, 20, 30)
    array = bk.io.imread(path)
    assert steps(array) == {"Z": (0.003, "µm"), "Y": (0.002, "µm"), "X": (0.001, "µm")}
    np.testing.assert_array_equal(array, data)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(OSError, match=r"a\.mrc is truncated"):
        bk.io.imread(path)


def write_lif(path, data, channel_tags):
    """Write (Z, C, Y, X), or (Z, Y, X, blue-green-red) if the channels are tagged as colours."""
    rgb = any(channel_tags)
    z, c, y, x = (0, 3, 1, 2) if rgb else range(4)
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="8" Min="0" Max="255" Unit="" '
        f'NameOfMeasuredQuantity="" LUTName="{("Green", "Red", "Blue")[n]}" IsLUTInverted="0" '
        f'BytesInc="{n * data.strides[c]}" BitInc="0"/>'
        for n, tag in enumerate(channel_tags)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{data.shape[axis]}" Origin="0" Unit="m" '
        f'Length="{step * (data.shape[axis] - 1)}" BytesInc="{data.strides[axis]}" BitInc="0"/>'
        for number, axis, step in ((1, x, 3e-7), (2, y, 3e-7), (3, z, -2e-6))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="cell"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'</Image></Data><Memory Size="{data.nbytes}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(header + block + data.tobytes())


def test_lif(folder, pixels, steps):
    write_lif(path := folder / "a.lif", data := pixels(3, 2, 20, 30, dtype="u1"), (0, 0))
    array = bk.io.imread(path)
    assert steps(array) == {"Z": (-2, "µm"), "Y": (0.3, "µm"), "X": (0.3, "µm")}
    assert list(array.color) == ["#00ff00", "#ff0000"]
    np.testing.assert_array_equal(array, data)
    write_lif(path, data := pixels(2, 20, 30, 3, dtype="u1"), (3, 2, 1))
    np.testing.assert_array_equal(bk.io.imread(path), data[..., ::-1])
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(OSError, match=r"a\.lif.*truncated"):
        bk.io.imread(path)


def test_nd2_at_the_librarys_boundary(folder, pixels, steps, monkeypatch):
    data = pixels(2, 3, 2, 20, 30)
    volume = SimpleNamespace(axesCalibration=(0.3, 0.4, 1.0), axesCalibrated=(True, True, False))
    lens = SimpleNamespace(
        objectiveNumericalAperture=0.75,
        immersionRefractiveIndex=None,
        objectiveMagnification=20,
        zoomMagnification=1.5,
        pinholeDiameterUm=50,
        modalityFlags=["fluorescence", "camera", "spinningDiskConfocal"],
    )
    dyes = [
        SimpleNamespace(name=name, color=(7, 255, 0, 1), emissionLambdaNm=nm, excitationLambdaNm=488)
        for name, nm in (("a", 512), ("b", 0))
    ]
    channels = [SimpleNamespace(channel=dye, volume=volume, microscope=lens) for dye in dyes]
    timing = SimpleNamespace(periodMs=0, periodDiff=SimpleNamespace(avg=500))

    class File:
        sizes, shape, dtype = dict(zip("TZCYX", data.shape, strict=True)), data.shape, data.dtype
        is_legacy = is_rgb = False
        attributes, metadata = SimpleNamespace(sequenceCount=6), SimpleNamespace(channels=channels)
        experiment = (SimpleNamespace(type="TimeLoop", parameters=timing),)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def read_frame(self, number):
            return data[divmod(number, 3)]

    assert all(hasattr(nd2.ND2File, name) for name in vars(File) if not name.startswith("_"))
    monkeypatch.setattr(nd2, "ND2File", lambda path: File())
    (path := folder / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    array = bk.io.imread(path)
    assert optics_of(array) == {
        "numerical_aperture": 0.75,
        "wavelength": [512, None],
        "excitation": [488, 488],
        "pinhole": [pytest.approx(2, abs=0.01), None],
        "modality": ["confocal", "confocal"],
    }
    assert steps(array) == {"T": (0.5, "s"), "Y": (0.4, "µm"), "X": (0.3, "µm")}
    assert (list(array.C), array.color[0]) == (["a", "b"], "#07ff00")
    np.testing.assert_array_equal(array, data)
    File.attributes.sequenceCount = 4
    with pytest.raises(OSError, match="4 of the 6 frames"):
        bk.io.imread(path)

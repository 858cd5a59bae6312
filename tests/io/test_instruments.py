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
import xarray as xr
import zarr
from pylibCZIrw import czi

import napari_blurkit as bk
from napari_blurkit._arrays.optics import optics_of
from napari_blurkit.io.formats import open_file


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
    assert [level.shape for level in open_file(folder / "a.ome.zarr")[0].lower_levels] == [(2, 4, 32, 32)]
    np.testing.assert_array_equal(array, data)


def test_a_bioformats2raw_root_and_a_bare_array(folder, pixels):
    zarr.create_group(str(root := folder / "root"), attributes={"ome": {"version": "0.5", "bioformats2raw.layout": 3}})
    for n in range(2):
        bk.io.imwrite(folder / "one.zarr", pixels(20 + n, 30))
        (folder / "one.zarr").rename(root / str(n))
    assert [bk.io.imread(root, n).shape for n in range(2)] == [(20, 30), (21, 30)]
    zarr.save_array(str(folder / "bare.zarr"), pixels(5, 8, 9))
    assert bk.io.imread(folder / "bare.zarr").dims == tuple("IYX")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_time_lapse_stopped_early(folder, pixels, zarr_format):
    multiscale = {"axes": [{"name": name} for name in "tzyx"], "datasets": [{"path": "0"}]}
    group = zarr.create_group(path := folder / "a.zarr", zarr_format=zarr_format)
    group.attrs["multiscales"] = [multiscale]
    stored = group.create_array("0", shape=(9, 3, 8, 9), chunks=(1, 1, 8, 9), dtype="u2")
    stored[:3] = data = pixels(3, 3, 8, 9)
    stored[3, 0] = 1
    with pytest.warns(UserWarning, match="3 of 9 along T"):
        np.testing.assert_array_equal(bk.io.imread(path), data)
    stored[4, 0] = 1  # Planes beyond a gap show that the others are blank on purpose.
    assert bk.io.imread(path).shape == stored.shape


def test_a_plate_stopped_before_its_last_well_and_its_pyramid(folder, pixels):
    plate = zarr.create_group(path := folder / "a.zarr")
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "A/2"}]}
    well = plate.create_group("A/1", attributes={"well": {"images": [{"path": "0"}]}})
    multiscale = {"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": "1"}]}
    well.create_group("0", attributes={"multiscales": [multiscale]}).create_array("0", data=pixels(8, 9))
    with pytest.warns(UserWarning, match=r"1 of the 2 parts|the levels") as caught:
        np.testing.assert_array_equal(bk.io.imread(path), pixels(8, 9))
    assert len(caught) == 2


def test_a_zarrs_alpha_is_not_shown_as_a_channel(folder, pixels):
    bk.io.imwrite(path := folder / "a.ome.zarr", data := pixels(20, 30, 4, dtype="u1"))
    channels = zarr.open_group(path).attrs["ome"]["omero"]["channels"]
    assert [channel["active"] for channel in channels] == [True, True, True, False]
    np.testing.assert_array_equal(bk.io.imread(path).transpose(*"YXS"), data)


def test_a_zarr_of_one_rgb_channel(folder, pixels):
    image = xr.DataArray(pixels(1, 20, 30, 4, dtype="u1"), dims=list("CYXS"))
    bk.io.imwrite(folder / "a.ome.zarr", image)
    np.testing.assert_array_equal(bk.io.imread(folder / "a.ome.zarr").transpose(*"YXS"), image[0])


def test_a_damaged_zarr(folder, pixels):
    bk.io.imwrite(path := folder / "a.ome.zarr", pixels(20, 30))
    (path / "0/c/0/0").write_bytes(b"cut")
    with pytest.raises(OSError, match=r"a\.ome\.zarr cannot be read"):
        bk.io.imread(path).compute()
    metadata = json.loads((path / "0/zarr.json").read_text())
    (path / "0/zarr.json").write_text(json.dumps(metadata | {"shape": [10**7, 30]}))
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


def write_czi(path, data, places):
    """Write the planes of (S, T, C, Z, Y, X) that are at these places."""
    with czi.create_czi(str(path)) as file:
        for scene, t, c, z in places:
            plane = {"T": t, "C": c, "Z": z}
            file.write(data[scene, t, c, z, ..., None], location=(100 * scene, 0), plane=plane, scene=scene)
    return path


def test_czi_stopped_early(folder, pixels):
    data = pixels(2, 3, 2, 3, 20, 30)
    places = [(scene, t, c, z) for t, scene, z, c in np.ndindex(3, 2, 3, 2)][:-3]
    path = write_czi(folder / "a.czi", data, places)
    with pytest.warns(UserWarning, match="2 of 3 along T"):
        first, second = (scene.to_xarray() for scene in open_file(path))
    np.testing.assert_array_equal(first, data[0])
    np.testing.assert_array_equal(second, data[1, :2])


def test_czi_scenes_have_their_own_slices_and_may_have_gaps(folder, pixels):
    data = pixels(2, 1, 2, 5, 20, 30)
    places = [(0, 0, c, z) for c in (0, 1) for z in (2, 3)] + [(1, 0, 0, z) for z in range(2, 5)] + [(1, 0, 1, 3)]
    path = write_czi(folder / "a.czi", data, places)
    np.testing.assert_array_equal(bk.io.imread(path), data[0, 0, :, 2:4])
    data[1, 0, 1, [2, 4]] = 0
    np.testing.assert_array_equal(bk.io.imread(path, 1), data[1, 0, :, 2:])


def test_a_czi_directory_larger_than_its_file(folder, pixels):
    content = bytearray(write_czi(path := folder / "a.czi", pixels(1, 1, 1, 1, 8, 9), [(0, 0, 0, 0)]).read_bytes())
    struct.pack_into("<I", content, content.index(b"ZISRAWDIRECTORY") + 32, 2 * 10**8)
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"a\.czi is truncated"):
        bk.io.imread(path)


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


def write_mrc(path, content, shape, imod_flags=None, **fields):
    with mrcfile.new(path, overwrite=True) as file:
        header = file.header.copy()
    for name, value in (dict(zip(("nz", "ny", "nx"), shape, strict=True)) | fields).items():
        header[name] = value
    head = bytearray(header.tobytes())
    if imod_flags is not None:
        head[152:160] = struct.pack("<2i", 1146047817, imod_flags)
    path.write_bytes(head + content.tobytes())
    return path


@pytest.mark.parametrize(
    ("fields", "dtype"),
    [({"imod_flags": 0}, "u1"), ({"imod_flags": 1}, "i1"), ({"dmin": 0, "dmax": 255}, "u1"), ({}, "i1")],
)
def test_mrc_bytes_are_signed_or_not(folder, fields, dtype):
    data = np.arange(256).astype(dtype).reshape(2, 8, 16)
    np.testing.assert_array_equal(bk.io.imread(write_mrc(folder / "a.mrc", data, data.shape, mode=0, **fields)), data)


def test_imods_own_modes_and_a_missing_machine_stamp(folder, pixels):
    rgb = pixels(2, 8, 9, 3, dtype="u1")
    np.testing.assert_array_equal(bk.io.imread(write_mrc(folder / "a.mrc", rgb, (2, 8, 9), mode=16, machst=0)), rgb)
    packed = np.array([0x21, 0x03, 0xF4, 0x06], "u1")
    counts = bk.io.imread(write_mrc(folder / "b.mrc", packed, (1, 2, 3), mode=101))
    np.testing.assert_array_equal(counts, [[1, 2, 3], [4, 15, 6]])


def test_a_tilt_series_stopped_early(folder, pixels):
    data = pixels(3, 8, 9)
    with pytest.warns(UserWarning, match="3 of 200000000 along I"):
        array = bk.io.imread(write_mrc(folder / "a.mrc", data, (2 * 10**8, 8, 9), mode=6, ispg=0))
    np.testing.assert_array_equal(array, data)


def write_lif(path, data, channel_tags, outer_id=3, planned=None, width=None, stamps=()):
    """Write (Z, C, Y, X), or (Z, Y, X, blue-green-red) if the channels are tagged as colours."""
    rgb = any(channel_tags)
    z, c, y, x = (0, 3, 1, 2) if rgb else range(4)
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="8" Min="0" Max="255" Unit="" '
        f'NameOfMeasuredQuantity="" LUTName="{("Green", "Red", "Blue")[n]}" IsLUTInverted="0" '
        f'BytesInc="{n * data.strides[c]}" BitInc="0"/>'
        for n, tag in enumerate(channel_tags)
    )
    sizes = {x: width or data.shape[x], y: data.shape[y], z: planned or data.shape[z]}
    times = " ".join(f"{132 * 10**15 + stamp * 10**7:x}" for stamp in stamps)
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{sizes[axis]}" Origin="0" Unit="" '
        f'Length="{step * (sizes[axis] - 1)}" BytesInc="{data.strides[axis]}" BitInc="0"/>'
        for number, axis, step in ((1, x, 3e-7), (2, y, 3e-7), (outer_id, z, -2e-6))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="cell"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f"<TimeStampList>{times}</TimeStampList>"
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


def test_lif_with_padded_rgb_rows(folder, pixels):
    write_lif(path := folder / "a.lif", data := pixels(2, 20, 32, 3, dtype="u1"), (3, 2, 1), width=31)
    np.testing.assert_array_equal(bk.io.imread(path), data[:, :, :31, ::-1])


@pytest.mark.parametrize("ending", ["short block", "cut file", "blank frames"])
def test_lif_stopped_early(folder, pixels, ending):
    data = pixels(5, 2, 20, 30, dtype="u1")
    data[3, 1] = data[4] = 0
    path = folder / "a.lif"
    stamps = (0, 0, 1, 1, 9, 9, 10)
    if ending == "short block":
        write_lif(path, data[:3], (0, 0), outer_id=4, planned=2 * 10**8, stamps=stamps)
    else:
        write_lif(path, data, (0, 0), outer_id=4, stamps=stamps)
    if ending == "cut file":
        path.write_bytes(path.read_bytes()[:-1500])
    with pytest.warns(UserWarning, match=r"3 of \d+ along T"):
        array = bk.io.imread(path)
    np.testing.assert_array_equal(array, data[:3])
    np.testing.assert_allclose(array["T"], [0, 1, 9])


def write_nd2_map(path, frames, times):
    """Write the chunk of the frames' times, room for their pixels, and the map of the chunks."""

    def chunk(content):
        return b"\xda\xce\xbe\x0a" + struct.pack("<IQ", 0, len(content)) + content

    signature = b"ND2 CHUNK MAP SIGNATURE 0000001!"
    content = chunk(np.array(times, "<f8").tobytes()) + bytes(20_000)
    names = [b"CustomData|AcqTimesCache!", *(b"ImageDataSeq|%d!" % frame for frame in frames)]
    entries = b"".join(name + bytes(16) for name in names)
    path.write_bytes(content + chunk(entries + signature + struct.pack("<Q", len(content))))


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
        is_legacy, components_per_channel = False, 1
        attributes = SimpleNamespace(sequenceCount=6, compressionType=None)
        metadata = SimpleNamespace(channels=channels)
        experiment = (SimpleNamespace(type="TimeLoop", parameters=timing),)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def read_frame(self, number):
            return data[divmod(number, 3)]

    assert all(hasattr(nd2.ND2File, name) for name in vars(File) if not name.startswith("_"))
    monkeypatch.setattr(nd2, "ND2File", lambda path: File())
    write_nd2_map(path := folder / "a.nd2", range(6), 500 / 3 * np.arange(6))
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
    write_nd2_map(path, range(6), 1000 * np.arange(6))
    assert steps(bk.io.imread(path))["T"] == (3, "s")
    write_nd2_map(path, range(4), [])
    with pytest.warns(UserWarning, match="1 of 2 along T"):
        np.testing.assert_array_equal(bk.io.imread(path), data[0])
    File.sizes["Y"] = 10**5
    with pytest.raises(OSError, match=r"a\.nd2 is truncated"):
        bk.io.imread(path)

import json
import pickle
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from PIL.ExifTags import GPS, IFD, Base

import napari_blurkit as bk
from napari_blurkit.io import ome_tiff_writing, series
from napari_blurkit.io.formats import open_file


def test_ome(folder, pixels, steps):
    data = pixels(2, 3, 2, 20, 30)
    metadata = {"axes": "TZCYX", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.3}
    metadata |= {"PhysicalSizeZ": 2, "TimeIncrement": 500, "TimeIncrementUnit": "ms"}
    metadata["Channel"] = {"Name": ["007", "GFP"], "Color": [-16776961, 16711935]}
    tifffile.imwrite(folder / "a.ome.tif", data, metadata=metadata, compression="zlib", bigtiff=True)
    array = bk.io.imread(folder / "a.ome.tif")
    assert array.dims == tuple("TZCYX")
    assert array.data.chunksize == (1, 1, 1, 20, 30)
    assert steps(array) == {"T": (0.5, "s"), "Z": (2, "µm"), "Y": (0.3, "µm"), "X": (0.25, "µm")}
    assert (list(array.C), list(array.color)) == (["007", "GFP"], ["#ff0000", "#00ff00"])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)), data)


@pytest.mark.parametrize(
    ("metadata", "z_step"),
    [({"unit": "um"}, (1, "µm")), ({"unit": "cm"}, None), ({"unit": "cm", "spacing": 2e-4}, (2, "µm"))],
)
def test_imagej_slices_are_not_a_centimetre_apart_by_default(folder, pixels, steps, metadata, z_step):
    tifffile.imwrite(folder / "a.tif", pixels(5, 20, 30), imagej=True, metadata={"axes": "ZYX"} | metadata)
    assert steps(bk.io.imread(folder / "a.tif")).get("Z") == z_step


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej(folder, pixels, steps, truncate):
    data, metadata = pixels(4, 2, 20, 30), {"axes": "ZCYX", "spacing": 0.5, "unit": "\\u00B5m"}
    tifffile.imwrite(
        folder / "a.tif", data, imagej=True, byteorder=">", resolution=(4, 2), metadata=metadata, truncate=truncate
    )
    array = bk.io.imread(folder / "a.tif")
    assert steps(array) == {"Z": (0.5, "µm"), "Y": (0.5, "µm"), "X": (0.25, "µm")}
    np.testing.assert_array_equal(array, data)


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_appended_one_by_one_are_one_stack(folder, pixels, steps, metadata):
    data = pixels(5, 20, 30)
    for plane in data:
        tifffile.imwrite(folder / "a.tif", plane, append=True, metadata=metadata, resolution=(72, 72))
    array = bk.io.imread(folder / "a.tif")
    assert (array.dims, steps(array)) == (tuple("IYX"), {})
    np.testing.assert_array_equal(array, data)


@pytest.mark.parametrize(
    "layout",
    [{}, {"tile": (32, 48)}, {"rowsperstrip": 7, "compression": "lzw"}, {"tile": (16, 16), "compression": "zlib"}],
)
@pytest.mark.parametrize("planar", [False, True])
def test_a_large_plane_is_read_in_parts(folder, pixels, monkeypatch, layout, planar):
    monkeypatch.setattr(series, "_PLANE_CHUNK_BYTES", 1)
    monkeypatch.setattr(series, "_TILE_SIDE", 40)
    data = pixels(2, 100, 110, 3)
    stored = np.moveaxis(data, -1, 1) if planar else data
    tifffile.imwrite(
        folder / "a.tif", stored, photometric="rgb", planarconfig="separate" if planar else "contig", **layout
    )
    array = bk.io.imread(folder / "a.tif")
    assert array.data.numblocks[1] > 1
    np.testing.assert_array_equal(array, data)


def test_several_series(folder, pixels):
    with tifffile.TiffWriter(folder / "a.ome.tif") as file:
        for name, size in (("left", 20), ("right", 24)):
            file.write(pixels(5, size, size), metadata={"axes": "ZYX", "Name": name, "PhysicalSizeX": size})
    assert bk.io.series_names(folder / "a.ome.tif") == ["left", "right"]
    assert bk.io.imread(folder / "a.ome.tif", series=1).X[1] == 24
    with pytest.raises(ValueError, match="no series 2"):
        bk.io.imread(folder / "a.ome.tif", 2)


def test_a_dataset_in_several_files_as_micro_manager_writes_it(folder, pixels):
    data = pixels(2, 5, 20, 30)
    parts = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="5"><UUID FileName="run_{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(2)
    )
    for t in range(2):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{t}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="30" SizeY="20" '
            f'SizeZ="5" SizeC="1" SizeT="2"><Channel ID="Channel:0" SamplesPerPixel="1"/>{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / f"run_{t}.ome.tif", data[t], description=xml, metadata=None, ome=False)
    for path in (folder, folder / "run_1.ome.tif"):
        np.testing.assert_array_equal(bk.io.imread(path), data)
    (folder / "run_1.ome.tif").unlink()
    with pytest.warns(UserWarning, match=r"run_0\.ome\.tif is incomplete.* 1 of 2 along T"):
        np.testing.assert_array_equal(bk.io.imread(folder), data[0])


def write_micro_manager(path, planes, places, summary, plane_tags):
    """Write planes of 20 x 30 pixels, each at its place: (channel, slice, frame, position)."""
    plan = {"MicroManagerVersion": "2.0", "Frames": 1, "Slices": 3, "Channels": 2, "Positions": 1}
    text = json.dumps(plan | summary).encode()
    tags = json.dumps(plane_tags).encode().ljust(63) + b"\0"
    # The summary lies between the header and the pages, whose pixels follow 162 bytes of tags. An index comes last.
    *offsets, end = [40 + len(text) + n * (162 + 1200 + 64) for n in range(len(planes) + 1)]
    content = b"II*\0" + struct.pack("<9I", offsets[0], 54773648, end, 483765892, 0, 99384722, 0, 2355492, len(text))
    content += text
    for plane, offset, next_offset in zip(planes, offsets, [*offsets[1:], 0], strict=True):
        numbers = {256: 30, 257: 20, 258: 16, 259: 1, 262: 1, 273: offset + 162}
        numbers |= {277: 1, 278: 20, 279: 1200, 284: 1, 296: 1, 339: 1}
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", tag, 4, 1, v) for tag, v in numbers.items())
        content += struct.pack("<HH3I", 51123, 2, 64, offset + 1362, next_offset) + plane.tobytes() + tags
    content += struct.pack("<2I", 3453623, len(planes))
    content += b"".join(struct.pack("<5I", *place, offset) for place, offset in zip(places, offsets, strict=True))
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("summary", "plane_tags"),
    [
        ({"PixelSize_um": 0.3, "Interval_ms": 5000}, {"Frame": 0}),
        ({"WaitInterval": 5000}, {"PixelSize_um": 0.3}),
        ({"Interval_ms": 5000}, {"PixelSizeUm": 0.3}),
    ],
    ids=["1.4", "2.0 beta", "2.0"],
)
def test_micro_managers_own_index(folder, pixels, steps, summary, plane_tags):
    data = pixels(2, 2, 3, 20, 30)
    summary |= {"Frames": 2, "z-step_um": 2, "ChNames": ["DAPI", "GFP"], "ChColors": [-16776961, -16711936]}
    places = [(c, z, t, 0) for t, c, z in np.ndindex(2, 2, 3)]
    array = bk.io.imread(
        write_micro_manager(folder / "a_MMStack.tif", data.reshape(-1, 20, 30), places, summary, plane_tags)
    )
    assert steps(array) == {"T": (5, "s"), "Z": (2, "µm"), "Y": (0.3, "µm"), "X": (0.3, "µm")}
    assert list(array.color) == ["#0000ff", "#00ff00"]
    np.testing.assert_array_equal(array.transpose(*"TCZYX"), data)


@pytest.mark.parametrize("taken", [24, 33])
def test_micro_manager_stopped_early(folder, pixels, taken):
    data = pixels(3, 2, 2, 3, 20, 30)
    places = [(c, z, t, p) for t, p, c, z in np.ndindex(data.shape[:4])][:taken]
    planes = data.reshape(-1, 20, 30)[:taken]
    summary = {"Frames": 10**6, "Positions": 2, "TimeFirst": False}
    with pytest.warns(UserWarning, match="2 of 1000000 along T"):
        array = bk.io.imread(write_micro_manager(folder / "a_MMStack.tif", planes, places, summary, {"Frame": 0}))
    np.testing.assert_array_equal(array.transpose(*"TPCZYX"), data[:2])


def test_a_micro_manager_plane_in_a_file_of_its_own(folder, pixels, steps):
    info = json.dumps({"PixelSizeUm": 0.3, "Channel": "GFP"})
    tifffile.imwrite(path := folder / "a.tif", pixels(8, 9), imagej=True, metadata={"Info": info})
    assert steps(bk.io.imread(path))["X"] == (0.3, "µm")
    assert open_file(path)[0].channel_names == ["GFP"]


@pytest.mark.parametrize(
    ("per_unit", "tag", "imagej_unit", "size"),
    [
        (72 / 2.54, "centimeter", None, None),
        (118, "centimeter", None, None),
        (37.8, "centimeter", None, None),
        (300 / 25.4, "millimeter", None, None),
        (300, "inch", "inch", None),
        (72 / 25400, "none", "micron", None),
        (100, "centimeter", None, (100, "µm")),
        (1911, "centimeter", "um", (5.233, "µm")),
        (4, "centimeter", "um", (0.25, "µm")),
    ],
)
def test_a_print_resolution_is_no_calibration(folder, pixels, steps, per_unit, tag, imagej_unit, size):
    options = {"imagej": True, "metadata": {"unit": imagej_unit}} if imagej_unit else {}
    tifffile.imwrite(folder / "a.tif", pixels(8, 9), resolution=(per_unit, per_unit), resolutionunit=tag, **options)
    assert steps(bk.io.imread(folder / "a.tif")).get("X") == size


@pytest.mark.parametrize(
    ("stamps", "times"),
    [((1, 3.1, 4.9, 7.1), (0, 2, 4, 6)), ((1, 4, 7, 10), (0, 3, 6, 9)), ((1, 3, 5, 65), (0, 2, 4, 64))],
    ids=["as planned", "slower", "paused"],
)
def test_ome_time_stamps(folder, pixels, stamps, times):
    metadata = {"axes": "TYX", "TimeIncrement": 2, "Plane": {"DeltaT": stamps}}
    tifffile.imwrite(folder / "a.ome.tif", pixels(4, 8, 9), metadata=metadata, photometric="minisblack")
    np.testing.assert_allclose(bk.io.imread(folder / "a.ome.tif")["T"], times)


def test_lsm_metadata_at_the_librarys_boundary(folder, pixels, steps):
    from napari_blurkit.io import tiff_metadata

    image = series.Series(folder, "ZCYX", (2, 2, 4, 4), np.dtype("u1"), print)
    colours = {"ColorNames": ["Ch1", "Ch2"], "Colors": [[255, 0, 0, 0], [0, 255, 0, 0]]}
    tiff_metadata._apply_lsm(
        image, {"VoxelSizeX": 7e-7, "VoxelSizeY": 7e-7, "VoxelSizeZ": 1e-19, "ChannelColors": colours}
    )
    assert steps(image.to_xarray()) == {"Y": (0.7, "µm"), "X": (0.7, "µm")}
    assert list(image.to_xarray().color) == ["#ff0000", "#00ff00"]


@pytest.mark.parametrize("kept", [0.001, 0.3, 0.6, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {},
        {"metadata": None, "compression": "zlib"},
    ],
)
def test_a_truncated_file_is_never_a_shorter_stack(folder, pixels, options, kept):
    tifffile.imwrite(path := folder / "cut.tif", pixels(10, 40, 50), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(OSError, match=r"cut\.tif.*truncated"):
        bk.io.imread(path)


def test_pages_of_mixed_sizes_are_pointed_out(folder, pixels):
    for size in (20, 20, 24):
        tifffile.imwrite(folder / "a.tif", pixels(size, size), append=True, metadata=None)
    with pytest.warns(UserWarning, match=r"a\.tif holds pages of different sizes"):
        assert bk.io.imread(folder / "a.tif").shape == (2, 20, 20)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_an_absurd_size_is_refused(folder, pixels, compression):
    tifffile.imwrite(path := folder / "huge.tif", pixels(8, 8), metadata=None, compression=compression)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages.first.tags[tag].overwrite(2**31 - 1, dtype="I")
    with pytest.raises(OSError, match=r"huge\.tif.*size"):
        bk.io.imread(path)


def test_a_file_that_is_rewritten_is_not_served_from_a_cache(folder, pixels):
    tifffile.imwrite(folder / "a.tif", pixels(8, 8))
    first = bk.io.imread(folder / "a.tif").data.name
    tifffile.imwrite(folder / "a.tif", pixels(8, 8), description="again")
    assert bk.io.imread(folder / "a.tif").data.name != first


@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_photographs_profile_and_exif_are_kept(folder, pixels, monkeypatch, bigtiff):
    monkeypatch.setattr(ome_tiff_writing, "_MAX_CLASSIC_TIFF_BYTES", 0 if bigtiff else 2**30)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif.update({Base.Make: "Maker", Base.Model: "Some camera", Base.Orientation: 6})
    exif[IFD.Exif] = {Base.FocalLength: 60.0, Base.LensModel: "Macro"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (52.0, 30.0, 1.5)}
    data = pixels(21, 31, 3, dtype="u1")
    Image.fromarray(data).save(folder / "camera.tif", icc_profile=profile, exif=exif.tobytes())
    bk.io.imwrite(folder / "a.tif", bk.io.imread(folder / "camera.tif"))
    bk.io.imwrite(folder / "b.tif", bk.io.imread(folder / "a.tif"))
    with Image.open(folder / "b.tif") as picture:
        kept = picture.getexif()
        assert (picture.info["icc_profile"], kept[Base.Make], kept[Base.Model]) == (profile, "Maker", "Some camera")
        assert kept.get_ifd(IFD.Exif)[Base.FocalLength] == 60
        assert kept.get_ifd(IFD.GPSInfo)[GPS.GPSLatitude] == (52, 30, 1.5)
        np.testing.assert_array_equal(picture, np.rot90(data, -1))
    with tifffile.TiffFile(folder / "b.tif") as file:
        assert (file.is_bigtiff, file.pages.first.tags["ExifTag"].value["LensModel"]) == (bigtiff, "Macro")

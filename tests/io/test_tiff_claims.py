"""TIFFs whose headers promise more than is there."""

import struct
import tracemalloc

import numpy as np
import pytest
import tifffile

import napari_blurkit as bk


def write_ome(path, planes, sizes, entries=None):
    sizes = " ".join(f'Size{axis}="{size}"' for axis, size in ({"X": 9, "Y": 8, "C": 1} | sizes).items())
    entries = entries or f'<TiffData IFD="0" PlaneCount="{len(planes)}"/>'
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" {sizes}>{entries}</Pixels></Image></OME>'
    )
    return write_pages(path, planes, xml)


def write_pages(path, planes, description):
    """Write each plane after its own tags, as a microscope does."""
    with tifffile.TiffWriter(path, ome=False) as file:
        for number, plane in enumerate(planes):
            file.write(plane, description=None if number else description, metadata=None)
    return path


@pytest.mark.parametrize("entries", [None, '<TiffData PlaneCount="20"/>'])
@pytest.mark.parametrize(("taken", "kept"), [(14, np.s_[:3]), (12, np.s_[:3]), (3, np.s_[0, :3])])
def test_ome_stopped_early(folder, pixels, entries, taken, kept):
    data = pixels(5, 4, 8, 9)
    path = write_ome(folder / "a.ome.tif", data.reshape(-1, 8, 9)[:taken], {"Z": 4, "T": 5}, entries)
    with pytest.warns(UserWarning, match=r"a\.ome\.tif is incomplete.* of 5 along T"):
        np.testing.assert_array_equal(bk.io.imread(path), data[kept])


def test_ome_positions_that_were_never_reached(folder, pixels):
    path = write_ome(folder / "a.ome.tif", pixels(2, 8, 9), {"Z": 2, "T": 1})
    xml = tifffile.tiffcomment(path)
    second = xml[xml.index("<Image") :].replace('IFD="0"', 'IFD="2"')
    tifffile.tiffcomment(path, xml.removesuffix("</OME>") + second)
    with pytest.warns(UserWarning, match="1 of the 2 images"):
        assert len(bk.io.series_names(path)) == 1


@pytest.mark.parametrize(("sizes", "shape"), [("", (14, 8, 9)), ("slices=4\nframes=5\n", (3, 4, 8, 9))])
def test_imagej_stopped_early(folder, pixels, sizes, shape):
    data = pixels(14, 8, 9)
    with pytest.warns(UserWarning, match="stopped early"):
        array = bk.io.imread(write_pages(folder / "a.tif", data, f"ImageJ=1.5\nimages=20\n{sizes}"))
    np.testing.assert_array_equal(array, np.resize(data, shape))


def test_a_gap_is_not_an_early_stop(folder, pixels):
    entries = '<TiffData IFD="0" PlaneCount="2"/><TiffData IFD="2" FirstT="2" PlaneCount="2"/>'
    with pytest.raises(OSError, match="2 of its 6 planes are missing"):
        bk.io.imread(write_ome(folder / "a.ome.tif", pixels(4, 8, 9), {"Z": 2, "T": 3}, entries))


@pytest.mark.parametrize("writer", ["OME", "ImageJ pages", "ImageJ in one piece"])
def test_a_crash_in_the_middle_of_a_plane(folder, pixels, steps, writer):
    data = pixels(5, 4, 80, 90)
    path = folder / "a.tif"
    if writer == "OME":
        write_ome(path, data.reshape(-1, 80, 90), {"X": 90, "Y": 80, "Z": 4, "T": 5})
    elif writer == "ImageJ pages":
        write_pages(path, data.reshape(-1, 80, 90), "ImageJ=1.5\nimages=20\nslices=4\nframes=5\n")
    else:
        tifffile.imwrite(path, data, imagej=True, metadata={"axes": "TZYX"})
    path.write_bytes(path.read_bytes()[: int(0.73 * path.stat().st_size)])
    with pytest.warns(UserWarning, match=r"a\.tif is (truncated|incomplete.* 3 of 5 along T)"):
        array = bk.io.imread(path)
    assert array.dims == tuple("TZYX")
    np.testing.assert_array_equal(array, data[:3])


@pytest.mark.parametrize(
    ("sizes", "entries"),
    [
        ({"Z": 10_000, "T": 20_000}, None),
        ({"Z": 1, "T": 1}, '<TiffData PlaneCount="200000000"/>'),
        ({"Z": 1, "T": 1, "X": 10**5, "Y": 10**5}, None),
    ],
)
def test_an_absurd_promise_is_refused_in_little_memory(folder, pixels, sizes, entries):
    path = write_ome(folder / "a.ome.tif", pixels(1, 8, 9), sizes, entries)
    tracemalloc.start()
    try:
        with pytest.raises(OSError, match=r"a\.ome\.tif claims"):
            bk.io.imread(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_long_circle_of_pages(folder, pixels):
    with tifffile.TiffFile(path := write_pages(folder / "a.tif", pixels(120, 2, 2), None)) as file:
        first, link = file.pages.first.offset, file.pages.next_page_offset
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, link, first)
    path.write_bytes(content)
    with pytest.raises(OSError, match="circle"):
        bk.io.imread(path)

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image, ImageOps

import napari_blurkit as bk


def test_natural_order_any_case_and_litter(folder, pixels):
    data = pixels(12, 20, 30)
    for n, plane in enumerate(data):
        tifffile.imwrite(folder / (f"Img{n + 1}.TIF" if n % 2 else f"img{n + 1}.tif"), plane, byteorder=">")
    for litter in ("Thumbs.db", ".DS_Store", "._img1.tif", "notes.txt", "desktop.ini"):
        (folder / litter).write_bytes(b"litter")
    np.testing.assert_array_equal(bk.io.imread(folder), data)
    np.testing.assert_array_equal(bk.io.imread([folder / "Img10.TIF", folder / "Img2.TIF"]), data[[1, 9]])


def test_labelled_numbers_become_axes(folder, pixels):
    data = pixels(2, 2, 3, 20, 30)
    for t, c, z in np.ndindex(2, 2, 3):
        (folder / f"cell 7_z{z + 9:02}_c{c}_T{t}.png").write_bytes(imagecodecs.png_encode(data[t, c, z]))
    array = bk.io.imread(folder)
    assert array.dims == tuple("TCZYX")
    np.testing.assert_array_equal(array, data)
    (folder / "cell 7_z10_c1_T0.png").unlink()
    with pytest.raises(OSError, match="t0 c1 z10 is missing"):
        bk.io.imread(folder)


def test_a_gap_in_the_numbers_is_pointed_out(folder, pixels):
    for z in (1, 2, 4):
        tifffile.imwrite(folder / f"z{z}.tif", pixels(8, 8))
    with pytest.warns(UserWarning, match="skip some values"):
        bk.io.imread(folder)


def test_a_folder_of_stacks_keeps_their_calibration(folder, pixels, steps):
    data = pixels(2, 5, 20, 30)
    for t, stack in enumerate(data):
        tifffile.imwrite(folder / f"t{t}.ome.tif", stack, metadata={"axes": "ZYX", "PhysicalSizeZ": 2})
    array = bk.io.imread(folder)
    assert (array.dims, steps(array)) == (tuple("TZYX"), {"Z": (2, "µm")})
    np.testing.assert_array_equal(array, data)


def test_mixed_formats_and_deep_colour(folder, pixels):
    data = pixels(3, 20, 30, 3)
    (folder / "1.png").write_bytes(imagecodecs.png_encode(data[0]))
    tifffile.imwrite(folder / "2.tif", data[1])
    tifffile.imwrite(folder / "3.tif", np.moveaxis(data[2], -1, 0), photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(bk.io.imread(folder), data)
    (folder / "1.png").rename(folder / "4.png")
    (folder / "2.tif").rename(folder / "5.tif")
    np.testing.assert_array_equal(bk.io.imread(folder), data[[2, 0, 1]])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_exif_orientation_agrees_with_pillow(folder, pixels, orientation, name):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels(20, 30, 3, dtype="u1")).save(folder / name, exif=exif)
    with Image.open(folder / name) as image:
        np.testing.assert_array_equal(bk.io.imread(folder), ImageOps.exif_transpose(image))


@pytest.mark.parametrize(
    ("mode", "name", "shown"),
    [
        ("P", "a.png", "RGB"),
        ("P", "a.tif", "RGB"),
        ("L", "a.bmp", "L"),
        ("CMYK", "a.jpg", "RGB"),
        ("RGB", "a.webp", "RGB"),
    ],
)
def test_other_modes(folder, pixels, mode, name, shown):
    Image.fromarray(pixels(20, 30, 3, dtype="u1")).convert(mode).save(folder / name)
    with Image.open(folder / name) as image:
        np.testing.assert_array_equal(bk.io.imread(folder / name), image.convert(shown))


@pytest.mark.parametrize("odd", [np.zeros((8, 9), "u2"), np.zeros((8, 8), "u1")])
def test_the_odd_file_is_named(folder, odd):
    for z in range(4):
        tifffile.imwrite(folder / f"z{z}.tif", odd if z == 0 else np.zeros((8, 8), "u2"))
    with pytest.raises(OSError, match=r"z0\.tif has the size"):
        bk.io.imread(folder)


@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_a_cut_picture_is_named_when_it_is_read(folder, pixels, suffix):
    for n in range(2):
        Image.fromarray(pixels(90, 90, dtype="u1")).save(path := folder / f"{n}.{suffix}")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(OSError, match=rf"1\.{suffix}.*truncated"):
        bk.io.imread(folder).compute()


def test_a_png_that_claims_an_absurd_size(folder):
    header = b"IHDR" + struct.pack(">2I5B", 2**30, 2**30, 8, 0, 0, 0, 0)
    real = imagecodecs.png_encode(np.zeros((2, 2), "u1"))
    (folder / "a.png").write_bytes(real[:12] + header + struct.pack(">I", zlib.crc32(header)) + real[33:])
    with pytest.raises(OSError, match=r"a\.png claims.*beyond the limits"):
        bk.io.imread(folder / "a.png")


@pytest.mark.parametrize(
    "suffix", ["tif", "png", "jpg", "nd2", "czi", "lif", "mrc", "ser", "mp4", "avi", "mkv", "zarr"]
)
@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (b"hello\n" * 99, ""), (b"BM" + bytes(300), "")])
def test_empty_and_mislabelled_files(folder, suffix, content, cause):
    (folder / f"bad.{suffix}").write_bytes(content)
    with pytest.raises(OSError, match=rf"bad\.{suffix} .*{cause}"):
        bk.io.imread(folder / f"bad.{suffix}")


def test_nothing_to_read(folder):
    for path, cause in [
        (folder, "holds no images"),
        (folder / "a.tif", "does not exist"),
        (__file__, "not of a known"),
    ]:
        with pytest.raises(OSError, match=cause):
            bk.io.imread(path)


@pytest.mark.parametrize("ending", ["png", "JPG", "bmp", "webp", "tif"])
@pytest.mark.parametrize("content", ["PNG", "JPEG", "BMP", "WEBP", "TIFF"])
def test_a_picture_is_read_by_its_content(folder, pixels, content, ending):
    expected = []
    for z, plane in enumerate(pixels(2, 20, 30, 3, dtype="u1")):
        Image.fromarray(plane).save(path := folder / f"z{z}.{ending}", content)
        with Image.open(path) as image:
            expected.append(np.asarray(image))
    np.testing.assert_array_equal(bk.io.imread(path), expected[-1])
    np.testing.assert_array_equal(bk.io.imread(folder), expected)


def test_a_misnamed_picture_keeps_its_depth_and_calibration(folder, pixels, steps):
    data = pixels(4, 20, 30, 3)
    (folder / "deep.jpg").write_bytes(imagecodecs.png_encode(data[0]))
    np.testing.assert_array_equal(bk.io.imread(folder / "deep.jpg"), data[0])
    tifffile.imwrite(folder / "stack.png", data, ome=True, metadata={"axes": "ZYXS", "PhysicalSizeZ": 2})
    stack = bk.io.imread(folder / "stack.png")
    assert steps(stack) == {"Z": (2, "µm")}
    np.testing.assert_array_equal(stack, data)


def test_a_result_beside_its_slices_is_no_slice(folder, small):
    for z, plane in enumerate(small):
        bk.io.imwrite(folder / f"z{z}.png", plane)
    bk.io.imwrite(folder / "fused.tif", bk.focus.fuse(bk.io.imread(folder)).image)
    with pytest.warns(UserWarning, match=r"earlier results: .*fused\.tif"):
        np.testing.assert_array_equal(stack := bk.io.imread(folder), small)
    bk.io.imwrite(folder / "fused.tif", bk.focus.fuse(stack).image, overwrite=True)
    for image in (stack[0], stack[0].compute()):
        with pytest.raises(OSError, match="own input"):
            bk.io.imwrite(folder / "z3.png", image, overwrite=True)


def test_no_step_is_invented_and_another_pixel_size_is_pointed_out(folder, pixels, steps):
    for z in range(3):
        tifffile.imwrite(folder / f"z{z}.tif", pixels(8, 8), imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    assert steps(bk.io.imread(folder)) == {"Y": (0.5, "µm"), "X": (0.5, "µm")}
    tifffile.imwrite(folder / "z3.tif", pixels(8, 8), imagej=True, resolution=(9, 9), metadata={"unit": "um"})
    with pytest.warns(UserWarning, match=r"z3\.tif has another pixel size"):
        bk.io.imread(folder)


def test_every_series_of_the_files_is_offered(folder, pixels):
    data = pixels(2, 3, 8, 8)
    for z in range(3):
        with tifffile.TiffWriter(folder / f"z{z}.ome.tif") as file:
            for plane in data[:, z]:
                file.write(plane)
    np.testing.assert_array_equal(np.asarray(xr.concat([bk.io.imread(folder, n) for n in range(2)], "P")), data)

import imageio.v3 as iio
import napari
import npe2
import numpy as np
import pytest
import tifffile
import xarray as xr
from napari.utils.io import imsave
from PIL import Image

import napari_blurkit as bk
from napari_blurkit.io import ome_zarr_writing, raw
from napari_blurkit.io.formats import SUFFIXES


def test_the_manifest_claims_what_can_be_read():
    (reader,) = npe2.PluginManifest.from_distribution("napari-blurkit").contributions.readers
    assert sorted(reader.filename_patterns) == sorted(f"*{suffix}" for suffix in SUFFIXES)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_channels_become_layers_and_layers_channels(model, scene, tmp_path, name):
    stack = scene("fluorescence").stack.transpose("C", ...)
    bk.io.imwrite(tmp_path / name, stack := stack.assign_coords(Z=stack.Z[::-1]))
    layers = model.open(tmp_path / name, plugin="napari-blurkit")
    assert [layer.name for layer in layers] == ["a nuclei", "a fibres"]
    assert [list(layer.colormap.colors[-1]) for layer in layers] == [[1, 0, 1, 1], [0, 1, 0, 1]]
    assert (list(layers[0].scale), str(layers[0].units[0]), layers[0].axis_labels) == (
        [4, 0.5, 0.5],
        "micrometer",
        tuple("ZYX"),
    )
    assert layers[0].contrast_limits_range == [stack[0].min(), stack[0].max()]
    napari.save_layers(str(tmp_path / f"again-{name}"), layers, plugin="napari-blurkit")
    xr.testing.assert_allclose(bk.io.imread(tmp_path / f"again-{name}"), stack)
    with pytest.raises(OSError, match="own input"):
        layers[0].save(str(tmp_path / name), plugin="napari-blurkit")


def test_opening_reads_only_the_first_view(model, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", shape=(500, 40, 64, 64), dtype="u2", imagej=True, metadata={"axes": "TZYX"})
    planes, read = set(), raw.RawArray.__call__
    monkeypatch.setattr(raw.RawArray, "__call__", lambda self, index: planes.add(repr(index)) or read(self, index))
    bk.io.imread(tmp_path / "a.tif")
    assert not planes
    model.open(tmp_path / "a.tif", plugin="napari-blurkit")
    # Five slices give the contrast, and napari itself draws plane 0 before it moves the sliders to the middle.
    assert len(planes) <= 7


def test_pyramids_series_and_selections(model, small, tmp_path, monkeypatch):
    monkeypatch.setattr(ome_zarr_writing, "_SMALLEST_LEVEL", 100)
    bk.io.imwrite(tmp_path / "a.ome.zarr", small)
    assert [level.shape for level in model.open(tmp_path / "a.ome.zarr", plugin="napari-blurkit")[0].data] == [
        (6, 120, 150),
        (6, 60, 75),
    ]

    with tifffile.TiffWriter(tmp_path / "b.ome.tif") as file:
        for name in ("left", "right"):
            file.write(small.values, metadata={"axes": "ZYX", "Name": name})
    layers = model.open(tmp_path / "b.ome.tif", plugin="napari-blurkit")
    assert [(layer.name, layer.visible) for layer in layers] == [("b left", True), ("b right", False)]

    for z in range(3):
        bk.io.imwrite(tmp_path / f"z{z}.png", small[z])
    (layer,) = model.open(sorted(tmp_path.glob("z*.png")), stack=True, plugin="napari-blurkit")
    np.testing.assert_array_equal(layer.data, small[:3])


def test_two_misnamed_photographs_open_as_a_stack_beside_others(model, scene, tmp_path):
    frames = scene("tissue").stack.values
    for name, frame in {"a_A": frames[0, :40], "a_B": frames[1, :40], "b_A": frames[0, :60]}.items():
        Image.fromarray(frame).save(tmp_path / f"{name}.png", "JPEG")
    (layer,) = model.open(sorted(tmp_path.glob("a_*")), stack=True, plugin="napari-blurkit")
    assert (layer.data.shape, layer.rgb) == ((2, 40, 512, 3), True)
    with pytest.raises(OSError, match="only the files of one stack"):
        model.open(tmp_path, plugin="napari-blurkit")


def test_the_confocal_sample_opens_as_two_calibrated_channels(model):
    layers = model.open_sample("napari-blurkit", "confocal")
    assert [layer.name for layer in layers] == ["confocal nuclei", "confocal filaments"]
    np.testing.assert_allclose(layers[0].scale, (1.6, 0.2, 0.2))


def test_layers_on_different_grids_are_not_saved_as_channels(model, small, tmp_path):
    layers = [model.add_image(small.values, scale=(1, size, size)) for size in (1, 5)]
    with pytest.raises(OSError, match="share a scale"):
        napari.save_layers(str(tmp_path / "a.ome.tif"), layers, plugin="napari-blurkit")


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "labels"),
    [
        *(("a.tif", shape, "u2", None) for shape in [(2, 5, 16, 20), (2, 1, 2, 5, 16, 20), (1, 16, 20), (16, 20, 3)]),
        *(("a.tif", (5, 16, 20), dtype, None) for dtype in ["?", "i1", "i8", "u8", "f2", "f8", ">u2"]),
        *(("a.TIFF", (5, 16, 20), "u1", labels) for labels in ["abc", "yyx", ("angle", "row", "col"), "zxy", "xyz"]),
        *(("a.png", shape, "u1", None) for shape in [(5, 16, 20), (16, 20, 4), (1, 20)]),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*non-orthogonal")
def test_what_napari_alone_saves_is_saved(model, tmp_path, name, shape, dtype, labels):
    pixels = np.random.default_rng(0).integers(0, 100, shape).astype(dtype)
    layer = model.add_image(pixels, axis_labels=labels and tuple(labels))
    imsave(str(theirs := tmp_path / f"napari-{name}"), pixels)
    (ours,) = layer.save(str(tmp_path / name), plugin="napari-blurkit")
    saved, expected = iio.imread(ours).squeeze(), iio.imread(theirs).squeeze()
    if labels in ("zxy", "xyz"):  # Named axes are stored in the format's order.
        expected = expected.transpose([labels.index(axis) for axis in "zyx"])
    np.testing.assert_array_equal(saved, expected)


def test_a_float_layer_becomes_a_png_as_it_is_shown(model, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_blurkit.plugin.writer.show_warning", (said := []).append)
    layer = model.add_image(np.array([[-1, 0, 0.4, 2, 9, np.nan]] * 5), contrast_limits=(0, 2), scale=(2, 2))
    layer.save(str(tmp_path / "a.png"), plugin="napari-blurkit")
    assert iio.imread(tmp_path / "a.png")[0].tolist() == [0, 0, 51, 255, 255, 0]
    assert ["8 bits" in said[0], "calibration" in said[1]] == [True, True]


def test_all_layers_are_saved_into_a_folder_under_naparis_names(model, tmp_path, monkeypatch):
    writers = npe2.PluginManager.instance()._contrib._writers
    ours_first = sorted(writers, key=lambda row: not row[-1].command.startswith("napari-blurkit"))
    monkeypatch.setattr(npe2.PluginManager.instance()._contrib, "_writers", ours_first)
    model.add_image(movie := np.arange(3200, dtype="u2").reshape(2, 5, 16, 20), name="movie")
    model.add_image(np.eye(16), name="flat", scale=(0.5, 0.5), units="um")
    model.layers.save(str(tmp_path / "all"))
    assert sorted(path.name for path in (tmp_path / "all").iterdir()) == ["flat.tif", "movie.tif"]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "all/movie.tif"), movie)
    assert float(bk.io.imread(tmp_path / "all/flat.tif").X[1]) == 0.5


def test_what_neither_writer_can_save_leaves_the_old_file(model, tmp_path):
    (path := tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(OSError, match=r"a\.png was not saved"):
        model.add_image(np.zeros((2, 2, 5, 16, 20), "u1")).save(str(path), plugin="napari-blurkit")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]

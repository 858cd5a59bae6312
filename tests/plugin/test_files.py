import napari
import npe2
import numpy as np
import pytest
import tifffile
import xarray as xr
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

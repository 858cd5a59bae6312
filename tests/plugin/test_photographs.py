import json

import imagecodecs
import numpy as np
import pytest
import xarray as xr
from PIL import Image
from PIL.ExifTags import Base

import napari_blurkit as bk
from napari_blurkit.plugin.writer import write_one


def save(layer, path):
    data, state, _ = layer.as_layer_data_tuple()
    write_one(str(path), data, state)


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_a_restored_layer_carries_the_profile_and_the_camera(model, scene, tmp_path, name):
    profile = imagecodecs.cms_profile("adobergb")
    exif = Image.Exif()
    exif[Base.Model] = "Some camera"
    Image.fromarray(scene("tissue").stack.values[0, :64, :64]).save(tmp_path / "in.jpg", icc_profile=profile, exif=exif)
    (layer,) = model.open(tmp_path / "in.jpg", plugin="napari-blurkit")
    restored, *_ = bk.plugin.apply(model, bk.deblur.deconvolve, layer, psf=bk.psf.gaussian(0.7))
    json.dumps(restored.metadata["blurkit"]["attrs"])
    save(restored, tmp_path / name)
    with Image.open(tmp_path / name) as picture:
        assert (picture.info["icc_profile"], picture.getexif()[Base.Model]) == (profile, "Some camera")


def test_a_layer_keeps_uneven_times(model, tmp_path):
    times = [0, 0.04, 0.16, 0.2, 0.4]
    video = xr.DataArray(np.zeros((5, 8, 8), "u1"), dims=tuple("TYX"), coords={"T": ("T", times, {"units": "s"})})
    bk.io.imwrite(tmp_path / "a.mkv", video)
    (layer,) = model.open(tmp_path / "a.mkv", plugin="napari-blurkit")
    assert layer.scale[0] == pytest.approx(0.1)
    save(layer, tmp_path / "b.tif")
    np.testing.assert_allclose(bk.io.imread(tmp_path / "b.tif")["T"], times)

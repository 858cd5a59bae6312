"""Folders that hold several stacks, and the files that instruments write beside them."""

import json
import pickle
import warnings

import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_blurkit as bk
from napari_blurkit.io import folder as folder_module


@pytest.fixture
def write(folder, pixels):
    """Write random planes, named by their indices from 1, and return them."""

    def write_planes(template, *shape):
        data = pixels(*shape, 8, 10)
        for index in np.ndindex(shape):
            path = folder / template.format(*(n + 1 for n in index))
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, data[index])
        return data

    return write_planes


def test_one_well_opens_without_the_others(folder, write, monkeypatch):
    data = write("TimePoint_1/ZStep_{2}/P_B0{0}_w{1}.tif", 5, 2, 3)
    opened, open_file = [], folder_module.open_file
    monkeypatch.setattr(folder_module, "open_file", lambda path: opened.append(path.name) or open_file(path))
    assert bk.io.series_names(folder) == ["B01", "B02", "B03", "B04", "B05"]
    stack = bk.io.imread(folder, series=-2)
    assert {name[2:5] for name in opened} == {"B01", "B04"}
    assert (stack.name, stack.dims) == ("B04", tuple("CZYX"))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack)), data[3])
    with pytest.raises(OSError, match="own input"):
        bk.io.imwrite(folder / "TimePoint_1/ZStep_1/P_B01_w1.tif", stack.compute(), overwrite=True)


def test_a_hole_spoils_only_its_own_well(folder, write):
    data = write("B0{}_c{}_z{}.tif", 2, 2, 3)
    (folder / "B01_c2_z2.tif").unlink()
    with pytest.warns(UserWarning, match="fewer files"):
        np.testing.assert_array_equal(bk.io.imread(folder, 1), data[1])
    with pytest.warns(UserWarning, match="fewer files"), pytest.raises(OSError, match="c2 z2 is missing"):
        bk.io.imread(folder)


def test_positions_are_an_axis_unless_they_differ_in_size(folder, write):
    data = write("s{}_z{}.tif", 2, 3)
    assert bk.io.imread(folder).dims == tuple("PZYX")
    for z in range(3):
        tifffile.imwrite(folder / f"s2_z{z + 1}.tif", data[1, z, :4])
    np.testing.assert_array_equal(bk.io.imread(folder, 1), data[1, :, :4])


def test_numbered_stacks_stay_one_image(folder, pixels):
    for name in ("ant_1", "ant_2", "bee_1", "bee_2"):
        tifffile.imwrite(folder / f"{name}.ome.tif", pixels(5, 8, 8), metadata={"axes": "ZYX"})
    assert bk.io.imread(folder).shape == (4, 5, 8, 8)


def test_a_pattern_overrules_and_can_be_saved(folder, write):
    data = write("dye{}_{}.tif", 2, 4)
    with pytest.warns(UserWarning, match=r"separate stacks: dye1, dye2.*pattern='dye{name}_{i}.tif'"):
        assert bk.io.series_names(folder) == ["dye1", "dye2"]
    stack = bk.io.imread(folder, pattern="{c}_{z}.tif")
    assert (stack.dims, list(stack.C.values)) == (tuple("CZYX"), ["dye1", "dye2"])
    (folder / "blurkit-pattern.txt").write_text("{c}_{z}\n", "utf-8-sig")
    np.testing.assert_array_equal(bk.io.imread(folder), data)


def test_a_result_above_the_positions_does_not_hide_them(folder, write):
    data = write("Pos{}/z{}.tif", 2, 3)
    bk.io.imwrite(folder / "flat.tif", bk.focus.project(bk.io.imread(folder)))
    with pytest.warns(UserWarning, match=r"flat\.tif"):
        np.testing.assert_array_equal(bk.io.imread(folder), data)


def test_one_frame_that_is_tagged_upside_down(folder, pixels):
    plane = pixels(8, 10, dtype="u1")
    for n, orientation in enumerate((1, 6, 3, 1)):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(plane).save(folder / f"IMG_{n}.png", exif=exif)
    with pytest.warns(UserWarning, match="orientation"):
        np.testing.assert_array_equal(bk.io.imread(folder), [plane] * 4)


def test_each_channel_keeps_its_own_tags(folder, pixels):
    for c, (name, wavelength) in enumerate({"nuclei": 450, "actin": 520}.items()):
        channel = {"Name": [name], "EmissionWavelength": [wavelength]}
        tifffile.imwrite(folder / f"c{c}.ome.tif", pixels(8, 8), metadata={"axes": "YX", "Channel": channel})
    image = bk.io.imread(folder)
    assert (list(image.C.values), list(image.wavelength.values)) == (["nuclei", "actin"], [450, 520])


def test_metamorphs_planes_give_the_z_step_and_the_times(folder, pixels, steps):
    for t, z in np.ndindex(2, 3):
        depth = f'<prop id="z-position" type="float" value="{(100, 102.02, 104)[z]}"/>'
        time = f'<prop id="acquisition-time-local" type="time" value="20240422 09:5{t}:0{z}.000"/>'
        description = f"<MetaData><PlaneInfo>{depth}{time}</PlaneInfo></MetaData>"
        tifffile.imwrite(
            folder / f"t{t}_z{z}.tif", pixels(8, 8), description=description, software="MetaSeries", metadata=None
        )
    assert steps(bk.io.imread(folder)) == {"T": (60, "s"), "Z": (2, "µm")}


def harmony():
    entry = '<Entry ChannelID="{}"><ChannelName>{}</ChannelName><ImageResolutionX>5E-07</ImageResolutionX></Entry>'
    image = "<Image><URL>r01c01f01p0{0}-ch1sk1fk1fl1.tiff</URL><PositionZ>{1}E-06</PositionZ></Image>"
    parts = [entry.format(1, "DNA"), entry.format(2, "GFP"), *(image.format(z, 2 * z) for z in (1, 2, 3))]
    return {"Index.idx.xml": f'<EvaluationInputData xmlns="urn:harmony">{"".join(parts)}</EvaluationInputData>'}


def yokogawa():
    def document(root, *parts):
        return f'<bts:{root} xmlns:bts="urn:bts">{"".join(parts)}</bts:{root}>'

    record = '<bts:MeasurementRecord bts:Z="{1}">P_A01_T0001F001L01A01Z0{0}C01.tif</bts:MeasurementRecord>'
    channel = '<bts:Channel bts:Ch="{}" bts:Target="{}" bts:Color="#FF002FFF" bts:Acquisition="BP445/45"/>'
    size = '<bts:MeasurementChannel bts:Ch="1" bts:HorizontalPixelDimension="0.5"/>'
    return {
        "MeasurementData.mlf": document("MeasurementData", *(record.format(z, 2 * z) for z in (1, 2, 3))),
        "MeasurementDetail.mrf": document("MeasurementDetail", size),
        "run.mes": document("MeasurementSetting", channel.format(1, "DNA"), channel.format(2, "GFP")),
    }


def micro_manager():
    summary = json.dumps({"z-step_um": 2, "ChNames": ["unused", "DNA", "GFP"], "ChColors": [-1, -1, -16711936]})
    return {"Pos0/metadata.txt": f'{{"Summary": {summary}, "Metadata-1": {{"PixelSizeUm": 0.5, "cut o'}


def leica():
    dye = "<ChannelDescription><ChannelProperty><Key>DyeName</Key><Value>Leica/{}</Value></ChannelProperty>"
    channels = "".join(f"{dye.format(name)}</ChannelDescription>" for name in ("unused", "DNA", "GFP"))
    axis = '<DimensionDescription DimID="{}" NumberOfElements="{}" Length="{}e-6" Unit="m"/>'
    axes = axis.format(1, 10, 4.5) + axis.format(2, 8, 3.5) + axis.format(3, 3, 4)
    return {"MetaData/Series001.xml": f"<Data><Image>{channels}{axes}</Image></Data>", "MetaData/Series00.xml": "<"}


def prairie():
    sizes = "".join(f'<IndexedValue index="{a}Axis" value="{v}"/>' for a, v in zip("XYZ", (0.5, 0.5, 2), strict=True))
    files = '<File channel="1" channelName="DNA"/><File channel="2" channelName="GFP"/>'
    return {"ZSeries-1.xml": f'<PVScan><PVStateValue key="micronsPerPixel">{sizes}</PVStateValue>{files}</PVScan>'}


@pytest.mark.parametrize(
    ("template", "sidecars"),
    [
        ("r01c01f01p0{1}-ch{0}sk1fk1fl1.tiff", harmony),
        ("P_A01_T0001F001L01A0{0}Z0{1}C0{0}.tif", yokogawa),
        ("Pos0/img_channel00{0}_position000_time000000000_z00{1}.tif", micro_manager),
        ("Series001_z{1}_ch0{0}.tif", leica),
        ("ZSeries-1_Cycle00001_Ch{0}_00000{1}.tif", prairie),
    ],
)
def test_the_instruments_file_gives_calibration_and_channels(folder, write, steps, template, sidecars):
    write(template, 2, 3)
    for name, text in sidecars().items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    stack = bk.io.imread(folder)
    assert steps(stack) == {"Z": (2, "µm"), "Y": (0.5, "µm"), "X": (0.5, "µm")}
    assert list(stack.C.values) == ["DNA", "GFP"]
    with warnings.catch_warnings(action="ignore"):
        ends = bk.io.imread([folder / template.format(1, z) for z in (1, 3)])
    assert steps(ends).get("Z") in (None, (4, "µm"))


def test_metamorphs_files(folder, write, pixels, steps):
    settings = '"WaveName1", "DNA"\r\n"WaveName2", "GFP"\r\n"DoZSeries", TRUE\r\n"NZSteps", 5\r\n"ZStepSize", 0,50\r\n'
    write("plate/TimePoint_1/ZStep_{1}/P_A01_w{0}.tif", 2, 3)
    (folder / "plate/P.HTD").write_text(settings)
    (folder / "cells.nd").write_text(settings)
    for c in (1, 2):
        tifffile.imwrite(folder / f"cells_w{c}.TIF", pixels(5, 8, 8), metadata=None)
    with pytest.warns(UserWarning, match="3 of the 5 steps in Z that were planned"):
        stacks = [bk.io.imread(folder), bk.io.imread(folder / "plate")]
    for stack in stacks:
        assert (list(stack.C.values), steps(stack)) == (["DNA", "GFP"], {"Z": (0.5, "µm")})


@pytest.mark.parametrize(
    ("text", "cause"), [("<Images><Image>", "damaged"), ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE")]
)
def test_a_bad_sidecar_is_only_a_warning(folder, write, text, cause):
    data = write("r01c01f01p0{}-ch1sk1fk1fl1.tiff", 3)
    (folder / "Index.xml").write_text(text, "utf-16")
    with pytest.warns(UserWarning, match=rf"Index\.xml.*{cause}.*without its calibration"):
        np.testing.assert_array_equal(bk.io.imread(folder), data)

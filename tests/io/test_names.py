"""The name parser, on names alone."""

from itertools import product
from math import prod

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from napari_blurkit.io.naming.layout import arrange

GUID = "5F8F51A3-3E85-4358-AE51-A465AF87386F"
Z = range(8, 12)
TWO = (1, 2)
DYES = ("Cy5", "DAPI", "Texas Red")


def names(template, /, **values):
    """Fill a template with every combination of the values, the last changing fastest."""
    return [template.format(**dict(zip(values, one, strict=True))) for one in product(*values.values())]


def layout_of(files, pattern=None):
    return arrange(tuple(sorted(files)), pattern)


def files_of(layout):
    return [file for grid in layout.grids for file in grid.files]


@pytest.mark.parametrize(
    ("template", "first"),
    [
        ("Project_Series00{a}_z{z:02}_RAW_ch0{c}.tif", "Project_Series001_RAW"),
        ("TileScan 1_s{a}_z{z}_ch0{c}.tif", "s1"),
        ("Pos{a}/img_000000000_Cy{c}5_{z:03}.tif", "Pos1"),
        ("Pos{a}/img_channel00{c}_position00{a}_time000000000_z{z:03}.tif", "Pos1"),
        ("Images/r01c0{a}f01p{z:02}-ch{c}sk1fk1fl1.tiff", "r01c01_f01"),
        ("00100{a}-1-001{z:03}00{c}.tif", "001001_1"),
        ("CV-2C-3W_D08_T0001F00{a}L01A0{c}Z{z:02}C0{c}.tif", "D08_F001"),
        ("W000{a}F0001T0001Z{z:03}C{c}.tif", "W0001_F0001"),
        ("TimePoint_1/ZStep_{z}/3C-2S_C0{a}_s1_w{c}{z:x}" + GUID[1:] + ".tif", "C01_s1"),
        ("cells_w{c}CSU{c}05 QUAD_s{a}_z{z}.TIF", "s1"),
        ("Snap-1_s{a}z{z:02}c{c}_ORG.tif", "s1"),
        ("seq0001xy0{a}z{z:02}c{c}.tif", "xy01"),
        ("{a}.oif.files/s_C00{c}Z{z:03}T001.tif", "1.oif.files"),
        ("A - 0{a}(fld 1 wv 4{c}0 - Blue z {z}).tif", "A - 01_fld 1"),
        ("A1_02_{c}_{a}Z{z}_Dye {c}_001.tif", "A1_1"),
        ("scan_Plate_R_p00_z{z:02}_0_A01f0{a}d{c}.TIF", "A01_f01"),
        ("Image_XY01_0000{a}_Z{z:03}_CH{c}.tif", "00001"),
        ("ZSeries-00{a}_Cycle00001_Ch{c}_{z:06}.ome.tif", "ZSeries-001"),
        ("data/A{a}--W0000{a}--P00001--Z{z:05}--T00000--Dye{c}.tif", "A1--W00001_P00001"),
        ("WellB0{a}_Point1_ZStack{z}_Channel{c}.tif", "B01_Point1"),
        ("z{z}/B0{a}_c{c}.tif", "B01"),
        ("C0{a}_z{z}_w{c}.tif", "C01"),
        ("B02_{a}_z{z}_Ch {c}.tif", "B02_1"),
        ("cells_w{c}z{z}s{a}.tif", "s1"),
        ("s{a}_z{z}_C0{c}.tif", "s1"),
        ("17145000{z:02}{a}{c}_site{a}_z{z}_c{c}.tif", "site1"),
    ],
)
def test_two_stacks_of_two_channels(template, first):
    files = names(template, a=TWO, c=TWO, z=Z)
    layout = layout_of(files)
    assert [(grid.axes, grid.shape) for grid in layout.grids] == [("CZ", (2, 4))] * 2
    assert (files_of(layout), layout.grids[0].name) == (files, first)
    assert not layout.left_out
    assert not layout.remarks
    assert files_of(layout_of(files, layout.grids[0].pattern)) == files


@pytest.mark.parametrize(
    "stems",
    [
        "a_z-2 a_z-1 a_z0 a_z1",
        "a_z-3 a_z-2 a_z-1 a_z0",
        "a_z-00 a_z-01 a_z-02",
        "a_z0.0um a_z0.5um a_z1.0um",
        "a_z0.33 a_z0.67 a_z1.0",
        "a_-2um a_1.25um a_1.5um a_10um",
        "defocus_-2 defocus_-1 defocus_0 defocus_+1",
        "-2 -1 0 1",
        "img-1 img-2 img-10",
        "focus_9.75 focus_10 focus_10.25 focus_10.5",
        "focus_9,75 focus_10,0 focus_10,25",
        "run.1.9 run.1.10",
        "run_1.9 run_1.10 run_1.11",
        "IMG_9998 IMG_9999 IMG_0001 IMG_0002",
        "0000 5000 9999",
        "IMG_487 IMG_488 IMG_489",
        "P1010001 P1010002",
        "far mid near",
        "far mid2 near",
        "img img_(2) img_(3)",
        "IMG_01 IMG_02_(1) IMG_03-edit",
        "z1_a3f9c2 z2_77b0e1 z3_abc123",
        "20240501T120059_z1 20240501T120100_z2",
        "IMG_20240501_120059_923 IMG_20240501_120100_045 IMG_20240501_120100_545",
        "max_1 max_2 max_3",
        "z1_t0.5 z2_t1.1 z3_t1.4",
    ],
)
def test_one_stack_in_order(stems):
    files = [f"{stem}.png" for stem in stems.split()]
    layout = layout_of(files)
    (grid,) = layout.grids
    assert (grid.files, grid.shape, grid.gaps, layout.remarks) == (files, (len(files),), "", [])


@pytest.mark.parametrize(
    "files",
    [
        names("{a}_{z:03}.png", a=("ant", "bee"), z=Z),
        names("ant_{z}.png", z=Z) + names("bee_{z}.png", z=range(12, 16)),
        names("stack1_{z}.png", z=Z) + names("stack2_{z}.png", z=range(12, 16)),
        names("{a}-{z}.png", a=TWO, z=Z),
        [f"20240501T12{n:02}00_z{n % 4}.png" for n in range(8)],
    ],
)
def test_brackets_are_kept_apart_with_a_pattern_to_overrule(files):
    layout = layout_of(files)
    assert [grid.files for grid in layout.grids] == [files[:4], files[4:]]
    (remark,) = layout.remarks
    assert f"pattern={layout.grids[0].pattern!r}" in remark


@pytest.mark.parametrize("channels", [DYES, ("405", "488", "BF"), ("lamin", "myosin")])
def test_channels_may_be_words(channels):
    layout = layout_of(files := names("{well}_z{z}_{c}.tif", well=("A01", "B02"), c=channels, z=Z))
    assert files_of(layout) == files
    assert tuple(channel.text for channel in layout.grids[1].channels) == channels


def test_wells_and_sites_without_slices_are_no_stack():
    assert [grid.name for grid in layout_of(["A1.tif", "A2.tif", "B1.tif"]).grids] == ["A1", "A2", "B1"]
    assert layout_of(names("plate_A01_s{s}.tif", s=Z)).joined.axes == "P"


@pytest.mark.parametrize(
    "others",
    [
        ["MAX.tif", "dark.tif", "overview.png", "scale.png"],
        ["DC_DCAM#1_CAM3.tif", "SC_BP445-45_20x v2_M01_CH01.tif"],
        names("a_z{z}.tif", z=Z),
        names("a_z{z}_overlay.tif", z=Z),
        names("a_z{z}_ch{c}_thumb.tif", c=TWO, z=Z),
        names("a_ch{c}.tif", c=TWO),
        names("flat_{n}.tif", n=range(20)),
    ],
)
def test_companions_are_set_aside(others):
    slices = names("a_z{z}_ch{c}.tif", c=TWO, z=Z)
    layout = layout_of(slices + others)
    assert files_of(layout) == slices
    assert sorted(file for files in layout.left_out.values() for file in files) == sorted(others)


def test_imagexpress_projections_and_channels_of_one_plane():
    slices = names("TimePoint_1/ZStep_{z}/P_C07_s1_w{c}.tif", c=TWO, z=Z)
    *projections, plane = names("TimePoint_1/P_C07_s1_w{c}.tif", c=(1, 2, 3))
    layout = layout_of([*slices, *projections, plane])
    assert [grid.files for grid in layout.grids] == [slices, [plane]]
    assert list(layout.left_out.values()) == [projections]


def test_a_site_that_was_imaged_twice_in_one_channel():
    files = names("P_D08_T0001F001L01A0{a}Z{z:02}C01.tif", a=TWO, z=Z)
    assert [grid.files for grid in layout_of(files).grids] == [files[:4], files[4:]]


def test_two_formats_of_each_picture():
    files = names("IMG_{z}.{ending}", ending=("JPG", "CR2"), z=Z)
    assert [grid.files for grid in layout_of(files).grids] == [files[:4], files[4:]]


@pytest.mark.parametrize("template", ["t{a}_z{z}_c{c}.tif", "B0{a}_z{z}_c{c}.tif", "Pos{a}/z{z}_c{c}.tif"])
@pytest.mark.parametrize("missing", range(1, 8))
def test_an_acquisition_that_was_stopped_keeps_its_whole_stacks(template, missing):
    files = names(template, a=(1, 2, 3), c=TWO, z=Z)
    layout = layout_of(files[:-missing])
    assert files_of(layout) == files[:16]
    assert "stopped" in next(iter(layout.left_out))


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [("a.tif", "has no field"), ("{zz}", "{zz}, which is no field"), ("{z", "no field"), ("b{z}", "No file fits")],
)
def test_a_wrong_pattern(pattern, cause):
    with pytest.raises(ValueError, match=cause):
        layout_of(["a1.tif"], pattern)


def test_a_pattern_is_text_and_no_regular_expression():
    files = names("a+(b) [{{1}}] {z}.tif", z=Z)
    assert files_of(layout_of([*files, "aab 1 3.tif"], "a+(b) [{{1}}] {z}")) == files


@given(
    order=st.permutations("wtcz"),
    shape=st.tuples(*[st.integers(2, 3)] * 4),
    separator=st.sampled_from(["_", "-", " ", "--"]),
    width=st.integers(1, 3),
    prefix=st.sampled_from(["", "x 1", "2024-05-01", "é{µ}", "HeLa 63x 1.4NA"]),
    has_dyes=st.booleans(),
)
def test_a_plate_is_put_back_and_its_pattern_does_the_same(order, shape, separator, width, prefix, has_dyes):
    texts = {axis: [f"{axis}{n:0{width}}" for n in Z] for axis in "tcz"} | {"w": ["B02", "C03", "P10"]}
    if has_dyes:
        texts["c"] = DYES
    files = []
    for place in product(*map(range, shape)):
        parts = [texts[axis][place["wtcz".index(axis)]] for axis in order]
        files.append(separator.join([prefix, *parts]).lstrip(separator) + ".tif")
    layout = layout_of(files)
    assert {(grid.axes, grid.shape) for grid in layout.grids} == {("TCZ", shape[1:])}
    assert files_of(layout) == files
    if separator != " " or not has_dyes:  # "Texas Red" is two words.
        assert files_of(layout_of(files, layout.grids[0].pattern)) == files


@given(start=st.integers(0, 9999), count=st.integers(2, 40), prefix=st.sampled_from(["IMG_", "DSC", "_MG_", "", "a-"]))
def test_a_cameras_counter_is_followed(start, count, prefix):
    files = [f"{prefix}{(start + n) % 10000:04}.jpg" for n in range(count)]
    assert files_of(layout_of(files)) == files


PIECES = [*"ztcpsA_-. 0129٣é{}*/", "10", "B02", "488", "DAPI", "max", "ZStep_1/", "20240501", "_w1", "Pos1/"]
any_names = st.lists(st.sampled_from(PIECES), max_size=7).map(lambda pieces: "".join(pieces) + "x"[: not pieces])
any_files = st.lists(
    any_names.filter(lambda name: all(name.split("/"))).map(lambda name: f"{name}.tif"),
    min_size=1,
    max_size=10,
    unique=True,
)


@given(any_files)
@example(["x.tif", "z.tif", "z0.tif", "t0.tif"])
def test_each_file_is_in_one_stack_or_reported(files):
    layout = layout_of(files)
    left_out = [file for group in layout.left_out.values() for file in group]
    assert layout.grids
    assert sorted(files_of(layout) + left_out) == sorted(files)
    assert len({grid.name.casefold() for grid in layout.grids}) == len(layout.grids)
    for grid in filter(None, [*layout.grids, layout.joined]):
        assert grid.problem or prod(grid.shape) == len(grid.files)
        assert len(set(grid.axes)) == len(grid.axes)


@given(any_files, st.lists(st.sampled_from([*"{}*_/(\\z", "{z}", "{c}", "{i}", "{well}", "{site}"]), max_size=5))
def test_any_pattern_is_used_or_refused_clearly(files, pieces):
    try:
        layout = layout_of(files, "".join(pieces))
    except ValueError as error:
        assert "pattern" in str(error)  # noqa: PT017
    else:
        assert set(files_of(layout)) <= set(files)

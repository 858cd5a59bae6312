"""Meshes, as trimesh reads them."""

import numpy as np
import pytest
import trimesh
import xarray as xr

from napari_blurkit._core.errors import InputError
from napari_blurkit.topography import mesh

ROWS, COLS = np.indices((41, 61))
COORDS = {"Y": ("Y", 2.0 * ROWS[:, 0], {"units": "µm"}), "X": ("X", 0.5 * COLS[0], {"units": "µm"})}
RAMP = xr.DataArray(0.6 * ROWS + 0.2 * COLS, dims=("Y", "X"), coords=COORDS, attrs={"units": "µm"})
"""It is 80 µm by 30 µm, and rises by 0.3 towards the bottom of the picture and by 0.4 towards the right."""


@pytest.mark.parametrize("name", ["ramp.ply", "ramp.STL"])
@pytest.mark.parametrize(("options", "factor"), [({}, 1), ({"max_side": 7, "unit": "mm"}, 1e-3)])
def test_size_area_and_normals(tmp_path, name, options, factor):
    mesh(RAMP.chunk(Y=16, X=25), **options).save(tmp_path / name)
    opened = trimesh.load(tmp_path / name)
    assert len(opened.vertices) == (49 if options else RAMP.size)
    np.testing.assert_allclose(opened.extents, factor * np.array([30, 80, 36]), rtol=1e-6)
    assert opened.area == pytest.approx(30 * 80 * np.sqrt(1.25) * factor**2, rel=1e-5)
    normals, _ = trimesh.triangles.normals(opened.triangles)
    for found in (normals, opened.face_normals):
        np.testing.assert_allclose(found - np.array([-0.4, 0.3, 1]) / np.sqrt(1.25), 0, atol=1e-4)


def test_colours_lie_as_in_the_picture_around_a_hole(tmp_path):
    picture = np.dstack([ROWS, COLS, 0 * ROWS + 200]).astype(np.uint8)
    surface = mesh(RAMP, image=picture, confidence=np.hypot(ROWS - 20, COLS - 30) > 5, invert=True)
    surface.save(tmp_path / "part.ply")
    opened = trimesh.load(tmp_path / "part.ply")
    rows, cols, blue, _ = opened.visual.vertex_colors.T.astype(float)
    np.testing.assert_allclose(opened.vertices.T, [cols / 2, 80 - 2 * rows, -0.6 * rows - 0.2 * cols], atol=1e-5)
    assert (blue == 200).all()
    assert (opened.face_normals[:, 2] > 0).all()
    assert opened.euler_number == 0  # A sheet with one hole.
    assert surface.measured == pytest.approx(1 - 81 / RAMP.size)


def test_a_grey_image_of_any_range_is_stretched():
    colors = mesh(RAMP, image=(1000 + 10 * COLS).astype(np.uint16)).colors
    np.testing.assert_allclose(colors.T - COLS.ravel() * 255 / 60, 0, atol=0.51)


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path, monkeypatch):
    path = tmp_path / "part.stl"
    path.write_text("mine")
    surface = mesh(RAMP)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        surface.save(path)
    with monkeypatch.context() as patch:
        patch.setattr("numpy.cross", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            surface.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    surface.save(path, overwrite=True)
    assert len(trimesh.load(path).faces) == 2 * 40 * 60


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"\.ply or \.stl"):
        mesh(RAMP).save(tmp_path / "part.obj")
    with pytest.raises(InputError, match="2 planes along T"):
        mesh(RAMP.expand_dims(T=2))
    with pytest.raises(InputError, match=r"image= has \(9, 9\) pixels"):
        mesh(RAMP, image=np.zeros((9, 9)))
    with pytest.raises(InputError, match="No three neighbouring heights"):
        mesh(RAMP.copy(data=np.full(RAMP.shape, np.nan)))

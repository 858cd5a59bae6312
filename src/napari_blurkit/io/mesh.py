"""A mesh of triangles, and writing it as binary PLY or STL."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.reading import PathOrStr

_STL_HEADER_BYTES = 80


@dataclass(frozen=True, eq=False)
class Mesh:
    """What `mesh` returns. ``save(path)`` writes it as .ply or .stl.

    Attributes
    ----------
    vertices : (N, 3) float64
        x, y and z.
    faces : (M, 3) int
        The vertices of each triangle, counter-clockwise as seen from above, so that its normal points out of the part.
    colors : (N, 3) uint8, or None
        Red, green and blue.
    unit
        Of the vertices: "um" or "mm".
    measured
        The share of the map that had a height.
    """

    vertices: Array
    faces: Array
    colors: Array | None
    unit: str
    measured: float

    def save(self, path: PathOrStr, *, overwrite: bool = False) -> None:
        """Write a .ply or an .stl file, which appears only when it is whole. `overwrite` replaces one that exists."""
        from napari_blurkit.io.writing import write_all  # It imports this file.

        write_all([(path, self)], overwrite=overwrite)


def check_mesh_ending(path: Path) -> None:
    """Refuse a name that is not a mesh's."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path} has the wrong ending: a mesh is written as {' or '.join(_WRITERS)}.")


@contextmanager
def mesh_writer(path: Path, mesh: Mesh) -> Iterator[None]:
    """Write a mesh on leaving, in the format of the name's ending. It has no chunks to receive."""
    yield
    with path.open("wb") as file:
        _WRITERS[path.suffix.lower()](file, mesh)


def _write_ply(file: BinaryIO, mesh: Mesh) -> None:
    header = ["ply", "format binary_little_endian 1.0", f"comment unit {mesh.unit}"]
    header += [f"element vertex {len(mesh.vertices)}", *(f"property float {axis}" for axis in "xyz")]
    vertices = mesh.vertices.astype("<f4", order="C").view(np.uint8)
    if mesh.colors is not None:
        header += [f"property uchar {color}" for color in ("red", "green", "blue")]
        vertices = np.hstack([vertices, mesh.colors])
    header += [f"element face {len(mesh.faces)}", "property list uchar int vertex_indices", "end_header", ""]
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("vertices", "<i4", 3)])
    faces["count"] = 3
    faces["vertices"] = mesh.faces
    file.write("\n".join(header).encode("ascii"))
    file.write(vertices.tobytes())
    file.write(faces.tobytes())


def _write_stl(file: BinaryIO, mesh: Mesh) -> None:
    corners = mesh.vertices[mesh.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
    facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets["corners"] = corners
    file.write(f"napari-blurkit, unit {mesh.unit}".encode("ascii").ljust(_STL_HEADER_BYTES))
    file.write(len(facets).to_bytes(4, "little"))
    file.write(facets.tobytes())


_WRITERS = {".ply": _write_ply, ".stl": _write_stl}

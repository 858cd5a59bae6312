"""Numbers from a height map: profiles, steps, volumes, areas and roughness, and the surface as a mesh."""

from napari_blurkit.io.mesh import Mesh
from napari_blurkit.topography.area import area_factor
from napari_blurkit.topography.levelling import level
from napari_blurkit.topography.meshing import mesh
from napari_blurkit.topography.profiles import profile
from napari_blurkit.topography.steps import step_height
from napari_blurkit.topography.table import measure_regions

__all__ = ["Mesh", "area_factor", "level", "measure_regions", "mesh", "profile", "step_height"]

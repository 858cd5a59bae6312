"""Focus stacking: a z-stack in, one all-in-focus image and a height map out. And finding the slices in focus."""

from napari_blurkit.focus.autofocus import best_plane, keep_in_focus
from napari_blurkit.focus.fusion import Fusion, fuse
from napari_blurkit.focus.projection import project
from napari_blurkit.focus.sheets.slab import project_surface
from napari_blurkit.focus.sheets.surface import find_surface

__all__ = ["Fusion", "best_plane", "find_surface", "fuse", "keep_in_focus", "project", "project_surface"]

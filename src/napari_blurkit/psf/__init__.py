"""Point spread functions: measured from edges, corners and beads, or made from a model."""

from napari_blurkit.psf.corner import CornerFit, from_corner
from napari_blurkit.psf.edges import EdgeFit, by_frame, from_edges
from napari_blurkit.psf.models import airy, confocal, disc, gaussian, line, widefield
from napari_blurkit.psf.mtf import MTF, slanted_edge
from napari_blurkit.psf.points import PointFit, from_points

__all__ = [
    "MTF",
    "CornerFit",
    "EdgeFit",
    "PointFit",
    "airy",
    "by_frame",
    "confocal",
    "disc",
    "from_corner",
    "from_edges",
    "from_points",
    "gaussian",
    "line",
    "slanted_edge",
    "widefield",
]

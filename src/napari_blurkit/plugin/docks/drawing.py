"""Starting to draw what a task needs: shapes, points or labels."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes

from napari_blurkit.plugin.source import transform_of

TOOLS: dict[type[Layer], tuple[str, str]] = {
    Shapes: ("add_rectangle", "Drag a box around the part to work on."),
    Points: ("add", "Click the centre of a turn, or the start and then the end of each streak."),
    Labels: ("paint", "Paint over the whole smear of each object, with a label for each."),
}
"""For each kind of layer, the mode to draw in and what to do."""


def new_layer(viewer: ViewerModel, kind: type[Layer], image: Image) -> Layer:
    """Add an empty layer that lies on the plane of `image`."""
    placing = transform_of(image, image.ndim - 2)
    if kind is Shapes:
        return viewer.add_shapes(name="shapes", ndim=2, face_color="transparent", edge_color="yellow", **placing)
    if kind is Points:
        return viewer.add_points(name="points", ndim=2, face_color="yellow", size=3, **placing)
    plane_shape = image.level_shapes[0][image.ndim - 2 : image.ndim]
    return viewer.add_labels(np.zeros(plane_shape, np.uint8), name="mask", **placing)

"""`apply`: a dock's Run button, for scripts."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_blurkit._catalogue import entry_for
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.computing import run
from napari_blurkit.plugin.display import show
from napari_blurkit.plugin.from_layers import siblings_of
from napari_blurkit.plugin.layer_arguments import with_layers_read
from napari_blurkit.plugin.source import Source, unwrapped


def apply(
    viewer: ViewerModel, function: Callable[..., Any], layer: Image | Sequence[Image], **options: Any
) -> list[Layer]:
    """Run a function on a layer and put the results on top of it. A second run updates them.

    Parameters
    ----------
    viewer
        The viewer that holds the layer.
    function
        A function that has a dock, such as `focus.fuse`.
    layer
        An Image layer, or a list of layers that are the channels of one image. With ``channel=``, one layer
        stands for all the channels of its image.
    **options
        The function's options. ``axes=`` names the axes of one layer's data. An option that takes an image or
        shapes also takes their layer.

    Returns
    -------
    list of napari.layers.Layer
        The layers added or updated, main result first.
    """
    entry, viewer = entry_for(function), unwrapped(viewer)
    if not any(output.kind.is_layer for output in entry.outputs):
        raise InputError(f"{entry.name} makes no layer. Call it on the layer's data instead.")
    layers = [unwrapped(one) for one in (layer if isinstance(layer, Sequence) else [layer])]
    axes = options.pop("axes", None)
    source = Source.of(viewer, layers, axes, entry.leading)
    if options.get("channel") is not None and "C" not in source.array.dims:
        source = Source.of(viewer, siblings_of(layers[0], viewer.layers), axes, entry.leading)
    return show(viewer, run(entry, source.only(entry.keeps), with_layers_read(options, source)))

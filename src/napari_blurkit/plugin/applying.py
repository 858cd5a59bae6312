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
from napari_blurkit.plugin.layer_arguments import read_layers
from napari_blurkit.plugin.source import Source, leading_axis, unwrapped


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
    layer : napari.layers.Image, or a list of them
        An Image layer, or a list of layers that are the channels of one image. With ``channel=``, one layer
        stands for all the channels of its image.
    **options
        The function's options. ``axes=`` names the axes of one layer's data. An option that takes an image or
        shapes also takes their layer.

    Returns
    -------
    layers : list of napari.layers.Layer
        The layers added or updated, main result first. One that has been renamed, moved or edited since it was made
        is left as it is, and a new one takes its place.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from napari.components import ViewerModel  # or napari.Viewer, for a window
    >>> viewer = ViewerModel()
    >>> stack = viewer.add_image(bk.simulate.focus_stack(specimen="layers", slices=5).stack, name="stack")
    >>> [layer.name for layer in bk.plugin.apply(viewer, bk.focus.fuse, stack, method="pyramid")]
    ['stack fused', 'stack height', 'stack confidence']
    """
    entry = entry_for(function)
    if not any(output.kind.is_layer for output in entry.outputs):
        raise InputError(f"{entry.name} makes no layer. Call it on the layer's data instead.")
    viewer = unwrapped(viewer)
    given = layer if isinstance(layer, Sequence) else [layer]
    layers = [unwrapped(one) for one in given]
    axes = options.pop("axes", None)
    leading = leading_axis(entry)
    source = Source.of(viewer, layers, axes, leading)
    if options.get("channel") is not None and "C" not in source.array.dims:
        source = Source.of(viewer, siblings_of(layers[0], viewer.layers), axes, leading)
    outcome = run(entry, source.only(entry.keeps), read_layers(entry, options, source))
    return show(viewer, outcome)

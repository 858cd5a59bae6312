"""`fuse`: measure the stack, fuse each tile along Z, and fill in the height."""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from typing import Annotated, Any, Generic, Literal

import xarray as xr

from napari_blurkit._arrays.inputs import depth_positions
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.output import wrap_outputs
from napari_blurkit._chunked.scan import only_representatives
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.options import Advanced, Given, Pixelwise, Unset
from napari_blurkit._core.provenance import capability, origin_of
from napari_blurkit._core.typing import A
from napari_blurkit.focus.channels import Channels, as_z_stack, height_attrs
from napari_blurkit.focus.dark import subtract_dark
from napari_blurkit.focus.findings import Findings, Observed
from napari_blurkit.focus.first_pass import first_pass
from napari_blurkit.focus.graphs import lazy_fusion
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.statistics import FusionOptions
from napari_blurkit.focus.tile import METHODS

SETTLED_OPTICS = "settled optics"
"""The key in a DataArray's `encoding` of the optics of the whole acquisition, where the array is only a part of it."""


@dataclass(frozen=True)
class Fusion(Generic[A]):
    """What `fuse` returns. Each part is the kind of array that went in, without its Z axis.

    Printing it says how the stack was treated.

    Attributes
    ----------
    image
        The all-in-focus image, in the stack's dtype and units.
    height
        Where each pixel is in focus or, in a sectioned stack, brightest, as float32: the Z coordinate if the stack
        has one, and otherwise a fractional slice index. Areas that show nothing are filled from their surroundings.
    confidence
        From 0, where the height is only filled in, to 1, where it was clearly measured.
    """

    image: A
    height: A
    confidence: A
    _findings: InitVar[Findings | None] = None

    def __post_init__(self, _findings: Findings | None) -> None:
        object.__setattr__(self, "_findings", _findings)

    @property
    def optics(self) -> tuple[Optics, ...]:
        """The optics that each channel was fused for, or only the leading one. On a lazy stack, this reads it."""
        findings: Findings | None = vars(self)["_findings"]
        return findings.optics if findings else ()

    def __str__(self) -> str:
        return str(vars(self)["_findings"] or repr(self))


@capability
def fuse(
    stack: A,
    *,
    method: Literal["blend", "pyramid", "select"] = "blend",
    optics: Literal["auto", "brightfield", "widefield", "confocal"] = "auto",
    align: Literal["auto", "none", "shift", "similarity"] = "auto",
    prefer: Annotated[Literal["sharpest", "first", "last"], Advanced] = "sharpest",
    channel: Annotated[int | str | None, Unset("each on its own")] = None,
    deflicker: Annotated[bool, Advanced] = False,
    dark: Annotated[Any, Given.IMAGE, Pixelwise, Advanced, Unset("none")] = None,
    axes: str | None = None,
) -> Fusion[A]:
    """Fuse a z-stack into one all-in-focus image and a height map.

    Parameters
    ----------
    stack : (..., Z, Y, X) or (..., Z, Y, X, S) array
        Slices in order of focus, grey or RGB. Further axes, such as time, are mapped over.
    method
        "blend" mixes the sharpest slices, and averages away noise where none is sharper. "pyramid" fuses each
        scale on its own, for crossing hairs and transparent specimens. "select" copies each pixel untouched
        from one slice, for measuring intensity.
    optics
        "brightfield" takes what is sharpest, and suits transmitted or reflected light and photographs.
        "widefield" takes the sharpest bright detail of fluorescence. "confocal" takes what is brightest, without the
        noise of a maximum projection, and suits two-photon and light-sheet stacks too. "auto" recognises them, once
        for each channel.
    align
        Bring the slices onto the middle one first. "shift" corrects drift. "similarity" also corrects
        rotation and the change of magnification with focus. "auto" does that only if the slices are clearly out
        of register, and otherwise leaves them as they are. All channels move together.
    prefer
        Where two things are in focus above one another, take the one in the "first" or the "last" slices, whichever
        are nearer to the lens. This keeps the ground from showing through a thin object. Not for "confocal".
    channel
        The channel, by index or name, whose focus all the others follow. By default each is fused on its own.
    deflicker
        Even out exposure differences between slices. Leave it off for fluorescence, whose brightness really
        changes with depth.
    dark : (Y, X) or (N, Y, X) array, with the stack's channels and colours
        A frame taken with no light, or better several, which are averaged. Its hot pixels are repaired in every
        slice. Its pattern is subtracted too, except by "select", and the camera's offset is kept.
    axes
        One letter for each axis, such as "TZCYX", with S for RGB samples. Needed where the array has no
        labels and more than one axis before the plane.

    Returns
    -------
    fusion : Fusion
        The image, in the stack's dtype and units, and the (..., Y, X) float32 height and confidence. The height is in
        the units of Z, or in slices. They are lazy if the stack is.

    Warns
    -----
    UserWarning
        If a slice is badly exposed. It is evened out or left out.

    See Also
    --------
    project : The plain projections, to compare with.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, section 2.2.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fusion = bk.focus.fuse(bk.simulate.focus_stack().stack)
    >>> fusion.image.dims, fusion.height.attrs["units"]
    (('Y', 'X', 'S'), 'µm')
    >>> bk.focus.fuse(bk.simulate.focus_stack(specimen="confocal").stack).optics
    ('confocal', 'confocal')
    """
    resamples = METHODS[method].resamples
    arranged = subtract_dark(as_z_stack(stack, axes, channel), dark, subtract=resamples)
    positions = depth_positions(arranged.source.array, arranged.along)
    options = FusionOptions(known_optics(stack, arranged, optics), align, deflicker, resamples, prefer)
    observed = Observed(dict(enumerate(options.optics or ())))
    lazy = lazy_fusion(arranged, method, positions, options, observed)

    origin = origin_of(arranged.source.array.attrs)
    z_and_samples = arranged.along + arranged.together
    image, height, confidence = wrap_outputs(
        arranged.source,
        arranged.label(lazy.image, drop_axes=arranged.along),
        arranged.label(lazy.height, z_and_samples, height_attrs(arranged)),
        arranged.label(lazy.confidence, z_and_samples, origin),
    )
    return Fusion(image, height, confidence, Findings(arranged.channel_names, lazy.optics, observed))


def known_optics(stack: object, arranged: Stack, optics: Literal["auto"] | Optics) -> tuple[Optics, ...] | None:
    """Return the optics of each channel, unless they have yet to be recognised."""
    if optics != "auto":
        return (optics,) * len(arranged.channel_names)
    return stack.encoding.get(SETTLED_OPTICS) if isinstance(stack, xr.DataArray) else None


def settled_optics(stack: xr.DataArray, options: Mapping[str, Any]) -> dict[str, Any]:
    """Recognise the optics of a whole acquisition, and return the `encoding` that makes its parts follow them."""
    if options.get("optics", "auto") != "auto":
        return {}
    arranged = subtract_dark(as_z_stack(stack, None, options.get("channel")), options.get("dark"), subtract=True)
    # The other acquisitions of a long series would only make the graph slow to build.
    graph = StackGraph(only_representatives(arranged), Channels.of(arranged), "optics")
    optics = first_pass(graph, FusionOptions()).optics
    return {SETTLED_OPTICS: tuple(read(graph.objects("optics", optics)).tolist())}

"""Running a catalogue function on a source. Nothing here touches a layer, so it can run in any thread."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import as_dask, depth_positions
from napari_blurkit._catalogue.entry import Entry, Grid, Kind, Results
from napari_blurkit._chunked.blocks import TILE_SIDE
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import options_of
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.on_demand import Images, OnDemand
from napari_blurkit.plugin.source import Source

_SERIES_BYTES = 128 << 20
"""A series of stacks that is larger than this is computed as it is browsed."""
_OVERVIEW_SIDE = 2048
"""Of a mosaic's smallest level. A smaller one appears sooner, and is coarser."""
_LARGEST_VOLUME = 1 << 29
"""In voxels. The viewer must hold a restored volume whole, and this is 2 GB."""
_BROWSED = (Kind.IMAGE, Kind.HEIGHT, Kind.MAP, Kind.LABELS)
_SETTLED_FOR_PREVIEW: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished run."""

    entry: Entry
    source: Source
    options: dict[str, Any]
    """All of them, the defaults too."""
    consumed: str
    levels: list[Images]
    """The results that become layers, from full size down. They are in memory, unless `on_demand`."""
    on_demand: bool
    glimpse: Array | None
    """A part of the main image that is ready."""
    reports: dict[str, Any]
    """The tables and plots."""
    verdict: str
    grid: Grid
    """Where the images lie, on the axes that were cut or made finer."""
    tools: dict[str, Any] = field(default_factory=dict)
    """State that a dock's tools keep for as long as these results live."""

    @property
    def positions(self) -> Array:
        """What the height is at each slice."""
        positions = depth_positions(self.source.array, self.consumed)
        return np.arange(self.source.array.sizes[self.consumed]) if positions is None else positions


@dataclass(frozen=True, eq=False)
class Calculation:
    """A finished run of a function that takes no image."""

    entry: Entry
    options: dict[str, Any]
    results: Results

    @classmethod
    def of(cls, entry: Entry, options: dict[str, Any]) -> "Calculation":
        """Run it."""
        return cls(entry, options, entry.results(None, **options))


def run(entry: Entry, source: Source, options: dict[str, Any]) -> Outcome:
    """Compute everything or, for a series or a mosaic, only what will be seen first."""
    defaults = {name: option.default for name, option in options_of(entry.function).items() if name != "axes"}
    options = defaults | options
    axes = _AxisRoles.of(entry, source.array, options)
    _check_volume_size(source, axes.spanned)
    main = entry.outputs[0]
    is_series = any(source.array.sizes[axis] > 1 for axis in axes.sliders)
    is_long = is_series and (source.array.nbytes > _SERIES_BYTES or not axes.consumed)
    on_demand = main.kind in _BROWSED and (is_long or _is_mosaic(source.array))
    if source.region or is_series or on_demand:
        source = _settle(entry, source, options)

    # The graph of a long series takes seconds to build, so one place stands in for all.
    first_place = dict.fromkeys(axes.sliders, 0) if on_demand and entry.runs_on_parts else {}
    results = entry.results(source.array.isel(first_place, drop=True), **options)
    images = _images(entry, results)
    if on_demand and not entry.runs_on_parts and _is_better_whole(images[main.field], axes.sliders):
        on_demand = False
    glimpse: Array | None
    if on_demand:
        levels = _on_demand_levels(entry, source, options, axes, images)
        glimpse = _first_view(levels[-1][main.field], source.place, axes.sliders, whole=bool(axes.consumed))
    else:
        pixels = compute(*(as_dask(image.data) for image in images.values()), local=source.in_memory)
        levels = [{name: images[name].copy(data=data) for name, data in zip(images, pixels, strict=True)}]
        glimpse = pixels[0] if pixels else None
    return Outcome(
        entry=entry,
        source=source,
        options=options,
        consumed=axes.consumed,
        levels=levels,
        on_demand=on_demand,
        glimpse=glimpse,
        reports={name: result for name, result in results.items() if name not in levels[0] and result is not None},
        verdict=results.verdict,
        grid=dict(results.grid),
    )


class _AxisRoles(NamedTuple):
    """What a function does with the axes other than C, Y, X and S."""

    consumed: str
    """The results no longer have it."""
    spanned: str
    """The function needs all of it at once, and the results still have it."""
    sliders: str
    """Each place on these can be computed on its own."""

    @classmethod
    def of(cls, entry: Entry, array: xr.DataArray, options: dict[str, Any]) -> "_AxisRoles":
        letters = "".join(map(str, array.dims))
        consumed = stack_axis(letters, array.shape, entry.consumes) if entry.consumes else ""
        spanned = next((axis for axis in entry.spans(options) if axis in letters), "")
        sliders = "".join(axis for axis in letters if axis not in f"{consumed}{spanned}CYXS")
        return cls(consumed, spanned, sliders)


def _check_volume_size(source: Source, spanned: str) -> None:
    if not spanned or source.region:
        return
    sizes = source.array.sizes
    if sizes[spanned] * sizes["Y"] * sizes["X"] > _LARGEST_VOLUME:
        raise InputError("This volume is too large to restore in the viewer. Use the preview, and then Save to file.")


def _on_demand_levels(
    entry: Entry, source: Source, options: dict[str, Any], axes: _AxisRoles, images: Images
) -> list[Images]:
    """Make stand-ins for the results, from full size down, that compute each part when it is first looked at."""
    main = entry.outputs[0]
    if not entry.runs_on_parts:
        lazy = images[main.field]
        sliders = "".join(axis for axis in axes.sliders if axis in lazy.dims)
        levels = _subsampled_levels(partial(_named, main.field), lazy, sliders, source.in_memory)
        levels[0] |= {name: image for name, image in images.items() if name != main.field}
        return levels
    if not axes.consumed:
        return _subsampled_levels(partial(_call, entry, options), source.array, axes.sliders, source.in_memory)
    # A sum over a level with fewer slices would be darker than the one at full size.
    shrinkable = "" if main.has_own_scale(options) else axes.consumed
    pyramid = _pyramid(source.levels, shrinkable) if _is_mosaic(source.array) else [source.array]
    levels = []
    for n, level in enumerate(pyramid):
        call = partial(_call, entry, _without_images(options) if n else options)
        levels.append(OnDemand(call, level, axes.sliders, source.in_memory, TILE_SIDE).results())
    return levels


def _settle(entry: Entry, source: Source, options: dict[str, Any]) -> Source:
    """Decide on the whole image what all its parts must agree on. Previews keep that while the view moves."""
    if entry.shared_encoding is None:
        return source
    if source.uncut is None:
        return source.with_encoding(entry.shared_encoding(source.array, options))
    # Of the images among the options, only the PSF was not cut to the region in view.
    plain_options = _without_images(options) | {name: options[name] for name in options.keys() & {"psf"}}
    key = tokenize(entry.name, source.fingerprints, source.axes, source.uncut.shape, plain_options)
    encoding = _SETTLED_FOR_PREVIEW.get(key)
    if not encoding:
        encoding = entry.shared_encoding(source.uncut, plain_options)
        _SETTLED_FOR_PREVIEW.clear()
        _SETTLED_FOR_PREVIEW[key] = encoding
    return source.with_encoding(encoding)


def _without_images(options: dict[str, Any]) -> dict[str, Any]:
    """Unset the options, such as a dark frame, that fit only the pixels that they were read for."""
    return {name: None if isinstance(value, xr.DataArray) else value for name, value in options.items()}


def _is_mosaic(array: xr.DataArray) -> bool:
    return array.sizes["Y"] * array.sizes["X"] > LARGEST_PLANE


def _is_better_whole(image: xr.DataArray, sliders: str) -> bool:
    """Say whether it is small and its frames come in blocks, which browsing would compute anew for each frame."""
    in_blocks = any(max(image.chunksizes.get(axis, (1,))) > 1 for axis in sliders)
    return in_blocks and image.nbytes <= _SERIES_BYTES and not _is_mosaic(image)


def _images(entry: Entry, results: dict[str, Any]) -> Images:
    """Pick the results that become layers. A mask becomes label 1."""
    images = {output.field: results[output.field] for output in entry.outputs if output.kind.is_layer}
    images = {name: image for name, image in images.items() if image is not None}
    return {name: image.astype(np.uint8) if image.dtype == bool else image for name, image in images.items()}


def _call(entry: Entry, options: dict[str, Any], array: xr.DataArray) -> Images:
    return _images(entry, entry.results(array, **options))


def _named(name: str, image: xr.DataArray) -> Images:
    return {name: image}


def _first_view(overview: xr.DataArray, place: dict[str, int], sliders: str, whole: bool) -> Array:
    """Compute the plane in view or, unless `whole`, only its middle tile."""
    index = {axis: min(place[axis], overview.sizes[axis] - 1) for axis in sliders if axis in overview.dims}
    plane = overview.isel(index).data
    if not whole:
        plane = plane.blocks[*(count // 2 for count in plane.numblocks)]
    return compute(plane, local=True)[0]


def _subsampled_levels(
    call: Callable[[xr.DataArray], Images], array: xr.DataArray, sliders: str, local: bool
) -> list[Images]:
    """Make a mosaic's overviews from the full-size result, because a smaller picture would look less blurred."""
    steps = [1]
    while _is_mosaic(array) and max(array.sizes["Y"], array.sizes["X"]) > _OVERVIEW_SIDE * steps[-1]:
        steps.append(2 * steps[-1])
    return [
        OnDemand(partial(_subsampled, call, step), array, sliders, local, TILE_SIDE // step).results() for step in steps
    ]


def _subsampled(call: Callable[[xr.DataArray], Images], step: int, array: xr.DataArray) -> Images:
    every = slice(None, None, step)
    return {name: image.isel(Y=every, X=every) for name, image in call(array).items()}


def _pyramid(levels: list[xr.DataArray], shrinkable: str) -> list[xr.DataArray]:
    """Use the source's own levels as far as they shrink only the plane and the axis `shrinkable`, then skip pixels."""
    fixed = [axis for axis in levels[0].dims if axis not in (shrinkable, "Y", "X")]
    pyramid = levels[:1]
    for level in levels[1:]:
        keeps_other_axes = all(level.sizes[axis] == levels[0].sizes[axis] for axis in fixed)
        if keeps_other_axes and level.sizes["X"] < pyramid[-1].sizes["X"]:
            pyramid.append(level)
    while max(pyramid[-1].sizes["Y"], pyramid[-1].sizes["X"]) > _OVERVIEW_SIDE:
        pyramid.append(pyramid[-1].isel(Y=slice(None, None, 2), X=slice(None, None, 2)))
    return pyramid

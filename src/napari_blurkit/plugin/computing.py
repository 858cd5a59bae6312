"""Running a catalogue function on a source. Nothing here touches a layer, so it can run in any thread."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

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
_LARGEST_VOLUME = 1 << 29
_BROWSED = (Kind.IMAGE, Kind.MAP, Kind.LABELS)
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
        known = depth_positions(self.source.array, self.consumed)
        return np.arange(self.source.array.sizes[self.consumed]) if known is None else known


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
    array, options = source.array, defaults | options
    consumed = entry.consumes and stack_axis("".join(map(str, array.dims)), array.shape, entry.consumes)
    spanned = "".join(axis for axis in entry.spans(options) if axis in array.dims)[:1]
    sliders = "".join(str(axis) for axis in array.dims if axis not in (consumed, spanned, *"CYXS"))
    if spanned and not source.region and array.sizes[spanned] * array.sizes["Y"] * array.sizes["X"] > _LARGEST_VOLUME:
        raise InputError("This volume is too large to restore in the viewer. Use the preview, and then Save to file.")
    main, is_series = entry.outputs[0], any(array.sizes[axis] > 1 for axis in sliders)
    is_large = is_series and (array.nbytes > _SERIES_BYTES or not consumed)
    on_demand = main.kind in _BROWSED and (is_large or _is_mosaic(array))
    if source.region or is_series or on_demand:
        source = _settled(entry, source, options)
        array = source.array

    # The graph of a long series takes seconds to build, so one place stands in for all.
    part = dict.fromkeys(sliders, 0) if on_demand and not entry.at_once else {}
    results = entry.results(array.isel(part, drop=True), **options)
    images = _images(entry, results)
    if on_demand and entry.at_once and _is_better_whole(images[main.field], sliders):
        on_demand = False
    if not on_demand:
        pixels = compute(*(as_dask(image.data) for image in images.values()), local=source.in_memory)
        levels = [{name: images[name].copy(data=data) for name, data in zip(images, pixels, strict=True)}]
        glimpse = pixels[0] if pixels else None
    else:
        if entry.at_once:
            lazy = images.pop(main.field)
            sliders = "".join(axis for axis in sliders if axis in lazy.dims)
            levels = _thinned_levels(partial(_named, main.field), lazy, sliders, source.in_memory)
            levels[0] |= images
        elif consumed:
            # A sum over a level with fewer slices would be darker than the one at full size.
            shrinkable = "" if main.has_own_scale(options) else consumed
            pyramid = _pyramid(source.levels, shrinkable) if _is_mosaic(array) else [array]
            coarser = _without_images(options)
            levels = [
                OnDemand(
                    partial(_call, entry, coarser if n else options), one, sliders, source.in_memory, TILE_SIDE
                ).results()
                for n, one in enumerate(pyramid)
            ]
        else:
            levels = _thinned_levels(partial(_call, entry, options), array, sliders, source.in_memory)
        glimpse = _first_view(levels[-1][main.field], source.place, sliders, whole=bool(consumed))
    reports = {name: result for name, result in results.items() if name not in levels[0] and result is not None}
    return Outcome(
        entry, source, options, consumed, levels, on_demand, glimpse, reports, results.verdict, dict(results.grid)
    )


def _settled(entry: Entry, source: Source, options: dict[str, Any]) -> Source:
    """Decide on the whole image what all its parts must agree on. Previews keep that while the view moves."""
    if entry.settles is None:
        return source
    if source.uncut is None:
        encoding = entry.settles(source.array, options)
    else:
        plain_options = _without_images(options)
        key = repr((entry.name, source.fingerprints, source.axes, source.uncut.shape, plain_options))
        encoding = _SETTLED_FOR_PREVIEW.get(key, {})
        if not encoding:
            encoding = entry.settles(source.uncut, plain_options)
            _SETTLED_FOR_PREVIEW.clear()
            _SETTLED_FOR_PREVIEW[key] = encoding
    levels = [level.copy(deep=False) for level in source.levels]
    for level in levels:
        level.encoding = level.encoding | encoding
    return replace(source, levels=levels)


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
    plane = overview.isel({axis: min(place[axis], overview.sizes[axis] - 1) for axis in sliders}).data
    return compute(plane if whole else plane.blocks[*(count // 2 for count in plane.numblocks)], local=True)[0]


def _thinned_levels(
    call: Callable[[xr.DataArray], Images], array: xr.DataArray, sliders: str, local: bool
) -> list[Images]:
    """Make a mosaic's overviews from the full-size result, because a smaller picture would look less blurred."""
    steps = [1]
    while _is_mosaic(array) and max(array.sizes["Y"], array.sizes["X"]) > _OVERVIEW_SIDE * steps[-1]:
        steps.append(2 * steps[-1])
    return [
        OnDemand(partial(_thinned, call, step), array, sliders, local, TILE_SIDE // step).results() for step in steps
    ]


def _thinned(call: Callable[[xr.DataArray], Images], step: int, array: xr.DataArray) -> Images:
    every = slice(None, None, step)
    return {name: image.isel(Y=every, X=every) for name, image in call(array).items()}


def _pyramid(levels: list[xr.DataArray], shrinkable: str) -> list[xr.DataArray]:
    """Use the source's own levels as far as they shrink only the plane and the axis `shrinkable`, then skip pixels."""
    fixed = [axis for axis in levels[0].dims if axis not in (shrinkable, "Y", "X")]
    pyramid = levels[:1]
    for level in levels[1:]:
        if (
            all(level.sizes[axis] == levels[0].sizes[axis] for axis in fixed)
            and level.sizes["X"] < pyramid[-1].sizes["X"]
        ):
            pyramid.append(level)
    while max(pyramid[-1].sizes["Y"], pyramid[-1].sizes["X"]) > _OVERVIEW_SIDE:
        pyramid.append(pyramid[-1].isel(Y=slice(None, None, 2), X=slice(None, None, 2)))
    return pyramid

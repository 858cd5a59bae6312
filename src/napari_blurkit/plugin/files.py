"""napari's reader."""

from collections.abc import Callable

import xarray as xr
from napari.utils.notifications import show_info

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit.io.contents import Contents
from napari_blurkit.io.formats import stem_of
from napari_blurkit.io.listing import holds_images
from napari_blurkit.io.reading import absolute_paths, list_contents, with_source
from napari_blurkit.plugin.to_layers import LayerData, image_layers

_MOST_STACKS = 6
"""Of a folder. Each channel of each is a layer, and napari slows down with every layer that it has."""


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Claim files of a known format, and folders that hold some."""
    known = all(map(holds_images, absolute_paths(path)))
    return read if known and "://" not in str(path) else None


def read(path: str | list[str]) -> list[LayerData]:
    """Open the series as layers. Only the first is shown, so the others cost one plane each, for their contrast."""
    contents = list_contents(path)
    count = len(contents.names)
    opened = min(count, _MOST_STACKS) if contents.has_stacks else count
    layers = _series_layers(contents, 0, path)
    for number in range(1, opened):
        try:
            layers += _series_layers(contents, number, path)
        except FileError as error:
            warn(str(error))
    _report(contents, opened)
    return layers


def _series_layers(contents: Contents, number: int, path: str | list[str]) -> list[LayerData]:
    series = contents.open(number)
    name = stem_of(series.path)
    if len(contents.names) > 1:
        name += f" {series.name or number}"
    full = with_source(series, path)
    smaller = [xr.DataArray(level.data, dims=full.dims) for level in series.pyramid(full.ndim)]
    return image_layers([full, *smaller], name, _opening_code(path, number, contents.pattern), visible=number == 0)


def _report(contents: Contents, opened: int) -> None:
    """Show how a folder's names were understood, and what was not opened."""
    sentences = list(contents.description)
    if opened < len(contents.names):
        sentences.append(
            f"Only the first {opened} are open. Choose the files of any other under File > Open Files as Stack, "
            "or work through them all in the Batch dock."
        )
    if sentences:
        show_info(" ".join(sentences))


def _opening_code(path: str | list[str], series: int, pattern: str | None) -> str:
    paths = [str(one) for one in absolute_paths(path)]
    arguments = [repr(paths if len(paths) > 1 else paths[0])]
    if series:
        arguments.append(f"series={series}")
    if pattern:
        arguments.append(f"pattern={pattern!r}")
    return f"bk.io.imread({', '.join(arguments)})"

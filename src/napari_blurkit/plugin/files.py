"""napari's reader."""

from collections.abc import Callable

import xarray as xr

from napari_blurkit.io.folder import holds_images
from napari_blurkit.io.formats import stem_of
from napari_blurkit.io.reading import absolute_paths, open_series, with_source
from napari_blurkit.plugin.to_layers import LayerData, image_layers


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Claim files of a known format, and folders that hold some."""
    known = all(map(holds_images, absolute_paths(path)))
    return read if known and "://" not in str(path) else None


def read(path: str | list[str]) -> list[LayerData]:
    """Open every series as layers. Only the first is shown, so the others cost one plane each, for their contrast."""
    all_series = open_series(path)
    layers = []
    for n, series in enumerate(all_series):
        name = stem_of(series.path)
        if len(all_series) > 1:
            name += f" {series.name or n}"
        full = with_source(series, path)
        smaller = [xr.DataArray(level.data, dims=full.dims) for level in series.pyramid(full.ndim)]
        layers += image_layers([full, *smaller], name, _opening_code(path, n), visible=n == 0)
    return layers


def _opening_code(path: str | list[str], series: int) -> str:
    paths = [str(one) for one in absolute_paths(path)]
    arguments = [repr(paths if len(paths) > 1 else paths[0])]
    if series:
        arguments.append(f"series={series}")
    return f"bk.io.imread({', '.join(arguments)})"

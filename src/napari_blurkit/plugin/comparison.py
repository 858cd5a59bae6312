"""What a result is compared with, shown in layers of its own, so that none of the user's has to change."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_blurkit._catalogue import PROJECT
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.computing import Outcome, run
from napari_blurkit.plugin.contrast import follow_view
from napari_blurkit.plugin.display import by_channel, place_on
from napari_blurkit.plugin.layer_styles import style_like
from napari_blurkit.plugin.layer_updates import add_or_update
from napari_blurkit.plugin.source import Source, shown_index

Baseline = Literal["source", "maximum projection", "best slice"]

_GAP = 0.02
"""Between two images side by side, as a share of their width."""


def baselines_for(outcome: Outcome) -> tuple[Baseline, ...]:
    """List what a user would have looked at without this result."""
    return ("maximum projection", "best slice") if outcome.entry.consumes == "Z" else ("source",)


@dataclass(frozen=True, eq=False)
class Comparison:
    """One of those, ready to be shown."""

    title: str
    levels: list[xr.DataArray]
    on_demand: bool = False

    @classmethod
    def of(cls, outcome: Outcome, baseline: Baseline) -> "Comparison":
        """Compute it, in any thread."""
        source = outcome.source
        if baseline == "source":
            return cls("source", source.levels)
        if baseline == "maximum projection":
            projected = run(PROJECT, source, {"mode": "max"})
            return cls(baseline, [level["image"] for level in projected.levels], projected.on_demand)
        z = outcome.consumed
        best = _best_slice(source, z)
        as_deep = [level for level in source.levels if level.sizes[z] == source.array.sizes[z]]
        return cls(f"best slice ({best})", [level.isel({z: best}, drop=True) for level in as_deep])

    def show(self, viewer: ViewerModel, source: Source, beside: bool) -> list[Layer]:
        """Add a layer for each channel: over the result, or `beside` it on the right."""
        layers = []
        for channel, parent, levels in by_channel(self.levels, source):
            data, options = place_on(parent, levels, source, {})
            options |= style_like(parent, covers=channel in (None, 0))
            options["name"] = f"{parent.name}: {self.title}"
            if beside:
                options["translate"] = options["translate"] + _one_width(parent, source)[-len(options["scale"]) :]
            role = f"comparison {parent.unique_id}"
            layer = add_or_update(viewer, role, Image, data, options, on_demand=self.on_demand)
            follow_view(layer)
            layers.append(layer)
        return layers


def _best_slice(source: Source, z: str) -> int:
    """Find the sharpest slice of the time point in view. Of several channels, the middle answer counts."""
    from napari_blurkit.focus import best_plane  # Importing the methods would slow the opening of a dock.

    index = shown_index(source.array, source.place)
    del index[z]
    peaks = np.ravel(np.asarray(best_plane(source.array.isel(index))))
    peaks = peaks[np.isfinite(peaks)]
    return round(float(np.quantile(peaks, 0.5, method="lower"))) if len(peaks) else source.array.sizes[z] // 2


def _one_width(parent: Image, source: Source) -> Array:
    """Return the translation that moves a layer on `parent` to just beyond its right side."""
    step = np.zeros(parent.ndim)
    step[source.axes.index("X")] = (1 + _GAP) * source.array.sizes["X"]
    start, end = (parent.affine.inverse(parent.data_to_world(point)) for point in (np.zeros(parent.ndim), step))
    translation: Array = np.subtract(end, start)
    return translation

"""Finding the confidence that belongs to a height map, by the record of how each was made."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import SOURCE, steps_of
from napari_blurkit.io.reading import imread


def fusion_output(attrs: Mapping[Any, Any]) -> str | None:
    """Say which part of a fusion an array is, such as "height", if it is one."""
    steps = steps_of(attrs)
    if steps and steps[-1].get("function") == "focus.fuse":
        return steps[-1].get("output")
    return None


def find_confidence(height: xr.DataArray) -> xr.DataArray | None:
    """Open the confidence that was saved beside a fused height. Warn if there should be one, and is none."""
    if fusion_output(height.attrs) != "height":
        return None
    confidence = _saved_beside(height)
    if confidence is None:
        warn(
            "The confidence of this height was not found, so heights that were only filled in count as measured. "
            "Give it as confidence=, or set min_confidence=0."
        )
    return confidence


def _saved_beside(height: xr.DataArray) -> xr.DataArray | None:
    source = height.attrs.get(SOURCE)
    if not isinstance(source, str):
        return None
    path = Path(source)
    before, _, after = path.name.rpartition("height")
    try:
        confidence = imread(path.with_name(f"{before}confidence{after}"))
        # The height may be only a part of its file, such as one time point.
        confidence = confidence.sel({axis: height[axis] for axis in confidence.dims if axis in height.coords})
    except (OSError, KeyError, ValueError):
        return None
    *earlier, fusion = steps_of(height.attrs)
    is_same_run = steps_of(confidence.attrs) == [*earlier, fusion | {"output": "confidence"}]
    return confidence if is_same_run and confidence.sizes == height.sizes else None

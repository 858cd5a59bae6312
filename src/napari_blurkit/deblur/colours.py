"""Changing each colour of a tile on its own, and leaving alpha as it is."""

from collections.abc import Callable

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint_seamlessly
from napari_blurkit._image.normalization import NormalizedTile


def colour_count(tile: NormalizedTile) -> int:
    """Count the samples that are not alpha, which is the last of two or of four."""
    samples: int = tile.pixels.shape[2]
    return samples - 1 if samples in (2, 4) else samples


def add_detail(tile: NormalizedTile, detail_of: Callable[[Floats], Array]) -> Array:
    """Add its own detail to each colour. `detail_of` works in grey levels, on a plane whose holes are filled."""
    details = []
    for sample in range(tile.pixels.shape[2]):
        levels = tile.normalization.levels(tile.pixels[..., sample])
        details.append(detail_of(inpaint_seamlessly(levels)))
    change = np.stack(details, -1) * tile.normalization.step
    change[..., colour_count(tile) :] = 0
    sharpened: Array = tile.pixels + change
    return sharpened

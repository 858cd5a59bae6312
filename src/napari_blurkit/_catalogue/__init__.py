"""Which functions are offered, under which title, and what each result is. Docks and commands are built from this.

Each dock's entries are in a file of their own. An entry names its function as text, so that importing the catalogue
imports no method, and stays quick.
"""

from collections.abc import Callable
from typing import Any

from napari_blurkit._catalogue.coded import CODED
from napari_blurkit._catalogue.deblur import DEBLURS
from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._catalogue.focus import FUSE, PROJECT
from napari_blurkit._catalogue.maps import MAPS
from napari_blurkit._catalogue.measure import MEASURES
from napari_blurkit._catalogue.motion import MOTIONS
from napari_blurkit._catalogue.psf import PSFS
from napari_blurkit._catalogue.sheets import SHEETS
from napari_blurkit._catalogue.topography import HEIGHTS
from napari_blurkit._catalogue.video import VIDEOS
from napari_blurkit._core.errors import InputError

__all__ = ["ENTRIES", "FUSE", "MAPS", "MEASURES", "ON_IMAGES", "PROJECT", "entry_for"]

ENTRIES = (FUSE, PROJECT, *SHEETS, *HEIGHTS, *MAPS, *MEASURES, *PSFS, *DEBLURS, *VIDEOS, *MOTIONS, *CODED)
ON_IMAGES = tuple(entry for entry in ENTRIES if entry.takes_image)


def entry_for(function: Callable[..., Any]) -> Entry:
    """Find the entry of a function that works on images."""
    for entry in ON_IMAGES:
        if entry.function is function:
            return entry
    name = getattr(function, "__name__", function)
    offered = ", ".join(entry.name for entry in ON_IMAGES)
    raise InputError(f"{name} cannot be applied to a layer. These can: {offered}.")

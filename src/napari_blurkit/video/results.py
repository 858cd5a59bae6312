"""What the video functions return. Whatever is not an array is found when it is first asked for."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic

import numpy as np
import pandas as pd

from napari_blurkit._chunked.analysis import LazyAnalysis
from napari_blurkit._core.typing import A
from napari_blurkit.video.overview import listed


@dataclass(frozen=True, eq=False)
class _OfFrames:
    _studies: LazyAnalysis[Any] = field(repr=False)

    @cached_property
    def frames(self) -> pd.DataFrame:
        """A row for each frame: its ``quality``, whether it was ``used``, its ``fault``, its drift and its turn."""
        return self._studies.table(lambda found: found.overview.columns())

    def __str__(self) -> str:
        table = self.frames
        faults = listed(table[self._studies.videos.along], table["fault"])
        return f"{table['used'].sum()} of {len(table)} frames were used." + f" Spoilt: {faults}." * bool(faults)


@dataclass(frozen=True, eq=False)
class Still(_OfFrames, Generic[A]):
    """What `lucky_image` returns. Printing it says what was found.

    Attributes
    ----------
    image
        The result, as float32, where the scene is on average.
    """

    image: A


@dataclass(frozen=True, eq=False)
class Stages(Still[A]):
    """What `remove_turbulence` returns. Printing it says what was found.

    Attributes
    ----------
    image
        The result, as float32, where the scene is on average.
    registered
        The first stage: the plain mean of the registered frames.
    fused
        The second stage: their sharpest parts, before deconvolution.
    """

    registered: A
    fused: A

    @cached_property
    def sigma(self) -> Any:
        """The sigma of the blur that was deconvolved, in pixels, or 0. With further axes, an array of them."""
        return self._studies.numbers(lambda found: found.sigma)

    @cached_property
    def displacement(self) -> pd.DataFrame:
        """How far ``down`` and ``across`` each frame shows each ``row`` and ``column`` of a grid, but for its drift."""
        return self._studies.table(lambda found: found.displacements())

    def __str__(self) -> str:
        widths = " to ".join(dict.fromkeys(f"{w:.2g}" for w in (np.min(self.sigma), np.max(self.sigma))))
        deblurred = f"A blur of sigma {widths} px was removed." if np.any(self.sigma) else "Nothing was deconvolved."
        return f"{super().__str__()} {deblurred}"


@dataclass(frozen=True, eq=False)
class Footage(_OfFrames, Generic[A]):
    """What `stabilize` and `restore_frames` return. Printing it says what was found.

    Attributes
    ----------
    video
        The new frames.
    """

    video: A

"""What the video functions return. Whatever is not an array is computed when it is first asked for."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic

import numpy as np
import pandas as pd

from napari_blurkit._chunked.analysis import LazyAnalysis
from napari_blurkit._core.typing import A, Numbers
from napari_blurkit.video.faults import describe_faults


@dataclass(frozen=True, eq=False)
class _WithFrameTable:
    """A result that can say what became of each frame."""

    _studies: LazyAnalysis[Any] = field(repr=False)
    """Each function has a class of its own for what it finds in a video. All of them have `tracks`."""

    @cached_property
    def frames(self) -> pd.DataFrame:
        """A row for each frame: its ``quality``, whether it was ``used``, its ``fault``, its drift and its turn."""
        return self._studies.table(lambda result: result.tracks.columns())

    def __str__(self) -> str:
        table = self.frames
        summary = f"{table['used'].sum()} of {len(table)} frames were used."
        time_axis = self._studies.videos.along
        spoilt = describe_faults(table[time_axis], table["fault"])
        return f"{summary} Spoilt: {spoilt}." if spoilt else summary


@dataclass(frozen=True, eq=False)
class Still(_WithFrameTable, Generic[A]):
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
    def sigma(self) -> Numbers:
        """The sigma of the blur that was deconvolved, in pixels, or 0. With further axes, an array of them."""
        return self._studies.numbers(lambda result: result.sigma)

    @cached_property
    def displacement(self) -> pd.DataFrame:
        """How far ``down`` and ``across`` each frame shows each ``row`` and ``column`` of a grid, but for its drift."""
        return self._studies.table(lambda result: result.displacement_columns())

    def __str__(self) -> str:
        sigmas = np.asarray(self.sigma)
        if not sigmas.any():
            return f"{super().__str__()} Nothing was deconvolved."
        least = f"{sigmas.min():.2g}"
        most = f"{sigmas.max():.2g}"
        widths = least if least == most else f"{least} to {most}"
        return f"{super().__str__()} A blur of sigma {widths} px was removed."


@dataclass(frozen=True, eq=False)
class Footage(_WithFrameTable, Generic[A]):
    """What `stabilize` and `restore_frames` return. Printing it says what was found.

    Attributes
    ----------
    video
        The new frames.
    """

    video: A

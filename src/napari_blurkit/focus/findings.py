"""What `fuse` decided about a stack, and how that is put to the user."""

from dataclasses import dataclass, field

import dask.array as da
import numpy as np

from napari_blurkit._chunked.scheduler import read
from napari_blurkit.focus.alignment import corner_displacements
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.statistics import StackStatistics

_TREATMENTS = {
    "brightfield": "brightfield or a photograph, where the sharpest slice counts",
    "widefield": "widefield fluorescence, where the sharpest bright detail counts",
    "confocal": "confocal or otherwise sectioned, where the brightest slice counts",
}


@dataclass
class Observed:
    """What the tasks in this process have found so far. Keeping it spares a pass over the stack to find it again."""

    optics: dict[int, Optics] = field(default_factory=dict)
    """By channel."""
    greatest_drift: float = 0.0
    """How far alignment moved any pixel."""

    def record(self, channel: int, statistics: StackStatistics) -> StackStatistics:
        """Note what `statistics` says, and pass it on."""
        self.optics[channel] = statistics.optics
        if statistics.motions is not None:
            drift = np.linalg.norm(corner_displacements(statistics.motions, statistics.plane), axis=1).max()
            self.greatest_drift = max(self.greatest_drift, float(drift))
        return statistics


@dataclass(frozen=True)
class Findings:
    """The decisions behind one fusion."""

    channel_names: list[str]
    """Of the channels that are fused on their own."""
    lazy_optics: da.Array
    observed: Observed

    @property
    def optics(self) -> tuple[Optics, ...]:
        """Those of each channel. If no task here has found them yet, they are found now."""
        if len(self.observed.optics) < len(self.channel_names):
            self.observed.optics.update(enumerate(read(self.lazy_optics).tolist()))
        return tuple(self.observed.optics[channel] for channel in range(len(self.channel_names)))

    def __str__(self) -> str:
        optics = self.optics
        sentences = []
        for kind in dict.fromkeys(optics):
            names = [name for name, own in zip(self.channel_names, optics, strict=True) if own == kind]
            which = "" if len(names) == len(optics) else f" {' and '.join(names)}"
            sentences.append(f"Fused{which} as {_TREATMENTS[kind]}.")
        if self.observed.greatest_drift:
            sentences.append(f"The slices were aligned, by up to {self.observed.greatest_drift:.1f} px.")
        return " ".join(sentences)

"""What `fuse` decided about a stack, and how that is put to the user."""

from dataclasses import dataclass, field

import dask.array as da
import numpy as np

from napari_blurkit._chunked.scheduler import read
from napari_blurkit.focus.optics import Optics
from napari_blurkit.focus.statistics import StackStatistics

_TREATMENTS = {
    "brightfield": "brightfield or a photograph, where the sharpest slice counts",
    "widefield": "widefield fluorescence, where the sharpest bright detail counts",
    "confocal": "confocal or otherwise sectioned, where the brightest slice counts",
}


@dataclass
class Notes:
    """What the tasks in this process have found so far. Keeping it spares a pass over the stack to find it again."""

    optics: dict[int, Optics] = field(default_factory=dict)
    """By channel."""
    greatest_drift: float = 0.0
    """How far alignment moved any pixel."""

    def taken_from(self, survey: StackStatistics, channel: int) -> StackStatistics:
        """Note what `survey` says, and pass it on."""
        self.optics[channel] = survey.optics
        if survey.motions is not None:
            rows, cols = survey.plane.shape
            corners = np.array([[0, 0, rows, rows], [0, cols, 0, cols], [1, 1, 1, 1]])
            drift = np.linalg.norm(survey.motions @ corners - corners, axis=1).max()
            self.greatest_drift = max(self.greatest_drift, float(drift))
        return survey


@dataclass(frozen=True)
class Findings:
    """The decisions behind one fusion."""

    channel_names: list[str]
    """Of the channels that are fused on their own."""
    lazy_optics: da.Array
    notes: Notes

    @property
    def optics(self) -> tuple[Optics, ...]:
        """Those of each channel. If no task here has found them yet, they are found now."""
        if len(self.notes.optics) < len(self.channel_names):
            self.notes.optics.update(enumerate(read(self.lazy_optics).tolist()))
        return tuple(self.notes.optics[channel] for channel in range(len(self.channel_names)))

    def __str__(self) -> str:
        optics = self.optics
        sentences = []
        for kind in dict.fromkeys(optics):
            names = [name for name, own in zip(self.channel_names, optics, strict=True) if own == kind]
            which = "" if len(names) == len(optics) else f" {' and '.join(names)}"
            sentences.append(f"Fused{which} as {_TREATMENTS[kind]}.")
        if self.notes.greatest_drift:
            sentences.append(f"The slices were aligned, by up to {self.notes.greatest_drift:.1f} px.")
        return " ".join(sentences)

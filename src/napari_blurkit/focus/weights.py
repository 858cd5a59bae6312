"""How much each focus measure counts in each score. ``benchmarks/focus_fit.py`` fits these numbers.

A score is a weighted sum of the measures in `measures.py`, each averaged over windows of a few sizes. The tables give
the weight by measure, and then by the window's width in pixels. A weight that is positive for a narrow window and
negative for a wide one favours what stands out from its surroundings.

The height of BRIGHTFIELD, CONFIDENCE and FILLING are rounded settings near the fit's, not its optimum. That optimum is
about a tenth worse on measured depth and on large plain grounds, which the fit's scenes lack.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blurkit._core.typing import Floats

Score = dict[str, dict[int, float]]


@dataclass(frozen=True)
class Weights:
    """The scores for one kind of optics, and one scale of detail."""

    tones: Score
    """Chooses the slices for all but the finest detail."""
    detail: Score
    """Chooses them for the finest detail. A pixel's own octave 0 counts against it until that is well above the
    noise, or noise would be chosen for looking sharp."""
    height: Score
    support: Score
    """Says how much real detail there is on the spot, which the confidence needs."""


BRIGHTFIELD = Weights(
    tones={
        "octave 0": {1: 0.15, 8: -0.51},
        "sharp contrast": {1: 0.86},
        "octave 1": {2: 0.21, 4: 2.61, 8: 2.31, 16: -3.12},
        "octave 2": {8: 0.93, 16: 1.62},
        "octave 3": {16: 2.84},
        "octave 4": {16: 2.49},
        "texture": {2: 1.71},
        "fine ramp": {4: -2.32},
        "coarse ramp": {16: -3.5},
        "prominence": {2: 1.61},
    },
    detail={
        "octave 0": {1: -2.8, 2: 1.9},
        "octave 0 squared": {1: 0.31},
        "contrast": {1: -1.24},
        "sharp contrast": {1: 0.94},
        "octave 1": {4: 1.55},
    },
    height={
        "octave 0": {2: 1.2, 4: 0.3, 8: -2.0},
        "octave 1": {4: 4.6, 8: 2.5},
        "octave 2": {4: -1.0, 8: 2.0},
        "octave 3": {16: 1.0},
        "fine ramp": {4: -1.8},
        "coarse ramp": {16: -1.8},
    },
    support={
        "octave 0": {2: 0.5},
        "octave 1": {2: 2.29},
    },
)

WIDEFIELD = Weights(
    tones={
        "octave 0": {8: 0.04},
        "sharp contrast": {1: 1.55},
        "octave 1": {2: 1.32, 4: 1.72, 16: 1.42},
        "octave 2": {8: 3.09},
        "octave 3": {16: 0.36},
        "fine ramp": {4: -1.88},
        "coarse ramp": {8: 0.4, 16: -0.94},
        "fine ridge": {2: 1.59},
        "coarse ridge": {4: 2.36},
    },
    detail={
        "octave 0": {1: -3.35, 2: 2.22},
        "octave 0 squared": {1: 0.37},
        "contrast": {1: 1.4},
        "octave 1": {4: 1.81},
    },
    height={
        "octave 0": {4: 1.03},
        "octave 1": {4: 3.48, 8: 1.51, 16: -0.11},
        "octave 2": {4: 0.91, 8: 1.18},
        "fine ramp": {4: -1.81},
        "fine ridge": {2: 2.41},
        "coarse ridge": {4: 3.24},
    },
    support={
        "octave 0": {2: 1.65},
        "octave 1": {2: 7.09},
    },
)

# Where the finest octaves hold only noise, the image gains by averaging them, but the height must look past them.
SOFT_BRIGHTFIELD = replace(
    BRIGHTFIELD,
    height={
        "octave 1": {8: 0.7, 16: 2.59},
        "octave 2": {4: 0.17, 8: 0.09, 16: 2.79},
        "octave 3": {16: 2.87},
        "octave 4": {16: -0.82},
        "coarse ramp": {16: -0.23},
    },
    support={
        "octave 2": {8: 4.65},
        "octave 3": {16: -0.09},
    },
)

SOFT_WIDEFIELD = replace(
    WIDEFIELD,
    height={
        "octave 1": {8: 2.34},
        "octave 2": {8: 3.17, 16: 0.42},
        "octave 3": {16: 0.03},
        "coarse ramp": {16: -1.09},
        "coarse ridge": {4: 4.94},
    },
    support={
        "octave 2": {8: 1.87},
        "octave 3": {16: 2.07},
    },
)

THRESHOLDS = {
    "octave 0": 0.113,
    "octave 1": 1.11,
    "octave 2": 0.11,
    "octave 3": 0.43,
    "octave 4": 759.0,
    "fine ramp": 0.018,
    "coarse ramp": 0.0317,
    "contrast": 95.7,
    "fine ridge": 22.3,
    "coarse ridge": 6.96,
}
"""The multiple of the noise at which each measure turns from linear to logarithmic."""

CONFIDENCE = {
    "lead floor": 1.0,
    "lead scale": 3.5,
    "support floor": 0.631,
    "support scale": 0.5,
    "patch floor": 0.0979,
    "patch scale": 0.1,
}
"""The floor is what noise reaches, and the scale is how much more gives half the confidence. See `height.py`."""

FILLING = {
    "edge": 0.8,
    "strong support": 12.0,
    "kept by texture": 0.2,
    "kept by strength": 0.02,
    "step 1": 0.5,
    "step 2": 0.15,
    "step 4": 0.07,
    "step 8": 0.03,
    "step 16": 0.014,
    "step 32": 0.006,
    "far": 2e-5,
}
"""For `height_fill.py`: what halves the trust in an edge and in strong detail, how much a pixel's own height counts,
and how much those count that lie so many steps away along a surface, or far away in any direction."""

SECTIONED = {
    "shrinkage": 2.81,
    "steepness": 3.17,
}
"""For the maximum of a sectioned stack. `denoising.py` and `maximum.py` say what the two trade."""


def weights_for(optics: str, is_soft: bool) -> Weights:
    """Return the scores for optics that do not section, and for detail that is or is not several pixels wide."""
    if optics == "widefield":
        return SOFT_WIDEFIELD if is_soft else WIDEFIELD
    return SOFT_BRIGHTFIELD if is_soft else BRIGHTFIELD


def weight_table(scores: Sequence[Score], measures: Sequence[tuple[str, int]]) -> Floats:
    """Lay weights out for a kernel: a row for each score, and a column for each measure and window."""
    table = np.zeros((len(scores), len(measures)), np.float32)
    for row, score in enumerate(scores):
        for column, (name, window) in enumerate(measures):
            table[row, column] = score.get(name, {}).get(window, 0)
    return table

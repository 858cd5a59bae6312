"""How much each focus measure counts in each score. ``benchmarks/focus_fit.py`` fits every number here.

A score is a weighted sum of the measures in `measures.py`, each averaged over windows of a few sizes. The tables give
the weight by measure, and then by the window's width in pixels. A weight that is positive for a narrow window and
negative for a wide one favours what stands out from its surroundings.
"""

from dataclasses import dataclass

Score = dict[str, dict[int, float]]


@dataclass(frozen=True)
class Weights:
    """The scores for one kind of optics."""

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
        "octave 0": {2: 0.3, 4: -0.71, 8: -0.45},
        "octave 1": {4: 3.8, 8: 6.23, 16: -2.0},
        "octave 2": {4: -0.65, 8: 1.71},
        "octave 3": {16: 2.55},
        "octave 4": {16: -0.7},
        "texture": {2: -0.64},
        "fine ramp": {4: -1.0},
        "coarse ramp": {16: -2.26},
        "prominence": {2: -1.1},
    },
    support={
        "octave 0": {2: 0.3},
        "octave 1": {2: 0.8},
    },
)

WIDEFIELD = Weights(
    tones={
        "octave 0": {8: 0.65},
        "sharp contrast": {1: 1.3},
        "octave 1": {2: 1.27, 4: 2.12, 16: 2.44},
        "octave 2": {8: 2.45},
        "octave 3": {16: -0.49},
        "fine ramp": {4: -2.37},
        "coarse ramp": {8: 0.47, 16: 0.38},
        "fine ridge": {2: 3.02},
        "coarse ridge": {4: 3.5},
    },
    detail={
        "octave 0": {1: -2.93, 2: 1.85},
        "octave 0 squared": {1: 0.33},
        "contrast": {1: 1.47},
        "octave 1": {4: 2.01},
    },
    height={
        "octave 0": {4: 0.4},
        "octave 1": {4: 4.28, 8: 2.06, 16: -2.1},
        "octave 2": {4: 0.13, 8: 2.48},
        "fine ramp": {4: -1.46},
        "fine ridge": {2: 1.66},
        "coarse ridge": {4: 3.3},
    },
    support={
        "octave 0": {2: 1.8},
        "octave 1": {2: 3.17},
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
    "fine ridge": 22.1,
    "coarse ridge": 6.53,
}
"""The multiple of the noise at which each measure turns from linear to logarithmic."""

CONFIDENCE = {
    "lead floor": 0.949,
    "lead scale": 8.21,
    "support floor": 0.208,
    "support scale": 0.104,
    "patch floor": 0.0539,
    "patch scale": 0.05,
}
"""The floor is what noise reaches, and the scale is how much more gives half the confidence. See `height.py`."""

FILLING = {
    "edge": 1.0,
    "strong support": 4.0,
    "kept by texture": 0.1,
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
    "shrinkage": 2.52,
    "steepness": 3.43,
}
"""For the maximum of a sectioned stack. `denoising.py` and `maximum.py` say what the two trade."""


def weights_for(optics: str) -> Weights:
    """Return the scores for optics that do not section."""
    return WIDEFIELD if optics == "widefield" else BRIGHTFIELD

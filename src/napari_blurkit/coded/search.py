"""`find_code`: searching for a code (the book's sections 7.4, 7.7.3 and 11.2.1)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import comb
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from scipy import fft

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range, Unset
from napari_blurkit._core.progress import checkpoint, stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import runs_of, taps_of
from napari_blurkit.coded.noise import EXTENT, Chop, decibels, pulse_times

_BATCH, _PARENTS, _SHORTLIST = 4096, 256, 200
_DIP = 0.06
_ROUGH = 0.6
"""In decibels. The quick score is no further above the exact one."""
_NATURAL = 0.003
"""The noise's power over a photograph's, at a frequency of half a cycle a pixel."""


@dataclass(frozen=True)
class Design:
    """What `find_code` returns. Printing it says what was found.

    Attributes
    ----------
    code
        A 1 for each open chop.
    length
        The blur that it was judged at, in pixels.
    noise_gain
        In decibels, for an object of 300 pixels.
    pulses
        When each pulse starts, and how long it lasts.
    tried, exhaustive
        How many codes were scored, and whether those were all that could have won.
    """

    code: str
    length: float
    noise_gain: float
    pulses: pd.DataFrame
    tried: int
    exhaustive: bool

    def __str__(self) -> str:
        how = (
            f"the best of all {self.tried:,}"
            if self.exhaustive
            else f"the best of a sample of {self.tried:,}, as there are too many to try all"
        )
        return f"{self.code} has {len(self.pulses)} pulses and adds {self.noise_gain:.2f} dB of noise. It is {how}."


@capability
def find_code(
    *,
    chops: Annotated[int, Range(3, 400)] = 52,
    open_chops: Annotated[int | None, Range(2, 400), Unset("half")] = None,
    goal: Literal["invertible", "estimable"] = "invertible",
    chop: Chop = 0.001,
    speed: Annotated[float | None, Range(1e-3, 1e6), Unset("a pixel a chop")] = None,
    limit: Annotated[float, Range(0, 100), Advanced] = 20.1,
    budget: Annotated[int, Range(100, 100_000_000), Advanced] = 200_000,
    seed: Annotated[int, Range(0, 1_000_000), Advanced] = 0,
) -> Design:
    """Search for a code that keeps all frequencies of a moving object.

    Parameters
    ----------
    chops
        The code's length. Its first and last chops are open.
    open_chops
        How many are open.
    goal
        "invertible" brings the least noise. "estimable" has the longest first pulse, and then the fewest, that stay
        within the limit, so that its blur can be measured from a matte.
    chop
        The time of one chop, in seconds.
    speed
        In pixels a second. With it, the code is judged at that speed, by the error that it leaves in a photograph.
    limit
        For "estimable", the most noise gain allowed, in decibels.
    budget
        The most codes to score. If there are more, they are sampled, and the best are varied further.
    seed
        Chooses that sample.

    Returns
    -------
    Design
    """
    count, rng = max(2, (chops + 1) // 2) if open_chops is None else open_chops, np.random.default_rng(seed)
    if count > chops:
        raise InputError(f"open_chops={count} is more than there are. It can be up to {chops}.")
    length = chops if speed is None else speed * chop * chops
    if not 1 <= length <= 2000:
        raise InputError(
            f"At this speed the code smears over {length:.3g} px. "
            f"Choose chop={chops / length * chop:.3g} for one a chop."
        )
    if length >= 2 * chops:
        warn(
            f"At {length / chops:.2g} px a chop, every code loses a frequency. "
            f"A chop of {chop * chops / length:.3g} s would not."
        )
    if goal == "estimable":
        best, tried, exhaustive = _estimable(chops, count, length, limit, budget, rng)
    else:
        codes, _, exhaustive = _searched(chops, count, 1, partial(_rough, length, speed is not None), budget, rng)
        best = codes[0] if speed else min(codes[:_SHORTLIST], key=lambda code: decibels(taps_of(code, length)))
        tried = len(codes)
    text = "".join(map(str, best.astype(int)))
    return Design(text, length, decibels(taps_of(best, length)), pulse_times(text, chop=chop), tried, exhaustive)


def _estimable(
    chops: int, count: int, length: float, limit: float, budget: int, rng: np.random.Generator
) -> tuple[Array, int, bool]:
    """Shorten the first pulse until some code is within the limit."""
    tried, exhaustive, least = 0, True, np.inf
    for run in range(count - 1, 0, -1):
        with stage(tried / budget, tried / budget):
            share = max((budget - tried) // min(run, 6), 1)
            codes, scores, is_whole = _searched(chops, count, run, partial(_rough, length, False), share, rng)
        tried, exhaustive = tried + len(codes), exhaustive and is_whole
        hopeful = codes[scores < limit + _ROUGH][: 10 * _SHORTLIST]
        for code in sorted(hopeful, key=lambda code: len(runs_of(code)[0])):
            if decibels(taps_of(code, length)) <= limit:
                return code, tried, exhaustive
        least = min(least, decibels(taps_of(codes[0], length)))
    raise InputError(f"No code was found within limit={limit:g} dB. A limit of {np.ceil(least + 1):g} would do.")


def _searched(
    chops: int, count: int, run: int, score: Callable[[Array], Array], budget: int, rng: np.random.Generator
) -> tuple[Array, Array, bool]:
    """Score codes that start with `run` open chops and end with one: best first, and whether they are all."""
    free, wanted = chops - run - 1, count - run - 1

    def scored(middles: Array) -> Array:
        checkpoint()
        return score(np.pad(middles, ((0, 0), (run, 1)), constant_values=True))

    if exhaustive := comb(free, wanted) <= budget:
        middles = np.zeros((comb(free, wanted), free), bool)
        np.put_along_axis(
            middles, np.array([*combinations(range(free), wanted)], int).reshape(len(middles), -1), True, 1
        )
        scores = np.concatenate([scored(middles[start : start + _BATCH]) for start in range(0, len(middles), _BATCH)])
    else:
        batches, parents = list[tuple[Array, Array]](), np.empty((0, free), bool)
        for start in range(0, budget, batch := min(_BATCH, -(-budget // 20))):
            checkpoint(start / budget)
            size = min(batch, budget - start)
            fresh = (
                rng.permuted(np.tile(np.arange(free) < wanted, (size, 1)), axis=1)
                if 4 * start < budget
                else _varied(parents, size, rng)
            )
            batches.append((fresh, scored(fresh)))
            pool = np.unique(np.concatenate([parents, fresh[batches[-1][1].argsort()[:_PARENTS]]]), axis=0)
            parents = pool[scored(pool).argsort()[:_PARENTS]]
        middles, scores = map(np.concatenate, zip(*batches, strict=True))
    order = scores.argsort(kind="stable")
    return np.pad(middles[order], ((0, 0), (run, 1)), constant_values=True).view(np.int8), scores[order], exhaustive


def _varied(parents: Array, size: int, rng: np.random.Generator) -> Array:
    """Swap an open chop for a closed one."""
    children = parents[rng.integers(len(parents), size=size)]
    keys = rng.random(children.shape) + children
    children[np.arange(size), keys.argmax(1)], children[np.arange(size), keys.argmin(1)] = False, True
    return children


def _rough(length: float, is_natural: bool, codes: Array) -> Array:
    """Score in decibels from the spectrum alone: the noise gain, or the error of a Wiener filter on a photograph."""
    taps = taps_of(codes.astype(float), length).astype(np.float32)
    side = fft.next_fast_len(max(2 * EXTENT, 4 * taps.shape[1]), real=True)
    power = np.square(np.abs(fft.rfft(taps, side)))
    # An object of finite length cannot fall wholly into a narrow dip.
    floor = (
        _NATURAL * (2 * fft.rfftfreq(side)) ** 2
        if is_natural
        else _DIP * np.square(taps).sum(1, keepdims=True) * length / EXTENT
    )
    return 10 * np.log10(np.mean(1 / (power + floor.astype(np.float32)), 1))  # type: ignore[no-any-return]

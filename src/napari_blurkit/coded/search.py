"""Searching the binary codes that have a given number of open chops.

All of them are scored if the budget allows. Otherwise a random sample is scored, and an evolutionary search goes on
from its best. A code begins with a pulse of a given length and ends with an open chop, so only its middle is searched.
"""

from collections.abc import Callable
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Mask

Score = Callable[[Mask], Array]
"""Gives a number for each row of (code, chop). Lower is better."""

_MAX_BATCH_SIZE = 4096
"""The codes that are scored at once. More take more memory."""
_MIN_GENERATIONS = 20
"""A small budget is spent in smaller batches, so that there are about this many."""
_RANDOM_SHARE = 0.25
"""The share of the budget that is spent on random codes. The rest goes to mutations of the best."""
_SURVIVORS = 256
"""The codes that are mutated. More keep the search broader, and fewer make it converge sooner."""


class Ranking(NamedTuple):
    """The codes that were scored, best first."""

    codes: Array
    """(code, chop) int8."""
    scores: Array
    exhaustive: bool
    """Whether these are all that there are."""


def rank_codes(
    n_chops: int, n_open: int, first_pulse: int, score: Score, budget: int, rng: np.random.Generator
) -> Ranking:
    """Score up to `budget` codes that begin with `first_pulse` open chops and end with one."""
    n_free = n_chops - first_pulse - 1
    n_free_open = n_open - first_pulse - 1

    def add_ends(middles: Mask) -> Mask:
        return np.pad(middles, ((0, 0), (first_pulse, 1)), constant_values=True)

    def score_middles(middles: Mask) -> Array:
        checkpoint()
        return score(add_ends(middles))

    exhaustive = comb(n_free, n_free_open) <= budget
    if exhaustive:
        middles, scores = _exhaustive_search(n_free, n_free_open, score_middles)
    else:
        middles, scores = _evolutionary_search(n_free, n_free_open, score_middles, budget, rng)
    order = scores.argsort(kind="stable")
    return Ranking(add_ends(middles[order]).view(np.int8), scores[order], exhaustive)


def _exhaustive_search(n_chops: int, n_open: int, score: Score) -> tuple[Mask, Array]:
    """Return every way to open `n_open` of `n_chops`, and their scores."""
    n_codes = comb(n_chops, n_open)
    open_indices = np.array(list(combinations(range(n_chops), n_open)), int).reshape(n_codes, n_open)
    codes = np.zeros((n_codes, n_chops), bool)
    np.put_along_axis(codes, open_indices, True, axis=1)
    scores = [score(codes[start : start + _MAX_BATCH_SIZE]) for start in range(0, n_codes, _MAX_BATCH_SIZE)]
    return codes, np.concatenate(scores)


def _evolutionary_search(
    n_chops: int, n_open: int, score: Score, budget: int, rng: np.random.Generator
) -> tuple[Mask, Array]:
    """Return `budget` ways to open `n_open` of `n_chops`, and their scores. Some may be there more than once."""
    batch_size = min(_MAX_BATCH_SIZE, ceil_div(budget, _MIN_GENERATIONS))
    template = np.arange(n_chops) < n_open
    survivors = np.empty((0, n_chops), bool)
    all_codes = []
    all_scores = []
    for tried in range(0, budget, batch_size):
        checkpoint(tried / budget)
        size = min(batch_size, budget - tried)
        if tried < _RANDOM_SHARE * budget:
            codes = rng.permuted(np.tile(template, (size, 1)), axis=1)
        else:
            codes = _mutate(survivors, size, rng)
        scores = score(codes)
        all_codes.append(codes)
        all_scores.append(scores)

        best_of_batch = codes[scores.argsort()[:_SURVIVORS]]
        pool = np.unique(np.concatenate([survivors, best_of_batch]), axis=0)
        survivors = pool[score(pool).argsort()[:_SURVIVORS]]
    return np.concatenate(all_codes), np.concatenate(all_scores)


def _mutate(parents: Mask, n_children: int, rng: np.random.Generator) -> Mask:
    """Copy parents at random, and in each copy swap an open chop for a closed one."""
    children = parents[rng.integers(len(parents), size=n_children)]
    # Every open chop gets a higher key than every closed one, so the two extremes are a random one of each.
    keys = rng.random(children.shape) + children
    rows = np.arange(n_children)
    children[rows, keys.argmax(1)] = False
    children[rows, keys.argmin(1)] = True
    return children

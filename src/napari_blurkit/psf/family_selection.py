"""Which family of blur some edges belong to.

A scene's own shading bends an edge's profile by more than families differ. But it has been blurred too, so it can
only bend it smoothly. Each family is therefore judged by how likely it makes the profile, if the scene is a step plus
a random walk of unknown strength.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import null_space
from scipy.special import logsumexp, ndtr

from napari_blurkit._core.typing import Array
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.families import DISTANCES, FAMILIES, GAUSSIAN, Family

_SCALES = np.geomspace(0.75, 1.6, 39)
_STRENGTHS = np.geomspace(1e-6, 0.3, 9)
_LEAST_NOISE = 0.002
_MOST_EDGES = 40
_DECISIVE, _MARGIN = 4, 0.03
"""Each edge's log-likelihoods are divided by the first, and a Gaussian is kept unless outvoted by the second."""


def family_of(edges: Sequence[Edge]) -> Family:
    """Let the cleanest edges vote."""
    edges = sorted(edges, key=lambda edge: -edge.trust())[:_MOST_EDGES]
    profiles = np.array([_filled(edge.profile) for edge in edges])
    noise = np.array(
        [len(DISTANCES) * edge.noise**2 + (edge.misfit() / 3) ** 2 + _LEAST_NOISE**2 for edge in edges], np.float32
    )
    evidence = np.array([_evidence(family, profiles, noise) for family in FAMILIES])
    chances = np.exp((evidence - evidence.max(0)) / _DECISIVE)
    votes = np.average(chances / chances.sum(0), axis=1, weights=[edge.trust() for edge in edges])
    votes[FAMILIES.index(GAUSSIAN)] += _MARGIN
    return FAMILIES[int(votes.argmax())]


def _filled(profile: Array) -> Array:
    known, left = np.isfinite(profile), profile - ndtr(DISTANCES)
    return ndtr(DISTANCES) + np.interp(DISTANCES, DISTANCES[known], left[known])  # type: ignore[no-any-return]


def _evidence(family: Family, profiles: Array, noise: Array) -> Array:
    modes, variances = _shading(family)
    power = np.square(profiles @ modes).astype(np.float32).swapaxes(0, 1)[:, np.newaxis]
    expected = variances + noise.reshape(-1, 1, 1, 1)
    return logsumexp(-0.5 * (power / expected + np.log(expected)).sum(-1), axis=(1, 2))  # type: ignore[no-any-return]


@cache
def _shading(family: Family) -> tuple[Array, Array]:
    """Return the shapes that shading can add, as (scale, distance, mode), and their variances at each strength."""
    modes, variances = [], []
    for sigma in _SCALES / family.as_gaussian[2]:
        step = family.edge(DISTANCES / sigma)
        slope = np.diff([family.edge((DISTANCES + d) / sigma) for d in (-0.1, 0.1)], axis=0)[0]
        # The step's levels and place are free, so only what they cannot imitate is evidence.
        rest = null_space(np.stack([np.ones_like(step), step, slope]))
        walk = rest.T @ family.edge(DISTANCES[:, np.newaxis] / sigma - np.arange(-8, 8, 0.1))
        values, vectors = np.linalg.eigh(0.1 * walk @ walk.T)
        modes.append(rest @ vectors)
        variances.append(values.clip(0))
    return np.array(modes), np.multiply.outer(_STRENGTHS, variances).astype(np.float32)

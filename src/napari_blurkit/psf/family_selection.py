"""Choosing the family of blur that some edges belong to, by Bayesian model selection.

A scene's own shading bends an edge's profile by more than families differ. But it has been blurred too, so it can
only bend it smoothly. Each family is therefore judged by its marginal likelihood: how likely it makes the profile, if
the scene is a step plus a random walk of unknown strength.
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
"""The widths of the blur, relative to the fitted one, that the likelihood is summed over."""
_WALK_VARIANCES = np.geomspace(1e-6, 0.3, 9)
"""The strengths of the random walk that it is summed over. Finer grids of either are slower."""
_WALK_STEP = 0.1
_WALK_POSITIONS = np.arange(-8, 8, _WALK_STEP)
"""Where the scene takes each of its random steps, in sigmas."""
_MIN_NOISE = 0.002
"""As a fraction of the rise. More keeps a noiseless edge from deciding on a tiny difference."""
_MAX_EDGES = 40
"""More bring in less clean ones, and are slower."""
_TEMPERATURE = 4
"""Each edge's log-likelihoods are divided by this. More makes a single edge less decisive."""
_GAUSSIAN_MARGIN = 0.03
"""A Gaussian is kept unless another family is more probable by this much."""


def select_family(edges: Sequence[Edge]) -> Family:
    """Return the family that is the most probable, on average over the cleanest edges."""
    edges = sorted(edges, key=Edge.weight, reverse=True)[:_MAX_EDGES]
    profiles = np.array([_fill_gaps(edge.profile) for edge in edges])
    noise_variances = np.array([_noise_variance(edge) for edge in edges], np.float32)
    log_likelihoods = np.array([_log_likelihood(family, profiles, noise_variances) for family in FAMILIES])

    likelihoods = np.exp((log_likelihoods - log_likelihoods.max(0)) / _TEMPERATURE)
    posteriors = likelihoods / likelihoods.sum(0)
    mean_posterior = np.average(posteriors, axis=1, weights=[edge.weight() for edge in edges])
    mean_posterior[FAMILIES.index(GAUSSIAN)] += _GAUSSIAN_MARGIN
    return FAMILIES[int(mean_posterior.argmax())]


def _fill_gaps(profile: Array) -> Array:
    """Fill a profile's empty bins, by interpolating its difference from a Gaussian step."""
    is_known = np.isfinite(profile)
    gaussian_step = ndtr(DISTANCES)
    residuals = profile - gaussian_step
    filled: Array = gaussian_step + np.interp(DISTANCES, DISTANCES[is_known], residuals[is_known])
    return filled


def _noise_variance(edge: Edge) -> float:
    """Return the variance of one bin of an edge's profile. A part of its misfit counts as noise too."""
    return len(DISTANCES) * edge.noise**2 + (edge.misfit() / 3) ** 2 + _MIN_NOISE**2


def _log_likelihood(family: Family, profiles: Array, noise_variances: Array) -> Array:
    """Return each profile's log-likelihood, up to a constant, summed over the widths and the walk's strengths."""
    modes, shading_variances = _shading_model(family)
    power = np.square(profiles @ modes).astype(np.float32)
    # From here on the axes are (edge, strength, scale, mode).
    power = power.swapaxes(0, 1)[:, np.newaxis]
    variances = shading_variances + noise_variances.reshape(-1, 1, 1, 1)
    log_densities = -0.5 * (power / variances + np.log(variances)).sum(-1)
    log_likelihood: Array = logsumexp(log_densities, axis=(1, 2))
    return log_likelihood


@cache
def _shading_model(family: Family) -> tuple[Array, Array]:
    """Return the principal components of blurred shading, as (scale, distance, mode), and their variances.

    The variances are (strength, scale, mode).
    """
    modes = []
    variances = []
    for sigma in _SCALES / family.gaussian_fit.sigma:
        step = family.edge_spread(DISTANCES / sigma)
        derivative = family.edge_spread((DISTANCES + 0.1) / sigma) - family.edge_spread((DISTANCES - 0.1) / sigma)
        # The step's levels and position are free, so only what they cannot imitate tells families apart.
        basis = null_space(np.stack([np.ones_like(step), step, derivative]))
        blurred_steps = basis.T @ family.edge_spread(DISTANCES[:, np.newaxis] / sigma - _WALK_POSITIONS)
        eigenvalues, eigenvectors = np.linalg.eigh(_WALK_STEP * blurred_steps @ blurred_steps.T)
        modes.append(basis @ eigenvectors)
        variances.append(eigenvalues.clip(0))
    return np.array(modes), np.multiply.outer(_WALK_VARIANCES, variances).astype(np.float32)

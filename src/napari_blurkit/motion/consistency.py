"""Making the frames of a video agree before they are deconvolved together.

Two views of one scene are equal once each has been given the other's blur. What then differs is outside the model:
smooth differences are exposure and vignetting, and are taken off; the rest is parallax or a subject that moves, and
counts as noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Observation, Operator
from napari_blurkit._register.perspective import shared_bands
from napari_blurkit._register.rigid import nan_to_zero

_SHADING_SIGMA = 12
_LOCAL_SIGMA = 5
"""In pixels. Differences are smooth above the first of these, and their size is measured within the second."""
_ERROR_WEIGHT = 30
"""An error counts as this many times its variance, since it does not average out as noise does."""
_OWN_ERROR_WEIGHT = 4
"""The same for the frame itself. On a real pan through a room, less left ripples on walls, and more lost detail."""
_NOISE_QUANTILE = 0.3
"""At least this share of a frame is taken to differ from its neighbour by noise alone."""
_LEAST_DETAIL = 30
"""Detail with less than this many times the noise's energy is too faint to be called a mismatch."""
_MISMATCH_RANGE = (0.25, 0.5)
"""One less the local correlation, where a mismatch starts and where it is certain. Another blur alone gives less."""


def reconcile(operators: Sequence[Operator], observations: Sequence[Observation]) -> list[Observation]:
    """Match the brightness of each observation to the first's, and lower their weights where they still differ."""
    own = observations[0]
    reconciled = []
    least_excess = np.full_like(own.values, np.nan)
    for operator, other in zip(operators[1:], observations[1:], strict=True):
        known = (own.weights > 0) & (other.weights > 0)
        offset = _local_mean(other.values - own.values, known, _SHADING_SIGMA)
        # The frame itself continues its neighbour, so that the end of that is no edge.
        values = np.where(known, other.values, own.values + offset)
        difference = _blur(operators[0], values) - _blur(operator, own.values)
        shading = _local_mean(difference, known, _SHADING_SIGMA)
        error = _local_mean(np.square(difference - shading), known, _LOCAL_SIGMA)
        excess = np.maximum(error - _noise_level(error[known]), 0)
        weights: Array = other.weights / (1 + _ERROR_WEIGHT * excess * other.weights)
        reconciled.append(replace(other, values=values - shading, weights=weights))
        least_excess = np.fmin(least_excess, np.where(known, excess, np.float32(np.nan)))
    # Where no neighbour fits, the scene moves otherwise than the path, so the frame's own kernel is wrong too.
    own_excess = _local_mean(nan_to_zero(least_excess), np.isfinite(least_excess), _SHADING_SIGMA)
    own_weights: Array = own.weights / (1 + _OWN_ERROR_WEIGHT * own_excess * own.weights)
    return [replace(own, weights=own_weights), *reconciled]


def mismatch(grey: Floats, aligned: Floats) -> Floats:
    """Say where an aligned frame shows other detail than this one, from 0 to 1. It is NaN where it shows nothing."""
    band, other_band = shared_bands(grey, aligned)
    known = np.isfinite(band)
    error = _local_mean(nan_to_zero(np.square(band - other_band)), known, _LOCAL_SIGMA)
    energy = _local_mean(nan_to_zero(np.square(band) + np.square(other_band)), known, _LOCAL_SIGMA)
    share = error / (energy + _LEAST_DETAIL * _noise_level(error[known]) + np.float32(1e-6))
    mismatched = np.interp(share, _MISMATCH_RANGE, (0, 1))
    return np.where(known, mismatched, np.nan).astype(np.float32)


def _noise_level(errors: Floats) -> float:
    return float(np.quantile(errors, _NOISE_QUANTILE)) if errors.size else 0.0


def _blur(operator: Operator, image: Floats) -> Floats:
    return operator.forward(operator.initial_scene(image))


def _local_mean(image: Array, known: Array, sigma: float) -> Floats:
    weights = cv2.GaussianBlur(known.astype(np.float32), (0, 0), sigma)
    mean: Array = cv2.GaussianBlur(image * known, (0, 0), sigma) / (weights + np.float32(1e-6))
    return mean

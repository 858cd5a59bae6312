"""The probability that each cell is blurred, by logistic regression on edge widths and band-pass energies."""

import cv2
import numpy as np
from scipy.special import expit

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.maps.cells import CELL, CellGrid
from napari_blurkit.maps.edge_spread import count_edges

_COEFFICIENTS = np.array([-1.93, 0.32, -22.05, 18.99], np.float32)
"""One for each of the `blur_features`. `benchmarks/maps_fit.py` fits them, and must be run again if those change."""
_INTERCEPT = np.float32(1.6)
"""The last number that the same script prints."""

_POOLING_REACH = 40
"""In pixels. More gives steadier features, and misses smaller objects."""
_POOLING_SIGMA = 20
"""In grey levels. More pools across stronger edges."""
_EDGE_PSEUDOCOUNT = 0.05
"""Added to each count of edges, so that its logarithm is finite. More makes a few edges matter less."""

_MIDDLE_SIGMA = 1.6
_WIDE_SIGMA = 3.6
"""In pixels. The fine band lies between the binomial blur and the middle Gaussian, and the coarse band beyond it."""
_FINE_NOISE_GAIN = 0.0685
_COARSE_NOISE_GAIN = 0.0167
"""The shares of white noise's variance that fall in the fine and in the coarse band."""
_NOISE_MARGIN = 1.5
"""This many times the noise's energy is taken off each band. More ignores more noise, and more faint detail."""
_ENERGY_FLOOR = 1
_NOISE_FLOOR = 4
"""Energies well under these leave a ratio near 0. One is in squared grey levels, and one in the fine band's noise."""
_PEAK_FOOTPRINT = np.ones((5, 5), np.uint8)
"""The cells among which a band's peak is sought."""


def classify_cells(grid: CellGrid) -> Floats:
    """Return the probability that people would call each cell blurred."""
    log_odds = (blur_features(grid) * _COEFFICIENTS).sum(-1) + _INTERCEPT
    probability: Floats = expit(log_odds)
    return probability


def blur_features(grid: CellGrid) -> Floats:
    """Return (Y, X, 4): the log counts of sharp and of blurred edges, and two ratios of a fine band to a coarse one.

    The first ratio is between the bands' peaks nearby, and the second between their energies in the cell. In focus,
    the fine band gathers into peaks. Noise and compression spread it evenly, and so cancel between the two.
    """
    fine, coarse = _band_energies(grid)
    fine_peak = cv2.dilate(fine, _PEAK_FOOTPRINT)
    coarse_peak = cv2.dilate(coarse, _PEAK_FOOTPRINT)
    floor = _ENERGY_FLOOR + _NOISE_FLOOR * _FINE_NOISE_GAIN * grid.noise_variance
    peak_ratio = fine_peak / (fine_peak + coarse_peak + floor)
    energy_ratio = fine / (fine + coarse + floor)
    sharp_count, blurred_count = count_edges(grid)

    sharp_count, blurred_count, peak_ratio, energy_ratio = grid.smooth_within_objects(
        [sharp_count, blurred_count, peak_ratio, energy_ratio], _POOLING_REACH, _POOLING_SIGMA
    )
    log_sharp = np.log(sharp_count + _EDGE_PSEUDOCOUNT)
    log_blurred = np.log(blurred_count + _EDGE_PSEUDOCOUNT)
    return np.stack([log_sharp, log_blurred, peak_ratio, energy_ratio], -1)


def _band_energies(grid: CellGrid) -> tuple[Floats, Floats]:
    """Return each cell's energy in a fine and in a coarse difference of Gaussians."""
    middle = cv2.GaussianBlur(grid.grey, (0, 0), _MIDDLE_SIGMA)
    wide = cv2.GaussianBlur(grid.grey, (0, 0), _WIDE_SIGMA)
    fine = _energy_above_noise(grid, grid.smoothed - middle, _FINE_NOISE_GAIN)
    coarse = _energy_above_noise(grid, np.subtract(middle, wide), _COARSE_NOISE_GAIN)
    return fine, coarse


def _energy_above_noise(grid: CellGrid, band: Floats, noise_gain: float) -> Floats:
    energy = downsample_mean(np.square(band), CELL)
    noise_energy = _NOISE_MARGIN * noise_gain * grid.noise_variance
    return np.maximum(energy - noise_energy, 0)

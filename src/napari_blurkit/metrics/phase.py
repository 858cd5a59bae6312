"""Sharpness as phase coherence: GPC, SI and S (Leclaire and Moisan, 2013, sections 2 and 3).

Scrambling the Fourier phases of a sharp image raises its total variation (TV) greatly. If the scrambled TV has the
mean mu and the standard deviation sigma, each index is -log10 of the normal tail beyond ``(mu - TV) / sigma``. GPC
samples mu and sigma, SI has a closed form for them, and S approximates that form's sigma with fewer transforms.
"""

from functools import partial
from typing import Annotated

import numpy as np
import scipy
from numpy.typing import ArrayLike

from napari_blurkit._core.options import Range
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Numbers
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score, divide_or_zero

Shape = tuple[int, ...]

_DEFAULT_TRIALS = 100
"""More give a steadier GPC, and take longer."""
_AUTOCORRELATION_TERMS = ((0, 0, 1), (0, 1, 2), (1, 1, 1))
"""Two axes, and how often that pair occurs in the gradient's autocorrelation Gamma, a symmetric 2 x 2 matrix."""


@capability
def sharpness_index(image: ArrayLike, *, exact: bool = False, axes: str | None = None) -> Numbers:
    """Rate sharpness by phase coherence, which blur, noise and ringing all lower.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    exact
        Compute the Sharpness Index SI, instead of its close and faster approximation S.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    index : float or (...) array
        One for each plane, without units. It is about 0 for noise, and hundreds to thousands for a sharp image. It
        grows with the image's area.

    See Also
    --------
    phase_coherence : The slower measure that this stands in for.

    References
    ----------
    A. Leclaire and L. Moisan, "Blind Deblurring Using a Simplified Sharpness Index", 2013, sections 2 and 3.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import skimage.data
    >>> round(bk.metrics.sharpness_index(skimage.data.camera()), -2)
    2800.0
    """
    return sharpness_index_score(exact).of(image, axes)


@capability
def phase_coherence(
    image: ArrayLike,
    *,
    trials: Annotated[int, Range(10, 100_000)] = _DEFAULT_TRIALS,
    seed: int = 0,
    axes: str | None = None,
) -> Numbers:
    """Estimate the Global Phase Coherence, which `sharpness_index` stands in for, by scrambling the phases.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    trials
        How many scrambled images to make. The result's relative error is about ``sqrt(2 / trials)``.
    seed
        Chooses the random phases.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    coherence : float or (...) array
        One for each plane, without units. It is tens of times higher than `sharpness_index`, since only the phases
        vary.

    References
    ----------
    A. Leclaire and L. Moisan, "Blind Deblurring Using a Simplified Sharpness Index", 2013, section 2.1.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, skimage.data
    >>> clean = skimage.data.camera()[100:228, 200:328]
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> bk.metrics.phase_coherence(clean) > 2 * bk.metrics.phase_coherence(noisy)
    True
    """
    return phase_coherence_score(trials, seed).of(image, axes)


def sharpness_index_score(exact: bool) -> Score:
    """Make the score of `sharpness_index`."""
    return Score(partial(_closed_form_moments, exact), _neg_log10_tail)


def phase_coherence_score(trials: int = _DEFAULT_TRIALS, seed: int = 0) -> Score:
    """Make the score of `phase_coherence`."""
    return Score(partial(_sampled_moments, trials, seed), _neg_log10_tail)


def periodic_dequantized_spectrum(grey: Array) -> Array:
    """Return the `rfft2` of a plane's periodic component, moved by half a pixel.

    The jumps between opposite borders would count as sharp edges, and the flat steps of rounded values as clean ground.
    """
    grey = grey - grey.mean()
    spectrum: Array = scipy.fft.rfft2(grey)
    spectrum -= _smooth_component_spectrum(grey)
    for frequencies in _frequencies(grey.shape):
        # A wave of two pixels' length, moved by half a pixel, is sampled at its zeros.
        half_pixel_shift = np.where(abs(frequencies) < 0.5, np.exp(-1j * np.pi * frequencies), 0)
        spectrum *= half_pixel_shift.astype(np.complex64)
    return spectrum


def _smooth_component_spectrum(grey: Array) -> Array:
    """Solve Poisson's equation for the smooth image that has the same jumps between its borders (Moisan, 2011)."""
    frequencies_y, frequencies_x = _frequencies(grey.shape)
    shift_y = np.exp(2j * np.pi * frequencies_y).astype(np.complex64)
    shift_x = np.exp(2j * np.pi * frequencies_x).astype(np.complex64)
    row_jump = scipy.fft.rfft(grey[-1] - grey[0])
    col_jump = scipy.fft.fft(grey[:, -1] - grey[:, 0])[:, np.newaxis]
    spectrum: Array = row_jump * (1 - shift_y) + col_jump * (1 - shift_x)
    laplacian = 2 * (shift_y.real + shift_x.real - 2)
    laplacian[0, 0] = 1  # The jumps have no mean, so this only avoids 0 / 0.
    spectrum /= laplacian
    return spectrum


def _frequencies(shape: Shape) -> tuple[Array, Array]:
    """Return the frequencies of `rfft2`, in cycles a pixel: a column for Y and a row for X."""
    return scipy.fft.fftfreq(shape[0])[:, np.newaxis], scipy.fft.rfftfreq(shape[1])


def _total_variation(spectrum: Array, shape: Shape) -> float:
    """Return the periodic, anisotropic TV of the plane that has this spectrum."""
    plane = scipy.fft.irfft2(spectrum, shape)
    along_y = np.abs(plane - np.roll(plane, 1, axis=0)).sum(dtype=float)
    along_x = np.abs(plane - np.roll(plane, 1, axis=1)).sum(dtype=float)
    return float(along_y + along_x)


def _closed_form_moments(exact: bool, tile: NormalizedTile) -> tuple[float, float]:
    """Return ``mu - TV`` and ``sigma**2``: those of SI if `exact` (definition 2), or else of S (definition 3)."""
    shape = tile.grey.shape
    size = tile.grey.size
    spectrum = periodic_dequantized_spectrum(tile.grey)
    total_variation = _total_variation(spectrum, shape)
    power = np.square(np.abs(spectrum), dtype=float)
    squared_power = power**2
    derivatives = [np.exp(2j * np.pi * frequencies) - 1 for frequencies in _frequencies(shape)]
    # For Parseval's theorem. Each column but the first stands for its mirror image too.
    column_weights = np.where(np.arange(power.shape[1]) > 0, 2, 1) / size

    def filtered_energy(power_spectrum: Array, response: Array) -> float:
        return float((power_spectrum * (abs(response) ** 2 * column_weights)).sum())

    alphas = [np.sqrt(filtered_energy(power, derivative)) for derivative in derivatives]
    mu = sum(alphas) * np.sqrt(2 / np.pi * size)
    variance = 0.0
    for i, j, count in _AUTOCORRELATION_TERMS:
        alpha_product = alphas[i] * alphas[j]
        if not alpha_product:
            continue
        cross_response = derivatives[i].conj() * derivatives[j]
        if exact:
            correlation = scipy.fft.irfft2(power * cross_response, shape) / alpha_product
            variance += count * 2 / np.pi * alpha_product * _omega(correlation.clip(-1, 1, out=correlation)).sum()
        else:
            # With omega(t) taken as t**2 / 2, only Gamma's energy is needed, and its spectrum gives that.
            variance += count / np.pi / alpha_product * filtered_energy(squared_power, cross_response)
    return mu - total_variation, variance


def _omega(t: Array) -> Array:
    """Return pi / 2 times the covariance of the magnitudes of standard normals with the correlation t (equation 10)."""
    omega: Array = t * np.arcsin(t) + np.sqrt(1 - t * t) - 1
    return omega


def _sampled_moments(trials: int, seed: int, tile: NormalizedTile) -> tuple[float, float]:
    """Return ``mu - TV`` and ``sigma**2`` for GPC, from images with random phases."""
    shape = tile.grey.shape
    spectrum = periodic_dequantized_spectrum(tile.grey)
    rng = np.random.default_rng(seed)
    scrambled_variations = []
    for _ in range(trials):
        checkpoint()
        # The phases of real noise have the symmetry that keeps the result real.
        phase_factors = np.sign(scipy.fft.rfft2(rng.standard_normal(shape, np.float32)))
        scrambled_variations.append(_total_variation(spectrum * phase_factors, shape))
    mu = float(np.mean(scrambled_variations))
    variance = float(np.var(scrambled_variations, ddof=1))
    return mu - _total_variation(spectrum, shape), variance


def _neg_log10_tail(mu_minus_tv: Array, variance: Array) -> Array:
    """Return -log10 of the probability that scrambling leaves the TV as low as it is. A blank plane scores 0."""
    z_score = divide_or_zero(mu_minus_tv, np.sqrt(variance))
    log_probability = scipy.special.log_ndtr(-z_score)
    return np.where(variance > 0, -log_probability / np.log(10), 0)

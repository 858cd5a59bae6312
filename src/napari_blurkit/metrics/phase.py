"""Sharpness as phase coherence: how much rougher an image gets when its Fourier phases are scrambled."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import scipy

from napari_blurkit._core.options import Range
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score, ratio

Shape = tuple[int, ...]
TRIALS = 100


@capability
def sharpness_index(image: Any, *, exact: bool = False, axes: str | None = None) -> Any:
    """Rate sharpness by phase coherence, which blur, noise and ringing all lower.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    exact
        Compute the Sharpness Index SI, instead of its close and faster approximation S.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        About 0 for noise, and hundreds to thousands for a sharp picture. It grows with the image's area.

    References
    ----------
    A. Leclaire and L. Moisan, "Blind Deblurring Using a Simplified Sharpness Index", 2013, sections 2 and 3.

    Examples
    --------
    >>> import napari_blurkit as bk, skimage.data
    >>> round(bk.metrics.sharpness_index(skimage.data.camera()), -2)
    2800.0
    """
    return index_score(exact).of(image, axes)


@capability
def phase_coherence(
    image: Any, *, trials: Annotated[int, Range(10, 100_000)] = TRIALS, seed: int = 0, axes: str | None = None
) -> Any:
    """Estimate the Global Phase Coherence, which `sharpness_index` stands in for, by scrambling the phases.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    trials
        How many scrambled images to make. The result's relative error is about ``sqrt(2 / trials)``.
    seed
        Chooses the random phases.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        Tens of times higher than `sharpness_index`, since only the phases vary.
    """
    return coherence_score(trials, seed).of(image, axes)


def index_score(exact: bool) -> Score:
    """Make the score of `sharpness_index`."""
    return Score(partial(_tally_index, exact), improbability)


def coherence_score(trials: int = TRIALS, seed: int = 0) -> Score:
    """Make the score of `phase_coherence`."""
    return Score(partial(_tally_trials, trials, seed), improbability)


def improbability(shortfall: Array, variance: Array) -> Array:
    """Return -log10 of the chance that scrambling leaves the total variation as low as it is. Blank scores 0."""
    return np.where(variance > 0, -scipy.special.log_ndtr(-ratio(shortfall, np.sqrt(variance))) / np.log(10), 0)


def periodic_dequantized_spectrum(grey: Array) -> Array:
    """Transform a plane without the jumps between its opposite borders, and moved by half a pixel.

    The jumps would count as sharp edges, and the flat steps of rounded values as clean ground.
    """
    grey = grey - grey.mean()
    down, across = (np.exp(2j * np.pi * f).astype(np.complex64) for f in _frequencies(grey.shape))
    jumps = scipy.fft.rfft(grey[-1] - grey[0]) * (1 - down) + scipy.fft.fft(grey[:, -1] - grey[:, 0])[:, np.newaxis] * (
        1 - across
    )
    laplacian = 2 * (down.real + across.real - 2)
    laplacian[0, 0] = 1
    # A wave of two pixels' length, moved by half a pixel, is sampled at its zeros.
    shifts = [np.where(abs(f) < 0.5, np.exp(-1j * np.pi * f), 0).astype(np.complex64) for f in _frequencies(grey.shape)]
    return (scipy.fft.rfft2(grey) - jumps / laplacian) * shifts[0] * shifts[1]  # type: ignore[no-any-return]


def _frequencies(shape: Shape) -> tuple[Array, Array]:
    return scipy.fft.fftfreq(shape[0])[:, np.newaxis], scipy.fft.rfftfreq(shape[1])


def _total_variation(spectrum: Array, shape: Shape) -> float:
    plane = scipy.fft.irfft2(spectrum, shape)
    return float(sum(np.abs(plane - np.roll(plane, 1, axis)).sum(dtype=float) for axis in (0, 1)))


def _tally_index(exact: bool, picture: NormalizedTile) -> tuple[float, float]:
    """Return how far the total variation is below its mean when scrambled, and its variance then."""
    shape, size = picture.grey.shape, picture.grey.size
    spectrum = periodic_dequantized_spectrum(picture.grey)
    power = np.square(np.abs(spectrum), dtype=float)
    differences = [np.exp(2j * np.pi * f) - 1 for f in _frequencies(shape)]
    # The half spectrum stands for its mirror image too.
    counted = np.where(np.arange(power.shape[1]) > 0, 2, 1) / size
    norms = [np.sqrt((power * (abs(d) ** 2 * counted)).sum()) for d in differences]
    variance, squared = 0.0, power**2
    for a, b, times in ((0, 0, 1), (0, 1, 2), (1, 1, 1)):
        if scale := norms[a] * norms[b]:
            both = differences[a].conj() * differences[b]
            if exact:
                t = (scipy.fft.irfft2(power * both, shape) / scale).clip(-1, 1)
                variance += times * 2 / np.pi * scale * (t * np.arcsin(t) + np.sqrt(1 - t * t) - 1).sum()
            else:
                variance += times / np.pi / scale * (squared * (abs(both) ** 2 * counted)).sum()
    return sum(norms) * np.sqrt(2 / np.pi * size) - _total_variation(spectrum, shape), variance


def _tally_trials(trials: int, seed: int, picture: NormalizedTile) -> tuple[float, float]:
    shape, spectrum, rng = picture.grey.shape, periodic_dequantized_spectrum(picture.grey), np.random.default_rng(seed)
    variations = []
    for _ in range(trials):
        checkpoint()
        # The phases of real noise have the symmetry that keeps the result real.
        phases = np.sign(scipy.fft.rfft2(rng.standard_normal(shape, np.float32)))
        variations.append(_total_variation(spectrum * phases, shape))
    return float(np.mean(variations)) - _total_variation(spectrum, shape), float(np.var(variations, ddof=1))

"""`find_code`: designing a shutter code (Rajagopalan and Chellappa, 2014, sections 7.4, 7.7.3 and 11.2.1).

Many codes are ranked by a quick score from their spectra, in `search.py`. The best of them are then judged by their
exact noise gain.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range, Unset
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import find_pulses, psf_taps
from napari_blurkit.coded.noise import OBJECT_EXTENT, noise_gain_db
from napari_blurkit.coded.pulses import Chop, pulse_times
from napari_blurkit.coded.search import rank_codes

_MAX_LENGTH = 2000
"""The longest blur that a code is designed for, in pixels."""
_INVERTIBLE_SHORTLIST = 200
_ESTIMABLE_SHORTLIST = 2000
"""The codes whose exact noise gain may be computed. More is less likely to miss the best, and slower."""
_BUDGET_SHARES = 6
"""Each length of the first pulse may spend one of this many shares of the budget that is left."""
_QUICK_SCORE_ERROR = 0.6
"""In decibels. The quick score is no further above the exact noise gain."""
_DIP_FLOOR = 0.06
"""Scales the power that the quick score adds at every frequency. More forgives deeper dips in a code's spectrum."""
_NOISE_TO_SIGNAL = 0.003
"""The noise's power over a photograph's, at a frequency of half a cycle per pixel."""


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
        When each pulse starts, and how long it lasts, in seconds.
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
        if self.exhaustive:
            rank = f"the best of all {self.tried:,}"
        else:
            rank = f"the best of a sample of {self.tried:,}, as there are too many to try all"
        return f"{self.code} has {len(self.pulses)} pulses and adds {self.noise_gain:.2f} dB of noise. It is {rank}."


class _SearchResult(NamedTuple):
    code: Array
    tried: int
    exhaustive: bool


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
        The code's length, in chops. Its first and last are open.
    open_chops
        How many are open. By default, half.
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
    design : Design
        The ``code`` as text, its ``noise_gain`` in decibels, and a table of its ``pulses`` in seconds.

    See Also
    --------
    noise_gain : Judge a code that you have.
    plan_exposure : Whether a code pays at all.

    References
    ----------
    .. [1] Raskar, Agrawal and Tumblin, "Coded exposure photography: motion deblurring using fluttered shutter",
       ACM Transactions on Graphics 25(3), 795-804, 2006.
    .. [2] Agrawal and Xu, "Coded exposure deblurring: optimized codes for PSF estimation and invertibility",
       CVPR, 2066-2073, 2009.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> design = bk.coded.find_code(chops=12)
    >>> design.tried, design.exhaustive
    (210, True)
    >>> design.noise_gain < bk.coded.noise_gain("1" * 12) - 10  # Beside an open shutter, in decibels.
    True
    """
    if open_chops is None:
        open_chops = max(2, ceil_div(chops, 2))
    if open_chops > chops:
        raise InputError(f"open_chops={open_chops} is more than there are. It can be up to {chops}.")
    length = chops if speed is None else speed * chop * chops
    _check_length(length, chops, chop)

    rng = np.random.default_rng(seed)
    if goal == "estimable":
        result = _find_estimable(chops, open_chops, length, limit, budget, rng)
    elif speed is None:
        result = _find_least_noisy(chops, open_chops, length, budget, rng)
    else:
        result = _find_best_for_photographs(chops, open_chops, length, budget, rng)

    text = "".join(map(str, result.code.astype(int)))
    gain = _exact_noise_gain(length, result.code)
    return Design(text, length, gain, pulse_times(text, chop=chop), result.tried, result.exhaustive)


def _check_length(length: float, n_chops: int, chop: float) -> None:
    """Refuse a blur that is too short or too long to design for, and warn of one that no code can keep whole."""
    pixels_per_chop = length / n_chops
    time_per_pixel = chop / pixels_per_chop
    if not 1 <= length <= _MAX_LENGTH:
        raise InputError(
            f"At this speed the code smears over {length:.3g} px. Choose chop={time_per_pixel:.3g} for one a chop."
        )
    if pixels_per_chop >= 2:
        warn(
            f"At {pixels_per_chop:.2g} px a chop, every code loses a frequency. "
            f"Choose chop={time_per_pixel:.3g} for one a chop."
        )


def _find_least_noisy(n_chops: int, n_open: int, length: float, budget: int, rng: np.random.Generator) -> _SearchResult:
    ranking = rank_codes(n_chops, n_open, 1, partial(_quick_noise_gains, length), budget, rng)
    best = min(ranking.codes[:_INVERTIBLE_SHORTLIST], key=partial(_exact_noise_gain, length))
    return _SearchResult(best, len(ranking.codes), ranking.exhaustive)


def _find_best_for_photographs(
    n_chops: int, n_open: int, length: float, budget: int, rng: np.random.Generator
) -> _SearchResult:
    ranking = rank_codes(n_chops, n_open, 1, partial(_wiener_errors, length), budget, rng)
    return _SearchResult(ranking.codes[0], len(ranking.codes), ranking.exhaustive)


def _find_estimable(
    n_chops: int, n_open: int, length: float, limit: float, budget: int, rng: np.random.Generator
) -> _SearchResult:
    """Shorten the first pulse until some code is within the limit. Of those, take the one with the fewest pulses."""
    tried = 0
    exhaustive = True
    least_gain = np.inf
    for first_pulse in range(n_open - 1, 0, -1):
        allowance = max((budget - tried) // min(first_pulse, _BUDGET_SHARES), 1)
        progress = tried / budget
        with stage(progress, progress):
            ranking = rank_codes(n_chops, n_open, first_pulse, partial(_quick_noise_gains, length), allowance, rng)
        tried += len(ranking.codes)
        exhaustive = exhaustive and ranking.exhaustive

        may_pass = ranking.scores < limit + _QUICK_SCORE_ERROR
        shortlist = ranking.codes[may_pass][:_ESTIMABLE_SHORTLIST]
        for code in sorted(shortlist, key=_count_pulses):
            if _exact_noise_gain(length, code) <= limit:
                return _SearchResult(code, tried, exhaustive)
        least_gain = min(least_gain, _exact_noise_gain(length, ranking.codes[0]))
    raise InputError(f"No code was found within limit={limit:g} dB. Use limit={np.ceil(least_gain + 1):g}.")


def _count_pulses(code: Array) -> int:
    starts, _ = find_pulses(code)
    return len(starts)


def _exact_noise_gain(length: float, code: Array) -> float:
    return noise_gain_db(psf_taps(code, length))


def _quick_noise_gains(length: float, codes: Array) -> Array:
    """Approximate the noise gain of each of (code, chop) from its spectrum, in decibels."""
    taps = psf_taps(codes.astype(float), length).astype(np.float32)
    # An object of finite length cannot fall wholly into a narrow dip.
    floor = _DIP_FLOOR * np.square(taps).sum(1, keepdims=True) * length / OBJECT_EXTENT
    return _mean_inverse_power_db(taps, floor)


def _wiener_errors(length: float, codes: Array) -> Array:
    """Return the error of a Wiener filter for each of (code, chop), in decibels over the noise.

    The scene is a photograph, whose power falls with the square of the frequency.
    """
    taps = psf_taps(codes.astype(float), length).astype(np.float32)
    frequencies = fft.rfftfreq(_fft_length(taps))
    noise_to_signal = _NOISE_TO_SIGNAL * (2 * frequencies) ** 2
    return _mean_inverse_power_db(taps, noise_to_signal)


def _mean_inverse_power_db(taps: Array, floor: Array) -> Array:
    """Average 1 / (MTF² + floor) over the frequencies, for each row of `taps`."""
    power = np.square(np.abs(fft.rfft(taps, _fft_length(taps))))
    mean_inverse = np.mean(1 / (power + floor.astype(np.float32)), 1)
    decibels: Array = 10 * np.log10(mean_inverse)
    return decibels


def _fft_length(taps: Array) -> int:
    """Pad well beyond both the object and the PSF, so that narrow dips are seen."""
    length: int = fft.next_fast_len(max(2 * OBJECT_EXTENT, 4 * taps.shape[1]), real=True)
    return length

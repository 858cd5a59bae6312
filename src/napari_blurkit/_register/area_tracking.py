"""Registration by area: each part of the field has about the same say in the motion, however bright it is.

The frames' local contrast is levelled. Each is then registered to the mean of those before it by Lucas and Kanade's
(1981) iteration, reweighted so that whatever moves on its own drops out.
`benchmarks/video_drift.py` tries the constants.
"""

from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, translation_matrices
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._register.rigid import (
    add_step,
    interior_of_overlap,
    jacobian,
    nan_to_zero,
    ncc,
    search_large_shift,
    search_shift,
)
from napari_blurkit._register.warp import warp_affine

NARROW_BAND_GAIN = 0.0566
"""The share of white noise's variance that `narrow_band` passes."""
_WINDOW = (9, 9)
"""In which contrast and misfit are measured. A larger one is less noisy, and lets a bright object cover more area."""
_FULL_VOTE = 2
"""Detail with this many times the noise's energy has half a vote. More gives noise less say, and brightness more."""
_FAINTEST = 1e-3
"""Detail with under this share of the mean energy has little say, even if compression has taken away the noise."""
_FITTING_SHARE = 0.25
"""The share of the detail that is taken to move with the field. Less withstands more movers, and is noisier."""
_OUTLIER_MISFIT = 3
"""A part that fits this many times worse than that share has half its weight."""
_OUTLIER_SHIMMER = 9
"""The same for the misfit that grows with contrast, which varies more from part to part."""
_NO_WEIGHT = 1e6
"""In tolerances. A larger misfit is cut off here, so that its square stays finite."""
_SAMPLE = np.s_[::4, ::4]
"""The pixels from which the usual misfit is taken."""
_LEAST_MISFIT = 1e-3
"""As a share of the local energy. Interpolation leaves about this much where there is no noise."""

_MOST_ITERATIONS = 10
_TOLERANCE = 0.01
"""In pixels. The iteration stops after a step this small."""
_LONGEST_STEP = 1.5
"""In pixels: about as far as the linear model holds."""
_DAMPING = 1e-3
"""As a share of the Hessian's trace."""
_INDEPENDENT_SIDE = 16
"""Blocks of this many pixels across are taken to err independently."""

_TEMPLATE_FRAMES = 30
"""The length of the running mean. A longer one exposes slower movers, and follows a changing scene less closely."""
_CONFIRMED_SHARE = 0.95
"""A guess that has this share of the last frame's match with the template needs no search."""
_DOUBTFUL_SHARE = 0.7
"""Under this share of it, a long jump is looked for."""
_LOST_SHARE = 0.5
"""Under this share of it, a frame shows something else."""
_CHANCE_MATCH = 20
"""Unrelated frames seldom match this well."""
_LEAST_JUMP_GAIN = 1.2
"""A long jump is believed if it matches this many times better than any place nearby."""
_MOST_UNCOVERED = 0.12
"""Once a frame misses this share of the template, the template is moved onto it."""


class Levelled(NamedTuple):
    """A band-passed frame with about the same contrast wherever it has detail."""

    band: Array
    energy: Array
    """The band was divided by the root of this."""
    noise: float
    """The energy of its noise, before that."""


class Fit(NamedTuple):
    """A motion, and how well it is known."""

    motion: Array
    variance: float
    """In square pixels, summed over the motion's parameters."""


def narrow_band(image: Floats) -> Floats:
    """Filter out noise and shading by a difference of Gaussians, which leaves little halo around a bright object."""
    band: Array = cv2.GaussianBlur(image, (0, 0), 1) - cv2.GaussianBlur(image, (0, 0), 3)
    return band


def local_mean(image: Array) -> Array:
    """Average over a few grains of a narrow band."""
    return cv2.blur(image, _WINDOW)


def local_energy(band: Array) -> Array:
    """Return the local mean square."""
    energy: Array = np.maximum(local_mean(np.square(band)), 0)
    return energy


def level_contrast(band: Floats, noise: float, doubt: Array) -> Levelled:
    """Give a band a local energy of about 1 wherever its own is well above `noise` and `doubt`."""
    energy = local_energy(band)
    energy += _FULL_VOTE * noise + doubt + _FAINTEST * energy.mean() + 1e-30
    return Levelled(band / np.sqrt(energy), energy, noise)


class AreaTracker:
    """Finds each frame's motion from the first one, in a single scene."""

    def __init__(self, first: Levelled, turns: bool) -> None:
        """Start from a frame. With `turns`, the others may rotate."""
        self._turns = turns
        self._template = first.band
        self._counts = np.ones_like(first.band)
        self._match = 0.0  # Unknown until there is a second frame.
        self._first_to_template = np.eye(3)
        self._template_to_latest = np.eye(3)

    def track(self, frame: Levelled, guess: Array) -> Fit:
        """Take in the next frame, with a guess at the motion to it from the last one, which may be wrong."""
        start, self._match = self._search(frame.band, guess)
        motion, variance = _refine(self._template, frame, start, self._turns)
        from_first = motion @ self._first_to_template
        self._template_to_latest = motion
        self._add_to_template(frame.band)
        return Fit(from_first, variance)

    def recognizes(self, frame: Levelled) -> bool:
        """Say whether a frame shows this scene, in any place."""
        _, match = self._search(frame.band, np.eye(3))
        return match > max(_LOST_SHARE * self._match, _CHANCE_MATCH)

    def _search(self, band: Floats, guess: Array) -> tuple[Array, float]:
        """Find the motion from the template to within a pixel, and how well it matches."""

        def match(motion: Array) -> float:
            """Return the correlation, times the root of the overlap's area, by which that of noise falls."""
            warped = warp_affine(band, motion)
            return ncc(self._template, warped) * float(np.sqrt(np.isfinite(self._template + warped).sum()))

        latest = self._template_to_latest
        best = guess @ latest
        best_match = match(best)
        if best_match > _CONFIRMED_SHARE * (self._match or np.inf):
            return best, best_match
        nearby = latest @ search_shift(self._template, warp_affine(band, latest))
        if (nearby_match := match(nearby)) >= best_match:
            best, best_match = nearby, nearby_match
        if best_match < _DOUBTFUL_SHARE * (self._match or np.inf):
            jump = search_large_shift(self._template, band)
            if (jump_match := match(jump)) > max(_LEAST_JUMP_GAIN * best_match, _CHANCE_MATCH):
                return jump, jump_match
        return best, best_match

    def _add_to_template(self, band: Floats) -> None:
        registered = warp_affine(band, self._template_to_latest)
        if np.isnan(registered).mean() > _MOST_UNCOVERED:
            self._move_template()
            registered = warp_affine(band, self._template_to_latest)
        self._counts = np.minimum(self._counts + np.isfinite(registered), _TEMPLATE_FRAMES)
        mean = self._template + (registered - self._template) / np.maximum(self._counts, 1)
        # Where one of the two is NaN, `fmax` gives the other.
        self._template = np.where(np.isnan(mean), np.fmax(self._template, registered), mean)

    def _move_template(self) -> None:
        """Centre the template on the latest frame, by whole pixels so that it is not blurred."""
        centre = np.append(centre_of(self._template.shape), 1)
        offset = np.round(np.linalg.solve(self._template_to_latest, centre) - centre)[:2]
        new_to_old = translation_matrices(offset)
        self._template = warp_affine(self._template, new_to_old)
        self._counts = nan_to_zero(warp_affine(self._counts, new_to_old))
        self._first_to_template = translation_matrices(-offset) @ self._first_to_template
        self._template_to_latest = self._template_to_latest @ new_to_old


def _refine(template: Floats, frame: Levelled, motion: Array, turns: bool) -> Fit:
    """Improve a motion by Newton's method. As in `refine_motion`, noise cancels in the Hessian."""
    template_jacobian = jacobian(template, turns)
    energy = nan_to_zero(warp_affine(frame.energy, motion))
    for _ in range(_MOST_ITERATIONS):
        warped = warp_affine(frame.band, motion)
        residual, weights = _weigh_residual(template, warped, energy, frame.noise)
        weighted_jacobian = template_jacobian * weights.ravel()
        hessian = np.einsum("in,jn->ij", weighted_jacobian, jacobian(warped, turns)).astype(float)
        trace = np.trace(hessian)
        if not trace > 0:
            return Fit(motion, 0)
        inverse = np.linalg.inv(hessian + _DAMPING * trace * np.eye(len(hessian)))
        scores = weighted_jacobian * residual.ravel()
        step = inverse @ scores.sum(1)
        length = np.abs(step).max()
        motion = add_step(motion, step * _LONGEST_STEP / max(length, _LONGEST_STEP), template.shape)
        if length < _TOLERANCE:
            break
    return Fit(motion, _sandwich_variance(inverse, scores.reshape(-1, *template.shape)))


def _weigh_residual(template: Floats, warped: Floats, energy: Floats, noise: float) -> tuple[Array, Array]:
    """Return what a local gain does not explain, and each pixel's weight.

    Misfit is judged in the frame's own contrast, where a bright object that is slightly out of place stands out.
    """
    in_both = interior_of_overlap(template, warped)
    template = nan_to_zero(template) * in_both
    warped = nan_to_zero(warped) * in_both
    covariance = np.maximum(local_mean(template * warped), 0)
    gain = covariance / (local_energy(template) + 1e-6)
    residual = gain * template - warped

    total = local_energy(warped) + 1e-6
    explained = gain * covariance
    misfit = np.maximum(total - explained, _LEAST_MISFIT * total) * energy
    agreement = explained / total * in_both
    votes = (agreement[_SAMPLE] * covariance[_SAMPLE]).astype(float)
    if not votes.any():
        return residual, np.zeros_like(residual)

    def usual(values: Array) -> np.float32:
        """Return a weighted quantile, in a fraction of the time that NumPy's takes."""
        order = values.argsort(axis=None)
        cumulative = votes.take(order).cumsum()
        return np.float32(values.take(order[cumulative.searchsorted(_FITTING_SHARE * cumulative[-1])]))

    # Where the whole field shimmers or changes, misfit grows with contrast, and is no sign of a mover.
    contrast = total * energy + 1e-30
    shimmer = usual(np.maximum(misfit[_SAMPLE] - _OUTLIER_MISFIT * noise, 0) / contrast[_SAMPLE])
    tolerance = _OUTLIER_MISFIT * usual(misfit[_SAMPLE]) + _OUTLIER_SHIMMER * shimmer * contrast
    return residual, agreement / (1 + np.square(np.minimum(misfit, _NO_WEIGHT * tolerance) / (tolerance + 1e-30)))


def _sandwich_variance(inverse_hessian: Array, scores: Array) -> float:
    """Estimate a fit's variance from how far its blocks pull apart (Huber's sandwich estimator)."""
    block_means = np.stack([downsample_mean(score, _INDEPENDENT_SIDE).ravel() for score in scores])
    pulls = inverse_hessian @ block_means * _INDEPENDENT_SIDE**2
    return float(np.square(pulls).sum())

"""Fitting the weights of a grid of poses to patches all over an image (the book's sections 2.3, 4.4 and 9.5).

Each patch is a uniform problem, as in `deblur.blind`. Their kernels are tied together, since each is linear in
the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.spatial.transform import Rotation

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import camera_homographies, centre_of, rotation_matrices, translation_matrices
from napari_blurkit._inverse.fista import fista
from napari_blurkit.deblur.estimate import noise_sigmas, pyramid_scales
from napari_blurkit.deblur.kernel_fit import PyramidLevel, periodic_gradients
from napari_blurkit.deblur.priors import L0Prior, MarginalPrior
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_refinement import best_mixture

_PATCHES, _PATCH_IN_KERNELS, _LEAST_PATCH = 7, 2.6, 64
_TURNING = 0.7
"""A turn may move the outermost patch by this share of the kernel's reach."""
_STEPS, _ROUNDS, _LAST_ROUNDS, _KNOWN_ROUNDS = 50, 4, 5, 7
_EXACT_ROUNDS, _MOST_MIXED = 4, 1200
_FAINT, _LAST_FAINT = 0.03, 0.06
"""This share of the weight is taken for noise."""


@dataclass(frozen=True)
class Family:
    """Poses on a grid of (turn, down, across), each step of which moves no patch by more than a pixel."""

    shape: tuple[int, int]
    size: int
    turns: bool = True
    focal_length: float | None = None
    """With one, the camera's yaw and pitch take the place of shifts."""

    @property
    def boxes(self) -> list[Box]:
        """The patches. Without a turn there is nothing to tell apart, and they are larger."""
        wanted = max(int(_PATCH_IN_KERNELS * self.size), _LEAST_PATCH) * (1 if self.turns else 3)
        sides = [min(wanted, side) for side in self.shape]
        counts = [
            min(_PATCHES if self.turns else 3, -(-5 * (n - side) // (4 * side)) + 1)
            for n, side in zip(self.shape, sides, strict=True)
        ]
        rows, cols = (np.linspace(0, n - s, c).astype(int) for n, s, c in zip(self.shape, sides, counts, strict=True))
        return [Box.of(sides).moved(y, x) for y in rows for x in cols]

    @property
    def centres(self) -> Array:
        """Their middles."""
        return np.array([centre_of(box.shape) + box.corner for box in self.boxes])

    def grid(self, side: int) -> tuple[int, int, int]:
        """Return the shape of the weights, for kernels of `side`."""
        return 2 * round(_TURNING * (side // 2)) * (self.turns and len(self.boxes) > 1) + 1, side, side

    def poses_at(self, chosen: Mask, zoom: float = 1.0) -> Array:
        """Return the homographies of some places on a grid that is for the image at a scale of `zoom`."""
        middle, steps = centre_of(self.shape), (np.argwhere(chosen) - np.array(chosen.shape) // 2) / zoom
        roll = steps[:, 0] / max(np.linalg.norm(self.centres - middle, axis=1).max(), 1)
        if self.focal_length is None:
            return translation_matrices(steps[:, 1:]) @ rotation_matrices(np.degrees(roll), middle)
        angles = np.column_stack([steps[:, 1] / self.focal_length, -steps[:, 2] / self.focal_length, roll])
        return camera_homographies(Rotation.from_rotvec(angles), self.focal_length, middle)

    def path(self, weights: Array) -> Poses:
        """Return the poses that have any weight."""
        return Poses.of(self.poses_at(weights > 0), weights[weights > 0], timed=False)


def blind_path(unit: Floats, family: Family, usable: Mask | None = None) -> Poses:
    """Guess the sharp edges and fit the poses by turns, from coarse to fine."""
    weights, zooms = np.ones((1, 1, 1)), pyramid_scales(family.size)
    for n, zoom in enumerate(zooms):
        fit = _Fit(unit, family, zoom, usable)
        weights = _enlarged(weights, family.grid(fit.side), zoom / zooms[max(n - 1, 0)])
        guesses = [L0Prior(one) for one in fit.levels]
        for k in range(_ROUNDS):
            checkpoint(0.25 * zoom**2 * (1 + k / _ROUNDS))
            weights, slopes = fit.improved(weights, guesses, (n + k / _ROUNDS) / len(zooms), _FAINT)
        weights = _centred(weights)
    finer = [MarginalPrior(level, edges) for level, edges in zip(fit.levels, slopes, strict=True)]
    for k in range(_LAST_ROUNDS):
        checkpoint(0.5 + 0.5 * k / _LAST_ROUNDS)
        weights, _ = fit.improved(weights, finer, 1, _LAST_FAINT)
    return family.path(_centred(weights))


def known_path(blurred: Floats, sharp: Floats, family: Family, usable: Mask) -> Poses:
    """Fit the poses that turn `sharp` into `blurred`, both from about 0 to 1."""
    fit = _Fit(blurred, family, 1, usable)
    # What lands only on pixels that are not used says nothing, and would slow the fit down.
    edges = periodic_gradients(np.pad(sharp, margin := 2 * family.size + 32, "reflect"))
    edges *= np.pad(ndimage.maximum_filter(usable, family.size // 2 | 1), margin, "edge")
    guesses, half = [], family.size // 2
    for box, level in zip(family.boxes, fit.levels, strict=True):
        around = edges[:, *Box.of(level.grid).moved(*np.add(box.corner, margin - half)).slices]
        guesses.append(partial(_known, np.roll(around, -half, (1, 2))))
    weights = np.full(family.grid(fit.side), 1e-9)
    for k in range(_KNOWN_ROUNDS):
        checkpoint(k / _KNOWN_ROUNDS)
        weights, _ = fit.improved(weights, guesses, 1, _LAST_FAINT)
    inside = usable & np.pad(np.ones(np.subtract(usable.shape, 2 * half), bool), half)
    for _ in range(_EXACT_ROUNDS):
        checkpoint()
        near = ndimage.gaussian_filter(weights, 1, mode="constant")
        near = near > np.sort(near, None)[-_MOST_MIXED:][0]
        weights = np.where(near, weights, 0)
        weights[near] = best_mixture(blurred, sharp, inside, family.poses_at(near), weights[near])
    return family.path(weights)


class _Fit:
    """The patches at one scale."""

    def __init__(self, unit: Floats, family: Family, zoom: float, usable: Mask | None) -> None:
        self.side, self._family, self._zoom = int(np.ceil(family.size * zoom)) | 1, family, zoom
        sigma = noise_sigmas([unit])
        self.levels = [
            PyramidLevel([unit[box.slices]], sigma, zoom, self.side, None if usable is None else usable[box.slices])
            for box in family.boxes
        ]

    def improved(
        self, weights: Array, guesses: Sequence[Callable[..., Any]], progress: float, faint: float
    ) -> tuple[Array, list[Floats]]:
        """Take one turn, on the poses beside those that have weight. Also return the edges that were guessed."""
        active = ndimage.maximum_filter(weights > 0, 5, mode="constant")
        spread, fitted = self._spread(active), weights[active].astype(np.float32)
        gather, kernels = spread.T.tocsr(), (spread @ fitted).reshape(-1, 1, self.side, self.side)
        edges, ridges = zip(
            *(guess(kernel, progress) for guess, kernel in zip(guesses, kernels, strict=True)), strict=True
        )
        terms = (level.equations(*given) for level, *given in zip(self.levels, edges, kernels, ridges, strict=True))
        powers, wanted = map(np.stack, zip(*terms, strict=True))
        grid, goal = (powers.shape[1],) * 2, gather @ wanted.ravel()

        def normal(values: Array) -> Array:
            spectra = fft.rfft2((spread @ values).reshape(-1, self.side, self.side), grid) * powers
            return gather @ fft.irfft2(spectra, grid)[:, : self.side, : self.side].ravel()  # type: ignore[no-any-return]

        probe = np.random.default_rng(0).random(len(fitted), np.float32)
        for _ in range(10):
            probe = normal(probe / (np.linalg.norm(probe) or 1))
        step = 0.8 / (np.linalg.norm(probe) or np.inf)
        fitted = fista(lambda x: np.maximum(x - step * (normal(x) - goal), 0), fitted, _STEPS)
        if not fitted.any():
            return weights, list(edges)
        weights = np.zeros(weights.shape)
        weights[active] = fitted
        # A pose on the path has heavy neighbours, and one that fits noise has none.
        around = ndimage.uniform_filter(weights, 3, mode="constant")
        weights *= around >= np.quantile(around[active], faint, weights=fitted, method="inverted_cdf")
        return weights / weights.sum(), list(edges)

    def _spread(self, active: Mask) -> sparse.csr_array:
        """Return the matrix from the weights of some poses to the kernels of all patches."""
        poses = self._family.poses_at(active, self._zoom)
        places = self._zoom * Poses.of(poses).offsets(self._family.centres) + self.side // 2
        pose, patch = np.indices(places.shape[:2])
        corners = np.floor(places).astype(int) + np.reshape([(0, 0), (0, 1), (1, 0), (1, 1)], (4, 1, 1, 2))
        shares = (1 - np.abs(corners - places)).prod(-1).astype(np.float32)
        # A pose that leaves any kernel would hide weight there.
        kept = (shares > 1e-4) & (np.abs(places - self.side // 2).max((1, 2)) < self.side // 2 + 1e-3)[:, np.newaxis]
        kept &= ((corners >= 0) & (corners < self.side)).all(-1)
        pixels = (patch * self.side + corners[..., 0]) * self.side + corners[..., 1]
        shape = places.shape[1] * self.side**2, len(places)
        return sparse.csr_array((shares[kept], (pixels[kept], np.broadcast_to(pose, kept.shape)[kept])), shape)


def _known(edges: Floats, kernels: Array, progress: float) -> tuple[Floats, float]:
    return edges, 0.0


def _enlarged(weights: Array, shape: tuple[int, ...], factor: float) -> Array:
    offset = np.array(weights.shape) // 2 - np.array(shape) // 2 / factor
    grown = ndimage.affine_transform(weights, [1 / factor] * 3, offset, shape, order=1, mode="grid-constant")
    return grown / grown.sum()  # type: ignore[no-any-return]


def _centred(weights: Array) -> Array:
    moved = ndimage.shift(weights, np.rint(np.array(weights.shape) // 2 - ndimage.center_of_mass(weights)), order=0)
    return moved / moved.sum() if moved.any() else weights

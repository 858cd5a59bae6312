"""The pixels of many frames, gathered on a finer grid, and the scene that explains them."""

from dataclasses import dataclass

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.normalization import Normalization
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.video.adaptive_wiener import adaptive_wiener, stationary_wiener

_PENALTY, _ROUNDS = 0.45, 40
_USUAL, _UNRESOLVED, _DISTRUST = 2, 0.1, 12
"""A first estimate may miss these shares of the noise and of its squared slope. The rest counts so many times."""
_PILOT = 60
"""The scene's variance over the noise's, for a first estimate that is only used for its slopes."""
_SURVEYED_SIDE, _HELD_OUT = 384, 0.1
_MISFIT = 0.06
"""Registration and the pixel's footprint are never exact. This much of a typical gradient counts as noise."""


class Scatter:
    """For each fine pixel: the samples that fell into it, and how far off its middle they lay. It does not grow."""

    def __init__(self, shape: tuple[int, ...], factor: int) -> None:
        """Start empty, for frames of (Y, X, samples)."""
        fine = factor * shape[0], factor * shape[1]
        self.factor, self.counts, self.offsets = factor, np.zeros(fine, np.float32), np.zeros((*fine, 2), np.float32)
        self.sums, self.sample = np.zeros((*fine, shape[2])), np.empty(0)
        self._phases, self._frames = np.zeros((shape[0] // 8, shape[1] // 8, 2), complex), 0

    def add(self, pixels: Array, field: Floats) -> None:
        """Take in a frame, with the field from it to the scene."""
        self.sample = self.sample if self._frames else pixels.copy()
        _splat(pixels.astype(float), field, self.factor, self.counts, self.offsets, self.sums)
        self._phases += np.exp(2j * np.pi * field[4::8, 4::8][: len(self._phases), : self._phases.shape[1]])
        self._frames += 1

    @property
    def spread(self) -> float:
        """How far the samples scatter within a pixel: their circular deviation, along the better axis."""
        return float(
            np.sqrt(-2 * np.log(np.abs(self._phases / self._frames).mean((0, 1)).clip(1e-9, 1).min())) / 2 / np.pi
        )


@jit
def _splat(pixels: Array, field: Floats, factor: int, counts: Floats, offsets: Floats, sums: Array) -> None:
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            down, across = (y + field[y, x, 1]) * factor + factor // 2, (x + field[y, x, 0]) * factor + factor // 2
            row, col = round(down), round(across)
            if 0 <= row < counts.shape[0] and 0 <= col < counts.shape[1] and np.isfinite(pixels[y, x].sum()):
                counts[row, col] += f32(1)
                offsets[row, col, 0] += down - row
                offsets[row, col, 1] += across - col
                for k in range(pixels.shape[2]):
                    sums[row, col, k] += pixels[y, x, k]


@dataclass(frozen=True, eq=False)
class Inversion:
    """What all tiles of one colour agree on, in grey levels."""

    scatter: Scatter
    colour: int
    kernel: Floats
    method: str
    strength: float
    normalization: Normalization
    noise: float = 1.0
    """Of one sample."""
    slope: float = 1.0

    @classmethod
    def of(cls, scatter: Scatter, colour: int, kernel: Floats, method: str, strength: float) -> "Inversion":
        """Survey the middle. In a single frame aliased detail passes for noise, so also predict samples held out."""
        tone = Normalization.of(scatter.sample[..., colour, np.newaxis])
        box = Box(
            *(range(side)[max(0, (side - _SURVEYED_SIDE) // 2) :][:_SURVEYED_SIDE] for side in scatter.counts.shape)
        )
        operator, values, counts, _ = cls(scatter, colour, kernel, method, strength, tone)._centred(box)
        held = (np.random.default_rng(0).random(box.shape) < _HELD_OUT) & (counts > 0)
        scene = stationary_wiener(operator, Observation(values, counts * ~held), _PILOT, rounds=8)
        errors = ((operator.forward(scene) - values) * np.sqrt(counts))[held]
        noise = min(
            np.sqrt(tone.noise.variance(tone.mean)), 1.48 * np.median(np.abs(errors)) if errors.size else np.inf
        )
        slope = max(2 * float(np.sqrt(np.square(np.gradient(operator.visible(scene))).sum(0).mean())), 1)
        return cls(
            scatter,
            colour,
            kernel,
            method,
            strength,
            tone,
            float(np.hypot(noise, _MISFIT * slope)),
            slope,
        )

    def __call__(self, box: Box) -> Array:
        """Return a part of the scene, in the image's units."""
        operator, values, counts, unexplained = self._centred(box)
        # Where the frames disagree, as on something that moved, sharpening would only print their pattern.
        discord = np.maximum(unexplained - _USUAL * self.noise**2, 0)
        recording = Observation(values, counts * np.float32(self.strength) / (self.noise**2 + _DISTRUST * discord))
        if self.method == "sparse":
            penalty = _PENALTY * np.sqrt(self.slope / self.noise) / self.slope
            scene = operator.visible(
                solve_admm(operator, recording, penalty=penalty, scale=self.slope, iterations=_ROUNDS)
            )
        else:
            scene = adaptive_wiener(operator, recording, self.scatter.factor, self.method == "edge_enhanced")
        return scene * self.normalization.step + self.normalization.black

    def _centred(self, box: Box) -> tuple[Convolution, Floats, Floats, Array]:
        """Return what each fine pixel's samples would have been in its very middle, by a first estimate's slopes.

        Also return their number, and the variance that this estimate leaves around there.
        """
        counts, operator = self.scatter.counts[box.slices], Convolution(self.kernel, box.shape)
        values = self.normalization.levels(
            self.scatter.sums[*box.slices, self.colour] / np.where(counts, counts, np.nan)
        )
        values = inpaint(values)
        pilot = operator.forward(stationary_wiener(operator, Observation(values, counts), _PILOT, rounds=5))
        slopes = np.gradient(pilot)
        moved = sum(slope * self.scatter.offsets[*box.slices, n] for n, slope in enumerate(slopes))
        values -= moved / np.maximum(counts, 1)
        left = counts * (np.square(values - pilot) - _UNRESOLVED * np.square(slopes).sum(0))
        sums = (cv2.GaussianBlur(one, (0, 0), self.scatter.factor) for one in (left, np.sign(counts)))
        return operator, values, counts, next(sums) / (next(sums) + np.float32(1e-6))

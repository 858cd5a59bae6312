"""What inertial sensors cannot feel, found as the motion under which the image's spectrum is likeliest.

An accelerometer misses a steady drift (Rajagopalan and Chellappa, 2014, section 2.4). A gyroscope misses that a camera
in the hand swings about the wrist or the body, which lengthens the blur of a near scene.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times
from napari_blurkit.motion.likelihood import WhittleLikelihood
from napari_blurkit.motion.path import Path

_PATCH_SIDE = 160
"""In pixels. Larger patches judge a path more surely, and take longer."""
_BLURS_PER_PATCH = 4
"""A patch for a long blur is this many times as long, to resolve the zeros of its spectrum."""
_DRIFT_TOLERANCE = 0.05
"""In pixels."""
_SCALES = np.arange(0.8, 1.61, 0.05)
_FINE_SCALE_STEPS = np.arange(-3, 4) / 100
_LEAST_EVIDENCE = 0.04
"""In log likelihood per coefficient. A scale that gains less does not overrule the log."""


def add_likeliest_drift(path: Path, blurred: Floats, max_drift: float) -> Path:
    """Add the steady drift, of up to about `max_drift` pixels, that explains the image best.

    It is found on a grid, and then by the Nelder-Mead method.
    """
    patches = _Patches(blurred, _PATCH_SIDE)

    def with_drift(drift: Array) -> Path:
        return _DriftingPath(path.weights, timed=True, path=path, drift=drift)

    def cost(drift: Array) -> float:
        return patches.cost(with_drift(drift))

    steps = np.linspace(-max_drift, max_drift, 2 * int(max_drift / 2) + 1)  # About 2 pixels apart.
    candidates = [np.array((y, x)) for y in steps for x in steps if np.hypot(y, x) <= max_drift]
    start = min(candidates, key=cost)
    simplex = start + np.array([(0, 0), (1, 0), (0, 1)])
    options = {"initial_simplex": simplex, "xatol": _DRIFT_TOLERANCE, "fatol": np.inf}
    return with_drift(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)


def scale_to_likeliest(path: Path, blurred: Floats) -> Path:
    """Lengthen or shorten a path, if the image clearly shows that its blur has another length."""
    extent = max(path.reach(Box.of(blurred.shape)))
    patches = _Patches(blurred, max(_PATCH_SIDE, _BLURS_PER_PATCH * extent))

    def scaled(scale: float) -> Path:
        return ScaledPath(path.weights, timed=True, path=path, scale=scale)

    def cost(scale: float) -> float:
        return patches.cost(scaled(scale))

    coarse = min(_SCALES, key=cost)
    if coarse in (_SCALES[0], _SCALES[-1]):  # No zeros were matched. Stripes in the scene have this effect.
        return path
    fine = min(coarse + _FINE_SCALE_STEPS, key=cost)
    return scaled(fine) if cost(fine) < cost(1) - _LEAST_EVIDENCE else path


class _Patches:
    """Six patches spread over an image, or fewer in a small one."""

    def __init__(self, blurred: Floats, side: int) -> None:
        side = min(side, *blurred.shape)
        relative_corners = np.array([(y, x) for y in (0.15, 0.5, 0.85) for x in (0.15, 0.85)])
        if blurred.shape[1] > blurred.shape[0]:
            relative_corners = relative_corners[:, ::-1]
        corners = np.unique(relative_corners * np.subtract(blurred.shape, side), axis=0).astype(int)
        patches = np.array([blurred[top : top + side, left : left + side] for top, left in corners])
        self._likelihood = WhittleLikelihood(patches[:, np.newaxis])
        self._centres = corners + side / 2
        self._kernel_shape = ((side - 1) | 1,) * 2

    def cost(self, path: Path) -> float:
        """Return the negative log likelihood of a path."""
        kernels = path.kernels(self._centres, self._kernel_shape)
        return self._likelihood.cost(kernels[:, np.newaxis])


@dataclass(frozen=True, eq=False)
class ScaledPath(Path):
    """Another path, made longer by a factor."""

    path: Path
    scale: float

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Multiply the other path's offsets."""
        return self.scale * self.path.offsets(points, poses)


@dataclass(frozen=True, eq=False)
class _DriftingPath(Path):
    """Another path, and a steady shift on top of it."""

    path: Path
    drift: Array
    """Down and across, in pixels over the whole exposure."""

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        times = shutter_times(len(self.weights))[poses, np.newaxis, np.newaxis]
        offsets: Array = self.path.offsets(points, poses) + times * self.drift
        return offsets

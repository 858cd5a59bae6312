"""The sharpest patch at each place, and how far a frame may differ from it (X. Zhu's section 2.3.3)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.video.robust import HAMPEL, centre_and_spread, ranked

_CELL = 3
"""In pixels. Patches are compared on a grid this much coarser, in a Gaussian window of one cell."""
_CHOOSINESS, _BEST = 4, 3
"""A patch counts e to the power of this many times its sharpness, in deviations from the median up to `_BEST`."""
_WHOLE_FRAME = 0.05
"""Where a patch has less detail than this share of the usual, its frame's sharpness speaks for it."""
_NEAREST_SHARE, _LEAST_NEAR = 0.1, 2
_FARTHEST = 25


@dataclass(frozen=True, eq=False)
class Sharpest:
    """The centre and the width of a kernel regression over time.

    The width is the distance of the nearest tenth of the frames. In air few patches are like the sharpest, and only
    those count. Under water, or in heavy noise, all are about equally far, and all count.
    """

    image: Floats
    width: Array

    @classmethod
    def of(cls, views: Sequence[tuple[Floats, Mask]], reference: Floats) -> "Sharpest":
        """Learn from some registered frames, each with where it is seen, and their mean."""
        detail = detail_of(reference)

        def cells(measure: Callable[[Floats], Array]) -> Array:
            return np.stack(
                [np.where(pooled(seen.astype(np.float32)) > 0.5, measure(view), np.nan) for view, seen in views]
            )

        # Unlike its own energy, what a patch shares with the mean is raised neither by noise nor by misregistration.
        shared = cells(lambda view: pooled(product := detail_of(view) * detail) + _WHOLE_FRAME * product.mean())
        sharpness = _deviations(shared)
        strangeness = _deviations(np.sqrt(cells(lambda view: distance(view, reference))))
        is_fair = (sharpness < HAMPEL) & (strangeness < HAMPEL)
        weights = np.where(is_fair, np.exp(_CHOOSINESS * sharpness.clip(-_BEST, _BEST)), np.float32(1e-12))
        # An intruder's faint rim would pass the test, and look sharp.
        weights *= np.stack([cv2.erode(fair.view(np.uint8), None, iterations=2) for fair in is_fair]) + np.float32(1e-6)  # type: ignore[call-overload]
        weights /= weights.sum(0)
        image: Any = sum(view * spread(weight, view.shape) for (view, _), weight in zip(views, weights, strict=True))
        width = ranked(cells(lambda view: distance(view, image)), _NEAREST_SHARE, _LEAST_NEAR)
        return cls(image, np.nan_to_num(width, nan=1) + np.float32(1e-8))

    def weights(self, view: Floats, selectivity: float) -> Floats:
        """Say how much each pixel of a registered frame counts."""
        far = np.minimum(np.float32(selectivity) * distance(view, self.image) / self.width, _FARTHEST)
        return np.exp(-spread(far, view.shape))


def distance(view: Floats, other: Floats) -> Array:
    """Return the mean squared difference of each patch, with little of the noise."""
    return pooled(np.square(cv2.GaussianBlur(view - other, (0, 0), 1)))


def pooled(plane: Array) -> Array:
    """Average over patches."""
    checkpoint()
    size = [-(-side // _CELL) for side in plane.shape[::-1]]
    return cv2.GaussianBlur(cv2.resize(plane, size, interpolation=cv2.INTER_AREA), (0, 0), 1)


def spread(cells: Array, shape: tuple[int, ...]) -> Floats:
    """Interpolate from patches to pixels."""
    return cv2.resize(cells, shape[::-1])  # type: ignore[return-value]


def detail_of(view: Floats) -> Array:
    """Return the band that turbulence blurs most, and noise does not yet fill."""
    soft = cv2.GaussianBlur(view, (0, 0), 1)
    return soft - cv2.GaussianBlur(soft, (0, 0), 2.3)


def _deviations(stack: Array) -> Array:
    centre, deviation = centre_and_spread(stack)
    return (stack - centre) / (deviation + np.float32(1e-9))  # type: ignore[no-any-return]

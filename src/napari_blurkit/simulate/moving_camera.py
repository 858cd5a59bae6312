"""The camera that the motion simulators share, and the paths that it takes.

A pose is a 3 x 3 homography that moves the sharp image. An exposure is the mean of the views at many poses, each
finely interpolated. Times are in exposures, from the middle of one.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
import skimage.data
from numpy.random import Generator

from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import centre_of, rotation_matrices, shutter_times, translation_matrices
from napari_blurkit.simulate.recording import Recording, calibrate, record_uint8

SIDE = 320
"""Of the sensor, in pixels."""
CENTRE = centre_of((SIDE, SIDE))
FOCAL_LENGTH = 600
"""In pixels."""
TIMES = shutter_times(64)
"""When an exposure is sampled. More is nearer to a continuous motion, and slower."""
STILL = np.eye(3)
"""The pose of the sharp image."""
NOISE_SIGMA = 1
"""In grey levels."""

_VIEW_CORNER = (66, 116)
"""Where the sensor's first pixel lies in the scene, which is larger, so that there is room to move."""
_SWAP_ROWS_AND_COLUMNS = np.ix_([1, 0, 2], [1, 0, 2])


def load_photograph() -> Array:
    """Load the usual scene, in grey levels."""
    photograph: Array = skimage.data.camera().astype(np.float32)
    return photograph


def render_view(scene: Array, pose: Array) -> Array:
    """Render what the sensor sees at one instant."""
    scene_to_sensor = pose @ translation_matrices(np.negative(_VIEW_CORNER))
    matrix = scene_to_sensor[_SWAP_ROWS_AND_COLUMNS]  # OpenCV works in (x, y).
    return cv2.warpPerspective(scene, matrix, (SIDE, SIDE), flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)


def render_exposure(scene: Array, poses: Iterable[Array]) -> Array:
    """Average the views at `poses`."""
    light: Array = np.mean([render_view(scene, pose) for pose in poses], 0)
    return light


def record(rng: Generator, light: Array, truth: Array, **given: object) -> Recording:
    """Add the camera's noise to an image or a video, and label it and its truth."""
    blurred = record_uint8(rng, light, NOISE_SIGMA)
    return Recording(calibrate(blurred), calibrate(truth), given)


def record_photograph(rng: Generator, poses: Iterable[Array], **given: object) -> Recording:
    """Record one exposure of the usual scene."""
    scene = load_photograph()
    return record(rng, render_exposure(scene, poses), render_view(scene, STILL), **given)


def random_curves(rng: Generator, times: Array, spans: Sequence[float]) -> Array:
    """Sample a random sinusoid for each of `spans` at `times`, as (..., curve).

    During the exposure, each has a mean of 0 and that range.
    """
    angular_frequencies = rng.uniform(2, 6, len(spans))
    phases = rng.uniform(0, 2 * np.pi, len(spans))

    def sinusoids(at: Array) -> Array:
        values: Array = np.sin(np.multiply.outer(at, angular_frequencies) + phases)
        return values

    during_exposure = sinusoids(TIMES)
    centred = sinusoids(times) - during_exposure.mean(0)
    curves: Array = centred * spans / np.ptp(during_exposure, axis=0)
    return curves


def random_shake(rng: Generator, span: float, roll: float) -> Array:
    """Return poses that wander over `span` pixels along each axis, and turn steadily by `roll` degrees."""
    offsets = random_curves(rng, TIMES, (span, span))
    poses: Array = translation_matrices(offsets) @ rotation_matrices(roll * TIMES, CENTRE)
    return poses

"""`moving`: motion-blurred images, with what a rig would record beside them.

The systems of one camera alone are here. The others are in `hybrid_rigs.py` and `sensor_logs.py`.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.random import Generator

from napari_blurkit._core.options import check_options
from napari_blurkit._image.homographies import rotation_matrices, translation_matrices, unit_vector
from napari_blurkit.simulate import hybrid_rigs, sensor_logs
from napari_blurkit.simulate.moving_camera import (
    CENTRE,
    STILL,
    TIMES,
    load_photograph,
    random_curves,
    random_shake,
    record,
    record_photograph,
    render_exposure,
    render_view,
)
from napari_blurkit.simulate.recording import Recording, calibrate, record_uint8

_GAMMA = 2.2
"""Of the camera that records the bracket."""
_FULL_SCALE_PHOTONS = 20_000
"""The photons that make one of its pixels white. More gives less shot noise."""


def moving(
    *,
    system: Literal[
        "streak",
        "spin",
        "shake",
        "video",
        "hybrid",
        "objects",
        "stereo",
        "stage",
        "gyroscope",
        "inertial",
        "bracket",
        "pair",
    ] = "streak",
    seed: int = 0,
) -> Recording:
    """Simulate a motion-blurred picture of 320 x 320 pixels, with what a rig would record beside it.

    Parameters
    ----------
    system
        What moved, or how that is known. `Recording.given` holds the arguments for its function in ``motion``.
    seed
        Chooses the path and the noise.

    Returns
    -------
    recording : Recording
        The uint8 ``blurred`` and the float32 sharp ``image``, in grey levels, and what else is ``given``. Both are
        (320, 320), except that a "video" has 11 frames of each, and a "bracket" has 3 blurred ones.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.moving(system="stage")
    >>> list(sample.given)
    ['log', 'start', 'exposure']
    >>> list(sample.given["log"].columns)
    ['time (ms)', 'x (µm)', 'y (µm)']
    """
    check_options(moving, {"system": system})
    return _SYSTEMS[system](np.random.default_rng(seed))


def _streak(rng: Generator) -> Recording:
    """Move steadily by 21 pixels, at 25°."""
    offsets = np.outer(21 * TIMES, unit_vector(25))
    return record_photograph(rng, translation_matrices(offsets))


def _spin(rng: Generator) -> Recording:
    """Turn steadily about the centre."""
    degrees = 6
    return record_photograph(rng, rotation_matrices(degrees * TIMES, CENTRE), angle=degrees)


def _shake(rng: Generator) -> Recording:
    """Wander and roll, so that the blur differs over the image."""
    poses = random_shake(rng, span=10, roll=2.8)
    return record_photograph(rng, poses, size=25)


def _video(rng: Generator) -> Recording:
    """Pan unsteadily along X, with the shutter open for about half of each frame."""
    n_frames = 11
    duty_cycle = 0.495
    pan_per_frame = (0, -16)
    times = np.arange(n_frames)[:, np.newaxis] + duty_cycle * TIMES[1::2]  # (frame, sample), in frames.
    shake = random_curves(rng, times / 4, (22, 18))
    pan = np.multiply.outer(times - n_frames // 2, pan_per_frame)

    scene = load_photograph()
    light = []
    truth = []
    for offsets in shake + pan:
        light.append(render_exposure(scene, translation_matrices(offsets)))
        truth.append(render_view(scene, translation_matrices(offsets.mean(0))))
    return record(rng, np.array(light), np.array(truth))


def _bracket(rng: Generator) -> Recording:
    """Take three exposures of a scene that is lit unevenly. The longer ones shake more, and saturate."""
    reflectance = (load_photograph() / np.float32(255)) ** _GAMMA
    illumination = np.geomspace(0.05, 1, reflectance.shape[1], dtype=np.float32)
    radiance = reflectance * illumination + np.float32(0.002)

    exposure_times = (1, 4, 16)
    paths = [STILL[np.newaxis], random_shake(rng, span=3, roll=0.5), random_shake(rng, span=10, roll=2)]
    exposures = []
    for exposure_time, poses in zip(exposure_times, paths, strict=True):
        expected_photons = _FULL_SCALE_PHOTONS * exposure_time * render_exposure(radiance, poses).clip(0)
        exposures.append(rng.poisson(expected_photons) / _FULL_SCALE_PHOTONS)

    # The limit is above white, so that the camera's noise does not show in saturated pixels.
    frames = 255 * np.clip(exposures, 0, 1.2) ** (1 / _GAMMA)
    truth = 255 * render_view(radiance, STILL)
    return record(rng, frames, truth, times=exposure_times, blur="turning")


def _pair(rng: Generator) -> Recording:
    """Take a sharp but noisy exposure, with an offset and an eighth of the light, beside the blurred one."""
    short_exposure = 20 + render_view(load_photograph(), STILL) / 8
    noisy = calibrate(record_uint8(rng, short_exposure, noise_sigma=4))
    poses = random_shake(rng, span=16, roll=0)
    return record_photograph(rng, poses, noisy=noisy)


_SYSTEMS: dict[str, Callable[[Generator], Recording]] = {
    "streak": _streak,
    "spin": _spin,
    "shake": _shake,
    "video": _video,
    "hybrid": hybrid_rigs.hybrid,
    "objects": hybrid_rigs.objects,
    "stereo": hybrid_rigs.stereo,
    "stage": sensor_logs.stage,
    "gyroscope": sensor_logs.gyroscope,
    "inertial": sensor_logs.inertial,
    "bracket": _bracket,
    "pair": _pair,
}

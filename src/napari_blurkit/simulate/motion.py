"""What cameras and their sensors record of motion. Each blur is rendered from many finely interpolated views."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import cv2
import numpy as np
import pandas as pd
import skimage.data
import xarray as xr
from scipy.spatial.transform import Rotation

from napari_blurkit._core.options import check_options
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import (
    camera_homographies,
    centre_of,
    rotation_matrices,
    shutter_times,
    translation_matrices,
    unit_vector,
)
from napari_blurkit.simulate.recording import PIXEL_SIZE, Recording, calibrated, eight_bits

_SIDE, _MARGIN = 320, 96
_MIDDLE, _TIMES = centre_of((_SIDE, _SIDE)), shutter_times(64)
_FOCAL_LENGTH = 600

Random = np.random.Generator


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
    """
    check_options(moving, {"system": system})
    return _SYSTEMS[system](np.random.default_rng(seed))


def _view(pose: Array, picture: Array | None = None) -> Array:
    picture = skimage.data.camera().astype(np.float32) if picture is None else picture
    matrix = (pose @ translation_matrices((-_MARGIN + 30, -_MARGIN - 20)))[np.ix_([1, 0, 2], [1, 0, 2])]
    return cv2.warpPerspective(picture, matrix, (_SIDE, _SIDE), flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)


def _exposed(poses: Iterable[Array], picture: Array | None = None) -> Array:
    picture = skimage.data.camera().astype(np.float32) if picture is None else picture
    return np.mean([_view(pose, picture) for pose in poses], 0)  # type: ignore[no-any-return]


def _recording(rng: Random, light: Array, truth: Array | None = None, **given: Any) -> Recording:
    axes, truth = "TYX"[-light.ndim :], _view(np.eye(3)) if truth is None else truth
    return Recording(calibrated(eight_bits(rng, light, 1), axes), calibrated(truth, "TYX"[-truth.ndim :]), given)


def _wander(rng: Random, times: Array, sizes: Any) -> Array:
    """Return smooth curves, one for each of `sizes`, that span about so much over the exposure and have a mean of 0."""
    speeds, phases = rng.uniform(2, 6, len(sizes)), rng.uniform(0, 2 * np.pi, len(sizes))
    during, curves = (np.sin(np.multiply.outer(t, speeds) + phases) for t in (_TIMES, times))
    return (curves - during.mean(0)) * sizes / np.ptp(during, axis=0)  # type: ignore[no-any-return]


def _binned(rng: Random, frames: Array, factor: int) -> xr.DataArray:
    small = frames.reshape(16, -1, _SIDE // factor, factor, _SIDE // factor, factor).mean((1, 3, 5))
    return calibrated(eight_bits(rng, small, 2), "TYX", binning=factor)


def _streak(rng: Random) -> Recording:
    return _recording(rng, _exposed(translation_matrices(np.outer(21 * _TIMES, unit_vector(25)))))


def _spin(rng: Random) -> Recording:
    return _recording(rng, _exposed(rotation_matrices(6 * _TIMES, _MIDDLE)), angle=6)


def _rolled(rng: Random, size: float, roll: float) -> Array:
    return translation_matrices(_wander(rng, _TIMES, (size, size))) @ rotation_matrices(roll * _TIMES, _MIDDLE)


def _shake(rng: Random) -> Recording:
    return _recording(rng, _exposed(_rolled(rng, 10, 2.8)), size=25)


def _video(rng: Random) -> Recording:
    times = np.arange(11)[:, np.newaxis] + 0.495 * _TIMES[1::2]
    places = _wander(rng, times / 4, (22, 18)) + np.multiply.outer(times - 5, (0, -16))
    truth = np.array([_view(translation_matrices(one.mean(0))) for one in places])
    return _recording(rng, np.array([_exposed(translation_matrices(one)) for one in places]), truth)


def _hybrid(rng: Random) -> Recording:
    frames = np.array([_view(pose) for pose in _rolled(rng, 20, 0)])
    return _recording(rng, frames.mean(0), fast=_binned(rng, frames, 4))


def _swimmers(rng: Random, parallax: float = 0) -> tuple[Array, Array, Array]:
    """Render two textured discs, at different depths, that cross a soft ground. Also label their smears."""
    ground = 60 + 0.4 * cv2.GaussianBlur(_view(translation_matrices((0, parallax))), (0, 0), 2)
    frames, labels = np.repeat([ground], len(_TIMES) + 1, 0), np.zeros(ground.shape, np.uint8)
    texture, (rows, cols) = 40 + 1.1 * skimage.data.gravel().astype(np.float32), np.indices(ground.shape)
    for number, (start, angle, nearness) in enumerate((((95, 100), 20, 4), ((220, 215), 120, 7)), 1):
        path = np.outer(16 * _TIMES, unit_vector(angle)) + _wander(rng, _TIMES, (3, 3))
        for frame, offset in zip(frames, np.add([*path, (0, 0)], (0, nearness * parallax)), strict=True):
            cover = np.clip(50 - np.hypot(rows - start[0] - offset[0], cols - start[1] - offset[1]), 0, 1)
            frame += cover * (_view(translation_matrices(offset), texture) - frame)
            labels[cover > 0] = number
    return frames, labels, ground


def _objects(rng: Random) -> Recording:
    frames, labels, ground = _swimmers(rng)
    given = {
        "mask": labels,
        "background": calibrated(eight_bits(rng, ground, 1), "YX"),
        "fast": _binned(rng, frames[:-1], 2),
    }
    return _recording(rng, frames[:-1].mean(0), frames[-1], **given)


def _stereo(rng: Random) -> Recording:
    seed, sides = rng.integers(1 << 30), (0, 2, -2)
    (frames, labels, ground), *others = (_swimmers(np.random.default_rng(seed), side) for side in sides)
    lens = np.array([[0, _FOCAL_LENGTH, _MIDDLE[0]], [_FOCAL_LENGTH, 0, _MIDDLE[1]], [0, 0, 1]])
    cameras = np.array([lens @ np.column_stack([np.eye(3), (side / _FOCAL_LENGTH, 0, 0)]) for side in sides])
    cameras[1:] = [[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]] @ cameras[1:]
    fast, second = (_binned(rng, other[0][:-1], 2) for other in others)
    given = {
        "mask": labels,
        "background": calibrated(eight_bits(rng, ground, 1), "YX"),
        "fast": fast,
        "second": second,
        "cameras": cameras,
    }
    return _recording(rng, frames[:-1].mean(0), frames[-1], **given)


def _stage(rng: Random) -> Recording:
    times = np.linspace(-0.7, 0.7, 29)
    places = _wander(rng, np.append(_TIMES, times), (12, 22))
    y, x = (1000 + PIXEL_SIZE * places[len(_TIMES) :] + rng.normal(0, 0.02, (len(times), 2))).T
    log = pd.DataFrame({"time (ms)": 100 * (times + 0.7), "x (µm)": x, "y (µm)": y})
    return _recording(rng, _exposed(translation_matrices(places[: len(_TIMES)])), log=log, start=0.02, exposure=0.1)


def _sensors(rng: Random, readout: float, inertial: bool) -> Recording:
    """Log at 200 Hz, with the book's noise, around an exposure of 0.2 s."""
    fine = np.linspace(-5, 5, 8001)
    curves = _wander(rng, fine, (0.02, 0.025, 0.03, *np.multiply(inertial, (0.004, 0.004, 0.001))))
    curves[:, 3:5] += inertial * np.outer(fine, (0.004, -0.003))
    poses = camera_homographies(Rotation.from_rotvec(curves[:, :3]), _FOCAL_LENGTH, _MIDDLE, curves[:, 3:] / 0.5)
    light = np.empty((_SIDE, _SIDE), np.float32)
    for rows in np.array_split(np.arange(_SIDE), 10 if readout else 1):
        during = poses[np.searchsorted(fine, _TIMES + readout / 0.2 * rows.mean() / _SIDE)]
        light[rows] = _exposed(during @ np.linalg.inv(during.mean(0)))[rows]
    rates = np.gradient(curves, 0.2 * fine, axis=0)
    log = {"time (s)": 0.2 * (fine + 5)} | {
        f"gyro {a} (rad/s)": rng.normal(rates[:, n], 0.007) for n, a in enumerate("xyz")
    }
    if inertial:
        felt = np.gradient(rates[:, 3:], 0.2 * fine, axis=0) - (0, 9.81, 0)
        felt = Rotation.from_rotvec(curves[:, :3]).inv().apply(felt)
        log |= {f"acceleration {a} (m/s²)": rng.normal(felt[:, n], 0.006) for n, a in enumerate("xyz")}
    given: dict[str, Any] = {"distance": 0.5} if inertial else {"readout": readout}
    return _recording(
        rng, light, log=pd.DataFrame(log)[::20], start=0.9, exposure=0.2, focal_length=_FOCAL_LENGTH, **given
    )


def _bracket(rng: Random) -> Recording:
    picture = (skimage.data.camera() / np.float32(255)) ** 2.2 * np.geomspace(
        0.05, 1, 512, dtype=np.float32
    ) + np.float32(0.002)
    times, poses = (1, 4, 16), (np.eye(3)[np.newaxis], _rolled(rng, 3, 0.5), _rolled(rng, 10, 2))
    light = [
        rng.poisson(20_000 * time * _exposed(path, picture).clip(0)) / 20_000
        for time, path in zip(times, poses, strict=True)
    ]
    frames = 255 * np.clip(light, 0, 1.2) ** (1 / 2.2)
    return _recording(rng, frames, 255 * _view(np.eye(3), picture), times=times, blur="turning")


def _pair(rng: Random) -> Recording:
    noisy = calibrated(eight_bits(rng, 20 + _view(np.eye(3)) / 8, 4), "YX")
    return _recording(rng, _exposed(_rolled(rng, 16, 0)), noisy=noisy)


_SYSTEMS: dict[str, Callable[[Random], Recording]] = {
    "streak": _streak,
    "spin": _spin,
    "shake": _shake,
    "video": _video,
    "hybrid": _hybrid,
    "objects": _objects,
    "stereo": _stereo,
    "stage": _stage,
    "gyroscope": lambda rng: _sensors(rng, 0.06, inertial=False),
    "inertial": lambda rng: _sensors(rng, 0, inertial=True),
    "bracket": _bracket,
    "pair": _pair,
}

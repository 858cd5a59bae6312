"""What a camera records through a code, a sweep or masks, with shot noise and read noise."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import cv2
import numpy as np
import skimage.data

from napari_blurkit._core.options import Range, check_options
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import shutter_times, unit_vector
from napari_blurkit.coded.codes import ESTIMABLE, FLUTTER, chops_of
from napari_blurkit.simulate.recording import Recording, calibrated

Random = np.random.Generator
Scene = tuple[Array, Array, dict[str, Any]]
"""The light that is recorded, the truth, both from 0 to 1, and what is known."""


def strobed(
    *,
    system: Literal[
        "object", "scene", "accelerating", "harmonic", "matte", "barcode", "sweep", "compressive", "crops"
    ] = "object",
    electrons: Annotated[float, Range(1, 1e9)] = 30_000.0,
    read_noise: Annotated[float, Range(0, 1000)] = 4.0,
    seed: int = 0,
) -> Recording:
    """Simulate a coded exposure, in electrons.

    Parameters
    ----------
    system
        An "object" on a plain ground, or a whole "scene" that moves steadily, is "accelerating" or swings in a
        "harmonic" way; a "matte"; a "barcode"; a "sweep"; a "compressive" video; or blurred "crops" of 20 classes,
        in the order of their gallery.
    electrons
        What a white pixel collects during the exposure.
    read_noise
        In electrons.
    seed
        Chooses the noise, the masks and the patterns.
    """
    check_options(strobed, {"system": system, "electrons": electrons, "read_noise": read_noise})
    light, truth, given = _SYSTEMS[system](rng := np.random.default_rng(seed))
    recorded = rng.poisson(electrons * light.clip(0)) + rng.normal(0, read_noise, light.shape)
    axes, factor = "TYX"[-light.ndim :], len(truth) // len(light)
    blurred = calibrated(recorded.astype(np.float32), axes, binning=factor)
    if factor > 1:
        blurred["T"] = factor * np.arange(len(light)) + (factor - 1) / 2
    return Recording(blurred, calibrated((electrons * truth).astype(np.float32), axes), given)


def _picture(name: str = "camera") -> Array:
    return getattr(skimage.data, name)() / np.float32(255)  # type: ignore[no-any-return]


def _smeared(picture: Array, offsets: Any) -> Array:
    size, flags = picture.shape[::-1], cv2.INTER_LANCZOS4
    matrices = (np.array([[1, 0, across], [0, 1, down]]) for down, across in offsets)
    return np.mean([cv2.warpAffine(picture, one, size, None, flags, cv2.BORDER_REFLECT) for one in matrices], 0)  # type: ignore[no-any-return]


def _lit(code: str) -> Array:
    """Return times from -1/2 to 1/2 at which the light is on, four to a chop."""
    return shutter_times(4 * len(code))[np.repeat(chops_of(code) > 0, 4)]


def _object(rng: Random) -> Scene:
    truth = _picture()[60:300, 140:400]
    light = _smeared(np.pad(truth, ((0, 0), (40, 40)), constant_values=0.1), np.outer(52 * _lit(FLUTTER) + 0.5, (0, 1)))
    return light[:, 15:-14], truth, {"code": FLUTTER, "length": 52}


def _scene(course: Callable[[Array], Array], given: dict[str, Any], rng: Random) -> Scene:
    light = _smeared(_picture(), np.outer(course(_lit(FLUTTER)), unit_vector(25)))
    return light[40:360, 100:420], _picture()[40:360, 100:420], {"code": FLUTTER} | given


def _matte(rng: Random) -> Scene:
    corners = (110 + rng.uniform(50, 75, (7, 1)) * unit_vector(np.arange(7) * 360 / 7)) * 8
    truth = cv2.resize(
        cv2.fillPoly(np.zeros((1760, 1760), np.float32), [corners.astype(np.int32)], (1,)),
        (220, 220),
        interpolation=cv2.INTER_AREA,
    )
    return (
        _smeared(truth, np.outer(31 * _lit(ESTIMABLE), unit_vector(200))),
        truth,
        {"code": ESTIMABLE, "method": "matte"},
    )


def _barcode(rng: Random) -> Scene:
    bars = np.pad(np.repeat(rng.integers(0, 2, 95), 4), 50, constant_values=1)
    truth = np.tile(0.1 + 0.8 * bars, (60, 1)).astype(np.float32)
    return _smeared(truth, np.outer(43 * _lit(FLUTTER), (0, 1))), truth, {"code": FLUTTER, "method": "binary"}


def _sweep(rng: Random) -> Scene:
    """Let three strips move at their own speeds. Each comes out where the sweep kept pace with it."""
    times, strips = shutter_times(128), np.split(_picture()[60:360], 3)
    courses = (104 * times**2 + travel * times for travel in (-20, 0, 30))
    light = np.vstack(
        [
            _smeared(strip, np.outer(course - course.min(), (0, 1)))
            for strip, course in zip(strips, courses, strict=True)
        ]
    )
    return light[:, 100:420], np.vstack(strips)[:, 100:420], {"extent": 26}


def _masks(rng: Random) -> Scene:
    """Pan over a picture, in front of which a disc goes its own way, and compress 4 x 4 x 4."""
    rows, cols = np.indices((192, 192))
    truth = np.array([_smeared(_picture(), [(0.35 * t, -0.8 * t)])[70:262, 150:342] for t in range(32)])
    for t, frame in enumerate(truth):
        frame += np.clip(18 - np.hypot(rows - 150 + 0.9 * t, cols - 30 - 1.1 * t), 0, 1) * (0.9 - frame)
    masks = rng.integers(0, 2, truth.shape, np.uint8)
    return (truth * masks).reshape(8, 4, 48, 4, 48, 4).mean((1, 3, 5)), truth, {"masks": calibrated(masks, "TYX")}


def _crops(rng: Random) -> Scene:
    """Make round cells that differ only in their insides, and blur each ten times by up to 15 pixels."""
    inside = np.clip(24 - np.hypot(*np.indices((64, 64)) - 31.5), 0, 1)
    corners = rng.integers(0, 448, (20, 2))
    gallery = np.array(
        [0.1 + 0.8 * inside * _picture("gravel")[y : y + 64, x : x + 64] for y, x in corners], np.float32
    )
    truth = np.tile(gallery, (10, 1, 1))
    light = np.array(
        [
            _smeared(one, np.outer(rng.uniform(3, 15) * shutter_times(16), unit_vector(rng.uniform(0, 180))))
            for one in truth
        ]
    )
    return light, truth, {"gallery": calibrated(gallery, "TYX")}


_SYSTEMS: dict[str, Callable[[Random], Scene]] = {
    "object": _object,
    "scene": partial(_scene, lambda times: 35 * times, {}),
    "accelerating": partial(_scene, lambda times: 40 * (times + 0.5 * (times**2 - 0.25)), {"motion": "accelerating"}),
    "harmonic": partial(_scene, lambda times: 18 * np.sin(2 * np.pi * 0.6 * (times + 0.5) + 1), {"motion": "harmonic"}),
    "matte": _matte,
    "barcode": _barcode,
    "sweep": _sweep,
    "compressive": _masks,
    "crops": _crops,
}

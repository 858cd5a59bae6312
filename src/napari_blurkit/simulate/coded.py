"""`strobed`: what a camera records through a shutter code, a sweep or masks, with shot noise and read noise.

A blur is the mean of many shifted copies of the scene, so it does not share the model that the decoders assume.
"""

from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import cv2
import numpy as np
import skimage.data
from numpy.random import Generator

from napari_blurkit._core.options import Range, check_options
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import shutter_times, unit_vector
from napari_blurkit.coded.codes import ESTIMABLE, FLUTTER, parse_code
from napari_blurkit.simulate.recording import Recording, bin_centres, calibrate

_SAMPLES_PER_CHOP = 4
"""More is nearer to a continuous motion, and slower."""
_ALONG_X = (0, 1)


class _Scene(NamedTuple):
    """An exposure before the noise. Black is 0 and white is 1."""

    light: Array
    truth: Array
    given: dict[str, object]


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
        What a white pixel collects during the exposure, in electrons.
    read_noise
        The camera's read noise, in electrons.
    seed
        Chooses the noise, the masks and the patterns.

    Returns
    -------
    recording : Recording
        The ``blurred`` and the sharp ``image``, as (Y, X) or (T, Y, X) float32 in electrons. ``given`` holds the
        arguments for the system's function in ``coded``.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.strobed(system="object")
    >>> sample.given["length"]
    52
    >>> bk.coded.decode(sample.blurred, **sample.given).shape == sample.image.shape
    True
    """
    check_options(strobed, {"system": system, "electrons": electrons, "read_noise": read_noise})
    rng = np.random.default_rng(seed)
    light, truth, given = _SYSTEMS[system](rng)
    photoelectrons = rng.poisson(electrons * light.clip(0))
    recorded = photoelectrons + rng.normal(0, read_noise, light.shape)

    # Only the compressive camera bins, and it does so by the same factor in time and space.
    binning = len(truth) // len(light)
    blurred = calibrate(recorded.astype(np.float32), binning=binning)
    if binning > 1:
        blurred["T"] = bin_centres(len(light), binning)
    image = calibrate((electrons * truth).astype(np.float32))
    return Recording(blurred, image, given)


def _load(name: str = "camera") -> Array:
    """Load one of scikit-image's grey samples, from 0 to 1."""
    image: Array = getattr(skimage.data, name)() / np.float32(255)
    return image


def _shift(image: Array, down: float, across: float) -> Array:
    rows, cols = image.shape
    matrix = np.array([[1, 0, across], [0, 1, down]])
    return cv2.warpAffine(image, matrix, (cols, rows), flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)


def _smear(image: Array, distances: Array, direction: Array | tuple[int, int]) -> Array:
    """Average the copies of an image that are shifted by each of `distances` along a unit vector."""
    offsets = np.outer(distances, direction)
    smear: Array = np.mean([_shift(image, down, across) for down, across in offsets], 0)
    return smear


def _open_times(code: str) -> Array:
    """Return the times, in an exposure from -1/2 to 1/2, at which the light is on."""
    times = shutter_times(_SAMPLES_PER_CHOP * len(code))
    is_open = np.repeat(parse_code(code) > 0, _SAMPLES_PER_CHOP)
    return times[is_open]


def _object(rng: Generator) -> _Scene:
    """Move a part of the photograph over a dark ground, by a pixel in each chop."""
    length = len(FLUTTER)
    truth = _load()[60:300, 140:400]
    on_ground = np.pad(truth, ((0, 0), (40, 40)), constant_values=0.1)
    # The length is even, so half a pixel more centres each chop on a pixel.
    light = _smear(on_ground, length * _open_times(FLUTTER) + 0.5, _ALONG_X)
    whole_smear = light[:, 15:-14]  # It is longer than the object by the length less one.
    return _Scene(whole_smear, truth, {"code": FLUTTER, "length": length})


def _steady_scene(rng: Generator) -> _Scene:
    return _move_whole_scene(35 * _open_times(FLUTTER))


def _accelerating_scene(rng: Generator) -> _Scene:
    """Move by 40 pixels, from half of the mean speed to one and a half times it."""
    times = _open_times(FLUTTER)
    distances = 40 * (times + 0.5 * (times**2 - 0.25))
    return _move_whole_scene(distances, motion="accelerating")


def _harmonic_scene(rng: Generator) -> _Scene:
    amplitude = 18
    cycles = 0.6
    phase = 1  # In radians.
    times_from_start = _open_times(FLUTTER) + 0.5
    distances = amplitude * np.sin(2 * np.pi * cycles * times_from_start + phase)
    return _move_whole_scene(distances, motion="harmonic")


def _move_whole_scene(distances: Array, **given: object) -> _Scene:
    """Move the photograph along a line at 25°, and look at a part of it."""
    photograph = _load()
    light = _smear(photograph, distances, unit_vector(25))
    window = np.s_[40:360, 100:420]
    return _Scene(light[window], photograph[window], {"code": FLUTTER, **given})


def _matte(rng: Generator) -> _Scene:
    """Move a white polygon over black, by a pixel in each chop. It is drawn large and shrunk, for smooth edges."""
    side = 220
    n_corners = 7
    oversampling = 8
    radii = rng.uniform(50, 75, (n_corners, 1))
    directions = unit_vector(np.arange(n_corners) * 360 / n_corners)
    corners = (side / 2 + radii * directions) * oversampling
    canvas = np.zeros((oversampling * side, oversampling * side), np.float32)
    cv2.fillPoly(canvas, [corners.astype(np.int32)], (1,))
    truth = cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA)

    light = _smear(truth, len(ESTIMABLE) * _open_times(ESTIMABLE), unit_vector(200))
    return _Scene(light, truth, {"code": ESTIMABLE, "method": "matte"})


def _barcode(rng: Generator) -> _Scene:
    """Move 95 random bars, each 4 pixels wide and between white margins, by 43 pixels."""
    bits = rng.integers(0, 2, 95)
    profile = np.pad(np.repeat(bits, 4), 50, constant_values=1)
    truth = np.tile(0.1 + 0.8 * profile, (60, 1)).astype(np.float32)
    light = _smear(truth, 43 * _open_times(FLUTTER), _ALONG_X)
    return _Scene(light, truth, {"code": FLUTTER, "method": "binary"})


def _sweep(rng: Generator) -> _Scene:
    """Let three strips move at their own speeds. Each comes out where the sweep kept pace with it."""
    extent = 26
    travels = (-20, 0, 30)
    times = shutter_times(128)
    truth = _load()[60:360]
    smears = []
    for strip, travel in zip(np.split(truth, len(travels)), travels, strict=True):
        positions = 4 * extent * times**2 + travel * times
        smears.append(_smear(strip, positions - positions.min(), _ALONG_X))
    light = np.vstack(smears)
    return _Scene(light[:, 100:420], truth[:, 100:420], {"extent": extent})


def _compressive_video(rng: Generator) -> _Scene:
    """Pan over the photograph, in front of which a disc goes its own way. Mask it, and bin it by 4 x 4 x 4."""
    n_frames = 32
    side = 192
    binning = 4
    disc_radius = 18
    disc_level = 0.9
    photograph = _load()
    rows, cols = np.indices((side, side))

    truth = np.empty((n_frames, side, side), np.float32)
    for t, frame in enumerate(truth):
        panned = _shift(photograph, down=0.35 * t, across=-0.8 * t)
        frame[:] = panned[70 : 70 + side, 150 : 150 + side]
        distance_to_disc = np.hypot(rows - 150 + 0.9 * t, cols - 30 - 1.1 * t)
        alpha = np.clip(disc_radius - distance_to_disc, 0, 1)
        frame += alpha * (disc_level - frame)

    masks = rng.integers(0, 2, truth.shape, np.uint8)
    bins = (truth * masks).reshape(n_frames // binning, binning, side // binning, binning, side // binning, binning)
    return _Scene(bins.mean((1, 3, 5)), truth, {"masks": calibrate(masks)})


def _crops(rng: Generator) -> _Scene:
    """Make round cells that differ only in their insides, and blur each ten times by up to 15 pixels."""
    n_classes = 20
    side = 64
    cell_radius = 24
    texture = _load("gravel")
    rows, cols = np.indices((side, side)) - (side - 1) / 2
    alpha = np.clip(cell_radius - np.hypot(rows, cols), 0, 1)

    gallery = np.empty((n_classes, side, side), np.float32)
    corners = rng.integers(0, len(texture) - side, (n_classes, 2))
    for cell, (top, left) in zip(gallery, corners, strict=True):
        cell[:] = 0.1 + 0.8 * alpha * texture[top : top + side, left : left + side]
    truth = np.tile(gallery, (10, 1, 1))

    smears = []
    for cell in truth:
        length = rng.uniform(3, 15)
        angle = rng.uniform(0, 180)
        smears.append(_smear(cell, length * shutter_times(16), unit_vector(angle)))
    return _Scene(np.array(smears), truth, {"gallery": calibrate(gallery)})


_SYSTEMS: dict[str, Callable[[Generator], _Scene]] = {
    "object": _object,
    "scene": _steady_scene,
    "accelerating": _accelerating_scene,
    "harmonic": _harmonic_scene,
    "matte": _matte,
    "barcode": _barcode,
    "sweep": _sweep,
    "compressive": _compressive_video,
    "crops": _crops,
}

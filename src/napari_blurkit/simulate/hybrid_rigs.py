"""Hybrid rigs: fast, coarse cameras that film beside a slow, fine one.

They follow Rajagopalan and Chellappa (2014), chapters 3 and 6.
"""

from typing import NamedTuple

import cv2
import numpy as np
import skimage.data
import xarray as xr
from numpy.random import Generator

from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import translation_matrices, unit_vector
from napari_blurkit.simulate.moving_camera import (
    CENTRE,
    FOCAL_LENGTH,
    NOISE_SIGMA,
    SIDE,
    STILL,
    TIMES,
    load_photograph,
    random_curves,
    random_shake,
    record,
    render_view,
)
from napari_blurkit.simulate.recording import Recording, calibrate, record_uint8

_FAST_FRAMES = 16
"""During one exposure of the slow camera."""
_FAST_NOISE_SIGMA = 2
"""In grey levels."""
_STEREO_PARALLAXES = (0, 2, -2)
"""How far the ground is shifted along X, in pixels, for the slow camera and for each of the two fast ones."""


class _Disc(NamedTuple):
    centre: tuple[int, int]
    angle: float
    """Of its motion, in degrees."""
    nearness: float
    """Its parallax over the ground's."""


_DISCS = (_Disc(centre=(95, 100), angle=20, nearness=4), _Disc(centre=(220, 215), angle=120, nearness=7))
_DISC_RADIUS = 50
_DISC_TRAVEL = 16
_DISC_WOBBLE = 3
"""All in pixels."""


class _DiscScene(NamedTuple):
    views: Array
    """(T, Y, X), at each of `TIMES`."""
    truth: Array
    """With each disc at the middle of its path."""
    labels: Array
    """Each disc's number, from 1, wherever it passes."""
    ground: Array


def hybrid(rng: Generator) -> Recording:
    """Shake a slow camera together with a fast one that has a quarter of its resolution."""
    scene = load_photograph()
    views = np.array([render_view(scene, pose) for pose in random_shake(rng, span=20, roll=0)])
    fast = _record_fast_frames(rng, views, binning=4)
    return record(rng, views.mean(0), render_view(scene, STILL), fast=fast)


def objects(rng: Generator) -> Recording:
    """Film two moving discs with a still, slow camera, and a fast one that has half of its resolution."""
    discs = _render_discs(rng)
    background = calibrate(record_uint8(rng, discs.ground, NOISE_SIGMA))
    fast = _record_fast_frames(rng, discs.views, binning=2)
    return record(rng, discs.views.mean(0), discs.truth, mask=discs.labels, background=background, fast=fast)


def stereo(rng: Generator) -> Recording:
    """Film the same discs with a fast camera on each side of the slow one."""
    path_seed = rng.integers(1 << 30)  # All three cameras must see the same paths.
    discs, first_side, second_side = (
        _render_discs(np.random.default_rng(path_seed), parallax) for parallax in _STEREO_PARALLAXES
    )
    fast = _record_fast_frames(rng, first_side.views, binning=2)
    second = _record_fast_frames(rng, second_side.views, binning=2)
    background = calibrate(record_uint8(rng, discs.ground, NOISE_SIGMA))
    return record(
        rng,
        discs.views.mean(0),
        discs.truth,
        mask=discs.labels,
        background=background,
        fast=fast,
        second=second,
        cameras=_stereo_projections(),
    )


def _stereo_projections() -> Array:
    """Return the three cameras' 3 x 4 projection matrices, K [I | t], onto their own (row, column)."""
    intrinsics = np.array([[0, FOCAL_LENGTH, CENTRE[0]], [FOCAL_LENGTH, 0, CENTRE[1]], [0, 0, 1]])
    projections = []
    for parallax in _STEREO_PARALLAXES:
        translation = (parallax / FOCAL_LENGTH, 0, 0)  # The ground is at a distance of 1.
        projections.append(intrinsics @ np.column_stack([np.eye(3), translation]))
    slow, first, second = projections
    bin_by_two = np.array([[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]])
    return np.array([slow, bin_by_two @ first, bin_by_two @ second])


def _record_fast_frames(rng: Generator, views: Array, binning: int) -> xr.DataArray:
    """Bin the views of one exposure, in time and in space, into the frames of a fast camera."""
    side = SIDE // binning
    light = views.reshape(_FAST_FRAMES, -1, side, binning, side, binning).mean((1, 3, 5))
    return calibrate(record_uint8(rng, light, _FAST_NOISE_SIGMA), binning=binning)


def _render_discs(rng: Generator, parallax: float = 0) -> _DiscScene:
    """Render two textured discs, at different depths, that cross a soft ground."""
    sharp_ground = render_view(load_photograph(), translation_matrices((0, parallax)))
    ground = 60 + 0.4 * cv2.GaussianBlur(sharp_ground, (0, 0), 2)
    texture = 40 + 1.1 * skimage.data.gravel().astype(np.float32)
    rows, cols = np.indices(ground.shape)

    frames = np.repeat([ground], len(TIMES) + 1, 0)  # The last one is the truth.
    labels = np.zeros(ground.shape, np.uint8)
    for label, disc in enumerate(_DISCS, 1):
        straight_path = np.outer(_DISC_TRAVEL * TIMES, unit_vector(disc.angle))
        path = straight_path + random_curves(rng, TIMES, (_DISC_WOBBLE, _DISC_WOBBLE))
        offsets = np.vstack([path, (0, 0)])
        offsets[:, 1] += disc.nearness * parallax
        for frame, offset in zip(frames, offsets, strict=True):
            distance = np.hypot(rows - disc.centre[0] - offset[0], cols - disc.centre[1] - offset[1])
            alpha = np.clip(_DISC_RADIUS - distance, 0, 1)
            surface = render_view(texture, translation_matrices(offset))
            frame += alpha * (surface - frame)
            labels[alpha > 0] = label
    return _DiscScene(views=frames[:-1], truth=frames[-1], labels=labels, ground=ground)

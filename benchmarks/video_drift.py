"""Score `stabilize` on time-lapses whose drift is known: ``python benchmarks/video_drift.py [SEEDS]``.

The peers are pystackreg, which must be installed, and scikit-image's phase correlation.
"""

import sys
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_blurkit as bk


@dataclass(frozen=True)
class Scene:
    """A specimen, its drift and a camera. Light is in photons, and lengths are in pixels."""

    frames: int = 20
    side: int = 128
    step: float = 0.9
    """Of the drift's random walk, which also has a trend."""
    jump: float = 0
    background: float = 800
    ground: float = 25
    """The contrast of a texture that fills the field."""
    renewal: float = 0
    """The share of that texture's variance which is new in each frame."""
    cells: int = 0
    """How many stay in their places, in a field."""
    crawlers: int = 0
    speed: float = 1.2
    brightness: float = 1200
    bleaching: float = 1
    """The share of the light that is left at the end."""
    stop: bool = False
    dust: int = 0
    vignetting: float = 0
    pattern: float = 0
    """The spread of the pixels' offsets. The columns' is half as much."""


SPARSE = partial(Scene, ground=0, cells=12, background=100, brightness=400)
SCENES = {
    "Clean texture": Scene(ground=80),
    "Sparse cells": SPARSE(),
    "Dim cells": SPARSE(background=10, brightness=8),
    "Cells behind a field stop": SPARSE(background=400, stop=True),
    "Cells, stop, dust and bleaching": SPARSE(background=400, stop=True, dust=8, bleaching=0.3),
    "Faint texture under dust": Scene(dust=12),
    "Texture, vignetting and fixed pattern": Scene(vignetting=0.6, pattern=60),
    "Dim cells on a fixed pattern": SPARSE(background=20, brightness=30, pattern=12),
    "Bright cells crawl over a ground": Scene(crawlers=6),
    "Bright cells creep over a ground": Scene(crawlers=6, speed=0.15, frames=40),
    "Crawling cells, dust and a stop": Scene(crawlers=4, dust=6, stop=True),
    "Bleaching to a tenth": SPARSE(bleaching=0.1, ground=5),
    "Jumps of 40 px, with dust": Scene(jump=40, dust=8, ground=40),
    "Under 1 px in all": Scene(step=0.04),
    "Under 1 px in all, with dust": Scene(step=0.04, dust=10),
    "3 px in all, dust and fixed pattern": Scene(step=0.2, dust=10, pattern=30),
    "A texture that renews itself": Scene(renewal=0.1, ground=60, frames=40, dust=6),
    "200 frames, with dust": Scene(frames=200, step=0.5, dust=8),
    "Five frames, with dust": Scene(frames=5, step=2, dust=8),
    "No drift": Scene(step=0, dust=6),
    "No drift, cells crawl over a ground": Scene(step=0, crawlers=6),
    "No drift, one of 13 cells crawls": SPARSE(step=0, crawlers=1),
    "No drift, a texture renews itself": Scene(step=0, renewal=0.1, ground=60, frames=40),
}


def texture(rng, shape, grain=2.0):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), grain)
    return smooth / smooth.std()


def spots(places, sigma, side):
    rows, cols = (np.exp(-((np.arange(side) - at[:, None]) ** 2) / (2 * sigma**2)) for at in places.T)
    return rows.T @ cols


def drift_path(scene, rng):
    steps = scene.step * rng.normal(rng.choice([-0.4, 0.4], 2), 1, (scene.frames, 2))
    for n, sign in ((scene.frames // 3, 1), (2 * scene.frames // 3, -1)):
        steps[n] += sign * scene.jump * np.array([0.6, 0.8])
    steps[0] = 0
    return np.cumsum(steps, 0)


def specimen_frames(scene, path, rng):
    side = scene.side
    margin = int(np.abs(path).max()) + 8
    world = side + 2 * margin
    ground = texture(rng, (world, world))
    cells = rng.uniform(-margin, side + margin, (round(scene.cells * (world / side) ** 2), 2))
    crawlers = rng.uniform(0.15 * side, 0.85 * side, (scene.crawlers, 2))
    velocities = rng.normal(0, scene.speed, crawlers.shape)
    for n, drift in enumerate(path):
        if scene.renewal:
            ground = np.sqrt(1 - scene.renewal) * ground + np.sqrt(scene.renewal) * texture(rng, ground.shape)
        view = ndimage.affine_transform(ground, [1, 1], margin - drift, (side, side))
        objects = spots(cells + drift, 3, side) + spots(crawlers + n * velocities + drift, 4, side)
        light = scene.background + scene.ground * view + scene.brightness * objects
        yield light * scene.bleaching ** (n / (scene.frames - 1))


def record(scene, seed):
    """Return a time-lapse and its true drift."""
    rng = np.random.default_rng(seed)
    path = drift_path(scene, rng)
    light = np.stack(list(specimen_frames(scene, path, rng)))
    side = scene.side
    radius = np.hypot(*(np.indices((side, side)) - side / 2)) / (side / 2)
    light *= np.exp(-0.5 * spots(rng.uniform(0, side, (scene.dust, 2)), 2.5, side))
    light *= 1 - scene.vignetting * radius**2 / 2
    if scene.stop:
        light *= radius < 0.9
    offsets = 500 + scene.pattern * (rng.normal(size=(side, side)) + rng.normal(0, 0.5, side))
    return np.rint(rng.poisson(light.clip(0)) + rng.normal(offsets, 2, light.shape)).astype(np.uint16), path


def blurkit(frames):
    return bk.video.stabilize(frames).frames[["drift Y (px)", "drift X (px)"]].to_numpy()


def stackreg(frames, reference):
    from pystackreg import StackReg

    return StackReg(StackReg.TRANSLATION).register_stack(frames, reference=reference)[:, 1::-1, 2]


def phase_correlation(frames, normalization):
    frames = frames - frames.mean(tuple(range(1, frames.ndim)), keepdims=True)
    options = {"upsample_factor": 50, "normalization": normalization}
    return np.array([phase_cross_correlation(frame, frames[0], **options)[0] for frame in frames])


METHODS = {
    "Blurkit": blurkit,
    "pystackreg, first": partial(stackreg, reference="first"),
    "pystackreg, previous": partial(stackreg, reference="previous"),
    "Phase correlation": partial(phase_correlation, normalization="phase"),
    "Cross-correlation": partial(phase_correlation, normalization=None),
}


def rms_error(found, truth):
    return np.sqrt(np.square(found - truth).reshape(len(truth), -1).sum(1).mean())


def record_volumes(seed, step, grain, contrast, depth=16, frames=12, side=64):
    """Return a TZYX series under dust, and its true drift. `step` is in slices, and `grain` is the detail's depth."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.normal(0.5, 1, (frames, 3)) * (step, 0.7, 0.7), 0)
    path -= path[0]
    margin = 24
    shape = np.array([depth, side, side])
    specimen = np.exp(texture(rng, shape + 2 * margin, (grain, 2, 2)))
    views = [ndimage.affine_transform(specimen, [1, 1, 1], margin - drift, tuple(shape)) for drift in path]
    light = (200 + contrast * np.stack(views)) * np.exp(-0.5 * spots(rng.uniform(0, side, (3, 2)), 2.5, side))
    return rng.poisson(light.clip(0)).astype(np.uint16), path


VOLUMES = {
    "16 slices": {"step": 0.4, "grain": 1, "contrast": 100},
    "16 slices, dim": {"step": 0.4, "grain": 1, "contrast": 8},
    "16 slices, deep detail": {"step": 0.4, "grain": 3, "contrast": 100},
    "6 slices": {"step": 0.2, "grain": 1, "contrast": 100, "depth": 6},
    "No drift along Z": {"step": 0, "grain": 1.5, "contrast": 30},
}


def row(*cells):
    print("| " + " | ".join(cell if isinstance(cell, str) else f"{cell:.2f}" for cell in cells) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def lateral(seeds):
    header("Error, px", *METHODS)
    for name, scene in SCENES.items():
        videos = [record(scene, seed) for seed in seeds]
        row(name, *(np.mean([rms_error(find(frames), path) for frames, path in videos]) for find in METHODS.values()))


def axial(seeds):
    header("Error along Z, slices", "Blurkit", "Phase correlation", "Cross-correlation")
    for name, options in VOLUMES.items():
        errors = []
        for series, path in (record_volumes(seed, **options) for seed in seeds):
            found = [bk.video.stabilize(series, axes="TZYX").frames["drift Z (slices)"].to_numpy()]
            found += [phase_correlation(series, normalization)[:, 0] for normalization in ("phase", None)]
            errors.append([rms_error(drift, path[:, 0]) for drift in found])
        row(name, *np.mean(errors, 0))


def speed():
    frames, _ = record(Scene(side=512, frames=60, dust=20), 0)
    seconds = []
    for find in METHODS.values():
        start = time.perf_counter()
        find(frames)
        seconds.append(time.perf_counter() - start)
    header("Time, s", *METHODS)
    row("60 frames of 512 x 512", *seconds)


if __name__ == "__main__":
    seeds = range(100, 100 + int(sys.argv[1] if len(sys.argv) > 1 else 3))
    lateral(seeds)
    print()
    axial(seeds)
    print()
    speed()

"""Fit the constants in ``focus/weights.py`` on the random scenes of ``focus_scenes.py``, and print them.

``python benchmarks/focus_fit.py [STAGE ...]`` takes about half an hour for all stages. Each starts from the
constants as they stand, and runs Gauss-Newton through the product's own code, with finite differences. It minimises
the mean over scenes of the logarithm of the error, so that easy scenes count as much as hard ones.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pprint import pprint

import numpy as np
from focus_scenes import INNER, Scene, family

from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._image.resampling import upsample_2x
from napari_blurkit.focus import weights
from napari_blurkit.focus.blend import Blend
from napari_blurkit.focus.channels import as_z_stack
from napari_blurkit.focus.first_pass import first_pass
from napari_blurkit.focus.height_fill import fill_height
from napari_blurkit.focus.statistics import FusionOptions
from napari_blurkit.focus.tile import TileFusion

SCENES_OF_EACH_KIND, SEED = 24, 0
ITERATIONS = 5
STEP = 0.05
"""Of the finite differences. It is well above the roughness of the fast logarithm and exponential."""
RIDGE = 1e-4
"""Keeps the weights moderate, which makes them safer on specimens unlike these."""
THRESHOLD_RIDGE = 3e-3
"""Keeps a threshold that hardly matters from running away."""
GOOD_ENOUGH = 0.5
"""In slices. It is added to a height's error, or the scenes that are all but exact would count most."""

SHARES = {
    "brightfield": {
        "relief": 3,
        "terraces": 3,
        "occlusion": 3,
        "bars": 2,
        "backlit": 1,
        "board": 0.5,
        "photographed": 1,
        "deep": 1,
        "oversampled": 1,
    },
    "widefield": {
        "sheet": 2,
        "widefield_cells": 2,
        "widefield_spots": 2,
        "oversampled_sheet": 1,
        # A shiny relief and a thin confocal stack can pass for widefield fluorescence.
        "relief": 0.5,
        "confocal": 0.3,
    },
    "confocal": {"confocal": 1},
}
"""How much each kind of scene counts, by the optics that it is fused for."""


@dataclass(frozen=True)
class Constant:
    """One entry of a table. A threshold is fitted by its logarithm."""

    table: dict
    key: object
    is_threshold: bool = False

    def get(self):
        return np.log(self.table[self.key]) if self.is_threshold else self.table[self.key]

    def set(self, value):
        self.table[self.key] = float(np.exp(value) if self.is_threshold else value)


def entries(*scores):
    return [Constant(windows, window) for score in scores for windows in score.values() for window in windows]


def thresholds(table, *keys):
    return [Constant(table, key, True) for key in keys or table]


class Trial:
    """A scene that has been measured once, and can be fused again quickly."""

    def __init__(self, scene: Scene, optics: str, share: float) -> None:
        """`share` is how much it counts."""
        self.scene = scene
        self.share = share
        graph = StackGraph(as_z_stack(scene.stack, "ZYX"))
        lazy = first_pass(graph, FusionOptions([optics])).statistics[()]
        (statistics,) = read(graph.objects("statistics", [lazy]))
        self.statistics = replace(statistics, dtype=np.dtype(np.float32))

    def fused(self):
        fusion = TileFusion(Blend, False, self.statistics, self.statistics.plane)
        for z, plane in enumerate(self.scene.stack):
            fusion.add(lambda box, plane=plane: plane[*box.slices, np.newaxis], z)
        return fusion.finish()

    def image_residuals(self):
        image = self.fused()[0][..., 0]
        return (self.scene.error(image) * np.sqrt(self.scene.emphasis)).ravel()[::3]

    def light_residuals(self):
        """Add the error in the objects' mean brightness, which people measure."""
        image = self.fused()[0][..., 0]
        errors = self.scene.error(image).ravel()[::3]
        bias = (image - self.scene.image)[np.isfinite(self.scene.height)].mean()
        return np.append(errors, 0.5 * np.sqrt(len(errors)) * bias)

    def height_residuals(self):
        """Their squares are the absolute error, a large cost for misplaced confidence, and a small one for its lack."""
        planes = fill_height(self.fused()[1], self.statistics, levels=9)
        height, confidence = (upsample_2x(plane)[INNER].ravel()[::3] for plane in planes)
        truth = self.scene.height[INNER].ravel()[::3]
        errors = np.nan_to_num(height - truth)
        is_wrong = errors**4 / (errors**4 + 2**4)
        is_known = np.isfinite(truth)
        absolute = errors / (errors**2 + 0.1**2) ** 0.25 * np.sqrt(np.ravel(self.scene.emphasis)[::3])
        floor = np.sqrt([GOOD_ENOUGH * len(errors)])
        return np.concatenate(
            [floor, absolute, 1.5 * is_wrong * confidence, 0.15 * is_known * (1 - confidence)], axis=None
        )


def fit(constants, trials, residuals_of):
    pool = ThreadPoolExecutor()
    shares = np.array([trial.share for trial in trials]) / sum(trial.share for trial in trials)
    values = np.array([constant.get() for constant in constants])
    is_threshold = np.array([constant.is_threshold for constant in constants])
    ridge = np.where(is_threshold, THRESHOLD_RIDGE, RIDGE)
    prior = np.where(is_threshold, values, 0)

    def residuals_at(values):
        for constant, value in zip(constants, values, strict=True):
            constant.set(value)
        return [residuals.astype(np.float32) for residuals in pool.map(residuals_of, trials)]

    def cost_at(values):
        errors = [np.mean(residuals**2) for residuals in residuals_at(values)]
        return shares @ np.log(errors) + ridge @ (values - prior) ** 2

    print(f"From {4.34 * cost_at(values):.3f} dB", flush=True)
    for _ in range(ITERATIONS):
        shifted = [residuals_at(values + STEP * unit) for unit in np.eye(len(values))]
        gradient = ridge * (values - prior)
        curvature = np.diag(ridge)
        for share, residuals, *others in zip(shares, residuals_at(values), *shifted, strict=True):
            jacobian = (np.stack(others) - residuals).astype(float) / STEP
            gradient = gradient + share * jacobian @ residuals / (residuals @ residuals)
            curvature = curvature + share * jacobian @ jacobian.T / (residuals @ residuals)
        step = -np.linalg.solve(curvature, gradient)
        values = min((values + length * step for length in (0, 0.3, 1, 2, 4, 8)), key=cost_at)
        print(f"to {4.34 * cost_at(values):.3f} dB", flush=True)
    for constant in constants:
        constant.table[constant.key] = float(f"{constant.table[constant.key]:.3g}")


def stages():
    """Yield each stage's name, optics, weights (if only some scenes use them), constants and residuals."""
    ridges = ("fine ridge", "coarse ridge")
    shared = {
        "BRIGHTFIELD": thresholds(weights.THRESHOLDS, *(name for name in weights.THRESHOLDS if name not in ridges)),
        "WIDEFIELD": thresholds(weights.THRESHOLDS, *ridges),
    }
    shared_by_heights = {"BRIGHTFIELD": thresholds(weights.CONFIDENCE) + thresholds(weights.FILLING)}
    names = ("BRIGHTFIELD", "WIDEFIELD", "SOFT_BRIGHTFIELD", "SOFT_WIDEFIELD")
    for name in names[:2]:
        own = getattr(weights, name)
        constants = entries(own.tones, own.detail) + shared[name]
        yield name, name.lower(), None, constants, Trial.image_residuals
    for name in names:
        own = getattr(weights, name)
        constants = entries(own.height, own.support) + shared_by_heights.get(name, [])
        yield f"{name}_HEIGHT", name.removeprefix("SOFT_").lower(), own, constants, Trial.height_residuals
    yield "SECTIONED", "confocal", None, thresholds(weights.SECTIONED), Trial.light_residuals


def main() -> None:
    scenes = family(SCENES_OF_EACH_KIND, SEED)
    for name, optics, own, constants, residuals_of in stages():
        if name in (sys.argv[1:] or [name]):
            trials = [Trial(scene, optics, share) for kind, share in SHARES[optics].items() for scene in scenes[kind]]
            trials = [trial for trial in trials if own is None or trial.statistics.weights is own]
            print(f"{name}, on {len(trials)} scenes")
            fit(constants, trials, residuals_of)
    pprint({name: table for name, table in vars(weights).items() if name.isupper()}, sort_dicts=False, width=110)


if __name__ == "__main__":
    main()

"""How often align="auto" moves a stack that is in register, how often it finds a motion, and how exactly.

Run it as ``python benchmarks/focus_align.py [scenes of each kind] [seed]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from focus_scenes import family

from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._image.homographies import centre_of, rotation_matrices, translation_matrices
from napari_blurkit._register.lanczos import warp_lanczos
from napari_blurkit.focus.channels import as_z_stack
from napari_blurkit.focus.first_pass import first_pass
from napari_blurkit.focus.statistics import FusionOptions

MOTIONS = {
    "jitter 0.2": {"jitter": 0.2},
    "jitter 3": {"jitter": 3},
    "drift 0.4": {"drift": 0.4},
    "breathing": {"jitter": 1, "zoom": 0.003},
}
"""In pixels, or as a share of the size, from one slice to the next."""


def motions_of(stack, sectioned):
    """Run the first pass alone. None means that the stack is left as it is."""
    graph = StackGraph(as_z_stack(stack, None))
    options = FusionOptions(["confocal" if sectioned else "brightfield"], align="auto")
    with warnings.catch_warnings(action="ignore"):
        (statistics,) = read(graph.objects("statistics", [first_pass(graph, options).statistics[()]]))
    return statistics.motions


def moved(stack, rng, jitter=0.0, drift=0.0, zoom=0.0):
    """Return a grey stack moved about its middle slice, and the motions."""
    depth = len(stack)
    away = np.arange(depth) - depth // 2
    angle = rng.uniform(0, 2 * np.pi)
    offsets = rng.normal(0, jitter, (depth, 2)) + drift * np.outer(away, (np.cos(angle), np.sin(angle)))
    motions = translation_matrices(offsets - offsets[depth // 2]) @ rotation_matrices(
        0 * away, centre_of(stack.shape[1:]), (1 + zoom) ** away
    )
    inverses = np.linalg.inv(motions)
    planes = [
        warp_lanczos(plane[np.newaxis], back, plane.shape)[0] for plane, back in zip(stack, inverses, strict=True)
    ]
    return np.stack(planes), motions


def step_error(found, truth, shape):
    """Return the median error of the steps between neighbouring slices, half way to the corners, in pixels."""
    places = np.array([(row * shape[0], col * shape[1], 1) for row in (0.25, 0.75) for col in (0.25, 0.75)]).T
    errors = found[1:] @ np.linalg.inv(found[:-1]) - truth[1:] @ np.linalg.inv(truth[:-1])
    return np.median(np.linalg.norm(errors @ places, axis=1).mean(axis=1))


def trial(scene, rng):
    sectioned = scene.optics == "confocal"
    row = {"moved in register": motions_of(scene.stack, sectioned) is not None}
    for name, motion in MOTIONS.items():
        stack, truth = moved(scene.stack, rng, **motion)
        found = motions_of(stack, sectioned)
        row[name] = found is not None
        row[f"{name}, px"] = np.nan if found is None else step_error(found, truth, stack.shape[1:])
    return row


def main(count=4, seed=0):
    rng = np.random.default_rng(seed)
    kinds = family(count, seed)
    table = pd.DataFrame({kind: pd.DataFrame([trial(one, rng) for one in kinds[kind]]).mean() for kind in kinds})
    print(table.T.round(2).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

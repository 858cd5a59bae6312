"""Score focus stacking beside what a user would do without it: ``python benchmarks/focus_quality.py [STONE]``.

The scenes are those of ``focus_scenes.py``, with other seeds than the constants were fitted on. STONE is a folder with
the slices ``z*.png`` and the true ``height.npz`` of the rendered stone by He, Zhou, Zhu and Zhang, from the GitHub
repository abaowannasleep/shape-from-focus.
"""

import sys
from pathlib import Path

import numpy as np
from focus_scenes import family
from focusweave import FocusStackConfig, run

import napari_blurkit as bk

SCENES_OF_EACH_KIND, SEED = 12, 1
METHODS = ("blend", "pyramid", "select")


def peer(stack):
    """Focusweave takes grey only as RGB."""
    colour = np.stack([stack] * 3, -1)
    return np.asarray(run(FocusStackConfig(images=list(colour), no_align=True)).image).mean(-1)


def row(name, scenes) -> str:
    psnrs, height_errors, sure_errors, recognised = [], [], [], 0
    for scene in scenes:
        fusions = [bk.focus.fuse(scene.stack, method=method) for method in METHODS]
        images = [*(fusion.image for fusion in fusions), peer(scene.stack), scene.stack.max(0)]
        psnrs.append([*map(scene.psnr, images), max(map(scene.psnr, scene.stack))])
        errors = np.abs(fusions[0].height - scene.height)
        height_errors.append(np.nanmean(errors))
        sure_errors.append(errors[(fusions[0].confidence > 0.5) & np.isfinite(errors)])
        recognised += fusions[0].optics == (scene.optics,)
    cells = [f"{psnr:.1f}" for psnr in np.mean(psnrs, axis=0)]
    cells.append(f"{np.median(height_errors):.2f}")
    cells.append(f"{np.mean(np.concatenate(sure_errors) > 2):.1%}")
    return f"| {name} | {' | '.join(cells)} | {recognised} |"


def main() -> None:
    others = ("focusweave", "Maximum projection", "Best slice", "Height error", "Sure but wrong", "Optics right")
    print("| Scenes | " + " | ".join((*METHODS, *others)) + " |\n" + "|---" * 10 + "|")
    for name, scenes in family(SCENES_OF_EACH_KIND, SEED).items():
        print(row(name, scenes), flush=True)
    for folder in map(Path, sys.argv[1:]):
        height = bk.focus.fuse(bk.io.imread(folder)).height.values
        print(f"Stone: height error {np.nanmean(np.abs(height - np.load(folder / 'height.npz')['height'])):.2f} slices")


if __name__ == "__main__":
    main()

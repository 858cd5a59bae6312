"""Score focus stacking beside focusweave on simulated stacks: ``python benchmarks/focus_quality.py [STONE]``.

STONE is a folder with the slices ``z*.png`` and the true ``height.npz`` of the rendered stone by He, Zhou, Zhu and
Zhang, from the GitHub repository abaowannasleep/shape-from-focus.
"""

import sys
from pathlib import Path

import numpy as np
from focusweave import FocusStackConfig, run

import napari_blurkit as bk

METHODS = ("blend", "pyramid", "select")


def psnr(image, truth) -> float:
    peak = 255 if truth.max() <= 255 else np.ptp(truth)
    return 10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - truth)[20:-20, 20:-20] ** 2))


def peer(stack):
    """Focusweave takes grey only as RGB."""
    colour = stack if stack.ndim == 4 else np.stack([stack] * 3, -1)
    image = np.asarray(run(FocusStackConfig(images=list(colour), no_align=True)).image)
    return image if stack.ndim == 4 else image.mean(-1)


def main() -> None:
    print("| Specimen | " + " | ".join(METHODS) + " | focusweave | Height error, slices |\n" + "|---" * 6 + "|")
    for specimen in ("tissue", "fluorescence", "layers"):
        scene = bk.simulate.focus_stack(specimen=specimen)
        stack, truth = (part.isel(C=0, missing_dims="ignore").values for part in (scene.stack, scene.image))
        fusions = [bk.focus.fuse(stack, method=method) for method in METHODS]
        scores = [psnr(image, truth) for image in (*(fusion.image for fusion in fusions), peer(stack))]
        error = np.abs(fusions[0].height - scene.height.values / float(scene.stack.Z[1])).mean()
        print(f"| {specimen} | " + " | ".join(f"{score:.1f}" for score in scores) + f" | {error:.2f} |")
    for folder in map(Path, sys.argv[1:]):
        height = bk.focus.fuse(bk.io.imread(folder)).height.values
        print(f"Stone: height error {np.nanmean(np.abs(height - np.load(folder / 'height.npz')['height'])):.2f} slices")


if __name__ == "__main__":
    main()

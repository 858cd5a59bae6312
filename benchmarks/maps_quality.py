"""Score and time the blur maps beside HiFST: ``python benchmarks/maps_quality.py CUHK RTF``.

CUHK holds ``images/`` and ``gt/`` from the blur detection set of Shi, Xu and Jia. RTF holds ``image_N.png`` and
``radius_N.npz`` from the light-field set of D'Andrès and others. Install the peer first:
``pip install --no-deps blur-detector==0.0.6``.
"""

import sys
import warnings
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from blur_detector import detectBlur
from timing import compare

import napari_blurkit as bk


def count_detections(values):
    """Count the values that reach each of 101 thresholds from 0 to 1."""
    thresholds = np.linspace(0, 1, 101)
    return len(values) - np.searchsorted(np.sort(values), thresholds)


def f_measure(maps, masks) -> float:
    """Average precision and recall over the images, with blurred as positive, at the best threshold for all."""
    pairs = list(zip(maps, masks, strict=True))
    true_positives = np.array([count_detections(blur_map[mask]) for blur_map, mask in pairs])
    false_positives = np.array([count_detections(blur_map[~mask]) for blur_map, mask in pairs])
    positives = true_positives[:, :1]  # Every pixel reaches the threshold 0.
    precision = (true_positives / np.maximum(true_positives + false_positives, 1)).mean(0)
    recall = (true_positives / np.maximum(positives, 1)).mean(0)
    return np.max(2 * precision * recall / np.maximum(precision + recall, 1e-9))


def main() -> None:
    cuhk, rtf = map(Path, sys.argv[1:])
    paths = sorted((cuhk / "images").iterdir())
    images = [iio.imread(path, mode="RGB") for path in paths]
    masks = [iio.imread(cuhk / "gt" / f"{path.stem}.png", mode="L") > 127 for path in paths]
    print("| Method | Photographs | F-measure | Accuracy of the mask |\n|---|---|---|---|")
    for method, detector in (("auto", "combined"), ("combined", "combined"), ("edges", "edges")):
        maps = [bk.maps.blur_probability(image, method=detector) for image in images]
        right = [np.mean(bk.maps.in_focus(i, method=method) != mask) for i, mask in zip(images, masks, strict=True)]
        for name, part in (("all", np.s_[:]), ("not fitted on", np.s_[1::2])):
            print(f"| {method} | {name} | {f_measure(maps[part], masks[part]):.3f} | {np.mean(right[part]):.3f} |")

    warnings.simplefilter("ignore")  # The peer's, and ours of blur beyond the range.
    for path in sorted(rtf.glob("image_*.png")):
        truth = np.load(rtf / f"{path.stem.replace('image', 'radius')}.npz")["radius"]
        print(f"{path.stem}: mean radius error {abs(bk.maps.defocus_radius(iio.imread(path)) - truth).mean():.2f} px")

    calls = {"HiFST": lambda: detectBlur(images[0].mean(-1).astype(np.uint8), show_progress=False)}
    for name in ("blur_probability", "in_focus", "defocus_radius", "sharpness"):
        calls[name] = lambda name=name: getattr(bk.maps, name)(images[0])
    compare(calls)


if __name__ == "__main__":
    main()

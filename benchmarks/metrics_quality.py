"""Compare the measures with people's scores, beside two common ones: ``python benchmarks/metrics_quality.py LIVE``.

LIVE holds pictures from the database of Sheikh, Wang, Cormack and Bovik as ``NAME.png``, and ``scores.csv`` with the
columns ``name``, ``kind`` (gblur or wn) and ``dmos``, its observers' score.
"""

import sys
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
from scipy import ndimage
from skimage.measure import blur_effect

import napari_blurkit as bk


def grey(image):
    return np.atleast_3d(image).mean(-1)


MEASURES = {
    "sharpness_index": bk.metrics.sharpness_index,
    "content_q": bk.metrics.content_q,
    "content_q(pro=True)": partial(bk.metrics.content_q, pro=True),
    "gradient_energy": bk.metrics.gradient_energy,
    "cpbd": bk.metrics.cpbd,
    "-noisiness": lambda image: -bk.metrics.noisiness(image),
    "-blur_effect (scikit-image)": lambda image: -blur_effect(grey(image)),
    "Laplacian variance": lambda image: ndimage.laplace(grey(image)).var(),
}


def main() -> None:
    folder = Path(sys.argv[1])
    scores = pd.read_csv(folder / "scores.csv").dropna(subset="dmos")
    images = [iio.imread(folder / f"{name}.png") for name in scores["name"]]
    print("| Measure | Blurred | Noisy | Both |\n|---|---|---|---|")
    for name, function in MEASURES.items():
        scores["value"] = [function(image) for image in images]
        parts = (scores[scores.kind == "gblur"], scores[scores.kind == "wn"], scores)
        print(f"| {name} |", " | ".join(f"{-p.value.corr(p.dmos, 'spearman'):.2f}" for p in parts), "|")


if __name__ == "__main__":
    main()

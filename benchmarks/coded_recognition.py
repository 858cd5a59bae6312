"""Score `label_crops` beside plain correlation: ``python benchmarks/coded_recognition.py [NUCLEI]``.

This follows section 12.4.2 of Rajagopalan and Chellappa (2014): crops of 64 x 64, blurred along a line at any angle.
Its PIE faces are not free, so the faces are scikit-image's from Labeled Faces in the Wild. NUCLEI is a fluorescence
image of nuclei, such as the one in CellProfiler's examples.
"""

import sys

import cv2
import numpy as np
from scipy import ndimage
from skimage import data, filters, measure
from video_quality import row

import napari_blurkit as bk

SIDE = 64
PROBES = 340


def faces() -> np.ndarray:
    return np.array([cv2.resize(face, (SIDE, SIDE), interpolation=cv2.INTER_CUBIC) for face in data.lfw_subset()])


def nuclei(path: str) -> np.ndarray:
    """Cut out each nucleus, without its neighbours, and enlarge it to fill about half a crop."""
    image = np.float32(bk.io.imread(path).values)
    regions = measure.regionprops(measure.label(image > filters.threshold_otsu(image)), image)
    usual_area = np.median([region.area for region in regions])
    side = round(4 * np.sqrt(usual_area / np.pi))
    crops = []
    for region in regions:
        if 0.6 < region.area / usual_area < 1.5:
            mask = np.zeros_like(image)
            mask[*region.coords.T] = 1
            alone = image * cv2.GaussianBlur(cv2.dilate(mask, np.ones((5, 5))), (0, 0), 1)
            crop = cv2.getRectSubPix(alone, (side, side), region.centroid[::-1])
            crops.append(cv2.resize(crop / crop.max(), (SIDE, SIDE), interpolation=cv2.INTER_CUBIC))
    return np.array(crops)


def photographed(crop, length, noise, rng, code="1", lighting=0.0, offset=0.0):
    """Light a crop unevenly, smear it through a shutter's code at a random angle, and add noise."""
    rows, cols = np.indices(crop.shape) / SIDE - 0.5
    down, across = rng.normal(0, lighting, 2)
    lit = crop * np.exp(down * rows + across * cols)
    is_open = np.repeat(np.array(list(code), int), -(-31 // len(code))) > 0
    distances = (length - 1) * np.linspace(-0.5, 0.5, len(is_open))[is_open]
    angle = rng.uniform(0, 2 * np.pi)
    shifts = np.outer(distances, (np.sin(angle), np.cos(angle))) + rng.normal(0, offset, 2)
    return rng.normal(np.mean([ndimage.shift(lit, by, order=1, mode="nearest") for by in shifts], 0), noise)


def by_correlation(probes, gallery):
    flat = [images.reshape(len(images), -1) for images in (probes, gallery)]
    return np.corrcoef(*flat)[: len(probes), len(probes) :].argmax(1)


CONDITIONS = {
    "7 px": {"length": 7, "noise": 0.02},
    "15 px": {"length": 15, "noise": 0.02},
    "25 px": {"length": 25, "noise": 0.02},
    "15 px, coded": {"length": 15, "noise": 0.02, "code": "1111111111111000010011101000111"},
    "15 px, uneven light": {"length": 15, "noise": 0.02, "lighting": 0.5},
    "15 px, off centre": {"length": 15, "noise": 0.02, "offset": 1.5},
    "15 px, noisy": {"length": 15, "noise": 0.7},
}


def identities(name: str, gallery: np.ndarray) -> None:
    """Each example is a class of its own."""
    wanted = np.arange(PROBES) % len(gallery)
    for condition, options in CONDITIONS.items():
        rng = np.random.default_rng(0)
        probes = np.array([photographed(gallery[index], rng=rng, **options) for index in wanted])
        labels = bk.coded.label_crops(probes, gallery, longest=max(15, options["length"]))["label"]
        scores = [100 * np.mean(found == wanted) for found in (by_correlation(probes, gallery), labels)]
        row(f"{len(gallery)} {name}", condition, *scores)


def kinds() -> None:
    """Tell faces from other things, on pictures that the gallery does not hold."""
    crops, rng = faces(), np.random.default_rng(0)
    classes = np.repeat(["face", "other"], 100)
    probes = np.array([photographed(crop, 15, 0.02, rng) for crop in crops[1::2]])
    labels = bk.coded.label_crops(probes, crops[::2], labels=tuple(classes[::2]))["label"]
    nearest = classes[::2][by_correlation(probes, crops[::2])]
    row("Face or not", "15 px", *(100 * np.mean(found == classes[1::2]) for found in (nearest, labels)))


if __name__ == "__main__":
    row("Gallery", "Blur", "Correlation", "`label_crops`")
    identities("faces", faces()[:68])
    if sys.argv[1:]:
        identities("nuclei", nuclei(sys.argv[1])[:68])
    kinds()

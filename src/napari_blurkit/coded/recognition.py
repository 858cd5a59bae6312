"""`label_crops`: recognising blurred crops without deblurring them (the book's chapter 12)."""

from collections.abc import Iterator
from typing import Annotated, Any

import cv2
import numpy as np
import pandas as pd
from scipy import linalg

from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range, Unset
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image.homographies import translation_matrices, unit_vector
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import brightness
from napari_blurkit._register.warp import to_opencv_matrix
from napari_blurkit.motion.arguments import Image, required

_SIDE, _MOST_SHIFTS, _BATCH = 24, 9, 1024
_RIDGE, _CHOOSINESS = 0.02, 4
_MOST_PIXELS = 1 << 26


@capability
def label_crops(
    crops: Any,
    gallery: Image,
    *,
    labels: Annotated[tuple[str, ...] | None, Unset("each its own")] = None,
    longest: Annotated[int, Range(1, 63)] = 15,
    axes: str | None = None,
) -> pd.DataFrame:
    """Say which sharp example each motion-blurred crop shows, such as a cell or a particle.

    Parameters
    ----------
    crops
        One or more images, centred and turned as the gallery's are. Any code may have blurred them.
    gallery
        A stack of sharp examples of the same size.
    labels
        The class of each example. By default, its number.
    longest
        The longest blur to allow for, in pixels.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    pandas.DataFrame
        For each crop, its ``label``, and the share of the ``votes`` that this had.
    """
    probes, known = as_planes(crops, axes, 8), as_planes(required(gallery, "a gallery", "Choose its layer."), None, 8)
    shape, count = known.data.shape[-3:-1], int(np.prod(known.data.shape[:-3]))
    if probes.data.shape[-3:-1] != shape or longest >= min(shape):
        raise InputError(
            f"The crops have {probes.data.shape[-3:-1]} pixels and the gallery {shape}. "
            f"They need one size, of more than longest={longest}."
        )
    names = np.arange(count) if labels is None else np.asarray(labels)
    classes, members = np.unique(names, return_inverse=True)
    if names.shape != (count,) or len(classes) < 2 or known.data.size > _MOST_PIXELS:
        raise InputError(
            f"The gallery has {count} examples and {names.size} labels. "
            "It needs one for each, two classes or more, and small crops."
        )
    examples = _greys(known.data.reshape(-1, *known.data.shape[-3:]))
    flat = probes.data.reshape(-1, *probes.data.shape[-3:])
    features = np.concatenate([_features(_greys(flat[n : n + _BATCH])) for n in range(0, len(flat), _BATCH)])
    votes, bins = np.zeros((len(features), len(classes))), list(_bins(longest))
    for n, offsets in enumerate(bins):
        checkpoint(n / len(bins))
        choice, misfit = _classified(features, examples, members, offsets)
        # A classifier knows least about crops that were blurred some other way.
        votes[np.arange(len(votes)), choice] += features.any(1) / (misfit + 1e-4) ** _CHOOSINESS
    totals = votes.sum(1)
    chosen = pd.Series(classes[votes.argmax(1)], dtype=object).where(totals > 0, None).to_numpy()
    return table_of(
        probes.source.array, probes.mapped, {"label": chosen, "votes": votes.max(1) / np.maximum(totals, 1e-300)}
    )


def _greys(data: Any) -> Array:
    greys = brightness(read(data))
    return np.array([inpaint((grey - np.nan_to_num(np.fmin.reduce(grey, None))).astype(np.float32)) for grey in greys])


def _features(greys: Any) -> Array:
    """Shrink each crop, and make it independent of brightness and contrast."""
    size = [max(4, round(side * min(1, _SIDE / max(greys[0].shape)))) for side in greys[0].shape[::-1]]
    rows = np.array([cv2.resize(grey, size, interpolation=cv2.INTER_AREA).ravel() for grey in greys], float)
    rows -= rows.mean(1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)  # type: ignore[no-any-return]


def _bins(longest: int) -> Iterator[Array]:
    """Yield the shifts whose mixtures are all the blurs of one size and angle. Longer blurs need more angles."""
    yield np.zeros((1, 2))
    for size in np.unique(np.linspace(3, max(longest, 3), min(5, longest // 2 + 1)).round()):
        for angle in np.linspace(0, 180, int(min(size + 1, 24)), endpoint=False):
            yield np.outer(np.linspace(-0.5, 0.5, int(min(size, _MOST_SHIFTS))) * (size - 1), unit_vector(angle))


def _classified(features: Array, examples: Array, members: Array, offsets: Array) -> tuple[Array, Array]:
    """Train one class against all on shifted examples, by least squares. Also say how much of each crop they miss."""
    size, flags = examples.shape[:0:-1], cv2.INTER_LINEAR
    moved = [
        cv2.warpAffine(one, to_opencv_matrix(translation_matrices(by)), size, None, flags, cv2.BORDER_REFLECT)
        for one in examples
        for by in offsets
    ]
    train, wanted = _features(moved), np.repeat(np.eye(members.max() + 1)[members], len(offsets), 0)
    if len(train) <= train.shape[1]:
        mixture = linalg.solve(train @ train.T + _RIDGE * np.eye(len(train)), train @ features.T, assume_a="pos").T
    else:
        mixture = (
            linalg.solve(train.T @ train + _RIDGE * np.eye(train.shape[1]), features.T, assume_a="pos").T @ train.T
        )
    choice = (mixture @ wanted).argmax(1)
    # Only by the chosen class's own examples, since enough others could be mixed into anything.
    own = mixture * wanted.T[choice] @ train
    return choice, 1 - np.square((own * features).sum(1)) / np.maximum(np.square(own).sum(1), 1e-300)

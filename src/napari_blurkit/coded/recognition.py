"""`label_crops`: recognising blurred crops with a bank of classifiers (Rajagopalan and Chellappa, 2014, chapter 12).

Every blur of an image along one line is a mixture of its copies, shifted along that line. So for each size and angle of
blur, a classifier is trained on shifted copies of the sharp gallery, and nothing needs to be deblurred. The classifiers
then vote. Where the book has support vector machines and equal votes, this has ridge regression, and weights each vote
by how well its classifier explains the crop.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Annotated

import cv2
import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Stack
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

_MIN_SIDE = 8
_MAX_GALLERY_VALUES = 1 << 26
"""The gallery is held in memory, with shifted copies of it."""
_BATCH_SIZE = 1024
"""The crops that are read at a time."""

_FEATURE_SIDE = 24
"""Crops are shrunk to this many pixels across. More keeps finer detail, and is slower."""
_MAX_BLUR_SIZES = 5
_MAX_ANGLES = 24
_MAX_SHIFTS = 9
"""More of these cover the possible blurs more finely, and are slower."""
_RIDGE = 0.02
"""For features of unit norm. More is steadier against noise, and fits the gallery less closely."""
_VOTE_EXPONENT = 4
"""A vote is divided by this power of the residual. With 0 all votes are equal, and with more the best fit decides."""


@capability
def label_crops(
    crops: ArrayLike,
    gallery: Image,
    *,
    labels: Annotated[tuple[str, ...] | None, Unset("each its own")] = None,
    longest: Annotated[int, Range(1, 63)] = 15,
    axes: str | None = None,
) -> pd.DataFrame:
    """Say which sharp example each motion-blurred crop shows, such as a cell or a particle.

    Parameters
    ----------
    crops : (..., Y, X) or (..., Y, X, S) array
        One or more images, centred and turned as the gallery's are. Any code may have blurred them.
    gallery : (N, Y, X) or (N, Y, X, S) array
        A stack of sharp examples of the same size.
    labels
        The class of each example. By default, its number.
    longest
        The longest blur to allow for, in pixels.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for each crop, with its ``label``, and the share of the ``votes`` that this had, from 0 to 1. A blank
        crop has no label.

    References
    ----------
    .. [1] Rajagopalan and Chellappa (eds.), *Motion Deblurring*, Cambridge University Press, 2014, chapter 12.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> gallery = data.gravel()[:96, :32].reshape(3, 32, 32)
    >>> blurred = ndimage.uniform_filter1d(gallery[[2, 0]], 7, axis=-1)
    >>> bk.coded.label_crops(blurred, gallery, labels=("a", "b", "c"), longest=7)["label"].tolist()
    ['c', 'a']
    """
    crop_planes = as_planes(crops, axes, _MIN_SIDE)
    gallery_planes = as_planes(required(gallery, "a gallery", "Choose its layer."), None, _MIN_SIDE)
    _check_sizes(crop_planes, gallery_planes, longest)
    class_names, example_classes = _find_classes(labels, prod(gallery_planes.mapped_shape))

    examples = _read_grey(_flatten(gallery_planes))
    features = _read_features(_flatten(crop_planes))
    votes = _collect_votes(features, examples, example_classes, longest)

    totals = votes.sum(1)
    winners = class_names[votes.argmax(1)].astype(object)
    winners[~(totals > 0)] = None
    shares = votes.max(1) / np.maximum(totals, 1e-300)
    return table_of(crop_planes.source.array, crop_planes.mapped, {"label": winners, "votes": shares})


def _check_sizes(crops: Stack, gallery: Stack, longest: int) -> None:
    if crops.plane.shape != gallery.plane.shape or longest >= min(gallery.plane.shape):
        raise InputError(
            f"The crops have {crops.plane.shape} pixels and the gallery {gallery.plane.shape}. "
            f"They need one size, of more than longest={longest}."
        )
    if gallery.data.size > _MAX_GALLERY_VALUES:
        raise InputError(
            f"The gallery has {gallery.data.size} values, and can have up to {_MAX_GALLERY_VALUES}. "
            "Use fewer examples, or smaller crops."
        )


def _find_classes(labels: Sequence[str] | None, n_examples: int) -> tuple[Array, Array]:
    """Return the names of the classes, and the index among them of each example."""
    names = np.arange(n_examples) if labels is None else np.asarray(labels)
    if names.shape != (n_examples,):
        raise InputError(
            f"The gallery has {n_examples} examples and {names.size} labels. Give one for each in labels=."
        )
    class_names, example_classes = np.unique(names, return_inverse=True)
    if len(class_names) < 2:
        raise InputError("The gallery shows only one class. It needs examples of two or more, with different labels.")
    return class_names, example_classes


def _flatten(planes: Stack) -> da.Array:
    """Merge the leading axes, to give (N, Y, X, colours)."""
    images: da.Array = planes.data.reshape(-1, *planes.data.shape[-3:])
    return images


def _read_grey(images: da.Array) -> Array:
    """Read (N, Y, X, colours) as grey float32, with each image's minimum taken off and its holes filled."""
    greys = []
    for grey in brightness(read(images)):
        darkest = np.nan_to_num(np.fmin.reduce(grey, None))  # Unlike nanmin, this does not warn if all is NaN.
        greys.append(inpaint((grey - darkest).astype(np.float32)))
    return np.array(greys)


def _read_features(images: da.Array) -> Array:
    """Make the features of any number of images, a batch at a time."""
    features = []
    for start in range(0, len(images), _BATCH_SIZE):
        batch = _read_grey(images[start : start + _BATCH_SIZE])
        features.append(_extract_features(batch))
    return np.concatenate(features)


def _extract_features(images: Array | Sequence[Array]) -> Array:
    """Shrink each image into a row, with a mean of 0 and a norm of 1, so that brightness and contrast do not count."""
    rows, cols = images[0].shape
    scale = min(1, _FEATURE_SIDE / max(rows, cols))
    size = (max(4, round(cols * scale)), max(4, round(rows * scale)))
    features = np.array([cv2.resize(image, size, interpolation=cv2.INTER_AREA).ravel() for image in images], float)
    features -= features.mean(1, keepdims=True)
    features /= np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-300)
    return features


def _collect_votes(features: Array, examples: Array, example_classes: Array, longest: int) -> Array:
    """Run the bank of classifiers, and add up their weighted votes as (crop, class)."""
    n_crops = len(features)
    votes = np.zeros((n_crops, example_classes.max() + 1))
    has_contrast = features.any(1)
    bank = list(_shift_sets(longest))
    for index, shifts in enumerate(bank):
        checkpoint(index / len(bank))
        predicted, residual = _classify(features, examples, example_classes, shifts)
        # A classifier knows least about crops that were blurred some other way.
        weights = np.where(has_contrast, 1 / (residual + 1e-4) ** _VOTE_EXPONENT, 0)
        votes[np.arange(n_crops), predicted] += weights
    return votes


def _shift_sets(longest: int) -> Iterator[Array]:
    """Yield, for each size and angle of blur, the (N, 2) shifts whose mixtures are all such blurs."""
    yield np.zeros((1, 2))  # For crops that are sharp.
    n_sizes = min(_MAX_BLUR_SIZES, longest // 2 + 1)
    sizes = np.unique(np.linspace(3, max(longest, 3), n_sizes).round())
    for size in sizes:
        n_shifts = int(min(size, _MAX_SHIFTS))
        distances = np.linspace(-0.5, 0.5, n_shifts) * (size - 1)
        n_angles = int(min(size + 1, _MAX_ANGLES))  # Longer blurs need more angles.
        for angle in np.linspace(0, 180, n_angles, endpoint=False):
            yield np.outer(distances, unit_vector(angle))


def _classify(features: Array, examples: Array, example_classes: Array, shifts: Array) -> tuple[Array, Array]:
    """Train each class against all others on shifted examples, and apply that classifier.

    Return each crop's class, and the share of its variance that this class's examples leave unexplained.
    """
    training = _extract_features(_shift_all(examples, shifts))
    one_hot = np.eye(example_classes.max() + 1)[example_classes]
    targets = np.repeat(one_hot, len(shifts), 0)
    coefficients = _ridge_coefficients(training, features)
    predicted = (coefficients @ targets).argmax(1)

    # Only the predicted class's examples count, since enough others could be mixed into anything.
    in_class = targets.T[predicted]
    reconstruction = (coefficients * in_class) @ training
    correlation = (reconstruction * features).sum(1)
    energy = np.maximum(np.square(reconstruction).sum(1), 1e-300)
    return predicted, 1 - np.square(correlation) / energy


def _shift_all(images: Array, shifts: Array) -> list[Array]:
    """List the first image at every shift, then the second, and so on."""
    rows, cols = images.shape[1:]
    matrices = [to_opencv_matrix(translation_matrices(shift)) for shift in shifts]
    shifted: list[Array] = []
    for image in images:
        for matrix in matrices:
            copy = cv2.warpAffine(image, matrix, (cols, rows), flags=cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            shifted.append(copy)
    return shifted


def _ridge_coefficients(training: Array, features: Array) -> Array:
    """Express each row of `features` as a mixture of the rows of `training`, as (crop, training sample).

    The dual and the primal form of ridge regression give the same result, so the smaller system is solved.
    """
    n_samples, n_features = training.shape
    coefficients: Array
    if n_samples <= n_features:
        gram = training @ training.T + _RIDGE * np.eye(n_samples)
        coefficients = linalg.solve(gram, training @ features.T, assume_a="pos").T
    else:
        scatter = training.T @ training + _RIDGE * np.eye(n_features)
        coefficients = linalg.solve(scatter, features.T, assume_a="pos").T @ training.T
    return coefficients

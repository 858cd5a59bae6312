"""`label_crops`: recognising blurred crops with a bank of classifiers (Rajagopalan and Chellappa, 2014, chapter 12).

Every blur of an image along one line is a mixture of its copies, shifted along that line. So for each size and angle of
blur, a classifier is made from shifted copies of the sharp gallery, and nothing needs to be deblurred. The classifiers
then vote. Where the book has support vector machines and equal votes, each here is a Gaussian model of an example's
copies, and votes with its likelihood. That allows for noise, which the copies do not show.
"""

from collections.abc import Sequence
from math import prod
from typing import Annotated

import cv2
import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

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
"""The gallery is held in memory."""
_BATCH_SIZE = 1024
"""The crops that are read, or scored, at a time."""

_FEATURE_SIDE = 24
"""Crops are shrunk to this many pixels across. More keeps finer detail, and is slower."""
_MAX_BLUR_SIZES = 5
_MAX_ANGLES = 24
_SHIFTS = 9
"""More of these cover the possible blurs more finely, and are slower."""

_MIXTURE_VARIANCE = 0.2
"""Of a crop about an even streak, as a share of the copies' own. More allows for any code, and tells less apart."""
_LIGHTING_SIGMA = 0.2
"""By this share, the light may change across a crop."""
_OFFSET_SIGMA = 0.5
"""In pixels. So far may a crop be off centre, at little cost in likelihood."""
_NOISE_VARIANCES = np.geomspace(1e-5, 0.1, 9)
"""Of each feature, for a signal of unit norm. A crop's own is not known, so all of these are tried."""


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

    has_contrast = features.any(1)
    winners = class_names[votes.argmax(1)].astype(object)
    winners[~has_contrast] = None
    shares = np.where(has_contrast, votes.max(1), 0)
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


def _extract_features(images: Array) -> Array:
    """Shrink each image into a row, with a mean of 0 and a norm of 1, so that brightness and contrast do not count."""
    features = _shrink(images)
    features /= np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-300)
    return features


def _shrink(images: Array) -> Array:
    """Turn (..., Y, X) into (..., feature), with a mean of 0."""
    rows, cols = images.shape[-2:]
    scale = min(1, _FEATURE_SIDE / max(rows, cols))
    size = (max(4, round(cols * scale)), max(4, round(rows * scale)))
    shrunk = [cv2.resize(image, size, interpolation=cv2.INTER_AREA) for image in images.reshape(-1, rows, cols)]
    features = np.array(shrunk, float).reshape(*images.shape[:-2], -1)
    features -= features.mean(-1, keepdims=True)
    return features


def _collect_votes(features: Array, examples: Array, example_classes: Array, longest: int) -> Array:
    """Run the bank of classifiers, and return each class's share of the likelihood, as (crop, class)."""
    bank = [[to_opencv_matrix(translation_matrices(shift)) for shift in shifts] for shifts in _shift_sets(longest)]
    class_sizes = np.bincount(example_classes)
    log_votes = np.full((len(features), len(class_sizes)), -np.inf)
    for index, (example, class_index) in enumerate(zip(examples, example_classes, strict=True)):
        checkpoint(index / len(examples))
        modes = np.array([_modes(example, matrices) for matrices in bank])
        log_votes[:, class_index] = np.logaddexp(log_votes[:, class_index], _log_likelihood(features, modes))
    # A class is no likelier for having more examples.
    votes: Array = special.softmax(log_votes - np.log(class_sizes), axis=1)
    return votes


def _shift_sets(longest: int) -> list[Array]:
    """List, for each size and angle of blur, the (N, 2) shifts whose mixtures are all such blurs."""
    shift_sets = [np.zeros((_SHIFTS, 2))]  # For crops that are sharp.
    n_sizes = min(_MAX_BLUR_SIZES, longest // 2 + 1)
    sizes = np.unique(np.linspace(3, max(longest, 3), n_sizes).round())
    for size in sizes:
        distances = np.linspace(-0.5, 0.5, _SHIFTS) * (size - 1)
        n_angles = int(min(size + 1, _MAX_ANGLES))  # Longer blurs need more angles.
        for angle in np.linspace(0, 180, n_angles, endpoint=False):
            shift_sets.append(np.outer(distances, unit_vector(angle)))
    return shift_sets


def _modes(example: Array, matrices: Sequence[Array]) -> Array:
    """Return (mode, feature): an example's even streak, with a norm of 1, then the ways in which a crop may differ.

    Each is as large as its standard deviation.
    """
    rows, cols = example.shape
    copies = np.array(
        [cv2.warpAffine(example, matrix, (cols, rows), borderMode=cv2.BORDER_REFLECT) for matrix in matrices]
    )
    streak = copies.mean(0)
    mixtures = (copies - streak) * (_MIXTURE_VARIANCE / len(copies)) ** 0.5
    ramps = np.linspace(-0.5, 0.5, rows)[:, np.newaxis], np.linspace(-0.5, 0.5, cols)
    lightings = [_LIGHTING_SIGMA * ramp * streak for ramp in ramps]
    offsets = [_OFFSET_SIGMA * gradient for gradient in np.gradient(streak)]
    modes = _shrink(np.array([streak, *mixtures, *lightings, *offsets], np.float32))
    norm = np.linalg.norm(modes[0])
    return modes / norm if norm else np.zeros_like(modes)


def _log_likelihood(features: Array, modes: Array) -> Array:
    """Sum each crop's likelihood over the (blur, mode, feature) of one example, and over the levels of noise.

    A crop is taken for a sum of the modes, with Gaussian weights, plus white noise. Its contrast is the one that fits
    best. The result is a logarithm, relative to noise alone.
    """
    n_blurs, n_modes, n_features = modes.shape
    variances, rotations = np.linalg.eigh(modes @ modes.swapaxes(1, 2))
    variances = np.maximum(variances, 0)[..., np.newaxis]
    principal_modes = (rotations.swapaxes(1, 2) @ modes).reshape(-1, n_features)
    inverse_variances = 1 / (variances + _NOISE_VARIANCES)
    log_determinants = np.log1p(variances / _NOISE_VARIANCES).sum(1, keepdims=True)

    sums = []
    for start in range(0, len(features), _BATCH_SIZE):
        batch = features[start : start + _BATCH_SIZE]
        projections = (principal_modes @ batch.T).reshape(n_blurs, n_modes, -1).swapaxes(1, 2)
        unexplained = 1 - np.square(projections) @ inverse_variances
        log_likelihoods = -(n_features * np.log(unexplained) + log_determinants) / 2
        is_negative = modes[:, 0] @ batch.T <= 0  # An example's negative is not the example.
        log_likelihoods[is_negative] = 0
        sums.append(special.logsumexp(log_likelihoods, axis=(0, 2)))
    return np.concatenate(sums)

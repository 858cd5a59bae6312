"""The metrics Q and Qpro of true image content (X. Zhu, 2013, chapter 3).

The gradients of a patch form a matrix with the singular values s1 >= s2. Their coherence is R = (s1 - s2) / (s1 + s2),
and Q = s1 * R. Blur lowers s1, and noise lowers R. Qpro first turns each gradient by its pixel's bearing from a centre,
so that the gradients of a round structure line up too.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Mask, Numbers
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score, divide_or_zero, known_blocks, view_as_blocks

PATCH = 8
"""The side of a patch, in pixels, as in the thesis."""

_SIGNIFICANCE = 0.001
_SIGNIFICANCE_ROOT = _SIGNIFICANCE ** (1 / (PATCH**2 - 1))
_Q_THRESHOLD = np.sqrt((1 - _SIGNIFICANCE_ROOT) / (1 + _SIGNIFICANCE_ROOT))
"""A patch of white noise is this coherent with the probability `_SIGNIFICANCE`, by equation 3.34."""
_QPRO_THRESHOLD = 0.35
"""The same for the best of all centres, found by trial. The thesis keeps the lower one, which 23% of noise passes."""

_POSITIONS = (np.arange(PATCH) + 1j * np.arange(PATCH)[:, np.newaxis]).ravel()
"""Of a patch's pixels, as ``x + 1j * y``."""
_BEARINGS = np.angle(_POSITIONS[:, np.newaxis] - _POSITIONS)
_ROTATIONS = np.exp(-2j * _BEARINGS).astype(np.complex64)
"""(pixel, centre): turns a squared gradient so that the line from the centre to the pixel becomes the X axis."""


@capability
def content_q(image: ArrayLike, *, pro: bool = False, axes: str | None = None) -> Numbers:
    """Rate true image content by the gradients that line up. Both blur and noise lower it.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    pro
        Compute Qpro, which also counts round structures, such as spots and corners.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    q : float or (...) array
        One for each plane. It is in the image's units for each pixel of distance, so it compares images of one scene.

    See Also
    --------
    tune : Choose a denoiser's parameter by Qpro.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, chapter 3.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import skimage.data
    >>> round(bk.metrics.content_q(skimage.data.camera()), 1)
    19.3
    """
    return content_score(pro).of(image, axes)


def content_score(pro: bool) -> Score:
    """Make the score of `content_q`."""
    return Score(partial(_content_sums, pro), min_side=PATCH)


def patch_content(grey: Array, pro: bool) -> tuple[Array, Mask]:
    """Return each 8 x 8 patch's Q or Qpro, and whether it has more structure than noise could give it."""
    s1, s2 = _singular_values(view_as_blocks(grey, PATCH), pro)
    coherence = divide_or_zero(s1 - s2, s1 + s2)
    threshold = _QPRO_THRESHOLD if pro else _Q_THRESHOLD
    return s1 * coherence, coherence >= threshold


def _singular_values(patches: Array, pro: bool) -> tuple[Array, Array]:
    """Return s1 and s2 for (rows, cols, PATCH, PATCH) patches. With `pro`, each takes its most coherent centre.

    They are the roots of the structure tensor's eigenvalues. With gradients as complex numbers g, the eigenvalues'
    sum is ``sum(abs(g**2))`` and their difference is ``abs(sum(g**2))``, so no SVD is needed.
    """
    rows, cols = patches.shape[:2]
    gradient_y, gradient_x = np.gradient(patches, axis=(2, 3))
    squares = np.square(gradient_x + 1j * gradient_y).reshape(rows, cols, PATCH**2)
    eigenvalue_sum = np.abs(squares).sum(-1)
    eigenvalue_difference = np.abs(squares.sum(-1))
    if pro:
        by_centre = np.abs(squares.reshape(-1, PATCH**2) @ _ROTATIONS)
        at_best_centre = by_centre.max(-1).reshape(rows, cols)
        # Q itself is the case of a centre at infinity.
        eigenvalue_difference = np.maximum(eigenvalue_difference, at_best_centre)
    s1 = np.sqrt((eigenvalue_sum + eigenvalue_difference) / 2)
    s2 = np.sqrt(np.maximum(eigenvalue_sum - eigenvalue_difference, 0) / 2)
    return s1, s2


def _content_sums(pro: bool, tile: NormalizedTile) -> tuple[float, float]:
    """Return the total content of the structured patches, in the image's units, and the number of all patches."""
    content, is_structured = patch_content(tile.grey, pro)
    is_known = known_blocks(tile, PATCH)
    total = content[is_structured & is_known].sum(dtype=float)
    return total * tile.normalization.step, int(is_known.sum())

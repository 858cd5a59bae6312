"""Q and Qpro: the strength of the gradients that line up, which noise lacks and blur weakens."""

from functools import partial
from typing import Any

import numpy as np

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score, blocks_of, ratio

PATCH = 8
_SIGNIFICANCE = 0.001
_ROOT = _SIGNIFICANCE ** (1 / (PATCH**2 - 1))
_LEAST_COHERENCE = np.sqrt((1 - _ROOT) / (1 + _ROOT))
"""A patch of white noise is this coherent with the probability `_SIGNIFICANCE`."""
_LEAST_ROUND_COHERENCE = 0.35
"""The same for the best of all centres, found by trial. The thesis keeps the lower one, which 23% of noise passes."""

_PLACES = (np.arange(PATCH) + 1j * np.arange(PATCH)[:, np.newaxis]).ravel()
_TURNS = np.exp(-2j * np.angle(_PLACES[:, np.newaxis] - _PLACES)).astype(np.complex64)
"""For each pixel and each centre in a patch, what turns a squared gradient so that the way to the centre is X."""


@capability
def content_q(image: Any, *, pro: bool = False, axes: str | None = None) -> Any:
    """Rate true image content by the gradients that line up. Both blur and noise lower it.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    pro
        Compute Qpro, which also counts round structures, such as spots and corners.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        In the image's units for each pixel of distance, so it compares pictures of one scene.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, chapter 3.

    Examples
    --------
    >>> import napari_blurkit as bk, skimage.data
    >>> round(bk.metrics.content_q(skimage.data.camera()), 1)
    19.3
    """
    return content_score(pro).of(image, axes)


def content_score(pro: bool) -> Score:
    """Make the score of `content_q`."""
    return Score(partial(_tally, pro), least=PATCH)


def patch_content(grey: Array, pro: bool) -> tuple[Array, Mask]:
    """Return each 8 x 8 patch's Q or Qpro, and whether it has more structure than noise could give it."""
    patches = blocks_of(grey, PATCH)
    down, across = np.gradient(patches, axis=(2, 3))
    # As a complex number, a gradient's square holds the structure tensor: its sum is the eigenvalues' difference.
    squares = np.square(across + 1j * down).reshape(*patches.shape[:2], PATCH**2)
    energy, difference = np.abs(squares).sum(-1), np.abs(squares.sum(-1))
    if pro:
        about_centres = np.abs(squares.reshape(-1, PATCH**2) @ _TURNS).max(-1)
        difference = np.maximum(difference, about_centres.reshape(energy.shape))
    major, minor = np.sqrt((energy + difference) / 2), np.sqrt(np.maximum(energy - difference, 0) / 2)
    coherence = ratio(major - minor, major + minor)
    return major * coherence, coherence >= (_LEAST_ROUND_COHERENCE if pro else _LEAST_COHERENCE)


def _tally(pro: bool, picture: NormalizedTile) -> tuple[float, float]:
    content, structured = patch_content(picture.grey, pro)
    known = blocks_of(picture.known, PATCH).all((2, 3))
    return content[structured & known].sum(dtype=float) * picture.normalization.step, known.sum()

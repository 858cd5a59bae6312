"""One moving object in front of a still background: its outline, and its sharp picture."""

import numpy as np
from scipy import ndimage, signal

from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image import kernels
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import to_unit_range
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.blur import MEASURED

_SLACK, _TIGHT = 4, 0.5
"""How many pixels off a label's rim is, without a background and with one."""
_INSIDE, _TEXTURED = 0.995, 0.07


def body_of(smear: Mask, kernel: Array) -> Mask:
    """Return the largest shape that `kernel` spreads no further than `smear`."""
    weights = np.where(kernel > 0.1 * kernel.max(), kernel, 0)
    return smear & (signal.fftconvolve(smear, weights[::-1, ::-1] / weights.sum(), "same") > _INSIDE)  # type: ignore[no-any-return]


def tightened(smear: Mask, image: Array, background: Array) -> Mask:
    """Leave out the label's slack, where the image is only its background."""
    change = np.nan_to_num(np.abs(image - background))
    differs = change > 4 * np.median(change[~smear]) if not smear.all() else smear
    tight = smear & ndimage.binary_fill_holes(
        ndimage.binary_closing(ndimage.binary_opening(differs, np.ones((2, 2))), np.ones((7, 7)))
    )
    return tight if tight.sum() > 0.3 * smear.sum() else smear


def is_textured(grey: Array, smear: Mask) -> bool:
    """Say whether the background around a smear has too much detail to be guessed."""
    unit = to_unit_range(grey)
    return not smear.all() and bool((unit - ndimage.gaussian_filter(unit, 3))[~smear].std() > _TEXTURED)


def lengthened(smear: Mask, kernel: Array) -> Mask:
    """Add a pixel at each end, where a smear is too faint to tell from the background."""
    down, across = np.linalg.eigh(kernels.moments(kernel)[1])[1][:, -1]
    line = kernels.line(3, np.degrees(np.arctan2(-down, across)))
    return ndimage.binary_dilation(smear, line > 0.3 * line.max())  # type: ignore[no-any-return]


def restored(pixels: Array, background: Array | None, smear: Mask, body: Mask, kernel: Array, strength: float) -> Array:
    """Return the sharp object on its background."""
    survey = ImageStatistics.of([pixels], kernel.clip(0)).doubting(MEASURED)
    values = survey.normalization.levels(pixels)
    ground = inpaint(np.where(smear, np.nan, values) if background is None else survey.normalization.levels(background))
    # With the background that showed through swapped for one level, only the object is left to be sharpened.
    level, cover = np.median(ground), signal.fftconvolve(body.astype(np.float32), kernel, "same").clip(0, 1)
    alone = np.where(smear, values - (1 - cover) * (ground - level), level).astype(np.float32)
    # No label is exact, so near its rim, and where an unknown background shows, some of what is seen stood still.
    seen = ~smear | (background is not None)
    texture = inpaint(np.where(seen, np.square(ground - ndimage.gaussian_filter(ground, 3)), np.nan).astype(np.float32))
    rim = np.exp(-ndimage.distance_transform_edt(smear) / (_SLACK if background is None else _TIGHT))
    doubt = smear * ndimage.gaussian_filter(texture, 6) * (rim + (background is None) * np.square(1 - cover))
    weights = np.isfinite(values) / (survey.sigma**2 + doubt)
    operator = Convolution(kernel, pixels.shape)
    scene = Method(strength=strength, iterations=40).solve(
        operator, Observation(inpaint(alone), weights.astype(np.float32)), survey
    )
    still = (alone - operator.forward(scene)) * doubt * weights
    return survey.in_units(np.where(body, operator.visible(scene), ground) + still, pixels)

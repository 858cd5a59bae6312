"""Turning a TIFF's colour model, its PhotometricInterpretation, into grey with black at zero or into RGB(A).

The formulas are those of TIFF 6.0, sections 16 (CMYK), 18 (associated alpha), 21 (YCbCr) and 23 (CIELab).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TIFF, TiffPage

from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import ChunkReader, Index, chunk_shape
from napari_blurkit.io.series import Series

PLAIN_KINDS = ("generic", "uniform", "shaped")
"""Tifffile's kinds of series that no microscope's metadata describes."""

_RGB_MODELS = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
_LAB_MODELS = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_CMYK_INKS = 1
_BT601_LUMA = (0.299, 0.587, 0.114)
_D50_WHITE = (0.96422, 1.0, 0.82521)
_D50_XYZ_TO_LINEAR_SRGB = (
    (3.1338561, -1.6168667, -0.4906146),
    (-0.9787684, 1.9161415, 0.0334540),
    (0.0719453, -0.2289914, 1.4052427),
)
"""It includes Bradford's adaptation to sRGB's white, D65."""


@dataclass(frozen=True)
class _Conversion:
    function: Callable[[Array], Array]
    """From stored samples to shown ones, both along the last axis."""
    samples: int
    dtype: np.dtype[Any] | None = None
    """None keeps the file's."""


def holds_colors(page: TiffPage) -> bool:
    """Say whether a page's samples open as RGB or RGBA, and not as channels."""
    if page.photometric in _RGB_MODELS:
        return page.samplesperpixel in (3, 4)
    return _is_cmyk(page) or _is_lab(page)


def apply_color_model(series: Series, page: TiffPage, kind: str) -> None:
    """Make a series read as grey or RGB, where its pages are stored otherwise."""
    conversion = _find_conversion(page, kind, series.axes)
    if conversion is None:
        return
    stored_ndim = len(series.axes)
    sample_axis = series.axes.find("S")
    if sample_axis >= 0 and page.samplesperpixel > 1:
        series.chunks.pop("S", None)
        series.read = partial(_read_samples, series.read, sample_axis, series.shape[sample_axis], conversion.function)
        series.shape = (*series.shape[:sample_axis], conversion.samples, *series.shape[sample_axis + 1 :])
    elif page.samplesperpixel == 1:
        series.read = partial(_read_single_sample, series.read, stored_ndim, conversion.function)
        series.axes += "S" if conversion.samples > 1 else ""
        series.shape = (*series.shape, conversion.samples)[: len(series.axes)]
    series.dtype = conversion.dtype or series.dtype


def _read_samples(read: ChunkReader, axis: int, count: int, convert: Callable[[Array], Array], index: Index) -> Array:
    stored_index = (*index[:axis], slice(0, count), *index[axis + 1 :])
    stored = read(stored_index).reshape(chunk_shape(stored_index))
    shown = convert(np.moveaxis(stored, axis, -1))
    return np.moveaxis(shown[..., index[axis]], -1, axis)


def _read_single_sample(read: ChunkReader, ndim: int, convert: Callable[[Array], Array], index: Index) -> Array:
    return convert(read(index[:ndim])[..., None])


def _find_conversion(page: TiffPage, kind: str, axes: str) -> _Conversion | None:
    samples = page.samplesperpixel
    if _is_white_at_zero(page, kind):
        return _Conversion(partial(_invert, page.bitspersample), samples)
    if page.photometric == PHOTOMETRIC.PALETTE and kind in PLAIN_KINDS and "S" not in axes:
        return _palette_conversion(page.colormap)
    if "S" not in axes:
        return None
    alpha_count = int(page.extrasamples[:1] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,)))
    if _is_undecoded_ycbcr(page):
        luma = _fractions(page, "YCbCrCoefficients") or _BT601_LUMA
        return _Conversion(partial(_ycbcr_to_rgb, luma, _fractions(page, "ReferenceBlackWhite")), samples)
    if _is_cmyk(page):
        return _Conversion(partial(_cmyk_to_rgb, alpha_count), 3 + alpha_count)
    if _is_lab(page):
        return _Conversion(partial(_lab_to_rgb, page.photometric == PHOTOMETRIC.CIELAB, alpha_count), 3 + alpha_count)
    if page.photometric == PHOTOMETRIC.RGB and page.extrasamples == (EXTRASAMPLE.ASSOCALPHA,) and samples == 4:
        return _Conversion(_unpremultiply, samples)
    return None


def _is_white_at_zero(page: TiffPage, kind: str) -> bool:
    """In a microscope's or ImageJ's file, the tag is a display setting. Tifffile gives it to every boolean array."""
    is_saved_mask = kind == "shaped" and page.bitspersample == 1
    is_tagged = page.tags.valueof("PhotometricInterpretation") == PHOTOMETRIC.MINISWHITE
    return is_tagged and kind in PLAIN_KINDS and not is_saved_mask


def _has_whole_words(page: TiffPage) -> bool:
    return page.dtype is not None and page.dtype.kind == "u" and page.bitspersample in (8, 16)


def _is_undecoded_ycbcr(page: TiffPage) -> bool:
    """JPEG and its like return RGB themselves, if they are given all three samples together."""
    is_decoded = page.compression in TIFF.IMAGE_COMPRESSIONS and page.planarconfig == PLANARCONFIG.CONTIG
    return page.photometric == PHOTOMETRIC.YCBCR and holds_colors(page) and _has_whole_words(page) and not is_decoded


def _is_cmyk(page: TiffPage) -> bool:
    has_four_inks = page.samplesperpixel - len(page.extrasamples) == 4
    is_process_color = has_four_inks and page.tags.valueof("InkSet", _CMYK_INKS) == _CMYK_INKS
    return page.photometric == PHOTOMETRIC.SEPARATED and is_process_color and _has_whole_words(page)


def _is_lab(page: TiffPage) -> bool:
    has_chroma = page.samplesperpixel - len(page.extrasamples) == 3
    return page.photometric in _LAB_MODELS and has_chroma and _has_whole_words(page)


def _fractions(page: TiffPage, tag: str) -> tuple[float, ...]:
    """Read a tag of rational numbers, which tifffile gives as numerators and denominators in turn."""
    terms = page.tags.valueof(tag, ())
    return tuple(numerator / denominator for numerator, denominator in zip(terms[::2], terms[1::2], strict=True))


def _white_of(stored: Array) -> float:
    return float(np.iinfo(stored.dtype).max) if stored.dtype.kind in "iu" else 1.0


def _to_dtype_of(stored: Array, values: Array) -> Array:
    if stored.dtype.kind in "iu":
        values = np.rint(values).clip(0, _white_of(stored))
    return values.astype(stored.dtype)


def _invert(bits: int, stored: Array) -> Array:
    """Mirror the first sample within its range, which for floats is 0 to 1. Any other is an alpha or the like."""
    grey = stored[..., :1]
    if stored.dtype.kind == "u":
        inverted = (2**bits - 1) - grey
    elif stored.dtype.kind in "bi":
        inverted = ~grey
    else:
        inverted = 1 - grey
    return np.concatenate([inverted, stored[..., 1:]], axis=-1)


def _palette_conversion(colormap: Array | None) -> _Conversion | None:
    """Turn indices into colours, unless the colormap is a ramp: then they are intensities with a display colour."""
    if colormap is None:
        return None
    differences = np.diff(colormap.astype(int))
    if (differences >= 0).all() or (differences <= 0).all():
        return None
    # The format asks for 16 bits, but a colormap may use only the lower 8.
    if colormap.max() > 255:
        colormap = colormap >> 8
    colors = colormap.T.astype(np.uint8)
    return _Conversion(partial(_look_up, colors), 3, colors.dtype)


def _look_up(colors: Array, indices: Array) -> Array:
    return colors.take(indices[..., 0], axis=0)


def _ycbcr_to_rgb(luma: tuple[float, ...], reference: tuple[float, ...], stored: Array) -> Array:
    white = _white_of(stored)
    middle = (white + 1) / 2
    zeros, peaks = np.array(reference or (0, white, middle, white, middle, white), np.float32).reshape(3, 2).T
    full_ranges = np.array([white, middle - 1, middle - 1], np.float32)
    y, cb, cr = np.moveaxis((stored[..., :3] - zeros) * full_ranges / (peaks - zeros), -1, 0)

    luma_red, luma_green, luma_blue = luma
    red = y + cr * (2 - 2 * luma_red)
    blue = y + cb * (2 - 2 * luma_blue)
    green = (y - luma_red * red - luma_blue * blue) / luma_green
    rgb = _to_dtype_of(stored, np.stack([red, green, blue], axis=-1))
    return np.concatenate([rgb, stored[..., 3:]], axis=-1)


def _cmyk_to_rgb(alpha_count: int, stored: Array) -> Array:
    """Take the inks for ideal filters, each of which absorbs one primary, or all three."""
    white = _white_of(stored)
    transmission = 1 - stored[..., :4].astype(np.float32) / white
    rgb = _to_dtype_of(stored, white * transmission[..., :3] * transmission[..., 3:])
    return np.concatenate([rgb, stored[..., 4 : 4 + alpha_count]], axis=-1)


def _lab_to_rgb(has_signed_chroma: bool, alpha_count: int, stored: Array) -> Array:
    """Convert to sRGB. Scikit-image's `lab2rgb` would not adapt from the white of these files, which is D50."""
    white = _white_of(stored)
    lightness = stored[..., 0].astype(np.float32) * (100 / white)
    chroma = stored[..., 1:3].astype(np.float32) * (256 / (white + 1))
    chroma = (chroma + 128) % 256 - 128 if has_signed_chroma else chroma - 128

    f_y = (lightness + 16) / 116
    f = np.stack([f_y + chroma[..., 0] / 500, f_y, f_y - chroma[..., 1] / 200], axis=-1)
    xyz = np.where(f > 6 / 29, f**3, (f - 4 / 29) * (108 / 841)) * np.array(_D50_WHITE, np.float32)
    linear = (xyz @ np.array(_D50_XYZ_TO_LINEAR_SRGB, np.float32).T).clip(0, 1)
    encoded = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return np.concatenate([_to_dtype_of(stored, white * encoded), stored[..., 3 : 3 + alpha_count]], axis=-1)


def _unpremultiply(stored: Array) -> Array:
    """Divide the colours by their alpha, since napari and every format that is written keep the two apart."""
    alpha = stored[..., 3:]
    opacity = np.where(alpha > 0, alpha / _white_of(stored), 1)
    return np.concatenate([_to_dtype_of(stored, stored[..., :3] / opacity), alpha], axis=-1)

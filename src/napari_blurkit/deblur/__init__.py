"""Restoring one image or volume: with a known PSF, blind, or where the blur varies."""

from napari_blurkit.deblur.blind_deconvolution import Restoration, blind
from napari_blurkit.deblur.deconvolution import deconvolve
from napari_blurkit.deblur.selective_deblurring import selective
from napari_blurkit.deblur.sharpening import Sharpening, sharpen
from napari_blurkit.deblur.unsharp_mask import unsharp
from napari_blurkit.deblur.varying_defocus import defocus

__all__ = ["Restoration", "Sharpening", "blind", "deconvolve", "defocus", "selective", "sharpen", "unsharp"]

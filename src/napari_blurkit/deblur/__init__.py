"""Restoring one image or volume: with a known PSF, blind, or where the blur varies."""

from napari_blurkit.deblur.known import deconvolve
from napari_blurkit.deblur.sharpening import Sharpening, sharpen, unsharp
from napari_blurkit.deblur.unknown import Restoration, blind
from napari_blurkit.deblur.varying import defocus, selective

__all__ = ["Restoration", "Sharpening", "blind", "deconvolve", "defocus", "selective", "sharpen", "unsharp"]

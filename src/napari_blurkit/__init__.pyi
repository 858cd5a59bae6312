from . import coded, deblur, focus, io, maps, metrics, motion, plugin, psf, simulate, topography, video

__all__ = [
    "coded",
    "deblur",
    "focus",
    "io",
    "maps",
    "metrics",
    "motion",
    "plugin",
    "psf",
    "simulate",
    "topography",
    "video",
]

from . import deblur, focus, io, maps, metrics, motion, plugin, psf, simulate, video

__all__ = ["deblur", "focus", "io", "maps", "metrics", "motion", "plugin", "psf", "simulate", "video"]

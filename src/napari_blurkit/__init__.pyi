from . import deblur, focus, io, maps, metrics, plugin, psf, simulate, video

__all__ = ["deblur", "focus", "io", "maps", "metrics", "plugin", "psf", "simulate", "video"]

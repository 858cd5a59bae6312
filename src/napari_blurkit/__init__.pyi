from . import deblur, focus, io, maps, metrics, plugin, psf, simulate

__all__ = ["deblur", "focus", "io", "maps", "metrics", "plugin", "psf", "simulate"]

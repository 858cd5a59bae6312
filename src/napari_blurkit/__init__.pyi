from . import focus, io, maps, metrics, plugin, psf, simulate

__all__ = ["focus", "io", "maps", "metrics", "plugin", "psf", "simulate"]

from . import focus, io, maps, metrics, plugin, simulate

__all__ = ["focus", "io", "maps", "metrics", "plugin", "simulate"]

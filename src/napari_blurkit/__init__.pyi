from . import focus, io, plugin, simulate

__all__ = ["focus", "io", "plugin", "simulate"]

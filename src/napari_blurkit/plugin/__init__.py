"""The napari plugin. `apply` does from a script what the docks do."""

from napari_blurkit.plugin.applying import apply

__all__ = ["apply"]

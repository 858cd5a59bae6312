"""Focus stacking: a z-stack in, one all-in-focus image and a height map out."""

from napari_blurkit.focus.fusion import Fusion, fuse

__all__ = ["Fusion", "fuse"]

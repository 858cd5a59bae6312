"""Scenes with a known truth, made offline from the pictures that scikit-image bundles."""

from napari_blurkit.simulate.focus import FocusScene, focus_stack

__all__ = ["FocusScene", "focus_stack"]

"""Scenes with a known truth, made offline from the pictures that scikit-image bundles."""

from napari_blurkit.simulate.defocus import DefocusScene, defocused
from napari_blurkit.simulate.focus import FocusScene, focus_stack

__all__ = ["DefocusScene", "FocusScene", "defocused", "focus_stack"]

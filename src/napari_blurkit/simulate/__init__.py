"""Scenes with a known truth, made offline from the pictures that scikit-image bundles."""

from napari_blurkit.simulate.defocus import DefocusScene, defocused
from napari_blurkit.simulate.focus import FocusScene, focus_stack
from napari_blurkit.simulate.shake import ShakeScene, shaken
from napari_blurkit.simulate.targets import beads, chart

__all__ = ["DefocusScene", "FocusScene", "ShakeScene", "beads", "chart", "defocused", "focus_stack", "shaken"]

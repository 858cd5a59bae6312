"""Scenes with a known truth, made offline from the sample images that scikit-image bundles."""

from napari_blurkit.simulate.coded import strobed
from napari_blurkit.simulate.defocus import DefocusScene, defocused
from napari_blurkit.simulate.focus import FocusScene, focus_stack
from napari_blurkit.simulate.motion import moving
from napari_blurkit.simulate.part import machined_part
from napari_blurkit.simulate.recording import Recording
from napari_blurkit.simulate.shake import ShakeScene, shaken
from napari_blurkit.simulate.targets import beads, chart
from napari_blurkit.simulate.time_lapse import confocal_time_lapse
from napari_blurkit.simulate.turbulence import VideoScene, turbulent
from napari_blurkit.simulate.widefield import widefield_beads, widefield_stack

__all__ = [
    "DefocusScene",
    "FocusScene",
    "Recording",
    "ShakeScene",
    "VideoScene",
    "beads",
    "chart",
    "confocal_time_lapse",
    "defocused",
    "focus_stack",
    "machined_part",
    "moving",
    "shaken",
    "strobed",
    "turbulent",
    "widefield_beads",
    "widefield_stack",
]

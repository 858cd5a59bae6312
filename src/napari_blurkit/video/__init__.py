"""Many frames into one sharp image, or into a steadier video."""

from napari_blurkit.video.lucky import lucky_image
from napari_blurkit.video.results import Footage, Stages, Still
from napari_blurkit.video.sliding_window import restore_frames
from napari_blurkit.video.stabilization import stabilize
from napari_blurkit.video.super_resolution import super_resolve
from napari_blurkit.video.turbulence import remove_turbulence

__all__ = [
    "Footage",
    "Stages",
    "Still",
    "lucky_image",
    "remove_turbulence",
    "restore_frames",
    "stabilize",
    "super_resolve",
]

"""Motion deblurring.

All functions share one model and its solvers: a blurred image is the mean of the sharp one over the poses along a path.
They differ in how they learn that path: from the user, from a sensor, from other frames, or from the image alone.
"""

from napari_blurkit.motion.blur import Deblurred
from napari_blurkit.motion.bracket import Merged, merge_exposures
from napari_blurkit.motion.hybrid import deblur_hybrid
from napari_blurkit.motion.known import deblur_path, deblur_spin
from napari_blurkit.motion.landmarks import deblur_points, deblur_tracks
from napari_blurkit.motion.linear import Streak, deblur_linear, estimate_linear
from napari_blurkit.motion.log import deblur_log
from napari_blurkit.motion.objects import deblur_objects
from napari_blurkit.motion.pair import deblur_pair
from napari_blurkit.motion.shake import deblur_shake
from napari_blurkit.motion.stitching import panorama
from napari_blurkit.motion.upsampling import upsample_map
from napari_blurkit.motion.video import DeblurredVideo, deblur_video

__all__ = [
    "Deblurred",
    "DeblurredVideo",
    "Merged",
    "Streak",
    "deblur_hybrid",
    "deblur_linear",
    "deblur_log",
    "deblur_objects",
    "deblur_pair",
    "deblur_path",
    "deblur_points",
    "deblur_shake",
    "deblur_spin",
    "deblur_tracks",
    "deblur_video",
    "estimate_linear",
    "merge_exposures",
    "panorama",
    "upsample_map",
]

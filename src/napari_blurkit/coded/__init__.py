"""Coded and swept exposures: design one, decode its image, and know when it pays."""

from napari_blurkit.coded.compressive import decode_video
from napari_blurkit.coded.decoding import decode
from napari_blurkit.coded.estimate import CodedMotion, estimate_motion
from napari_blurkit.coded.noise import noise_gain, pulse_times
from napari_blurkit.coded.planner import Plan, plan_exposure
from napari_blurkit.coded.recognition import label_crops
from napari_blurkit.coded.search import Design, find_code
from napari_blurkit.coded.sweep import decode_sweep, sweep_psf

__all__ = [
    "CodedMotion",
    "Design",
    "Plan",
    "decode",
    "decode_sweep",
    "decode_video",
    "estimate_motion",
    "find_code",
    "label_crops",
    "noise_gain",
    "plan_exposure",
    "pulse_times",
    "sweep_psf",
]

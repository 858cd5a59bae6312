from .compressive import decode_video
from .decoding import decode
from .estimation import CodedMotion, estimate_motion
from .noise import noise_gain, pulse_times
from .planner import Plan, plan_exposure
from .recognition import label_crops
from .search import Design, find_code
from .sweep import decode_sweep, sweep_psf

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

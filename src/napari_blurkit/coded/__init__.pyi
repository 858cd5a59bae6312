from .compressive import decode_video
from .decoding import decode
from .design import Design, find_code
from .estimation import CodedMotion, estimate_motion
from .noise import noise_gain
from .planner import Plan, plan_exposure
from .pulses import pulse_times
from .recognition import label_crops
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

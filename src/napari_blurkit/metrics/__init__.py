"""One number for each plane: how sharp it is, and how noisy."""

from napari_blurkit.metrics.content import content_q
from napari_blurkit.metrics.denoisers import tune_denoiser
from napari_blurkit.metrics.edge_width import cpbd
from napari_blurkit.metrics.gradient import gradient_energy
from napari_blurkit.metrics.noise import noise_sigma, noisiness
from napari_blurkit.metrics.phase import phase_coherence, sharpness_index
from napari_blurkit.metrics.screening import blur_width, screen_focus
from napari_blurkit.metrics.table import measure
from napari_blurkit.metrics.tuning import Tuning, tune

__all__ = [
    "Tuning",
    "blur_width",
    "content_q",
    "cpbd",
    "gradient_energy",
    "measure",
    "noise_sigma",
    "noisiness",
    "phase_coherence",
    "screen_focus",
    "sharpness_index",
    "tune",
    "tune_denoiser",
]

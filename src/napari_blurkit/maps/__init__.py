"""Where an image is blurred, and by how much."""

from napari_blurkit.maps.defocus import defocus_radius
from napari_blurkit.maps.focus_measures import sharpness
from napari_blurkit.maps.perceptual import blur_labels, blur_probability, in_focus

__all__ = ["blur_labels", "blur_probability", "defocus_radius", "in_focus", "sharpness"]

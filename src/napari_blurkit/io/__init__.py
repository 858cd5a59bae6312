"""Reading and writing images lazily, with their axes and calibration."""

from napari_blurkit.io.reading import imread, series_names
from napari_blurkit.io.writing import imwrite

__all__ = ["imread", "imwrite", "series_names"]

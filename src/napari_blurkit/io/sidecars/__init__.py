"""Calibration and channel names from the files that instruments write beside their images."""

from napari_blurkit.io.sidecars.applying import apply_sidecar

__all__ = ["apply_sidecar"]

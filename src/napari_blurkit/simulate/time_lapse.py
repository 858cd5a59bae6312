"""`confocal_time_lapse`: the volume of `confocal.py`, recorded again and again while the stage drifts."""

import cv2
import numpy as np
import xarray as xr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit.simulate import confocal
from napari_blurkit.simulate.recording import CHANNEL_COLOURS

_TIME_POINTS = 8
_INTERVAL = 60.0
"""In seconds."""
_SLICES = 12
_SIDE = 256
_CENTRE = 255.5
"""Where the middle of the first time point's field lies in the specimen, in pixels from its top and its left."""
_DRIFT = (1.5, -2.5)
"""Down and to the right, in pixels for each time point."""


def confocal_time_lapse(*, seed: int = 0) -> xr.DataArray:
    """Simulate a dim, 16-bit confocal z-stack at each of eight time points, on a stage that drifts.

    Parameters
    ----------
    seed
        Chooses the specimen and the noise.

    Returns
    -------
    series : (8, 12, 2, 256, 256) uint16 DataArray
        Nuclei and filaments, with the axes TZCYX. The time points are a minute apart. From each to the next, the
        specimen moves 1.5 pixels down and 2.5 pixels to the left.

    See Also
    --------
    napari_blurkit.focus.fuse : Make one picture of each time point.
    napari_blurkit.video.stabilize : Measure the drift, and take it out.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.simulate.confocal_time_lapse().dims
    ('T', 'Z', 'C', 'Y', 'X')
    """
    rng = np.random.default_rng(seed)
    signal = confocal.render_signal(rng, _SLICES)
    planes = signal.reshape(-1, *signal.shape[2:])

    stacks = []
    for time_point in range(_TIME_POINTS):
        row, col = _CENTRE - time_point * np.array(_DRIFT)
        field = [cv2.getRectSubPix(plane, (_SIDE, _SIDE), (col, row)) for plane in planes]
        photons = np.reshape(field, (*signal.shape[:2], _SIDE, _SIDE)) + confocal.BACKGROUND
        stacks.append(confocal.record(rng, photons))

    coords = {
        "T": ("T", _INTERVAL * np.arange(_TIME_POINTS), {"units": "s"}),
        "Z": ("Z", confocal.THICKNESS / _SLICES * np.arange(_SLICES), {"units": MICRON}),
        "C": confocal.CHANNELS,
        "Y": ("Y", confocal.PIXEL_SIZE * np.arange(_SIDE), {"units": MICRON}),
        "X": ("X", confocal.PIXEL_SIZE * np.arange(_SIDE), {"units": MICRON}),
    }
    series = xr.DataArray(np.stack(stacks), coords, tuple("TZCYX"), "time-lapse")
    return series.assign_coords(color=("C", CHANNEL_COLOURS))

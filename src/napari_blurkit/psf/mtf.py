"""The modulation transfer function (MTF) by the slanted-edge method of ISO 12233.

A slanted edge crosses each row at another phase, so its pixels sample the edge spread function (ESF) more finely than
their own spacing. The derivative of that is the line spread function (LSF), whose spectrum is the MTF.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.clipping import refuse_clipping
from napari_blurkit.psf.crop import crop_to_last_shape
from napari_blurkit.psf.results import pixel_size_of, require_single_plane

_LEVELS = {"mtf50": 0.5, "mtf10": 0.1}
_BIN_WIDTH = 0.25
"""Of the ESF, in pixels: the standard's fourfold oversampling."""
_MIN_SIDE = 16
_MIN_MARGIN = 4
"""Between the edge and the region's side, in pixels."""
_MAX_GAP = 0.3
"""Between the distances at which pixels sample the edge, in pixels."""
_CENTROID_ITERATIONS = 3
_MAX_WANDER = 0.25
"""The scatter of the rows' centroids about a straight line, as a fraction of the edge's width."""

# These are fractions of the step's height. Higher limits accept noisier and less evenly lit edges.
_MAX_RESIDUAL = 0.2
_MAX_RELIABLE_RESIDUAL = 0.05
_MAX_RELIABLE_DRIFT = 0.015

_ONE_EDGE = "Draw a box around one straight edge, with even ground on both sides."


@dataclass(frozen=True)
class MTF:
    """What `slanted_edge` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    frequency, response
        The MTF of the brightness, up to 1 cycle a pixel.
    mtf50, mtf10
        The frequencies at which it first falls to 50% and to 10%, in cycles a pixel, or NaN if it never does.
    angle
        The edge's slant from the nearer of the two axes, in degrees.
    reliable
        Whether the edge is straight and clean enough to trust.
    channels
        A table of ``mtf50`` and ``mtf10`` for the brightness and each channel, also in line pairs a millimetre if
        the image is calibrated.
    curves, spread
        Tables of each one's MTF by ``frequency``, and of the brightness's ``edge`` and ``line`` spread by ``distance``.
    """

    frequency: Array
    response: Array
    mtf50: float
    mtf10: float
    angle: float
    reliable: bool
    channels: pd.DataFrame
    curves: pd.DataFrame
    spread: pd.DataFrame

    def __str__(self) -> str:
        of_brightness = self.channels.iloc[0]
        figures = []
        for name in _LEVELS:
            if not np.isfinite(of_brightness[name]):
                continue
            figure = f"{name.upper()} {of_brightness[name]:.3f} cycles/px"
            calibrated = f"{name} (lp/mm)"
            if calibrated in of_brightness:
                figure += f" ({of_brightness[calibrated]:.4g} lp/mm)"
            figures.append(figure)
        summary = ", ".join(figures) or "The MTF stays above 50%"
        verdict = f"{summary}, on an edge slanted by {self.angle:.1f}°."
        if self.reliable:
            return verdict
        return f"Poor fit: the edge is noisy, or unevenly lit, so take this as a rough guess. {verdict}"


@capability
def slanted_edge(region: ArrayLike, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> MTF:
    """Measure the modulation transfer function on one straight edge, slanted by a few degrees.

    Parameters
    ----------
    region : (Y, X), (Y, X, S) or (C, Y, X) array
        One plane, grey or RGB or with channels, whose values are proportional to the light.
    shapes : list of (N, 2) arrays, optional
        A box around the edge, or a line across it. Of several, the last counts. By default, all of the image.
    axes : str, optional
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    mtf : MTF
        The curves and their figures, with frequencies in cycles a pixel. They are computed at once.

    See Also
    --------
    from_edges : A kernel to deconvolve with, from edges in any direction.

    References
    ----------
    ISO 12233, "Photography: Electronic still picture imaging: Resolution and spatial frequency responses".

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> round(bk.psf.slanted_edge(bk.simulate.chart(sigma=1)[55:115, 15:60]).mtf50, 2)  # 0.187 / sigma
    0.19
    """
    planes = as_planes(region, axes, _MIN_SIDE)
    require_single_plane(planes, allowed="C")
    pixels = crop_to_last_shape(planes, shapes, _MIN_SIDE, "one edge")
    channels = _make_edge_vertical(_split_channels(planes, pixels))
    distances, slope = _distances_from_edge(channels["brightness"])
    bin_centres = _bin_centres(distances)
    esfs = {name: _edge_spread(plane, distances, bin_centres) for name, plane in channels.items()}

    esf = esfs["brightness"]
    residual = np.std(channels["brightness"] - np.interp(distances, bin_centres, esf)) / np.ptp(esf)
    if residual > _MAX_RESIDUAL or abs(esf[-1] - esf[0]) < 0.5 * np.ptp(esf):
        raise InputError(f"The region is not one step from dark to bright. {_ONE_EDGE}")
    from_dark_to_bright = np.interp(distances, bin_centres, (esf - esf.min()) / np.ptp(esf))
    for plane in channels.values():
        refuse_clipping(plane, from_dark_to_bright, "edge")

    frequency = fft.rfftfreq(len(bin_centres), _BIN_WIDTH)
    frequency = frequency[frequency <= 1]
    responses = {name: _mtf_of(spread)[: len(frequency)] for name, spread in esfs.items()}
    figures = _tabulate_figures(frequency, responses, pixel_size_of(planes.source))
    unit_esf = (esf - esf[0]) / (esf[-1] - esf[0])
    return MTF(
        frequency=frequency,
        response=responses["brightness"],
        mtf50=float(figures["mtf50"][0]),
        mtf10=float(figures["mtf10"][0]),
        angle=_slant_in_degrees(slope),
        reliable=bool(residual < _MAX_RELIABLE_RESIDUAL and _plateau_drift(esf) < _MAX_RELIABLE_DRIFT),
        channels=figures,
        curves=pd.DataFrame({"frequency": frequency, **responses}),
        spread=pd.DataFrame({"distance": bin_centres, "edge": unit_esf, "line": np.gradient(unit_esf, _BIN_WIDTH)}),
    )


def _split_channels(planes: Stack, pixels: Array) -> dict[str, Array]:
    """Return the brightness, and then each channel or colour, by name."""
    stack = pixels.reshape(-1, *pixels.shape[-3:])
    greys = brightness(stack)
    channels = {"brightness": greys.mean(0)}
    if len(stack) > 1:
        array = planes.source.array
        for index, grey in enumerate(greys):
            name = array["C"].values[index] if "C" in array.coords else ""
            channels[f"{index} {name}".strip()] = grey
    elif stack.shape[-1] in (3, 4):
        for index, colour in enumerate(("red", "green", "blue")):
            channels[colour] = stack[0, ..., index]
    return channels


def _make_edge_vertical(channels: dict[str, Array]) -> dict[str, Array]:
    grey = channels["brightness"]
    top_to_bottom = abs(grey[-1] - grey[0]).mean()
    left_to_right = abs(grey[:, -1] - grey[:, 0]).mean()
    if top_to_bottom > left_to_right:
        return {name: plane.T for name, plane in channels.items()}
    return channels


def _distances_from_edge(grey: Array) -> tuple[Array, float]:
    """Fit a line to the edge, which crosses every row. Return each pixel's distance from it, and its slope."""
    centroids, width = _row_centroids(grey)
    rows = np.arange(len(grey))
    slope, intercept = np.polyfit(rows, centroids, 1)
    edge_columns = slope * rows + intercept
    if np.std(centroids - edge_columns) > _MAX_WANDER * width:
        raise InputError(f"The region holds no single straight edge. {_ONE_EDGE}")
    last_difference = grey.shape[1] - 1.5
    margin = min(edge_columns.min(), last_difference - edge_columns.max())
    if margin < max(_MIN_MARGIN, width):
        raise InputError(f"The edge is too near the region's side. {_ONE_EDGE}")

    distances = (np.arange(grey.shape[1]) - edge_columns[:, np.newaxis]) / np.hypot(1, slope)
    near_edge = np.sort(distances[abs(distances) < 2])
    if np.diff(near_edge).max() > _MAX_GAP:
        raise InputError(
            f"The edge is {_slant_in_degrees(slope):.1f}° from vertical or horizontal, so the pixels "
            "do not sample it between their centres. Use one that is slanted by about 5°, or a longer one."
        )
    return distances, slope


def _row_centroids(grey: Array) -> tuple[Array, float]:
    """Return the column of the centroid of each row's derivative, and roughly the edge's FWHM."""
    rows = np.arange(len(grey))
    cols = np.arange(grey.shape[1] - 1) + 0.5
    polarity = np.sign((grey[:, -1] - grey[:, 0]).mean())
    derivative = np.diff(grey, axis=1) * polarity
    smoothed = ndimage.gaussian_filter(derivative, (1, 2), mode="nearest")
    is_above_half = smoothed > smoothed.max(1, keepdims=True) / 2
    width = max(np.median(is_above_half.sum(1)), 2)

    centroids = cols[smoothed.argmax(1)]
    for _ in range(_CENTROID_ITERATIONS):
        edge_columns = np.polyval(np.polyfit(rows, centroids, 1), rows)
        # A narrow window keeps the background's noise out of the centroid, which the standard's wide one lets in.
        windowed = derivative * np.exp(-0.5 * ((cols - edge_columns[:, np.newaxis]) / width) ** 2)
        totals = windowed.sum(1)
        if not (totals > 0).all():
            raise InputError(f"No edge runs from one side of the region to the other. {_ONE_EDGE}")
        centroids = windowed @ cols / totals
    return centroids, width


def _slant_in_degrees(slope: float) -> float:
    return float(np.degrees(np.arctan(abs(slope))))


def _bin_centres(distances: Array) -> Array:
    """Return the distances at which the ESF is given, which span those of the middle row."""
    middle_row = distances[len(distances) // 2]
    centres: Array = _BIN_WIDTH * np.arange(np.ceil(middle_row[0] / _BIN_WIDTH), middle_row[-1] / _BIN_WIDTH)
    return centres


def _edge_spread(plane: Array, distances: Array, bin_centres: Array) -> Array:
    """Average the pixels in bins of distance. Each mean counts for where its pixels really lie."""
    bins = np.rint(distances / _BIN_WIDTH).astype(int).ravel()
    bins -= bins.min()
    counts = np.bincount(bins)
    is_filled = counts > 0
    mean_distances = np.bincount(bins, distances.ravel())[is_filled] / counts[is_filled]
    mean_values = np.bincount(bins, plane.ravel())[is_filled] / counts[is_filled]
    esf: Array = np.interp(bin_centres, mean_distances, mean_values)
    return esf


def _plateau_drift(esf: Array) -> float:
    """Measure uneven light: how much the outermost eighth at either end differs from the next, relative to the step."""
    eighth = len(esf) // 8
    drifts = []
    for plateau in (esf[: 2 * eighth], esf[-2 * eighth :]):
        first_half, second_half = plateau.reshape(2, -1).mean(1)
        drifts.append(abs(second_half - first_half))
    return float(max(drifts) / np.ptp(esf))


def _mtf_of(esf: Array) -> Array:
    """Return the spectrum of the LSF, under a Hamming window about its peak, at the frequencies of `rfft`."""
    lsf = np.gradient(esf)
    index = np.arange(len(lsf))
    peak = np.abs(ndimage.gaussian_filter1d(lsf, 2)).argmax()
    half_window = max(peak, index[-1] - peak)
    hamming = 0.54 + 0.46 * np.cos(np.pi * (index - peak) / half_window)
    spectrum = np.abs(fft.rfft(lsf * hamming))
    # The central difference and the bins each blur a little, by a known amount.
    frequency = fft.rfftfreq(len(lsf))
    own_response = np.maximum(np.sinc(2 * frequency) * np.sinc(frequency), 0.1)
    mtf: Array = spectrum / (spectrum[0] or np.nan) / own_response
    return mtf


def _tabulate_figures(frequency: Array, responses: dict[str, Array], pixel_size: float | None) -> pd.DataFrame:
    """List each channel's MTF50 and MTF10."""
    table = pd.DataFrame({"channel": list(responses)})
    for name, level in _LEVELS.items():
        table[name] = [_first_crossing(frequency, response, level) for response in responses.values()]
    if pixel_size:
        for name in _LEVELS:
            table[f"{name} (lp/mm)"] = table[name] * 1000 / pixel_size
    return table


def _first_crossing(frequency: Array, response: Array, level: float) -> float:
    """Return the frequency at which a response first falls to `level`, or NaN."""
    below = np.flatnonzero(response < level)
    if not below.size:
        return np.nan
    bracket = [below[0], below[0] - 1]  # In the order of rising response, as `interp` needs.
    return float(np.interp(level, response[bracket], frequency[bracket]))

"""The MTF from a slanted edge, as in ISO 12233."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import fft, ndimage

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.crop import cropped, refuse_clipping
from napari_blurkit.psf.results import pixel_size_of, require_one

_BIN = 0.25
_LEAST_SIDE, _LEAST_ROOM = 16, 4
_WIDEST_GAP = 0.3
_WORST_WANDER, _WORST_RESIDUE, _POOR_RESIDUE = 0.25, 0.2, 0.05
_POOR_DRIFT = 0.015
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
        first = self.channels.iloc[0]
        figures = [
            f"{name.upper()} {first[name]:.3f} cycles/px" + (f" ({first[unit]:.4g} lp/mm)" if unit in first else "")
            for name, unit in ((name, f"{name} (lp/mm)") for name in ("mtf50", "mtf10"))
            if np.isfinite(first[name])
        ]
        doubt = "Poor fit: the edge is noisy, or unevenly lit, so take this as a rough guess. " * (not self.reliable)
        return f"{doubt}{', '.join(figures) or 'The MTF stays above 50%'}, on an edge slanted by {self.angle:.1f}°."


@capability
def slanted_edge(region: Any, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> MTF:
    """Measure the modulation transfer function on one straight edge, slanted by a few degrees.

    Parameters
    ----------
    region
        One plane, grey or RGB or with channels, whose values are proportional to the light.
    shapes
        A box around the edge, or a line across it. Of several, the last counts. By default, all of the image.
    axes
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    MTF
        The curves and their figures. They are computed at once.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> round(bk.psf.slanted_edge(bk.simulate.chart(sigma=1)[55:115, 15:60]).mtf50, 2)
    0.19
    """
    planes = as_planes(region, axes, _LEAST_SIDE)
    require_one(planes, allowed="C")
    channels = _channels(planes, cropped(planes, shapes, _LEAST_SIDE, "one edge"))
    grey = channels["brightness"]
    if abs(grey[-1] - grey[0]).mean() > abs(grey[:, -1] - grey[:, 0]).mean():
        channels = {name: plane.T for name, plane in channels.items()}
    distance, slope = _distances(channels["brightness"])
    spreads = {name: _edge_spread(plane, distance) for name, plane in channels.items()}
    places, edge = spreads["brightness"]
    residue = np.std(channels["brightness"] - np.interp(distance, places, edge)) / np.ptp(edge)
    if residue > _WORST_RESIDUE or abs(edge[-1] - edge[0]) < 0.5 * np.ptp(edge):
        raise InputError(f"The region is not one step from dark to bright. {_ONE_EDGE}")
    risen = np.interp(distance, places, (edge - edge.min()) / np.ptp(edge))
    for plane in channels.values():
        refuse_clipping(plane, risen, "edge")
    outer = len(edge) // 8
    drift = max(
        abs(np.diff(end.reshape(2, -1).mean(1))[0]) for end in (edge[: 2 * outer], edge[-2 * outer :])
    ) / np.ptp(edge)

    frequency = fft.rfftfreq(len(places), _BIN)
    curves = pd.DataFrame({name: _response(spread) for name, (_, spread) in spreads.items()})[frequency <= 1]
    frequency = frequency[frequency <= 1]
    table = pd.DataFrame({"channel": list(curves)})
    for name, level in (("mtf50", 0.5), ("mtf10", 0.1)):
        table[name] = [_crossing(frequency, curves[channel].to_numpy(), level) for channel in curves]
    if pixel_size := pixel_size_of(planes.source):
        table = table.join(table[["mtf50", "mtf10"]].add_suffix(" (lp/mm)") * 1000 / pixel_size)
    curves.insert(0, "frequency", frequency, allow_duplicates=True)
    shares = (edge - edge[0]) / (edge[-1] - edge[0])
    return MTF(
        frequency,
        curves["brightness"].to_numpy(),
        float(table["mtf50"][0]),
        float(table["mtf10"][0]),
        float(np.degrees(np.arctan(abs(slope)))),
        bool(residue < _POOR_RESIDUE and drift < _POOR_DRIFT),
        table,
        curves,
        pd.DataFrame({"distance": places, "edge": shares, "line": np.gradient(shares, _BIN)}),
    )


def _channels(planes: Stack, pixels: Array) -> dict[str, Array]:
    stack, array = pixels.reshape(-1, *pixels.shape[-3:]), planes.source.array
    greys = brightness(stack)
    if len(stack) > 1:
        names = array["C"].values if "C" in array.coords else [""] * len(stack)
        parts = {f"{n} {name}".strip(): grey for n, (name, grey) in enumerate(zip(names, greys, strict=True))}
    else:
        colours = ("red", "green", "blue") if stack.shape[-1] in (3, 4) else ()
        parts = {name: stack[0, ..., k] for k, name in enumerate(colours)}
    return {"brightness": greys.mean(0), **parts}


def _distances(grey: Array) -> tuple[Array, float]:
    """Find the edge, which crosses every row. Return each pixel's distance from it, and its slope."""
    rows, cols = np.arange(len(grey)), np.arange(grey.shape[1] - 1) + 0.5
    steps = np.diff(grey, axis=1) * np.sign((grey[:, -1] - grey[:, 0]).mean())
    soft = ndimage.gaussian_filter(steps, (1, 2), mode="nearest")
    centres = cols[soft.argmax(1)]
    width = max(np.median((soft > soft.max(1, keepdims=True) / 2).sum(1)), 2)
    for _ in range(3):
        slope, offset = np.polyfit(rows, centres, 1)
        # A narrow window keeps the noise of the ground out of the centroid, which the standard's wide one lets in.
        weighted = steps * np.exp(-0.5 * ((cols - np.polyval((slope, offset), rows)[:, np.newaxis]) / width) ** 2)
        if not (weighted.sum(1) > 0).all():
            raise InputError(f"No edge runs from one side of the region to the other. {_ONE_EDGE}")
        centres = weighted @ cols / weighted.sum(1)
    slope, offset = np.polyfit(rows, centres, 1)
    found = slope * rows + offset
    if np.std(centres - found) > _WORST_WANDER * width:
        raise InputError(f"The region holds no single straight edge. {_ONE_EDGE}")
    if min(found.min(), cols[-1] - found.max()) < max(_LEAST_ROOM, width):
        raise InputError(f"The edge is too near the region's side. {_ONE_EDGE}")
    distance = (np.arange(grey.shape[1]) - found[:, np.newaxis]) / np.hypot(1, slope)
    if np.diff(np.sort(distance[abs(distance) < 2])).max() > _WIDEST_GAP:
        raise InputError(
            f"The edge is {np.degrees(np.arctan(abs(slope))):.1f}° from vertical or horizontal, so the pixels "
            "do not sample it between their centres. Use one that is slanted by about 5°, or a longer one."
        )
    return distance, slope


def _edge_spread(plane: Array, distance: Array) -> tuple[Array, Array]:
    """Average the pixels in quarter-pixel bins, each of which counts for where its pixels really lie."""
    bins = np.rint(distance / _BIN).astype(int).ravel()
    counts, places, values = (np.bincount(bins - bins.min(), of) for of in (None, distance.ravel(), plane.ravel()))
    middle = distance[len(distance) // 2]
    grid = _BIN * np.arange(np.ceil(middle[0] / _BIN), middle[-1] / _BIN)
    filled = counts > 0
    return grid, np.interp(grid, places[filled] / counts[filled], values[filled] / counts[filled])


def _response(edge: Array) -> Array:
    line = np.gradient(edge)
    at = np.arange(len(line))
    centre = np.abs(ndimage.gaussian_filter1d(line, 2)).argmax()
    spectrum = np.abs(fft.rfft(line * (0.54 + 0.46 * np.cos(np.pi * (at - centre) / max(centre, at[-1] - centre)))))
    frequency = fft.rfftfreq(len(line))
    # The central difference and the bins each blur a little, by a known amount.
    return spectrum / (spectrum[0] or np.nan) / np.maximum(np.sinc(2 * frequency) * np.sinc(frequency), 0.1)  # type: ignore[no-any-return]


def _crossing(frequency: Array, response: Array, level: float) -> float:
    if not (below := np.flatnonzero(response < level)).size:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(level, response[pair], frequency[pair]))

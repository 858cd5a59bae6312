"""The sheets of one stack: flattened, traced along its ridges, and then fitted to a fraction of a slice."""

from dataclasses import dataclass, replace

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit
from napari_blurkit.focus.sheets.flattening import common_shape, flattened
from napari_blurkit.focus.sheets.ridges import Ridges
from napari_blurkit.focus.sheets.spline import Spline, SplineGrid
from napari_blurkit.focus.sheets.tracing import trace_all, trace_through
from napari_blurkit.focus.sheets.volume import Volume, typical

_BINS_PER_SCALE = 3
_FITTING_STEPS = 4
_WINDOW = 0.5
"""Of the search for a sheet's middle, in thicknesses. Wider is less noisy, and is drawn towards the next sheet."""


@dataclass(frozen=True)
class Sheet:
    """One layer of a stack."""

    spline: Spline
    depth: float
    """Its mean height, in slices."""
    strength: float
    """Its mean squared brightness, so that bright walls count for more than many dim ones."""

    def misses(self, points: Array) -> Array:
        """Measure how many slices beyond it each of some (slice, row, column) `points` lies."""
        return np.array([z - self.spline.at(np.array([y]), np.array([x])).item() for z, y, x in points])

    def shifted(self, slices: float) -> "Sheet":
        """Move it along Z."""
        return replace(self, spline=self.spline.shifted(slices), depth=self.depth + slices)


class Detector:
    """Looks for sheets in one volume."""

    def __init__(self, volume: Volume, spacing: float | None) -> None:
        """Find the volume's ridges. Sheets will get knots `spacing` pixels apart, by default as its cells need."""
        self._finest = volume
        scale = volume.lateral_scale()
        working = volume.binned_to(scale / _BINS_PER_SCALE)
        self.thickness = working.thickness()
        shape = common_shape(working, scale, self.thickness)
        self._ridges = Ridges.of(flattened(working, shape), scale, self.thickness, volume.noise(scale))

        spacing = max(spacing or scale, volume.binning)
        self._volume = working if spacing >= scale else volume.binned_to(spacing / _BINS_PER_SCALE)
        self._grid = SplineGrid(volume.plane, spacing, *self._volume.centres)
        self._floor = working.resampled(shape - shape.max(), onto=self._volume)
        """The slice that each column's level 0 lies in."""
        self._relaxed = self._grid.through(self._floor)

    def sheets(self) -> list[Sheet]:
        """List the sheets, from the first to the last."""
        return [self._fitted(levels) for levels in trace_all(self._ridges.credit, self.thickness)]

    def share_on(self, sheets: list[Sheet]) -> float:
        """Say how much of what the stack shows lies on `sheets`: from 0, for no more than by chance, to 1."""
        signal = self._volume.signal
        peaks = signal.argmax(0)
        weights = np.square(signal.max(0) - signal.mean(0))
        heights = np.array([self._grid.heights(sheet.spline) for sheet in sheets])
        reach = min(self.thickness, len(signal) / (4 * len(sheets)))
        is_on = (np.abs(heights - peaks) <= reach).any(0)
        chance = 2 * reach * len(sheets) / len(signal)
        return float((np.sum(weights * is_on) / (weights.sum() or 1) - chance) / (1 - chance))

    def sheet_through(self, points: Array) -> Sheet | None:
        """Follow the sheet that some (slice, row, column) `points` lie on, if any of them lies on one."""
        slices, pixels = points[:, 0], points[:, 1:].astype(int).clip(0)
        floors = self._floor[*(pixels // self._volume.binning).T]
        levels = np.rint(slices - floors).astype(int).clip(0, self._ridges.credit.shape[-1] - 1)
        seeds = np.column_stack([pixels // self._ridges.volume.binning, levels])
        traced = trace_through(self._ridges.credit, seeds, self.thickness)
        return None if traced is None else self._fitted(traced)

    def parallel_to_layers(self) -> Sheet:
        """Make a sheet of the layers' shape alone, at no particular depth."""
        return Sheet(self._relaxed, float(self._floor.mean()), 0)

    def _fitted(self, levels: Floats) -> Sheet:
        """Move a traced surface onto the middle of its sheet. Across a gap, it keeps the shape of the other layers."""
        grid, signal = self._grid, self._volume.signal
        spline = grid.through(self._floor + self._ridges.volume.resampled(levels, onto=self._volume))
        for _ in range(_FITTING_STEPS):
            checkpoint()
            steps, curvatures = _newton_steps(signal, grid.heights(spline), _WINDOW * self.thickness)
            weights = curvatures / (curvatures + typical(curvatures))
            spline = grid.improved(spline, steps, weights, self._relaxed)
        strength = self._finest.energy_on(spline.at(*self._finest.centres))
        return Sheet(spline, float(grid.heights(spline).mean()), strength)


@jit
def _newton_steps(signal: Floats, heights: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Return each column's step to the nearest peak, as seen through a Gaussian window, and the curvature there."""
    depth = len(signal)
    steps = np.zeros_like(heights)
    curvatures = np.zeros_like(heights)
    reach = int(np.ceil(3 * sigma))
    for y, x in np.ndindex(heights.shape):
        height = min(max(float(heights[y, x]), 0.0), depth - 1.0)
        nearest = round(height)
        slope = curvature = 0.0
        for z in range(nearest - reach, nearest + reach + 1):
            distance = (z - height) / sigma
            rise = signal[min(max(z, 0), depth - 1), y, x] - signal[nearest, y, x]
            weighted = rise * np.exp(-0.5 * distance * distance)
            slope += weighted * distance
            curvature += weighted * (1 - distance * distance)
        if curvature > 0:
            # No step is longer than the window.
            steps[y, x] = sigma * slope / max(curvature, abs(slope))
            curvatures[y, x] = curvature
    return steps, curvatures

"""Finding a stack's sidecar file, and giving the stack what it says."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from napari_blurkit._arrays.optics import OF_CHANNEL
from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.naming.fields import Value
from napari_blurkit.io.naming.grids import FileGrid
from napari_blurkit.io.series import Series
from napari_blurkit.io.sidecars.harmony import find_harmony
from napari_blurkit.io.sidecars.leica import find_leica
from napari_blurkit.io.sidecars.metamorph import find_metamorph, plane_position
from napari_blurkit.io.sidecars.micro_manager import find_micro_manager
from napari_blurkit.io.sidecars.prairie import find_prairie
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar
from napari_blurkit.io.sidecars.yokogawa import find_yokogawa

_FINDERS = (find_harmony, find_yokogawa, find_micro_manager, find_metamorph, find_prairie, find_leica)
"""Each takes the path of an image, and returns None if its instrument's file is not there."""
_UNITS = {"Z": MICRON, "T": SECOND}
_JITTER = 0.05
"""As a share of the mean step. Steps that differ by less are even, and were only measured roughly."""


def apply_sidecar(stack: Series, grid: FileGrid) -> None:
    """Add, in place, what the instrument's file says, and else the positions in the planes' own tags."""
    sidecar = _find_sidecar(stack.path / grid.files[0])
    if sidecar is not None:
        _apply(stack, grid, sidecar)
        _warn_if_short(stack.path, grid, sidecar)
    for axis in _UNITS:
        if axis not in grid.axes or axis in stack.steps or axis in stack.positions:
            continue
        paths = [stack.path / file for file in grid.along(axis, grid.files)]
        if np.isfinite(plane_position(paths[0], axis)):
            _apply_positions(stack, axis, np.array([plane_position(path, axis) for path in paths]))


def _apply(stack: Series, grid: FileGrid, sidecar: Sidecar) -> None:
    sizes = stack.sizes
    if "Z" not in sizes and sizes.get("I", 0) == sidecar.planned.get("Z") and "I" not in grid.axes:
        stack.axes = stack.axes.replace("I", "Z")
    channels = [_channel_of(value, sidecar) for value in grid.channels]
    if len(channels) == sizes.get("C", 1):
        _apply_channels(stack, channels)
    stack.optics |= {key: value for key, value in sidecar.optics.items() if value}
    for axis, step in sidecar.steps.items():
        # The step between neighbours is wrong for a selection that skips some.
        if _is_usable(step[0]) and grid.increments.get(axis, {1}) == {1}:
            stack.steps[axis] = step
    for axis, by_file in sidecar.positions.items():
        positions = [by_file.get(PurePosixPath(file).name, np.nan) for file in grid.along(axis, grid.files)]
        _apply_positions(stack, axis, np.array(positions))


def _warn_if_short(folder: Path, grid: FileGrid, sidecar: Sidecar) -> None:
    for axis, size in zip(grid.axes, grid.shape, strict=True):
        planned = sidecar.planned.get(axis, 0)
        if size < planned:
            warn(f"{folder / grid.name} has {size} of the {planned:g} steps in {axis} that were planned.")


def _find_sidecar(image: Path) -> Sidecar | None:
    try:
        return next(filter(None, (find(image) for find in _FINDERS)), None)
    except OSError as error:
        warn(f"{error} The images open without its calibration.")
        return None


def _channel_of(value: Value, sidecar: Sidecar) -> Channel:
    if value.number is not None and not value.text:
        return sidecar.channels.get(int(value.number), Channel())
    return next((channel for channel in sidecar.channels.values() if channel.name == value.text), Channel())


def _apply_channels(stack: Series, channels: Sequence[Channel]) -> None:
    names = [channel.name for channel in channels]
    if all(names) and len(set(names)) == len(names):
        stack.channel_names = names
    if all(channel.color for channel in channels):
        stack.channel_colors = [channel.color for channel in channels]
    for key in OF_CHANNEL:
        values = [channel.optics.get(key) for channel in channels]
        if any(values):
            stack.optics[key] = values
    pixel_size = channels[0].pixel_size
    if pixel_size and _is_usable(pixel_size[0]):
        stack.steps |= {"Y": pixel_size, "X": pixel_size}


def _apply_positions(stack: Series, axis: str, positions: Array) -> None:
    """Use positions that run one way. Time starts at 0, but Z keeps its origin."""
    steps = np.diff(positions)
    if not len(steps) or not (np.all(steps > 0) or np.all(steps < 0)):
        return
    positions = positions - positions[0] if axis == "T" else positions
    if np.allclose(steps, steps.mean(), rtol=_JITTER, atol=0):
        positions = np.linspace(positions[0], positions[-1], len(positions))
    stack.positions[axis] = (positions, _UNITS[axis])


def _is_usable(step: float) -> bool:
    return bool(np.isfinite(step) and step)

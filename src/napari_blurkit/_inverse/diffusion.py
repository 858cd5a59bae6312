"""A step of total-variation diffusion (Rudin, Osher and Fatemi, 1992), measured in units of the local noise.

Light flows from each voxel to its darker neighbours, and none is lost. Small differences even out in proportion to
their size. The flow across a large one is no more than a share of the noise, so edges and bright spots barely change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.jit import f32, fmax, jit

_GREATEST_DIFFUSIVITY = 0.12
"""The share of a small difference that flows in one step. Above a sixth, voxels would overshoot their neighbours."""
_SMOOTH_SHARE = f32(0.15)
"""Of the light. A smaller difference is a slope, and no edge. With less, bright shading turns into terraces."""


@dataclass(frozen=True)
class Diffusion:
    """How much a scene is smoothed in one step."""

    weight: float
    """The flow across an edge, in standard deviations of the noise."""
    read_variance: float
    shot_noise_gain: float
    """The noise's variance is ``read_variance + shot_noise_gain * light``."""
    spacing: Sequence[float] | None = None
    """The voxel's relative sides."""

    def apply(self, scene: Floats, out: Floats) -> None:
        """Write the smoothed scene to `out`, which is another array. Both are periodic."""
        volume_shape = (-1, *scene.shape[-2:])
        z_scale = 1 / self.spacing[0] if self.spacing and scene.ndim == 3 else 1
        rounding = max(self.weight / _GREATEST_DIFFUSIVITY, 0.5)
        constants = map(f32, (self.weight, rounding, self.read_variance, self.shot_noise_gain, z_scale))
        out[:] = scene
        _add_flows(scene.reshape(volume_shape), out.reshape(volume_shape), *constants)


@jit
def _add_flows(
    scene: Floats,
    out: Floats,
    weight: np.float32,
    rounding: np.float32,
    read_variance: np.float32,
    gain: np.float32,
    z_scale: np.float32,
) -> None:
    """Move ``weight * sigma * gradient / |gradient|`` across each face. The length is at least `rounding` sigmas."""
    depth, rows, cols = scene.shape
    right = np.empty(cols, np.float32)
    flow_x = np.empty(cols, np.float32)
    flow_y = np.empty(cols, np.float32)
    flow_z = np.empty(cols, np.float32)
    for z in range(depth):
        for y in range(rows):
            row = scene[z, y]
            below = scene[z, (y + 1) % rows]
            behind = scene[(z + 1) % depth, y]
            for x in range(cols - 1):
                right[x] = row[x + 1]
            right[-1] = row[0]

            for x in range(cols):
                dx = right[x] - row[x]
                dy = below[x] - row[x]
                dz = (behind[x] - row[x]) * z_scale
                light = row[x] / f32(2) + (right[x] + below[x] + behind[x]) / f32(6)
                variance = read_variance + gain * light
                least_squared_length = rounding * rounding * variance + (_SMOOTH_SHARE * light) ** 2
                squared_length = dx * dx + dy * dy + dz * dz + least_squared_length
                diffusivity = weight * np.sqrt(variance / fmax(squared_length, f32(1e-30)))
                flow_x[x] = diffusivity * dx
                flow_y[x] = diffusivity * dy
                flow_z[x] = diffusivity * dz * z_scale

            out_row = out[z, y]
            out_below = out[z, (y + 1) % rows]
            out_behind = out[(z + 1) % depth, y]
            for x in range(cols):
                out_row[x] += flow_x[x] + flow_y[x] + flow_z[x]
            for x in range(cols - 1):
                out_row[x + 1] -= flow_x[x]
            out_row[0] -= flow_x[-1]
            for x in range(cols):
                out_below[x] -= flow_y[x]
            for x in range(cols):
                out_behind[x] -= flow_z[x]

"""The grid of camera poses on which a shake is estimated, and the patches of the image that it is fitted to.

The weights on this grid are the motion density function of Rajagopalan and Chellappa (2014), section 2.3. The kernel of
each patch is linear in them (section 4.5).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from napari_blurkit._arrays.box import Box, ceil_div
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.homographies import camera_homographies, centre_of, rotation_matrices, translation_matrices
from napari_blurkit.motion.path import Poses

_MAX_PATCHES_PER_AXIS = 7
"""More patches see more of the image, and take longer."""
_PATCH_SIDE_IN_KERNELS = 2.6
"""A larger patch has more edges to fit to, but its blur is less uniform."""
_MIN_PATCH_SIDE = 64
_MAX_ROLL = 0.7
"""A roll may move the outermost patch by this share of the kernel's radius."""


@dataclass(frozen=True)
class PoseGrid:
    """Poses on a grid of (roll, row shift, column shift), each step of which moves no patch by more than a pixel."""

    image_shape: tuple[int, int]
    kernel_side: int
    rolls: bool = True
    """Whether the camera may turn about its line of sight."""
    focal_length: float | None = None
    """In pixels. With one, the camera's pitch and yaw take the place of shifts."""

    @property
    def patches(self) -> list[Box]:
        """Parts of the image in which the blur is nearly uniform. They overlap by a fifth if there may be enough."""
        side = max(int(_PATCH_SIDE_IN_KERNELS * self.kernel_side), _MIN_PATCH_SIDE)
        max_count = _MAX_PATCHES_PER_AXIS
        if not self.rolls:
            # All kernels are the same, so there is nothing to tell apart.
            side *= 3
            max_count = 3
        patch_shape = [min(side, image_side) for image_side in self.image_shape]
        starts = []
        for image_side, patch_side in zip(self.image_shape, patch_shape, strict=True):
            last_start = image_side - patch_side
            count = min(max_count, ceil_div(5 * last_start, 4 * patch_side) + 1)
            starts.append(np.linspace(0, last_start, count).astype(int))
        tops, lefts = starts
        return [Box.of(patch_shape).moved(top, left) for top in tops for left in lefts]

    @property
    def patch_centres(self) -> Array:
        """(patch, 2) rows and columns."""
        return np.array([centre_of(patch.shape) + patch.corner for patch in self.patches])

    def weights_shape(self, side: int) -> tuple[int, int, int]:
        """Return the shape of the grid, at a scale where kernels have this `side`. One patch cannot show a roll."""
        roll_steps = 0
        if self.rolls and len(self.patches) > 1:
            roll_steps = round(_MAX_ROLL * (side // 2))
        return 2 * roll_steps + 1, side, side

    def homographies(self, selected: Mask, scale: float = 1.0) -> Array:
        """Return the full-size homographies of some nodes of a grid, which is for the image resized by `scale`."""
        centre = centre_of(self.image_shape)
        origin = np.array(selected.shape) // 2
        steps = (np.argwhere(selected) - origin) / scale
        outermost_radius = max(np.linalg.norm(self.patch_centres - centre, axis=1).max(), 1)
        roll = steps[:, 0] / outermost_radius
        if self.focal_length is None:
            matrices: Array = translation_matrices(steps[:, 1:]) @ rotation_matrices(np.degrees(roll), centre)
            return matrices
        pitch = steps[:, 1] / self.focal_length
        yaw = -steps[:, 2] / self.focal_length
        rotations = Rotation.from_rotvec(np.column_stack([pitch, yaw, roll]))
        return camera_homographies(rotations, self.focal_length, centre)

    def path(self, weights: Array) -> Poses:
        """Return the poses that have any weight."""
        used = weights > 0
        return Poses.of(self.homographies(used), weights[used], timed=False)

    def kernel_matrix(self, selected: Mask, scale: float) -> sparse.csr_array:
        """Return the matrix from the weights of some nodes to the kernels of all patches, flattened.

        Each pose is one point in each kernel, which is shared bilinearly among four pixels.
        """
        side = selected.shape[-1]
        radius = side // 2
        poses = Poses.of(self.homographies(selected, scale))
        points = scale * poses.offsets(self.patch_centres) + radius
        pose_count, patch_count, _ = points.shape
        corners = np.reshape([(0, 0), (0, 1), (1, 0), (1, 1)], (4, 1, 1, 2))
        pixels = np.floor(points).astype(int) + corners  # (corner, pose, patch, 2)
        coefficients = (1 - np.abs(pixels - points)).prod(axis=-1).astype(np.float32)

        # A pose that leaves any kernel would hide weight there.
        fits_all_kernels = np.abs(points - radius).max(axis=(1, 2)) < radius + 1e-3
        is_inside = ((pixels >= 0) & (pixels < side)).all(axis=-1)
        kept = (coefficients > 1e-4) & fits_all_kernels[:, np.newaxis] & is_inside

        _, pose_indices, patch_indices = np.nonzero(kept)
        rows, cols = pixels[kept].T
        pixel_indices = np.ravel_multi_index((patch_indices, rows, cols), (patch_count, side, side))
        shape = (patch_count * side**2, pose_count)
        return sparse.csr_array((coefficients[kept], (pixel_indices, pose_indices)), shape)

"""Whether voxels are fine enough for the optics, by Nyquist's criterion."""

from collections.abc import Sequence

import numpy as np

from napari_blurkit._core.progress import warn
from napari_blurkit.psf.diffraction import Microscope

_TOLERANCE = 1.25
"""Times the Nyquist step. Detail lost up to there has under a tenth of its contrast. Less warns of most images."""


def nyquist_steps(microscope: Microscope) -> tuple[float, float]:
    """Return the largest z step and pixel size, in µm, that record all the detail that the optics pass."""
    wavenumber = 1 / microscope.wavelength
    if microscope.excitation is not None:
        # A pinhole of over half an Airy unit blurs away the finest detail of the emission.
        wavenumber = 1 / microscope.excitation + wavenumber * min(1, 0.5 / microscope.pinhole)
    # No steeper ray comes out of the specimen's depth.
    aperture = min(microscope.numerical_aperture, microscope.specimen_index)
    index = microscope.refractive_index
    axial_cutoff = wavenumber * (index - np.sqrt(index**2 - aperture**2))
    lateral_cutoff = 2 * wavenumber * aperture
    return float(1 / (2 * axial_cutoff)), 1 / (2 * lateral_cutoff)


def warn_if_undersampled(microscopes: Sequence[Microscope], voxel_size: dict[str, float]) -> None:
    """Tell the user if the voxels are too coarse for any of the channels."""
    z_limit, pixel_limit = np.min([nyquist_steps(microscope) for microscope in microscopes], axis=0)
    pixel_size = max(voxel_size.get("Y", 0), voxel_size.get("X", 0))
    z_step = voxel_size.get("Z", 0)
    faults = []
    if pixel_size > _TOLERANCE * pixel_limit:
        faults.append(f"the pixels are {pixel_size:.3g} µm wide, where Nyquist sampling needs {pixel_limit:.2g} µm")
    if z_step > _TOLERANCE * z_limit:
        faults.append(f"the slices are {z_step:.3g} µm apart, where Nyquist sampling needs {z_limit:.2g} µm")
    if faults:
        warn(f"The voxels are too coarse for the optics: {', and '.join(faults)}. The finest detail is not recorded.")

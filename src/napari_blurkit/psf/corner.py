"""The PSF from one corner on an even background (Smith, 2012, section 3.6), whatever the blur's shape.

Differences across a corner are the kernel itself, but they drown in noise. So the corner's outline is fitted first,
and then the kernel that blurs it into the image, by non-negative least squares with Tikhonov regularisation.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import linalg, optimize, sparse

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Kernel
from napari_blurkit._image import kernels
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.clipping import refuse_clipping
from napari_blurkit.psf.crop import crop_to_last_shape
from napari_blurkit.psf.results import label_kernel, pixel_size_of, require_single_plane, width_text
from napari_blurkit.psf.wedge import ONE_CORNER, Wedge, fit_wedge

_MIN_SIDE = 24
_MAX_KERNEL_SIDE = 41
"""Each pixel of the kernel is an unknown of a dense system, so a larger one is much slower."""
_REGULARIZATION_WEIGHTS = np.geomspace(1e-4, 1e6, 41)
"""Those that are tried."""
_MAX_RELIABLE_MISFIT = 0.035
"""As a fraction of the contrast."""
_MIN_INSIDE_RIM = 0.95
"""A kernel with less of its sum inside its outermost pixels is too small for the blur."""


@dataclass(frozen=True)
class CornerFit:
    """What `from_corner` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    kernel
        The PSF.
    sigma
        Its standard deviation in pixels, as the root mean square over directions.
    misfit
        What the blurred corner leaves unexplained, noise included, as a share of its contrast.
    pixel_size
        In µm, or None if the image is not calibrated.
    reliable
        Whether the corner is clean enough to trust, and the kernel large enough to hold the blur.
    """

    kernel: Kernel
    sigma: float
    misfit: float
    pixel_size: float | None
    reliable: bool

    def __str__(self) -> str:
        verdict = f"Sigma {width_text(self.sigma, self.pixel_size)}. The misfit is {self.misfit:.1%} of the contrast."
        if self.reliable:
            return verdict
        return f"Poor fit: take this as a rough guess, and try a cleaner corner or a larger size. {verdict}"


@capability
def from_corner(
    image: ArrayLike,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    size: Annotated[int | None, Range(3, _MAX_KERNEL_SIDE)] = None,
    axes: str | None = None,
) -> CornerFit:
    """Measure a PSF of any shape on one corner.

    Parameters
    ----------
    image : (Y, X) or (Y, X, S) array
        One plane, grey or RGB, with values proportional to the light.
    shapes : list of (N, 2) arrays, optional
        A box around the corner. Of several, the last counts. By default, all of the image.
    size : int, optional
        The kernel's side, in pixels, rounded up to an odd number. By default it follows from the width of the
        corner's edges.
    axes : str, optional
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    fit : CornerFit
        The (Y, X) kernel, and its width in pixels. They are computed at once.

    See Also
    --------
    from_edges : A PSF from a few families, fitted to all the edges of an image.

    References
    ----------
    L. N. Smith, "Estimating an Image's Blur Kernel from Edge Intensity Profiles", NRL/MR/5660--12-9393, 2012,
    section 3.6.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fit = bk.psf.from_corner(bk.simulate.chart(sigma=2)[10:76, 5:71], size=15)
    >>> fit.kernel.shape, round(fit.sigma), fit.reliable
    ((15, 15), 2, True)
    """
    planes = as_planes(image, axes, _MIN_SIDE)
    require_single_plane(planes)
    pixels = crop_to_last_shape(planes, shapes, _MIN_SIDE, "one corner")
    pixels = pixels.reshape(pixels.shape[-3:])
    grey = brightness(pixels)
    grey = (grey - grey.mean()) / (grey.std() or 1)
    wedge = fit_wedge(grey)
    radius = _kernel_radius(wedge, size, grey.shape)

    coverage = (grey - wedge.background) / wedge.contrast
    from_dark_to_bright = np.abs(coverage - 1 if wedge.contrast < 0 else coverage)
    for colour in np.moveaxis(pixels[..., :3], -1, 0):
        refuse_clipping(colour, from_dark_to_bright, "corner")

    kernel, misfit = _fit_kernel(coverage, wedge, radius)
    _, covariance = kernels.moments(kernel)
    holds_blur = kernel[1:-1, 1:-1].sum() > _MIN_INSIDE_RIM
    return CornerFit(
        kernel=label_kernel(kernel, "YX", planes.source),
        sigma=float(np.sqrt(np.trace(covariance) / 2)),
        misfit=misfit,
        pixel_size=pixel_size_of(planes.source),
        reliable=bool(misfit < _MAX_RELIABLE_MISFIT and holds_blur),
    )


def _kernel_radius(wedge: Wedge, size: int | None, shape: tuple[int, ...]) -> int:
    """Choose the kernel's radius, and check that a region of `shape` has room for it around the apex."""
    if size is None:
        size = min(2 * int(3 * wedge.sigma + 1.5) + 1, _MAX_KERNEL_SIDE)
    radius = size // 2
    to_far_borders = np.subtract(shape, 1) - wedge.apex
    if min(*wedge.apex, *to_far_borders) < radius + 1:
        raise InputError(
            f"The corner must be {radius + 1} pixels inside the region, to show all of the blur. {ONE_CORNER}"
        )
    return radius


def _fit_kernel(coverage: Array, wedge: Wedge, radius: int) -> tuple[Floats, float]:
    """Find the kernel k that minimises ``|A k - b|² + λ |L k|²``. Return it with the misfit.

    A blurs the sharp wedge, b is the `coverage` that is seen near its apex, and L is the Laplacian.
    """
    side = 2 * radius + 1
    apex_pixel = Box.of((1, 1)).moved(int(wedge.apex[0]), int(wedge.apex[1]))
    window = apex_pixel.grown(3 * radius + 8) & Box.of(coverage.shape)
    patches = sliding_window_view(wedge.render(window.grown(radius)), (side, side))
    convolution = patches[..., ::-1, ::-1].reshape(-1, side**2)
    observed = coverage[window.slices].ravel()
    # Taking off the means leaves the level of the background free.
    convolution = convolution - convolution.mean(0)
    observed = observed - observed.mean()

    normal_matrix = convolution.T @ convolution
    right_hand_side = convolution.T @ observed
    regularizer = _squared_laplacian(side)
    checkpoint(0.3)
    weight = _most_likely_weight(normal_matrix, right_hand_side, regularizer, observed)
    checkpoint(0.6)
    cholesky = linalg.cholesky(normal_matrix + weight * regularizer)
    target = linalg.solve_triangular(cholesky, right_hand_side, trans="T")
    kernel, _ = optimize.nnls(cholesky, target, maxiter=30 * side**2)
    if not kernel.any():
        raise InputError(f"No blur explains the region. {ONE_CORNER}")
    misfit = np.std(convolution @ kernel - observed)
    return kernels.unit_sum(kernel.reshape(side, side)), float(misfit)


def _squared_laplacian(side: int) -> Array:
    """Return the matrix L'L, for a square kernel that is 0 beyond its rim."""
    second_difference = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(second_difference, second_difference)
    squared: Array = (laplacian @ laplacian).toarray()
    return squared


def _most_likely_weight(normal_matrix: Array, right_hand_side: Array, regularizer: Array, observed: Array) -> float:
    """Choose λ by maximum marginal likelihood. One generalised eigendecomposition serves for every λ."""
    eigenvalues, eigenvectors = linalg.eigh(normal_matrix, regularizer)
    eigenvalues = eigenvalues.clip(0)
    weights = _REGULARIZATION_WEIGHTS[:, np.newaxis]
    explained = (np.square(right_hand_side @ eigenvectors) / (eigenvalues + weights)).sum(1)
    unexplained = np.maximum(observed @ observed - explained, 1e-12)
    log_determinant = np.log1p(eigenvalues / weights).sum(1)
    deviance = len(observed) * np.log(unexplained) + log_determinant
    return float(_REGULARIZATION_WEIGHTS[deviance.argmin()])

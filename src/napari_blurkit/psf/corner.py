"""The PSF from one corner on an even ground (Smith's section 3.6), whatever the blur's shape.

Differences across a corner are the kernel itself, but they drown in noise. So the corner's outline is fitted first,
and then the smoothest kernel, nowhere negative, that blurs it into the picture.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, optimize, sparse
from scipy.special import ndtr

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit._image.normalization import brightness
from napari_blurkit.psf.crop import cropped, refuse_clipping
from napari_blurkit.psf.results import as_kernel, pixel_size_of, require_one, width_text
from napari_blurkit.psf.seeds import slopes

_LEAST_SIDE, _LARGEST_KERNEL = 24, 41
_LEAST_OPENING = np.radians(30)
_MOST_FITTED = 4000
_WORST_OUTLINE, _POOR_MISFIT = 0.12, 0.035
_ONE_CORNER = "Draw a box around one corner with straight sides, on even ground."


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

    kernel: Any
    sigma: float
    misfit: float
    pixel_size: float | None
    reliable: bool

    def __str__(self) -> str:
        doubt = "Poor fit: take this as a rough guess, and try a cleaner corner or a larger size. " * (
            not self.reliable
        )
        return (
            f"{doubt}Sigma {width_text(self.sigma, self.pixel_size)}. The misfit is {self.misfit:.1%} of the contrast."
        )


@capability
def from_corner(
    image: Any,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    size: Annotated[int | None, Range(3, _LARGEST_KERNEL)] = None,
    axes: str | None = None,
) -> CornerFit:
    """Measure a PSF of any shape on one corner.

    Parameters
    ----------
    image
        One plane, grey or RGB, with values proportional to the light.
    shapes
        A box around the corner. Of several, the last counts. By default, all of the image.
    size
        The kernel's side, in pixels. By default it follows from the width of the corner's edges.
    axes
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    CornerFit
        The kernel and its width. They are computed at once.
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    require_one(planes)
    pixels = cropped(planes, shapes, _LEAST_SIDE, "one corner")
    pixels = pixels.reshape(pixels.shape[-3:])
    grey = brightness(pixels)
    grey = (grey - grey.mean()) / (grey.std() or 1)
    apex, normals, sigma, ground, rise = _outline(grey)
    half = min(int(3 * sigma + 1.5), _LARGEST_KERNEL // 2) if size is None else size // 2
    if min(*apex, *(np.subtract(grey.shape, 1) - apex)) < half + 1:
        raise InputError(
            f"The corner must be {half + 1} pixels inside the region, to show all of the blur. {_ONE_CORNER}"
        )

    near = [
        range(max(0, int(at) - 3 * half - 8), min(side, int(at) + 3 * half + 9))
        for at, side in zip(apex, grey.shape, strict=True)
    ]
    rows, cols = np.ogrid[near[0].start - half : near[0].stop + half, near[1].start - half : near[1].stop + half]
    sharp = np.prod([np.clip(0.5 + n[0] * (rows - apex[0]) + n[1] * (cols - apex[1]), 0, 1) for n in normals], axis=0)
    blurring = sliding_window_view(sharp, (2 * half + 1,) * 2)[..., ::-1, ::-1].reshape(-1, (2 * half + 1) ** 2)
    seen = ((grey[np.ix_(*near)] - ground) / rise).ravel()
    shares = np.abs((grey - ground) / rise - (rise < 0))
    for colour in np.moveaxis(pixels[..., :3], -1, 0):
        refuse_clipping(colour, shares, "corner")
    kernel, misfit = _smoothest_kernel(blurring, seen, 2 * half + 1)
    width = float(np.sqrt(np.trace(kernels.moments(kernel)[1]) / 2))
    reliable = misfit < _POOR_MISFIT and kernel[1:-1, 1:-1].sum() > 0.95
    return CornerFit(
        as_kernel(kernel, "YX", planes.source), width, misfit, pixel_size_of(planes.source), bool(reliable)
    )


def _outline(grey: Array) -> tuple[Array, Array, float, float, float]:
    """Fit a blurred wedge. Return its apex, its sides' inward normals, their sigma, and its ground and rise."""
    down, across = slopes(grey.astype(np.float32), 1.5)
    energy, turn = down**2 + across**2, np.arctan2(down, across)
    if not energy.any():
        raise InputError(f"The region is blank. {_ONE_CORNER}")
    votes, bounds = np.histogram(turn, 72, (-np.pi, np.pi), weights=energy**2)
    votes, directions = ndimage.gaussian_filter1d(votes, 1, mode="wrap"), (bounds[1:] + bounds[:-1]) / 2
    first = directions[votes.argmax()]
    second = directions[(votes * (abs(np.sin(directions - first)) > np.sin(_LEAST_OPENING))).argmax()]
    places = np.indices(grey.shape).reshape(2, -1).T
    start = []
    for angle in (first, second):
        along = (np.cos(turn - angle) > 0.97) * energy**2 + 1e-30
        start += [angle, np.average(places @ (np.sin(angle), np.cos(angle)), weights=along.ravel())]
    some = np.random.default_rng(0).permutation(len(places))[:_MOST_FITTED]
    places, values = places[some], grey.ravel()[some]

    def levels(p: Array, inside: int) -> tuple[Array, Array]:
        sides = [ndtr(inside * (places @ (np.sin(a), np.cos(a)) - at) / np.exp(p[4])) for a, at in p[:4].reshape(2, 2)]
        terms = np.column_stack([np.ones(len(values)), sides[0] * sides[1]])
        fitted = np.linalg.lstsq(terms, values)[0]
        return fitted, terms @ fitted - values

    # The wedge is either the bright side of both edges, or the dark side of both.
    fits = {
        inside: optimize.least_squares(
            lambda p, inside=inside: levels(p, inside)[1], [*start, 0.7], x_scale="jac", max_nfev=40
        )
        for inside in (1, -1)
    }
    inside = min(fits, key=lambda key: fits[key].cost)
    p = fits[inside].x
    (ground, rise), left = levels(p, inside)
    normals = np.array([(np.sin(angle), np.cos(angle)) for angle in p[[0, 2]]])
    if abs(np.linalg.det(normals)) < np.sin(_LEAST_OPENING) or left.std() > _WORST_OUTLINE * abs(rise):
        raise InputError(f"The region does not hold two straight edges that meet. {_ONE_CORNER}")
    return np.linalg.solve(normals, p[[1, 3]]), inside * normals, float(np.exp(p[4])), ground, rise


def _smoothest_kernel(blurring: Array, seen: Array, side: int) -> tuple[Array, float]:
    """Solve for the kernel, as smooth as the evidence for it is greatest. Return it with the misfit."""
    blurring, seen = blurring - blurring.mean(0), seen - seen.mean()
    normal, target = blurring.T @ blurring, blurring.T @ seen
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    roughness = (lambda laplacian: laplacian @ laplacian)(sparse.kronsum(second, second)).toarray()
    checkpoint(0.3)
    gains, modes = linalg.eigh(normal, roughness)
    gains, strengths = gains.clip(0), np.geomspace(1e-4, 1e6, 41)[:, np.newaxis]
    left = np.maximum(seen @ seen - (np.square(target @ modes) / (gains + strengths)).sum(1), 1e-12)
    strength = strengths[(len(seen) * np.log(left) + np.log1p(gains / strengths).sum(1)).argmin(), 0]
    checkpoint(0.6)
    root = linalg.cholesky(normal + strength * roughness)
    kernel = optimize.nnls(root, linalg.solve_triangular(root, target, trans="T"), maxiter=30 * side**2)[0]
    if not kernel.any():
        raise InputError(f"No blur explains the region. {_ONE_CORNER}")
    return kernels.unit_sum(kernel.reshape(side, side)), float(np.std(blurring @ kernel - seen))

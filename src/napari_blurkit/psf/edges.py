"""`from_edges` and `by_frame`: the blur of an image, from the step edges in it (Smith's report)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from napari_blurkit._arrays.regions import checked_shapes
from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.edge_estimate import Estimate
from napari_blurkit.psf.edge_search import find_at, find_everywhere
from napari_blurkit.psf.results import GRID, as_kernel, pixel_size_of, require_one, width_text

_LEAST_SIDE = 16


@dataclass(frozen=True)
class EdgeFit:
    """What `from_edges` returns. Printing it gives the verdict in words. Widths are in pixels.

    Attributes
    ----------
    kernel
        The PSF. Where it varies over the field, that of the middle.
    family
        The shape of the line spread: "cauchy", "logistic", "gaussian", "disc" or "uniform".
    form
        "round", "elliptical", or "line" for a streak of motion.
    sigma, sigma_error
        The line spread's standard deviation, as the root mean square over directions, and its standard error. For a
        Cauchy, which has none, it is that of the Gaussian with the same FWHM.
    fwhm
        The line spread's full width at half its height.
    sigmas, angle
        The greatest and the least sigma, and the direction of the greatest in degrees, counter-clockwise from +X.
    pixel_size
        In µm, or None if the image is not calibrated.
    reliable
        Whether the edges are many and clean enough to trust.
    grid
        None if one PSF serves the whole field. Otherwise the kernels at the centres of 3 x 3 equal parts of it.
    edges
        A table of the edges, with their place, direction, Tukey's λ, sigma, FWHM, profile length and fit.
    profile, correlation
        Tables of the pooled edge with its fit and its probability plot, and of that plot's correlation against λ.
    notes
        Whatever else there is to know, in sentences.
    """

    kernel: Any
    family: str
    form: Literal["round", "elliptical", "line"]
    sigma: float
    sigma_error: float
    fwhm: float
    sigmas: tuple[float, float]
    angle: float
    pixel_size: float | None
    reliable: bool
    grid: Any
    edges: pd.DataFrame
    profile: pd.DataFrame
    correlation: pd.DataFrame
    notes: tuple[str, ...]

    def __str__(self) -> str:
        wide, narrow = self.sigmas
        length = np.sqrt(12 * (wide**2 - narrow**2))
        shape = {
            "round": f"A round {self.family} blur",
            "elliptical": f"An elliptical {self.family} blur, sigma {wide:.3g} by {narrow:.3g} px at {self.angle:.0f}°",
            "line": f"A streak {width_text(length, self.pixel_size)} long at {self.angle:.0f}°",
        }[self.form]
        count = int(self.edges["used"].sum())
        return " ".join(
            [
                *["Poor fit: take this as a rough guess, and draw lines across clean edges."] * (not self.reliable),
                f"{shape}, from {count} edge{'s' * (count != 1)}.",
                f"Sigma {width_text(self.sigma, self.pixel_size)} ± {self.sigma_error / self.sigma:.1%},",
                f"FWHM {width_text(self.fwhm, self.pixel_size)}.",
                *self.notes,
            ]
        )


@capability
def from_edges(image: Any, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> EdgeFit:
    """Measure the PSF from step edges between even regions.

    Parameters
    ----------
    image
        One plane, grey or RGB, with values proportional to the light.
    shapes
        Lines drawn across edges, or polygons to look for edges in, as (row, column) points. By default, edges
        are looked for everywhere.
    axes
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    EdgeFit
        The kernel, its family and width, and the evidence. It is computed at once.

    References
    ----------
    L. Smith, "Estimating an Image's Blur Kernel from Edge Intensity Profiles", 2012.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fit = bk.psf.from_edges(bk.simulate.chart(sigma=2.5))
    >>> fit.family, fit.form, round(fit.sigma, 1)
    ('gaussian', 'round', 2.5)
    """
    planes = as_planes(image, axes, _LEAST_SIDE)
    require_one(planes, advice=" psf.by_frame, or blurkit psf-by-frame, measures them all.")
    ((edges, problems),) = _edges_by_plane(planes, shapes)
    if not edges:
        raise InputError(" ".join(problems))
    found = Estimate.of(edges, planes.data.shape[-3:-1], drawn=shapes is not None)
    pixel_size = pixel_size_of(planes.source)
    table = found.table()
    if pixel_size:
        table = table.assign(**{f"{name} (µm)": table[name] * pixel_size for name in ("sigma", "fwhm")})
    grid = found.grid()
    return EdgeFit(
        as_kernel(found.kernel(), "YX", planes.source),
        found.family.name,
        found.form,
        found.sigma,
        found.sigma_error,
        found.sigma * found.family.fwhm,
        found.sigmas,
        found.angle,
        pixel_size,
        found.reliable,
        None if grid is None else as_kernel(grid, f"{GRID}YX", planes.source),
        table,
        *found.curves(),
        (*found.notes(), *problems),
    )


@capability
def by_frame(image: Any, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> pd.DataFrame:
    """Tabulate the blur that `from_edges` finds in each frame or plane.

    Parameters
    ----------
    image
        A video or a stack, grey or RGB.
    shapes
        Lines drawn across edges, or polygons to look for edges in, on every plane. By default, edges are looked
        for everywhere.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    pandas.DataFrame
        Each plane's place, and its ``sigma``, ``sigma_error`` and ``fwhm`` in pixels, ``family``, ``form``, number
        of ``edges`` and whether it is ``reliable``. A plane with no edge has NaN widths.
    """
    planes, rows = as_planes(image, axes, _LEAST_SIDE), []
    with stage(0, 0.9):
        found = _edges_by_plane(planes, shapes)
    if not any(edges for edges, _ in found):
        raise InputError(" ".join(found[0][1]))
    for edges, _ in found:
        checkpoint()
        one = Estimate.of(edges, planes.data.shape[-3:-1], drawn=shapes is not None) if edges else None
        widths = (one.sigma, one.sigma_error, one.sigma * one.family.fwhm) if one else (np.nan,) * 3
        rows.append(
            (*widths, *((one.family.name, one.form, one.used.sum(), one.reliable) if one else ("", "", 0, False)))
        )
    names = ("sigma", "sigma_error", "fwhm", "family", "form", "edges", "reliable")
    columns: dict[str, Array] = {
        name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    if pixel_size := pixel_size_of(planes.source):
        columns["fwhm (µm)"] = columns["fwhm"] * pixel_size
    return table_of(planes.source.array, planes.mapped, columns)


def _edges_by_plane(planes: Stack, shapes: Any) -> Sequence[tuple[list[Edge], list[str]]]:
    """Return each plane's edges, and a sentence for each place in which none was found."""
    if shapes is None:
        findings = {"The image": find_everywhere(planes)}
    else:
        drawn = enumerate(checked_shapes(shapes, "shapes"))
        findings = {f"{'Line' if len(shape) == 2 else 'Shape'} {n}": find_at(planes, shape) for n, shape in drawn}
    return [
        (
            [edge for found in findings.values() if isinstance(found[item], list) for edge in found[item]],
            [f"{name} {found[item]}." for name, found in findings.items() if isinstance(found[item], str)],
        )
        for item in np.ndindex(planes.data.shape[:-3])
    ]

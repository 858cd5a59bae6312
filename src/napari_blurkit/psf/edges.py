"""`from_edges` and `by_frame`: the blur of an image, from the profiles of the step edges in it (Smith, 2012).

`edge_search` finds and measures the edges, `family_selection` chooses the blur's shape, `width_model` fits its width,
and `edge_estimate` makes the kernel and the tables of them.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_blurkit._arrays.regions import checked_shapes
from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Kernel
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.edge_estimate import EdgeEstimate, streak_length
from napari_blurkit.psf.edge_search import search_everywhere, search_shape
from napari_blurkit.psf.results import GRID_AXES, label_kernel, pixel_size_of, require_single_plane, width_text

_MIN_SIDE = 16
_ROW_WITHOUT_EDGES: dict[str, object] = {
    "sigma": np.nan,
    "sigma_error": np.nan,
    "fwhm": np.nan,
    "family": "",
    "form": "",
    "edges": 0,
    "reliable": False,
}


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

    kernel: Kernel
    family: str
    form: Literal["round", "elliptical", "line"]
    sigma: float
    sigma_error: float
    fwhm: float
    sigmas: tuple[float, float]
    angle: float
    pixel_size: float | None
    reliable: bool
    grid: Kernel | None
    edges: pd.DataFrame
    profile: pd.DataFrame
    correlation: pd.DataFrame
    notes: tuple[str, ...]

    def __str__(self) -> str:
        count = int(self.edges["used"].sum())
        noun = "edge" if count == 1 else "edges"
        sentences = [
            f"{self._describe_form()}, from {count} {noun}.",
            f"Sigma {width_text(self.sigma, self.pixel_size)} ± {self.sigma_error / self.sigma:.1%},",
            f"FWHM {width_text(self.fwhm, self.pixel_size)}.",
            *self.notes,
        ]
        if not self.reliable:
            sentences.insert(0, "Poor fit: take this as a rough guess, and draw lines across clean edges.")
        return " ".join(sentences)

    def _describe_form(self) -> str:
        major, minor = self.sigmas
        if self.form == "round":
            return f"A round {self.family} blur"
        if self.form == "elliptical":
            return f"An elliptical {self.family} blur, sigma {major:.3g} by {minor:.3g} px at {self.angle:.0f}°"
        length = streak_length(major, minor)
        return f"A streak {width_text(length, self.pixel_size)} long at {self.angle:.0f}°"


class _PlaneEdges(NamedTuple):
    edges: list[Edge]
    problems: list[str]
    """A sentence for each shape, or for the whole image, in which none was found."""


@capability
def from_edges(image: ArrayLike, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> EdgeFit:
    """Measure the PSF from step edges between even regions.

    Parameters
    ----------
    image : (Y, X) or (Y, X, S) array
        One plane, grey or RGB, with values proportional to the light.
    shapes : list of (N, 2) arrays, optional
        Lines drawn across edges, or polygons to look for edges in, as (row, column) points. By default, edges
        are looked for everywhere.
    axes : str, optional
        One letter for each axis, where the array has no labels and its axes are not the usual ones.

    Returns
    -------
    fit : EdgeFit
        The (Y, X) kernel, its family, its widths in pixels, and tables of the edges. It is computed at once.

    See Also
    --------
    by_frame : The same widths for every plane of a video or stack.
    from_corner : A PSF of any shape, from one corner.
    slanted_edge : The MTF, from one edge.

    References
    ----------
    L. N. Smith, "Estimating an Image's Blur Kernel from Edge Intensity Profiles", NRL/MR/5660--12-9393, 2012.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fit = bk.psf.from_edges(bk.simulate.chart(sigma=2.5))
    >>> fit.family, fit.form, round(fit.sigma, 1)
    ('gaussian', 'round', 2.5)
    """
    planes = as_planes(image, axes, _MIN_SIDE)
    require_single_plane(planes, advice=" psf.by_frame, or blurkit psf-by-frame, measures them all.")
    edges, problems = _edges_by_plane(planes, shapes)[0]
    if not edges:
        raise InputError(" ".join(problems))
    estimate = EdgeEstimate.of(edges, planes.plane.shape, drawn=shapes is not None)

    pixel_size = pixel_size_of(planes.source)
    table = estimate.edge_table()
    if pixel_size:
        table["sigma (µm)"] = table["sigma"] * pixel_size
        table["fwhm (µm)"] = table["fwhm"] * pixel_size
    grid = estimate.kernel_grid()
    profile, correlation = estimate.profile_tables()
    return EdgeFit(
        kernel=label_kernel(estimate.kernel(), "YX", planes.source),
        family=estimate.family.name,
        form=estimate.form,
        sigma=estimate.sigma,
        sigma_error=estimate.sigma_error,
        fwhm=estimate.fwhm,
        sigmas=estimate.sigmas,
        angle=estimate.angle,
        pixel_size=pixel_size,
        reliable=estimate.reliable,
        grid=None if grid is None else label_kernel(grid, f"{GRID_AXES}YX", planes.source),
        edges=table,
        profile=profile,
        correlation=correlation,
        notes=(*estimate.notes(), *problems),
    )


@capability
def by_frame(image: ArrayLike, *, shapes: Annotated[Any, Given.SHAPES] = None, axes: str | None = None) -> pd.DataFrame:
    """Tabulate the blur that `from_edges` finds in each frame or plane.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        A video or a stack, grey or RGB.
    shapes : list of (N, 2) arrays, optional
        Lines drawn across edges, or polygons to look for edges in, on every plane. By default, edges are looked
        for everywhere.
    axes : str, optional
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for each plane: its place, and its ``sigma``, ``sigma_error`` and ``fwhm`` in pixels, ``family``,
        ``form``, number of ``edges`` and whether it is ``reliable``. A plane with no edge has NaN widths. A calibrated
        image also gives ``fwhm (µm)``.

    See Also
    --------
    from_edges : The kernel itself, for one plane.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> video = np.stack([bk.simulate.chart(sigma=sigma)[:170, :170] for sigma in (1, 3)])
    >>> bk.psf.by_frame(video, axes="TYX")["sigma"].round(1).tolist()
    [1.0, 3.0]
    """
    planes = as_planes(image, axes, _MIN_SIDE)
    with stage(0, 0.9):
        by_plane = _edges_by_plane(planes, shapes)
    if not any(plane.edges for plane in by_plane):
        raise InputError(" ".join(by_plane[0].problems))

    rows = []
    for edges, _ in by_plane:
        checkpoint()
        if edges:
            estimate = EdgeEstimate.of(edges, planes.plane.shape, drawn=shapes is not None)
            rows.append(_table_row(estimate))
        else:
            rows.append(_ROW_WITHOUT_EDGES)
    columns: dict[str, Array] = {}
    for name in _ROW_WITHOUT_EDGES:
        columns[name] = np.array([row[name] for row in rows])
    pixel_size = pixel_size_of(planes.source)
    if pixel_size:
        columns["fwhm (µm)"] = columns["fwhm"] * pixel_size
    return table_of(planes.source.array, planes.mapped, columns)


def _table_row(estimate: EdgeEstimate) -> dict[str, object]:
    return {
        "sigma": estimate.sigma,
        "sigma_error": estimate.sigma_error,
        "fwhm": estimate.fwhm,
        "family": estimate.family.name,
        "form": estimate.form,
        "edges": estimate.used.sum(),
        "reliable": estimate.reliable,
    }


def _edges_by_plane(planes: Stack, shapes: object) -> list[_PlaneEdges]:
    """Search every plane, at each of the shapes or else everywhere."""
    results_by_subject = {}
    if shapes is None:
        results_by_subject["The image"] = search_everywhere(planes)
    else:
        for number, shape in enumerate(checked_shapes(shapes, "shapes")):
            kind = "Line" if len(shape) == 2 else "Shape"
            results_by_subject[f"{kind} {number}"] = search_shape(planes, shape)

    by_plane = []
    for item in np.ndindex(planes.mapped_shape):
        plane = _PlaneEdges(edges=[], problems=[])
        for subject, results in results_by_subject.items():
            result = results[item]
            if isinstance(result, str):
                plane.problems.append(f"{subject} {result}.")
            else:
                plane.edges.extend(result)
        by_plane.append(plane)
    return by_plane

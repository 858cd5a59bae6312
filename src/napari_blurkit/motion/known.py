"""Paths that the user knows: as homographies, as a turn or a zoom, or from points or tracks."""

from typing import Annotated, Any, Literal

import numpy as np
from scipy import interpolate, linalg
from skimage import transform

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import centre_of, rotation_matrices, shutter_times, translation_matrices
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.io.shapes import COLUMN, ROW, TIME, TRACK
from napari_blurkit.motion.arguments import Table, by_name, matrices_in, numbers_in, required
from napari_blurkit.motion.blur import MEASURED, Blur, Deblurred, Solver
from napari_blurkit.motion.path import POSES, Poses

_WORST_CONDITION = 1e6


@capability
def deblur_path(
    image: A,
    homographies: Table,
    *,
    weights: Annotated[tuple[float, ...] | None, Advanced] = None,
    method: Literal["sparse", "richardson_lucy", "wiener"] = "sparse",
    strength: Strength = 1.0,
    iterations: Annotated[int | None, Range(1, 5000), Advanced] = None,
    prior: Annotated[Literal["auto", "tv", "hyper_laplacian", "none", "natural", "flat"], Advanced] = "auto",
    exact: Annotated[bool, Advanced] = False,
    axes: str | None = None,
) -> A:
    """Undo the blur of a known path, which may turn, zoom and tilt the image.

    Parameters
    ----------
    image
        Grey or RGB. All planes have the same path.
    homographies
        The poses during the exposure, at most a pixel apart, as 3 x 3 matrices from the sharp image's (row, column,
        1) to the blurred one's. A CSV file has nine numbers on each line.
    weights
        How long the shutter was open in each pose. By default, equally.
    method
        "richardson_lucy" assumes shot noise. "sparse" and "wiener" assume Gaussian noise, and favour sharp edges or a
        natural spectrum.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    iterations
        How many steps the solver takes.
    prior
        "tv" or "hyper_laplacian" with "sparse", "tv" with "richardson_lucy", and "flat" with "wiener".
    exact
        Warp the image for each pose, which is far slower than blurring it in patches.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, chapter 8 and section 4.5.
    """
    blur = along_path(as_input(image, axes, "I"), homographies, weights)
    return blur.undone(Method(method, strength, iterations, prior), exact=exact)  # type: ignore[no-any-return]


@capability
def deblur_spin(
    image: A,
    *,
    angle: Annotated[float, Range(-90, 90)] = 0.0,
    zoom: Annotated[float, Range(0.5, 2)] = 1.0,
    centre: Annotated[Any, Given.POINTS, Unset("the middle")] = None,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a steady turn or zoom about a point.

    Parameters
    ----------
    image
        Grey or RGB. All planes have the same path.
    angle
        How far the image turned during the exposure, in degrees counter-clockwise.
    zoom
        How many times larger it became.
    centre
        The (row, column) that stood still. Of several points, the last counts. By default, the middle.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
        The image shows the middle of the exposure.
    """
    source, times = as_input(image, axes, "I"), shutter_times(POSES)
    if angle == 0 and zoom == 1:
        raise InputError("With angle=0 and zoom=1 nothing has moved. Give the turn or the zoom during the exposure.")
    centre = centre_of([source.array.sizes[axis] for axis in "YX"]) if centre is None else _points(centre, "centre")[-1]
    blur = Blur.fixed(source, Poses.of(rotation_matrices(angle * times, centre, zoom**times)))
    return Deblurred(blur, blur.undone(Method(method, strength)))


@capability
def deblur_points(
    image: A,
    points: Annotated[Any, Given.POINTS],
    *,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a steady motion, given where a few streaks start and end.

    Parameters
    ----------
    image
        Grey or RGB. All planes have the same path.
    points
        The (row, column) of one streak's start, then of its end, then the next one's, all in the same sense. One
        streak gives a shift, two or three a turn and a zoom too, and more any homography.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
        The image shows the middle of the exposure.
    """
    points = _points(required(points, "points", "Click the start and the end of a few streaks."), "points")
    if len(points) % 2:
        raise InputError(f"There are {len(points)} points, but each streak needs two: its start, then its end.")
    whole = _fitted(points[::2], points[1::2], "projective" if len(points) >= 8 else "similarity")
    whole /= np.cbrt(np.linalg.det(whole))
    if ((roots := np.linalg.eigvals(whole)).real <= 0).any() or np.abs(np.log(roots)).max() > 1.5:
        raise InputError("No steady motion leads from these starts to these ends. Click each start, and then its end.")
    poses = linalg.expm(np.real(linalg.logm(whole)) * shutter_times(POSES).reshape(-1, 1, 1))
    blur = Blur.fixed(as_input(image, axes, "I"), Poses.of(poses))
    return Deblurred(blur, blur.undone(Method(method, strength), MEASURED))


@capability
def deblur_tracks(
    image: A,
    tracks: Annotated[Any, Given.TRACKS],
    *,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo the motion that some tracked marks, such as beads, went through during the exposure.

    Parameters
    ----------
    image
        Grey or RGB. All planes have the same path.
    tracks
        Rows of (track, time, row, column), from the shutter's opening to its closing. One track gives a shift, and
        more a turn and a zoom too.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
        The image shows each mark where it was on average.
    """
    tracks = numbers_in(
        by_name(required(tracks, "tracks", "Choose a Tracks layer."), TRACK, TIME, ROW, COLUMN), "tracks"
    )
    if tracks.ndim != 2 or tracks.shape[1] < 4:
        raise InputError(f"tracks must be rows of (track, time, row, column), but have the shape {tracks.shape}.")
    each = [
        one[np.unique(one[:, 1], return_index=True)[1]]
        for one in (tracks[tracks[:, 0] == n] for n in np.unique(tracks[:, 0]))
    ]
    start, stop = tracks[:, 1].min(), tracks[:, 1].max()
    if not (whole := [one for one in each if one[0, 1] == start < stop == one[-1, 1]]):
        raise InputError(f"No track runs through the whole exposure, from time {start:g} to {stop:g}.")
    times = start + (shutter_times(POSES) + 0.5) * (stop - start)
    places = np.stack([interpolate.CubicSpline(one[:, 1], one[:, -2:])(times) for one in whole], 1)
    blur = Blur.fixed(
        as_input(image, axes, "I"), Poses.of(np.array([_fitted(places.mean(0), now, "similarity") for now in places]))
    )
    return Deblurred(blur, blur.undone(Method(method, strength), MEASURED))


def along_path(source: InputArray, homographies: Any, weights: Any) -> Blur:
    """Check a user's poses."""
    poses = matrices_in(required(homographies, "homographies", "Choose their file."), "homographies", 3)
    shares = np.ones(len(poses)) if weights is None else numbers_in(weights, "weights")
    if shares.shape != (len(poses),) or shares.min() < 0 or not shares.any():
        raise InputError(f"weights must be {len(poses)} numbers, one for each pose, none below 0 and not all 0.")
    # In units of the image's size, a shift does not pass for a poor condition.
    unit = np.diag([*(source.array.sizes[axis] for axis in "YX"), 1.0])
    scaled = np.linalg.inv(unit) @ poses @ unit
    sizes = np.linalg.svd(scaled, compute_uv=False)
    if (bad := np.flatnonzero(sizes[:, 0] >= _WORST_CONDITION * sizes[:, -1])).size:
        raise InputError(
            f"Homography {bad[0]} is singular: it flattens the image onto a line. It is {poses[bad[0]].tolist()}."
        )
    return Blur.fixed(source, Poses.of(poses, shares))


def _points(points: Any, name: str) -> Array:
    found = np.atleast_2d(numbers_in(by_name(points, ROW, COLUMN), name))
    if found.ndim != 2 or found.shape[1] < 2:
        raise InputError(f"{name} must be (row, column) points, but have the shape {found.shape}.")
    return found[:, -2:]


def _fitted(starts: Array, ends: Array, kind: str) -> Array:
    if np.ptp(starts, axis=0).max() < 1:
        return translation_matrices((ends - starts).mean(0))
    # Points in a row leave a homography open.
    is_spread = np.linalg.svd(starts - starts.mean(0), compute_uv=False)[-1] > 0.05 * np.ptp(starts, axis=0).max()
    if not (found := transform.estimate_transform(kind if is_spread else "similarity", starts, ends)):
        raise InputError("No motion fits these points. Spread them over the image.")
    return found.params  # type: ignore[no-any-return]

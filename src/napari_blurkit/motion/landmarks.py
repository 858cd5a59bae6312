"""Non-blind deblurring along a path that is fitted to landmarks: the ends of streaks, or tracked marks.

A steady motion is the powers of one homography, from start to end (Rajagopalan and Chellappa, 2014, section 8.5).
"""

from typing import Annotated, Any

import numpy as np
from scipy import interpolate, linalg
from skimage import transform

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import shutter_times, translation_matrices
from napari_blurkit.deblur.methods import Method
from napari_blurkit.io.shapes import COLUMN_NAMES, ROW_NAMES, TIME_NAMES, TRACK_NAMES
from napari_blurkit.motion.arguments import as_finite_array, as_points, required, select_columns
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, Blur, Deblurred, Solver
from napari_blurkit.motion.path import POSE_COUNT, Poses

_MAX_LOG_EIGENVALUE = 1.5
"""A homography that turns by more radians than this, or stretches by more than e to this power, is a mistake."""
_MIN_SPREAD = 0.05
"""Points that lie off a line by less than this share of their extent leave a homography open."""


@capability
@in_linear_light()
def deblur_points(
    image: A,
    points: Annotated[Any, Given.POINTS],
    *,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a steady motion, given where a few streaks start and end.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. All planes have the same path.
    points : (2 * N, 2) array
        The (row, column) in pixels of one streak's start, then of its end, then the next one's, all in the same sense.
        One streak gives a shift, two or three a turn and a zoom too, and more any homography.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and shows the middle of the exposure.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 8.5.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[100:228, 180:308].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 9, axis=1)
    >>> result = bk.motion.deblur_points(blurred, [(40, 50), (40, 59)])
    >>> print(result)
    The blur is about 9 px long.
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    points = as_points(required(points, "points", "Click the start and the end of a few streaks."), "points")
    if len(points) % 2:
        raise InputError(f"There are {len(points)} points, but each streak needs two: its start, then its end.")
    starts, ends = points[::2], points[1::2]
    model = "projective" if len(starts) >= 4 else "similarity"
    path = _steady_path(_fit_homography(starts, ends, model))
    blur = Blur.fixed(as_input(image, axes, "I"), path)
    return Deblurred(blur, blur.deconvolve(Method(method, strength), MEASURED_PATH_ERROR))


@capability
@in_linear_light()
def deblur_tracks(
    image: A,
    tracks: Annotated[Any, Given.TRACKS],
    *,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo the motion that some tracked marks, such as beads, went through during the exposure.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. All planes have the same path.
    tracks : (N, 4) array or DataFrame
        Rows of (track, time, row, column), from the shutter's opening to its closing. Positions are in pixels, and
        times in any unit. One track gives a shift, and more a turn and a zoom too.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and shows each mark where it was on
        average.

    Examples
    --------
    One bead was seen three times, as it moved 9 pixels to the right.

    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[100:228, 180:308].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 9, axis=1)
    >>> result = bk.motion.deblur_tracks(blurred, [(0, 0, 40, 50), (0, 1, 40, 54.5), (0, 2, 40, 59)])
    >>> print(result)
    The blur is about 9 px long.
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    table = select_columns(
        required(tracks, "tracks", "Choose a Tracks layer."), TRACK_NAMES, TIME_NAMES, ROW_NAMES, COLUMN_NAMES
    )
    tracks = as_finite_array(table, "tracks")
    if tracks.ndim != 2 or tracks.shape[1] < 4:
        raise InputError(f"tracks must be rows of (track, time, row, column), but have the shape {tracks.shape}.")
    positions = _interpolate_tracks(tracks)
    mean_positions = positions.mean(axis=0)
    homographies = np.array([_fit_homography(mean_positions, marks, "similarity") for marks in positions])
    blur = Blur.fixed(as_input(image, axes, "I"), Poses.of(homographies))
    return Deblurred(blur, blur.deconvolve(Method(method, strength), MEASURED_PATH_ERROR))


def _steady_path(homography: Array) -> Poses:
    """Return the powers of a homography from -1/2 to 1/2, by way of its matrix logarithm."""
    homography = homography / np.cbrt(np.linalg.det(homography))
    eigenvalues = np.linalg.eigvals(homography)
    if (eigenvalues.real <= 0).any() or np.abs(np.log(eigenvalues)).max() > _MAX_LOG_EIGENVALUE:
        raise InputError("No steady motion leads from these starts to these ends. Click each start, and then its end.")
    logarithm = np.real(linalg.logm(homography))
    times = shutter_times(POSE_COUNT).reshape(-1, 1, 1)
    return Poses.of(linalg.expm(logarithm * times))


def _interpolate_tracks(tracks: Array) -> Array:
    """Return (pose, mark, 2) positions at even times, for the marks that were tracked through the whole exposure."""
    start, stop = tracks[:, 1].min(), tracks[:, 1].max()
    pose_times = start + (shutter_times(POSE_COUNT) + 0.5) * (stop - start)
    positions = []
    for track_id in np.unique(tracks[:, 0]):
        track = tracks[tracks[:, 0] == track_id]
        times, order = np.unique(track[:, 1], return_index=True)
        if len(times) > 1 and times[0] == start and times[-1] == stop:
            spline = interpolate.CubicSpline(times, track[order, -2:])
            positions.append(spline(pose_times))
    if not positions:
        raise InputError(f"No track runs through the whole exposure, from time {start:g} to {stop:g}.")
    return np.stack(positions, axis=1)


def _fit_homography(starts: Array, ends: Array, model: str) -> Array:
    """Fit one of scikit-image's transforms to (point, 2) pairs, or a simpler one if the points leave it open."""
    extent = np.ptp(starts, axis=0).max()
    if extent < 1:
        return translation_matrices((ends - starts).mean(axis=0))
    spread_off_line = np.linalg.svd(starts - starts.mean(axis=0), compute_uv=False)[-1]
    if spread_off_line <= _MIN_SPREAD * extent:
        model = "similarity"
    fit = transform.estimate_transform(model, starts, ends)
    if not fit:
        raise InputError("No motion fits these points. Spread them over the image.")
    homography: Array = fit.params
    return homography

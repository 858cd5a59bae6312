"""Non-blind deblurring along a path that the user gives, as homographies or as a steady turn and zoom."""

from typing import Annotated, Any, Literal, cast

import numpy as np

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range, Strength, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import centre_of, rotation_matrices, shutter_times
from napari_blurkit.deblur.methods import Method
from napari_blurkit.motion.arguments import Table, as_finite_array, as_matrices, as_points, required
from napari_blurkit.motion.blur import Blur, Deblurred, Solver
from napari_blurkit.motion.path import POSE_COUNT, Poses

_MAX_CONDITION_NUMBER = 1e6
"""A homography with a larger one counts as singular."""


@capability
@in_linear_light()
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
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Undo the blur of a known path, which may turn, zoom and tilt the image.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. All planes have the same path.
    homographies : (N, 3, 3) array or path
        The poses during the exposure, at most a pixel apart, as 3 x 3 matrices from the sharp image's (row, column,
        1) to the blurred one's. A CSV file has nine numbers on each line.
    weights
        How long the shutter was open in each pose, in any unit. By default, equally.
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
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    restored : array of float32
        With the shape and the units of the image, and lazy if that is.

    See Also
    --------
    deblur_spin : For a steady turn or zoom.
    deblur_tracks : For a path that is known from tracked marks.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, chapter 8 and section 4.5.

    Examples
    --------
    Nine poses, a pixel apart, make a horizontal streak. Undoing it removes over half of the error.

    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[100:228, 180:308].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 9, axis=1)
    >>> poses = [[[1, 0, 0], [0, 1, shift], [0, 0, 1]] for shift in range(-4, 5)]
    >>> restored = bk.motion.deblur_path(blurred, poses)
    >>> print((restored - sharp).std() < 0.5 * (blurred - sharp).std())
    True
    """
    blur = blur_from_homographies(as_input(image, axes, "I"), homographies, weights)
    return cast("A", blur.deconvolve(Method(method, strength, iterations, prior), exact=exact))


@capability
@in_linear_light()
def deblur_spin(
    image: A,
    *,
    angle: Annotated[float, Range(-90, 90)] = 0.0,
    zoom: Annotated[float, Range(0.5, 2)] = 1.0,
    centre: Annotated[Any, Given.POINTS, Unset("the middle")] = None,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a steady turn or zoom about a point.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. All planes have the same path.
    angle
        How far the image turned during the exposure, in degrees counter-clockwise.
    zoom
        How many times larger it became.
    centre : (2,) or (N, 2) array
        The (row, column) that stood still, in pixels. Of several points, the last counts. By default, the middle.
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

    See Also
    --------
    deblur_points : Finds the turn, the zoom and their centre from the ends of a few streaks.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[120:184, 220:284].astype(float)
    >>> views = [ndimage.rotate(sharp, angle, reshape=False, mode="reflect") for angle in np.linspace(-4.5, 4.5, 10)]
    >>> blurred = np.mean(views, axis=0)
    >>> result = bk.motion.deblur_spin(blurred, angle=10)
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    source = as_input(image, axes, "I")
    if angle == 0 and zoom == 1:
        raise InputError("With angle=0 and zoom=1 nothing has moved. Give the turn or the zoom during the exposure.")
    if centre is None:
        fixed_point = centre_of([source.array.sizes[axis] for axis in "YX"])
    else:
        fixed_point = as_points(centre, "centre")[-1]
    times = shutter_times(POSE_COUNT)
    homographies = rotation_matrices(angle * times, fixed_point, zoom**times)
    blur = Blur.fixed(source, Poses.of(homographies))
    return Deblurred(blur, blur.deconvolve(Method(method, strength)))


def blur_from_homographies(source: InputArray, homographies: object, weights: object) -> Blur:
    """Check a user's poses and their weights, and give them to all planes of an image."""
    matrices = as_matrices(required(homographies, "homographies", "Choose their file."), "homographies", 3)
    count = len(matrices)
    durations = np.ones(count) if weights is None else as_finite_array(weights, "weights")
    if durations.shape != (count,) or durations.min() < 0 or not durations.any():
        raise InputError(f"weights= must be {count} numbers, one for each pose, none below 0 and not all 0.")
    _check_invertible(matrices, source.array.sizes["Y"], source.array.sizes["X"])
    return Blur.fixed(source, Poses.of(matrices, durations))


def _check_invertible(homographies: Array, rows: int, cols: int) -> None:
    # In units of the image's size, a shift does not pass for a poor condition.
    to_pixels = np.diag([rows, cols, 1.0])
    normalized = np.linalg.inv(to_pixels) @ homographies @ to_pixels
    singular_values = np.linalg.svd(normalized, compute_uv=False)
    is_singular = singular_values[:, 0] >= _MAX_CONDITION_NUMBER * singular_values[:, -1]
    if is_singular.any():
        first = is_singular.argmax()
        raise InputError(
            f"Homography {first} is singular: it flattens the image onto a line. It is {homographies[first].tolist()}."
        )

"""`remove_turbulence`: one sharp, true image of a scene that was filmed through moving air or water."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import cv2
import numpy as np

from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._register.flow import flow_from_affine, invert_flow, remap
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.video.gaussian_deconvolution import Deblurring
from napari_blurkit.video.kernel_regression import Sharpest, detail_of
from napari_blurkit.video.mean import Mean, joined
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes, Sigma
from napari_blurkit.video.overview import FAVOUR, Overview
from napari_blurkit.video.registration import Registration, sample_of, settled
from napari_blurkit.video.results import Stages

_MOST_DETAIL = 1.5
_ARROWS = 20
"""Along the longer side, in the displacements that are kept."""


@capability
def remove_turbulence(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    sigma: Sigma = None,
    strength: Annotated[Strength, Advanced] = 1.0,
    selectivity: Annotated[float, Range(0, 10), Advanced] = 1.0,
    registration: Annotated[Literal["flow", "spline"], Advanced] = "flow",
    channel: Channel = None,
    axes: str | None = None,
) -> Stages[A]:
    """Make one sharp, undistorted image from a video of a still scene seen through air or water.

    Parameters
    ----------
    frames
        Grey or RGB. Channels are registered together, and each place on any other axis on its own.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes
        A box to crop the video to. Of several, the last counts.
    sigma
        The blur to deconvolve at the end, in pixels. 0 is none. By default it is found in the fused image.
    strength
        Of the deconvolution. Above 1 is sharper and noisier, and below it smoother.
    selectivity
        Above 1, fewer and sharper patches count. 0 averages all frames.
    registration
        "flow" follows every pixel. "spline" is smoother, with a control point about every 16 pixels.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Stages
        Its images are lazy if the input is. Spoilt frames are left out, and listed.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, section 2.3.
    """
    clips = as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel)
    studies = analyze(partial(_restored, registration, selectivity, sigma, strength), clips)
    return Stages(studies, *studies.images("image", "registered", "fused"))


@dataclass(frozen=True, eq=False)
class _Found:
    image: Floats
    registered: Floats
    fused: Floats
    sigma: float
    overview: Overview
    arrows: Array
    """(usable frame, down, across, 2): each frame's field on a coarse grid."""

    def displacements(self) -> dict[str, Array]:
        frame, *cells = np.indices(self.arrows.shape[:3]).reshape(3, -1)
        sides = zip(cells, self.overview.shape, self.arrows.shape[1:], strict=False)
        row, column = (((cell + 0.5) * side / count - 0.5).round(2) for cell, side, count in sides)
        across, down = self.arrows.reshape(-1, 2).T
        return {"frame": self.overview.usable[frame], "row": row, "column": column, "down": down, "across": across}


def _restored(model: str, selectivity: float, sigma: float | None, strength: float, clip: Clip) -> _Found:
    with stage(0, 0.15, "Screening the frames"):
        overview = Overview.of(clip, "rough", LEAST_FRAMES).centred()
    with stage(0.15, 0.3, "Finding the mean geometry"):
        registration = settled(clip, overview, model, rounds=1)
    with stage(0.3, 0.45, "Finding the sharpest patches"):
        registration, sharpest = _learned(clip, overview, registration, model)
    with stage(0.45, 0.85, "Registering and fusing"):
        registered, fused, error, arrows = _fused(clip, overview, registration, sharpest, selectivity)
    with stage(0.85, 1, "Deconvolving"):
        deblurring = Deblurring.of(fused, error, clip.grey_weights, sigma)
        return _Found(deblurring(fused, strength), registered, fused, deblurring.sigma, overview, arrows)


def _learned(clip: Clip, overview: Overview, registration: Registration, model: str) -> tuple[Registration, Sharpest]:
    """Register a sample once more, for a better reference and the sharpest patches on the same grid."""

    def view(number: int, pixels: Array) -> tuple[Floats, Mask]:
        return registration.view(grey := clip.grey(pixels)[0], registration.field(grey, overview.motions[number]))

    views = list(clip.map_frames(view, sample := sample_of(overview)))
    mean: Any = sum(share * view for share, (view, _) in zip(overview.shares_of(sample), views, strict=True))
    return Registration(mean, model), Sharpest.of(views, mean)


def _fused(
    clip: Clip, overview: Overview, registration: Registration, sharpest: Sharpest, selectivity: float
) -> tuple[Floats, Floats, Floats, Array]:
    """Stream through all frames. Return their plain mean, their weighted mean, its noise, and coarse fields."""
    detail = detail_of(registration.reference)
    detail /= np.square(detail).sum() or 1

    def weighed(number: int, pixels: Array) -> tuple[Array, Mask, Floats, Floats, float]:
        grey, drift = clip.grey(pixels)[0], overview.motions[number]
        view = registration.view(grey, field := registration.field(grey, drift))[0]
        # Before registration, a frame that the water has shrunk passes for a sharp one.
        trust = np.clip((detail_of(view) * detail).sum(), 0.1, _MOST_DETAIL) ** FAVOUR
        return (
            *remap(pixels, field),
            sharpest.weights(view, selectivity),
            field - flow_from_affine(drift, clip.shape),
            trust,
        )

    plain, halves = Mean(), (Mean(), Mean())
    shift, trusted, arrows = np.zeros((*clip.shape, 2), np.float32), 0.0, list[Array]()
    coarse = [max(1, round(side * _ARROWS / max(clip.shape))) for side in clip.shape[::-1]]
    for pixels, seen, weight, field, trust in clip.map_frames(weighed, overview.usable):
        plain.add(pixels, seen)
        halves[2 * len(arrows) >= len(overview.usable)].add(pixels, seen * weight)
        trusted += trust
        shift += np.float32(trust / trusted) * (field - shift)
        arrows.append(cv2.resize(field, coarse, interpolation=cv2.INTER_AREA))
    # The reference's own distortion is in every field, and the air's is gone from their mean.
    back = invert_flow(shift)
    registered, fused, error = (remap(one, back, cv2.INTER_LANCZOS4)[0] for one in (plain.image(), *joined(*halves)))
    return registered, fused, error, np.array(arrows) - cv2.resize(shift, coarse, interpolation=cv2.INTER_AREA)

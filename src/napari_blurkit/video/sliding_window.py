"""`restore_frames`: a video in which each frame is restored from those around it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import cv2
import numpy as np

from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.flow import invert_flow, remap
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.video.gaussian_deconvolution import Deblurring
from napari_blurkit.video.kernel_regression import distance, pooled, spread
from napari_blurkit.video.mean import Mean, joined
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes, Sigma
from napari_blurkit.video.overview import Overview
from napari_blurkit.video.registration import Registration
from napari_blurkit.video.results import Footage

_FAVOUR = 4
_TOLERANCE = 10
"""A patch that differs this many times more than its detail usually explains shows something else."""


@capability
def restore_frames(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    window: Annotated[int, Range(3, 201)] = 17,
    sigma: Sigma = None,
    strength: Annotated[Strength, Advanced] = 1.0,
    channel: Channel = None,
    axes: str | None = None,
) -> Footage[A]:
    """Take the turbulence out of each frame of a video, and keep what really moves.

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
    window
        How many frames go into each. More are steadier and slower. Motion to and fro within them is taken for
        turbulence.
    sigma
        The blur to deconvolve in every frame, in pixels. 0 is none. By default it is found in the middle frame.
    strength
        Of the deconvolution. Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Footage
        Its video is float32, and lazy if the input is. A spoilt frame is made from its neighbours.
    """
    clips, reach = as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel), window // 2
    studies = analyze(partial(_studied, reach, sigma), clips)
    return Footage(studies, studies.video(partial(_restored, strength), reach, np.float32))


@dataclass(frozen=True, eq=False)
class _Found:
    overview: Overview
    deblurring: Deblurring


def _studied(reach: int, sigma: float | None, clip: Clip) -> _Found:
    with stage(0, 0.8, "Screening the frames"):
        overview = Overview.of(clip, "rough", LEAST_FRAMES, is_film=True)
    with stage(0.8, 1, "Finding the blur"):
        middle = overview.usable[len(overview.usable) // 2]
        frames = dict(
            clip.map_frames(lambda *frame: frame, range(max(0, middle - reach), min(len(clip), middle + reach + 1)))
        )
        return _Found(overview, Deblurring.of(*_fused(clip, overview, frames, middle), clip.grey_weights, sigma))


def _restored(strength: float, clip: Clip, found: _Found, frames: Mapping[int, Array], number: int) -> Floats:
    if found.overview.is_lost[list(frames)].all():
        return frames[number].astype(np.float32)
    return found.deblurring(_fused(clip, found.overview, frames, number)[0], strength)


def _fused(clip: Clip, overview: Overview, frames: Mapping[int, Array], number: int) -> tuple[Floats, Floats]:
    """Register the window to its middle frame, average what agrees with that, and undo that frame's distortion."""
    lead = min((n for n in frames if not overview.is_lost[n]), key=lambda n: abs(n - number))
    near = np.array(
        [n for n in frames if n == lead or (not overview.faults[n] and overview.scenes[n] == overview.scenes[lead])]
    )
    # A taper lets each frame fade in and out, so that nothing flickers.
    tapers = np.cos(np.pi / 2 * (near - number) / (np.abs(np.subtract(list(frames), number)).max() + 1))
    registration = Registration(own := inpaint(clip.grey(frames[lead])[0]), "flow")
    halves, shift, energy = (Mean(), Mean()), np.zeros((*clip.shape, 2), np.float32), _energy(own)
    for n, taper, share in zip(near, tapers, _line_through(near - number, tapers), strict=True):
        grey, drift = clip.grey(frames[n])[0], overview.motions[n] @ np.linalg.inv(overview.motions[lead])
        field = np.zeros_like(shift) if n == lead else registration.field(grey, drift)
        (pixels, seen), view = remap(frames[n], field), registration.view(grey, field)[0]
        weight = taper * max(overview.quality[n], 0.1) ** _FAVOUR * _agreement(view, own, energy)
        halves[int(n > lead)].add(pixels, seen * weight)
        shift += np.float32(share) * field
    back = invert_flow(cv2.GaussianBlur(shift, (0, 0), 1))  # type: ignore[arg-type]
    image, error = (remap(one, back, cv2.INTER_LANCZOS4)[0] for one in joined(*halves))
    return image, error


def _line_through(times: Array, weights: Array) -> Array:
    """Return each value's share in the fitted line at time 0. Unlike a mean, it leaves steady motion where it is."""
    roots = np.sqrt(weights)
    terms = np.column_stack([roots, roots * times] if len(times) > 2 else [roots])
    return np.linalg.pinv(terms)[0] * roots  # type: ignore[no-any-return]


def _energy(view: Floats) -> Array:
    return pooled(np.square(np.gradient(cv2.GaussianBlur(view, (0, 0), 1))).sum(0))


def _agreement(view: Floats, own: Floats, energy: Array) -> Floats:
    """Weigh a registered frame: 1 where blur and noise explain how it differs, and 0 where something has moved."""
    shared = np.minimum(energy, _energy(view))
    strangeness = distance(view, own) / (shared + np.median(shared) + np.float32(1e-4))
    usual = np.quantile(strangeness, 0.5, weights=np.sqrt(shared, dtype=float) + 1e-9, method="inverted_cdf")
    return np.exp(-spread(np.square(strangeness / np.float32(_TOLERANCE * usual + 1e-3)).clip(0, 40), view.shape))

"""A family of random z-stacks with a known truth, on which the constants of focus stacking are fitted and judged.

Each kind is a function of a random generator, which chooses the specimen, the optics, the depth and the camera.
"""

from dataclasses import dataclass, replace
from functools import cache

import cv2
import numpy as np
from scipy import ndimage, signal
from skimage import color, data, segmentation

SIDE = 256
INNER = np.s_[8:-8, 8:-8]
PHOTOGRAPHS = ("astronaut", "chelsea", "coins", "rocket", "brick", "coffee", "moon", "text", "grass", "camera")


@dataclass(frozen=True)
class Scene:
    stack: np.ndarray
    image: np.ndarray
    """Sharp and noiseless."""
    height: np.ndarray | None
    """In slices, and NaN where there is nothing."""
    optics: str = "brightfield"
    is_to_scale: bool = True
    """Whether `image` is in the stack's units. If not, results are compared after the best gain and offset."""
    emphasis: np.ndarray | float = 1.0
    """How much the error at each pixel counts in a fit."""

    def error(self, image):
        """Return the difference from the truth, without a rim."""
        image = np.asarray(image, float)[INNER]
        truth = self.image[INNER]
        if self.is_to_scale:
            return image - truth
        image = image - image.mean()
        return image * np.mean(image * truth) / np.mean(image * image) + truth.mean() - truth

    def psnr(self, image):
        return 10 * np.log10(np.ptp(self.image) ** 2 / np.mean(self.error(image) ** 2))


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def grain(rng, width, shape=(SIDE, SIDE)):
    """Return smoothed noise with a deviation of 1."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width)
    return noise / noise.std()


def from_0_to_1(values):
    return (values - values.min()) / np.ptp(values)


def photograph(rng):
    """Return a part of a photograph, from 0 to 1."""
    picture = getattr(data, rng.choice(PHOTOGRAPHS))()
    picture = (color.rgb2gray(picture) if picture.ndim == 3 else picture / 255).astype(np.float32)
    zoom = max(rng.choice([1, 1, 0.7]), (SIDE + 1) / min(picture.shape))
    picture = cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA)
    top, left = (rng.integers(side - SIDE + 1) for side in picture.shape)
    return np.rot90(picture[top : top + SIDE, left : left + SIDE], rng.integers(4)).copy()


def soften(plane, sigma):
    return cv2.GaussianBlur(plane, (0, 0), sigma, borderType=cv2.BORDER_REFLECT) if sigma > 0.2 else plane


def defocus(plane, radius, is_disc=True):
    """Blur by a disc of confusion, or by the Gaussian that is as wide."""
    if not is_disc:
        return soften(plane, radius / 2)
    reach = int(radius) + 1
    disc = np.clip(radius + 0.5 - np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]), 0, 1)
    return cv2.filter2D(plane, -1, disc / disc.sum(), borderType=cv2.BORDER_REFLECT)


def draped(rng, image, height, depth, step):
    """Defocus each pixel by `step` pixels for each slice that it is from its height."""
    is_disc = rng.random() < 0.5
    radii = np.append(np.arange(0, 3, 0.25), np.geomspace(3, max(step * depth, 4), 20))
    blurs = np.stack([defocus(image, radius, is_disc) for radius in radii])
    places = np.interp(step * np.abs(height - np.arange(depth)[:, None, None]), radii, np.arange(len(radii)))
    below = np.minimum(places.astype(int), len(radii) - 2)
    share = places - below
    return (1 - share) * np.take_along_axis(blurs, below, 0) + share * np.take_along_axis(blurs, below + 1, 0)


def layered(near, cover, far, levels, depth, step):
    """Render an opaque layer, which is where `cover` is 1, above another. `levels` are their slices."""
    slices = []
    for z in range(depth):
        near_radius, far_radius = step * np.abs(z - np.array(levels))
        hidden = defocus(cover, near_radius)
        slices.append(defocus(cover * near, near_radius) + (1 - hidden) * defocus(far, far_radius))
    return np.stack(slices)


def eight_bits(levels):
    return np.clip(np.rint(levels), 0, 255).astype(np.uint8)


def white_camera(rng, light, noise):
    return eight_bits(255 * light + noise * rng.standard_normal(light.shape, np.float32))


def gamma(light):
    return 255 * np.clip(light, 0, 1) ** (1 / 2.2)


def consumer_camera(rng, light):
    """Record with shot noise that is coarser than a pixel, a gamma, clipping, and often JPEG."""
    noise = grain(rng, (0, *[rng.uniform(0.3, 1.1)] * 2), light.shape)
    stack = eight_bits(gamma(light + noise * np.sqrt((light.clip(0) + 0.003) / log_uniform(rng, 1500, 20_000))))
    if rng.random() < 0.5:
        settings = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(80, 98))]
        stack = np.stack([cv2.imdecode(cv2.imencode(".jpg", plane, settings)[1], 0) for plane in stack])
    return stack


def scientific_camera(rng, photons):
    read_noise = rng.uniform(1, 3) * rng.standard_normal(photons.shape, np.float32)
    return np.rint(100 + rng.poisson(photons.clip(0)) + read_noise).astype(np.uint16)


def hills(rng, depth):
    margin = rng.uniform(0, 0.15) * depth
    return margin + (depth - 1 - 2 * margin) * from_0_to_1(grain(rng, rng.uniform(40, 90)))


def relief(rng):
    """A picture on an uneven slide."""
    depth = rng.integers(4, 18)
    image = soften(photograph(rng), rng.choice([0, 0, 0.6, 1.2]))
    height = hills(rng, depth)
    light = draped(rng, image, height, depth, rng.uniform(0.7, 1.6))
    return Scene(white_camera(rng, light, log_uniform(rng, 0.8, 4)), 255 * image, height)


def terraces(rng):
    """The objects in a photograph, each on a slope of its own."""
    depth = rng.integers(5, 13)
    image = photograph(rng)
    objects = segmentation.felzenszwalb(image, scale=rng.uniform(200, 600), sigma=0.8, min_size=150)
    levels = rng.random(objects.max() + 1) * (rng.random(objects.max() + 1) < 0.6)
    height = (depth - 1) * from_0_to_1(levels[objects] + 0.7 * from_0_to_1(grain(rng, 80)))
    light = draped(rng, image, height, depth, rng.uniform(0.8, 1.6))
    return Scene(white_camera(rng, light, log_uniform(rng, 0.8, 2.5)), 255 * image, height)


def two_layers(rng, near, cover, far, step, softness):
    depth = rng.integers(7, 14)
    levels = rng.permutation([rng.integers(3), depth - 1 - rng.integers(3)])
    light = np.stack([soften(plane, softness) for plane in layered(near, cover, far, levels, depth, step)])
    image = soften(cover * near + (1 - cover) * far, softness)
    height = np.where(cover > 0.5, *levels).astype(float)
    return Scene(white_camera(rng, light, log_uniform(rng, 1, 2.5)), 255 * image, height)


def occlusion(rng):
    """Textured objects far above a ground that is brighter or darker."""
    cover = soften((grain(rng, rng.uniform(12, 30)) > rng.uniform(0, 0.8)).astype(np.float32), 0.6)
    near, far = (0.5 * (photograph(rng) + tone) for tone in rng.permutation(2).tolist())
    return two_layers(rng, near, cover, far, rng.uniform(0.8, 1.6), rng.choice([0, 0, 0.7]))


def bars(rng):
    """Thin, nearly plain objects, through whose blur a strongly textured ground shows."""
    cover = np.zeros((SIDE, SIDE), np.float32)
    for _ in range(rng.integers(1, 4)):
        middle = rng.uniform(0.2, 0.8, 2) * SIDE
        heading = SIDE * grain(rng, 0, 2)
        ends = [np.rint(middle + side * heading / np.hypot(*heading) * SIDE).astype(int).tolist() for side in (-1, 1)]
        cv2.line(cover, *ends, 1, int(log_uniform(rng, 5, 30)))
    near = 0.5 + rng.choice([-1, 1]) * rng.uniform(0.15, 0.35) + rng.uniform(0.005, 0.03) * grain(rng, 1)
    far = 0.5 + rng.uniform(0.05, 0.17) * grain(rng, rng.uniform(0.8, 2))
    scene = two_layers(rng, near.astype(np.float32), soften(cover, 0.5), far, rng.uniform(1.2, 2.4), 0.7)
    # Beside the objects some of the ground is lost whatever is done, and that looks less wrong than a transparent leg.
    return replace(scene, emphasis=(1 + 9 * cover)[INNER])


def flat_silhouette(rng, light, depth, step, softness):
    level = rng.integers(depth)
    slices = np.stack([soften(defocus(light, step * abs(z - level)), softness) for z in range(depth)])
    return Scene(consumer_camera(rng, slices), gamma(slices[level]), np.full(light.shape, float(level)))


def backlit(rng):
    """Dark limbs before a light that may be clipped, through a lens that may be softer than the pixels."""
    shape = (3 * SIDE // 2,) * 2
    limbs = grain(rng, rng.uniform(20, 50), shape) > rng.uniform(-0.3, 0.5)
    dark = log_uniform(rng, 0.005, 0.05) * (1 + rng.uniform(0, 0.1) * grain(rng, 4, shape))
    light = np.where(limbs, dark, rng.uniform(0.6, 2)).astype(np.float32)
    softness = log_uniform(rng, 1, 3.5)
    return flat_silhouette(rng, light, rng.integers(6, 13), log_uniform(rng, 4, 18), softness)


def board(rng):
    """Plain pads on a nearly plain board, through a sharp lens."""
    light = log_uniform(rng, 0.01, 0.15) * (1 + rng.uniform(0, 0.08) * grain(rng, rng.uniform(1, 3)))
    for _ in range(rng.integers(1, 4)):
        corner = rng.integers(0, SIDE - 50, 2)
        cv2.rectangle(light, corner.tolist(), (corner + rng.integers(20, 90, 2)).tolist(), rng.uniform(0.3, 1), -1)
    return flat_silhouette(rng, light, rng.integers(5, 12), rng.uniform(2, 7), rng.uniform(0.5, 1))


def photographed(rng):
    """A picture on an uneven ground, through a consumer camera."""
    depth = rng.integers(3, 10)
    softness = log_uniform(rng, 0.5, 2)
    light = soften(photograph(rng) ** 2.2, softness)
    height = hills(rng, depth)
    slices = draped(rng, light, height, depth, softness * rng.uniform(1.5, 3))
    return Scene(consumer_camera(rng, slices), gamma(light), height)


def oversampled(rng):
    """A picture on an uneven slide, with pixels much finer than the lens."""
    depth = rng.integers(6, 14)
    zoom = log_uniform(rng, 1.5, 7)
    image = soften(cv2.resize(photograph(rng), None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC), 0.6 * zoom)
    image = image[: 3 * SIDE // 2, : 3 * SIDE // 2]
    height = cv2.resize(hills(rng, depth), image.shape)
    light = draped(rng, image, height, depth, zoom * rng.uniform(0.7, 1.4))
    return Scene(white_camera(rng, light, log_uniform(rng, 1, 6)), 255 * image, height)


def deep(rng):
    """A faint, thin specimen among many slices that hold only blur and noise."""
    depth = rng.integers(50, 110)
    shape = (SIDE // 2,) * 2
    image = 0.5 + rng.uniform(0.02, 0.07) * (grain(rng, rng.uniform(0.9, 2), shape) + grain(rng, 4, shape))
    height = rng.uniform(0.2, 0.8) * depth + rng.uniform(0, 1) * grain(rng, 50, shape)
    light = draped(rng, image, height, depth, rng.uniform(0.6, 1.3))
    return Scene(white_camera(rng, light, log_uniform(rng, 3, 14)), 255 * image, height)


def sheet(rng):
    """A fluorescent monolayer on an empty field, in a widefield microscope."""
    depth = rng.integers(8, 26)
    objects = soften((grain(rng, rng.uniform(4, 14)) > rng.uniform(0.3, 1.2)).astype(np.float32), 0.8)
    texture = from_0_to_1(grain(rng, rng.uniform(0.7, 2))) if rng.random() < 0.5 else 0.2 + photograph(rng)
    image = log_uniform(rng, 40, 2000) * (rng.uniform(0.01, 0.1) + objects * texture)
    height = hills(rng, depth)
    stack = scientific_camera(rng, draped(rng, image, height, depth, rng.uniform(0.6, 1.3)))
    return Scene(stack, 100 + image, np.where(objects > 0.9, height, np.nan), "widefield")


def oversampled_sheet(rng):
    """A fluorescent monolayer, with pixels much finer than the objective."""
    depth = rng.integers(8, 22)
    softness = log_uniform(rng, 1.8, 4)
    objects = (grain(rng, rng.uniform(3, 8) * softness) > rng.uniform(0.2, 1)).astype(np.float32)
    texture = np.exp(rng.uniform(0.2, 0.8) * grain(rng, softness))
    image = log_uniform(rng, 15, 500) * (rng.uniform(0.01, 0.1) + soften(objects * texture, softness))
    height = hills(rng, depth)
    stack = scientific_camera(rng, draped(rng, image, height, depth, softness * rng.uniform(0.5, 1.2)))
    return Scene(stack, 100 + image, np.where(objects > 0, height, np.nan), "widefield")


@cache
def diffraction_psf(pixel, step, depth=41, side=81):
    """Return the scalar PSF of an oil objective of NA 1.3 at 520 nm. The sampling is in µm."""
    frequencies = np.fft.fftfreq(384, pixel / 2)
    squared = frequencies[:, None] ** 2 + frequencies**2
    axial = np.sqrt(np.maximum((1.51 / 0.52) ** 2 - squared, 0))
    pupil = squared < (1.3 / 0.52) ** 2
    waves = (np.fft.ifft2(pupil * np.exp(2j * np.pi * axial * step * (z - depth // 2))) for z in range(depth))
    fine = ndimage.gaussian_filter(np.fft.fftshift([np.abs(wave) ** 2 for wave in waves], (1, 2)), (0, 0.6, 0.6))
    kept = slice(193 - side, 192 + side, 2)
    return (fine[:, kept, kept] / fine[depth // 2, kept, kept].sum()).astype(np.float32)


def fluorophores(rng, kind, shape):
    """Scatter cells, filaments or puncta through a volume."""
    density = np.zeros(shape, np.float32)
    if kind == "cells":
        z, y, x = np.ogrid[: shape[0], : shape[1], : shape[2]]
        size = rng.uniform(8, 26)
        for centre in rng.uniform(0.1, 0.9, (int(rng.uniform(2, 7) * (40 / size) ** 1.5), 3)) * shape:
            distance = np.sqrt((2.5 * (z - centre[0])) ** 2 + (y - centre[1]) ** 2 + (x - centre[2]) ** 2)
            density[distance < size * rng.uniform(0.8, 1.2)] = rng.uniform(0.4, 1)
        return density * np.exp(rng.uniform(0.05, 0.4) * grain(rng, (1, 2, 2), shape))
    if kind == "filaments":
        turns = np.cumsum(rng.normal(0, 0.03, (int(log_uniform(rng, 15, 120)), 500)), 1)
        angles = turns + rng.uniform(0, 7, (len(turns), 1))
        climbs = rng.normal(0, 0.06, (len(turns), 1)) + 0 * angles
        steps = 0.5 * np.stack([climbs, np.sin(angles), np.cos(angles)], -1)
        places = (rng.random((len(turns), 1, 3)) * shape + np.cumsum(steps, 1)).reshape(-1, 3)
        brightness = np.repeat(rng.uniform(0.5, 1, len(turns)), 500)
    else:
        places = rng.random((int(log_uniform(rng, 80, 1000)), 3)) * shape
        brightness = rng.uniform(0.2, 1, len(places))
    inside = ((places >= 0) & (places < shape)).all(1)
    np.add.at(density, tuple(places[inside].astype(int).T), brightness[inside])
    return ndimage.gaussian_filter(density, (0.4, *[rng.uniform(0.6, 1.1)] * 2))


def volume(rng, kind, optics, photons):
    """Its truth is the noiseless maximum projection through a confocal microscope."""
    widefield_psf = diffraction_psf(rng.choice([0.065, 0.1, 0.16]), rng.choice([0.2, 0.3, 0.5]))
    confocal_psf = widefield_psf[12:-12, 30:-30, 30:-30]
    confocal_psf = confocal_psf * ndimage.gaussian_filter(confocal_psf, (0, 1, 1))
    density = fluorophores(rng, kind, (rng.integers(22, 38), SIDE, SIDE))
    inner = np.s_[5:-5, 24:-24, 24:-24]
    sectioned = signal.fftconvolve(density, confocal_psf, "same")[inner]
    light = sectioned if optics == "confocal" else signal.fftconvolve(density, widefield_psf, "same")[inner]
    image = 100 + photons * sectioned.max(0) / sectioned.max()
    height = np.where(image > 100 + 0.2 * photons, sectioned.argmax(0), np.nan)
    return Scene(scientific_camera(rng, photons * light / light.max()), image, height, optics, optics == "confocal")


def widefield_cells(rng):
    return volume(rng, "cells", "widefield", log_uniform(rng, 100, 3000))


def widefield_spots(rng):
    return volume(rng, rng.choice(["filaments", "puncta"]), "widefield", log_uniform(rng, 100, 3000))


def confocal(rng):
    return volume(rng, rng.choice(["cells", "filaments", "puncta"]), "confocal", log_uniform(rng, 8, 1000))


OPAQUE = (relief, terraces, occlusion, bars, backlit, board, photographed, deep)
KINDS = (*OPAQUE, sheet, widefield_cells, widefield_spots, confocal, oversampled, oversampled_sheet)


def family(count, seed):
    """Make `count` scenes of each kind, and return them by the kind's name."""
    return {
        kind.__name__: [kind(np.random.default_rng([seed, k, n])) for n in range(count)] for k, kind in enumerate(KINDS)
    }

"""Score `deconvolve` on fluorescent volumes, beside Richardson-Lucy: ``python benchmarks/deblur_microscopy.py``.

The peer is told the camera's offset, and is stopped where it is nearest to the truth, which no user can do.
"""

from itertools import product

import numpy as np
from focus_scenes import diffraction_psf, fluorophores
from scipy import ndimage, signal

import napari_blurkit as bk

OFFSET = 100
READ_NOISE = 2
PEDESTAL = 2 * READ_NOISE
"""Is left under the light, so that the read noise is not clipped."""
MOST_ITERATIONS = 80
SHAPE = (44, 160, 160)
INNER = np.s_[10:-10, 32:-32, 32:-32]
"""What the camera sees. Light from the rest of the specimen spills into it."""
PEAK_PHOTONS = {"widefield": (200, 2000), "confocal": (20, 200)}
KINDS = ("cells", "filaments", "puncta")


def psf_of(optics):
    psf = diffraction_psf(0.1, 0.25, depth=33, side=65)
    if optics == "confocal":
        psf = psf[8:-8, 22:-22, 22:-22]
        psf = psf * ndimage.gaussian_filter(psf, (0, 1, 1))
    return np.float32(psf / psf.sum())


def record(rng, kind, psf, photons):
    """Return the true light and the recorded stack."""
    density = fluorophores(rng, kind, SHAPE)
    light = signal.fftconvolve(density, psf, "same").clip(0)[INNER]
    scale = photons / light.max()
    stack = rng.normal(rng.poisson(scale * light) + OFFSET, READ_NOISE)
    return scale * density[INNER], np.rint(stack).astype(np.uint16)


def richardson_lucy_iterates(stack, psf):
    """Yield the steps of Richardson-Lucy with Nesterov's momentum. It solves for what lies beyond the stack too."""
    recorded = np.float32(stack).clip(OFFSET - PEDESTAL) - (OFFSET - PEDESTAL)
    mirrored = np.flip(psf)
    sensitivity = signal.fftconvolve(np.ones_like(recorded), mirrored).clip(1e-3)
    in_view = tuple(slice(side // 2, side // 2 + size) for side, size in zip(psf.shape, stack.shape, strict=True))
    scene = np.full(sensitivity.shape, max(recorded.mean() - PEDESTAL, 1e-3), np.float32)
    ahead = scene
    for n in range(MOST_ITERATIONS):
        predicted = signal.fftconvolve(ahead, psf, "valid").clip(0) + PEDESTAL
        previous = scene
        scene = ahead * signal.fftconvolve(recorded / predicted, mirrored).clip(1e-9) / sensitivity
        ahead = np.maximum(scene + n / (n + 3) * (scene - previous), scene / 2)
        yield scene[in_view] + OFFSET


def psnr(image, light):
    return 10 * np.log10(np.ptp(light) ** 2 / np.mean(np.square(np.float32(image) - OFFSET - light)))


def specimens():
    """Yield each case's description, PSF, true light and recorded stack."""
    rng = np.random.default_rng(0)
    for optics, kind in product(PEAK_PHOTONS, KINDS):
        psf = psf_of(optics)
        for photons in PEAK_PHOTONS[optics]:
            yield f"{optics.capitalize()} {kind} | {photons}", psf, *record(rng, kind, psf, photons)


def main() -> None:
    print("| Specimen | Photons | Input | Richardson-Lucy at its best | `deconvolve` |\n" + "|---" * 5 + "|")
    for name, psf, light, stack in specimens():
        peer = max(psnr(scene, light) for scene in richardson_lucy_iterates(stack, psf))
        ours = psnr(bk.deblur.deconvolve(stack, psf), light)
        print(f"| {name} | {psnr(stack, light):.1f} | {peer:.1f} | {ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()

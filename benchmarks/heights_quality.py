"""How often a step's uncertainty holds the truth, and how well the sample part is measured after fusing."""

import numpy as np
import skimage.data
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit.simulate.optics import defocus_by_maps
from napari_blurkit.simulate.recording import record_uint8

ROWS, COLS = np.indices((96, 192))
SLICES = 16


def box(top, left, bottom, right):
    return [(top, left), (top, right), (bottom, right), (bottom, left)]


FACES = [box(16, 10, 79, 73), box(16, 118, 79, 181)]


def correlated_noise(rng):
    print("Regions of 64 x 64 pixels, 1000 maps: sigma of the noise's smoothing, share within random_uncertainty")
    for sigma in (0, 4, 8, 16):
        noise = ndimage.gaussian_filter(rng.normal(size=(1000, *ROWS.shape)), (0, sigma, sigma), mode="wrap")
        table = bk.topography.step_height(noise + 0.05 * COLS + 3 * (COLS > 96), regions=FACES)
        is_covered = abs(table["step (slices)"] - 3) < table["random_uncertainty (slices)"]
        print(f"{sigma:4} {is_covered.mean():6.1%}")


def fused_step(rng, blur_per_slice):
    """Return the error, the uncertainty and its random part, for a random step on a slightly tilted part."""
    texture = rng.choice([skimage.data.gravel, skimage.data.grass])().astype(np.float32)
    top, left = rng.integers(0, 300, 2)
    step = rng.uniform(2, 5)
    tilt = rng.uniform(-0.005, 0.005, 2)
    height = rng.uniform(4, 6) + tilt[0] * ROWS + tilt[1] * COLS + step * (COLS > 96)
    radii = (blur_per_slice * abs(height - z) for z in range(SLICES))
    light = defocus_by_maps(texture[top : top + 96, left : left + 192], radii, blur_per_slice * SLICES)
    fusion = bk.focus.fuse(record_uint8(rng, light), optics="brightfield", align="none")
    row = bk.topography.step_height(fusion.height, regions=FACES, confidence=fusion.confidence).iloc[0]
    return abs(row["step (slices)"] - step), row["uncertainty (slices)"], row["random_uncertainty (slices)"]


def fused_steps(rng):
    print("200 fused steps: blur radius per slice, RMS error in slices, share within uncertainty, and its random part")
    for blur_per_slice in (0.6, 1.2, 2.4):
        error, whole, random = np.transpose([fused_step(rng, blur_per_slice) for _ in range(200)])
        rms = np.sqrt(np.mean(error**2))
        print(f"{blur_per_slice:4} {rms:5.2f} {np.mean(error < whole):6.1%} {np.mean(error < random):6.1%}")


def sample_part():
    part = bk.simulate.machined_part()
    fusion = bk.focus.fuse(part.stack)
    regions = [box(20, 20, 220, 220), box(20, 290, 220, 490), box(290, 288, 490, 479), box(300, 44, 468, 212)]
    for name, height, confidence in (("True", part.height, None), ("Fused", fusion.height, fusion.confidence)):
        print(f"{name} height of the part: base, top, grooves and dimple")
        steps = bk.topography.step_height(height, regions=regions[:2], confidence=confidence)
        figures = bk.topography.measure_regions(height, regions=regions, reference="first", confidence=confidence)
        print(steps.round(3).to_string(), figures.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    correlated_noise(np.random.default_rng(1))
    fused_steps(np.random.default_rng(2))
    sample_part()

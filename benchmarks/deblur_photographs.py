"""What linear light, and counting compression as noise, gain on JPEGs: `python benchmarks/deblur_photographs.py`.

The pictures are scikit-image's. They are blurred in light, and then given a camera's tone curve, noise and compression.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from scipy import ndimage
from skimage import color, data
from skimage.metrics import peak_signal_noise_ratio

import napari_blurkit as bk

PICTURES = ("astronaut", "chelsea", "rocket", "stereo_motorcycle")
KERNELS = {"streak of 15 px": np.pad(np.full((1, 15), 1 / 15), ((1, 1), (0, 0))), "disc of 4 px": bk.psf.disc(4)}
VALUES = np.linspace(0, 1, 1024)
SRGB_LIGHT = color.rgb2xyz(np.stack([VALUES] * 3, -1))[:, 1]
CURVES = {"sRGB": VALUES, "sRGB with more contrast": VALUES - 0.06 * np.sin(2 * np.pi * VALUES)}
"""The value that a camera stores for each of `SRGB_LIGHT`. Most add contrast, and still call the result sRGB."""
INNER = np.s_[20:-20, 20:-20]


def photograph(sharp: np.ndarray, kernel: np.ndarray, curve: np.ndarray) -> Image.Image:
    light = np.interp(sharp / 255, curve, SRGB_LIGHT)
    blurred = ndimage.convolve(light, np.asarray(kernel)[..., np.newaxis])
    values = 255 * np.interp(blurred, SRGB_LIGHT, curve) + np.random.default_rng(0).normal(0, 1, sharp.shape)
    return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))


def psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    return peak_signal_noise_ratio(sharp[INNER], np.asarray(image, float).clip(0, 255)[INNER], data_range=255)


def gains(path: Path, kernel: np.ndarray, sharp: np.ndarray) -> dict[str, float]:
    image = bk.io.imread(path).compute()
    as_if_lossless = image.copy()
    del as_if_lossless.attrs["compression_error"]
    results = {
        "as a bare array": bk.deblur.deconvolve(image.values, kernel),
        "in linear light": bk.deblur.deconvolve(as_if_lossless, kernel),
        "and compression as noise (default)": bk.deblur.deconvolve(image, kernel),
    }
    return {name: psnr(result, sharp) - psnr(image, sharp) for name, result in results.items()}


def main() -> None:
    warnings.simplefilter("ignore")  # Of the mismatch, which is what is measured.
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shot.jpg")
        for name in PICTURES:
            picture = getattr(data, name)()
            sharp = (picture[0] if isinstance(picture, tuple) else picture)[40:296, 120:376].astype(float)
            for blur, kernel in KERNELS.items():
                for camera, curve in CURVES.items():
                    for quality in (95, 75):
                        photograph(sharp, kernel, curve).save(path, quality=quality)
                        rows.append({"camera": camera, "quality": quality, "blur": blur, **gains(path, kernel, sharp)})
    table = pd.DataFrame(rows).groupby(["camera", "quality", "blur"])
    print("Gain over the input in dB, mean and worst")
    print(table.agg(["mean", "min"]).round(1).to_string())


if __name__ == "__main__":
    main()

"""Time the undoing of a turn on 1.5 megapixels: ``python benchmarks/motion_speed.py``.

No other library undoes a blur that varies. So the peer is the same solver with each patch convolved by FFT, which is
the book's method.
"""

from unittest.mock import patch

import cv2
import numpy as np
from skimage import data
from timing import seconds

import napari_blurkit as bk

SIZE = (1536, 1024)


def turned(image: np.ndarray, angle: float) -> np.ndarray:
    centre = (np.array(SIZE) - 1) / 2
    turns = (cv2.getRotationMatrix2D(centre, part * angle, 1) for part in np.linspace(-0.5, 0.5, 128))
    blurred = sum(cv2.warpAffine(image, turn, SIZE, borderMode=cv2.BORDER_REFLECT) for turn in turns) / 128
    return blurred + np.random.default_rng(0).normal(0, 1, image.shape)


def main() -> None:
    sharp = cv2.resize(data.coffee()[..., 1], SIZE, interpolation=cv2.INTER_CUBIC).astype(np.float32)
    bk.motion.deblur_spin(sharp[:100, :100], angle=5)  # Loads the compiled code.
    print("| Turn | Seconds | By FFT | Times as fast |\n|---|---|---|---|")
    for angle in (2, 6):
        blurred = turned(sharp, angle)

        def deblur(blurred=blurred, angle=angle):
            return bk.motion.deblur_spin(blurred, angle=angle)

        direct = seconds(deblur)
        with patch("napari_blurkit._inverse.patchwise._MOST_TAPS", 0):
            by_fft = seconds(deblur)
        print(f"| {angle}° | {direct:.1f} | {by_fft:.1f} | {by_fft / direct:.1f} |", flush=True)


if __name__ == "__main__":
    main()

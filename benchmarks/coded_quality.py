"""Reproduce the book's figures for coded exposure, and time decoding beside a dense solve."""

import time
import tracemalloc

import numpy as np
from scipy import linalg
from timing import compare, seconds
from video_quality import psnr, row

import napari_blurkit as bk
from napari_blurkit.coded.codes import ESTIMABLE, FLUTTER, parse_code

TO_GREY = 255 / 30_000


def codes() -> None:
    for code in (FLUTTER, "1" * 52, "1010101011100111101110101111011", ESTIMABLE, "1" * 31):
        row(code, f"{bk.coded.noise_gain(code):.2f}")
    for options in ({}, {"chops": 31, "open_chops": 21, "goal": "estimable"}):
        start, found = time.perf_counter(), bk.coded.find_code(**options)
        row(str(found), time.perf_counter() - start)
    print(bk.coded.plan_exposure(signal=31_250, read_noise=4, speed=1000).table)


def images() -> None:
    for system in ("scene", "accelerating", "harmonic", "matte", "barcode"):
        made = bk.simulate.strobed(system=system)
        row(system, str(bk.coded.estimate_motion(made.blurred, **made.given)))
    made = bk.simulate.strobed(system="object")
    row(
        "decode",
        *(
            psnr(TO_GREY * bk.coded.decode(made.blurred, length=52, prior=p), TO_GREY * made.image)
            for p in ("none", "sparse")
        ),
    )
    made = bk.simulate.strobed(system="sweep")
    row(
        "sweep",
        *(psnr(TO_GREY * one, TO_GREY * made.image) for one in (made.blurred, bk.coded.decode_sweep(made.blurred))),
    )
    made = bk.simulate.strobed(system="compressive")
    for flow in (False, True):
        start, video = time.perf_counter(), bk.coded.decode_video(made.blurred, **made.given, flow=flow)
        row(f"flow={flow}", psnr(TO_GREY * video, TO_GREY * made.image, 1), time.perf_counter() - start)
    for electrons in (30_000, 10, 3):
        made = bk.simulate.strobed(system="crops", electrons=electrons)
        gallery, wanted = made.given["gallery"].values.reshape(20, -1), np.arange(200) % 20
        nearest = np.corrcoef(made.blurred.values.reshape(200, -1), gallery)[:200, 200:].argmax(1)
        labels = bk.coded.label_crops(made.blurred, **made.given)["label"]
        row(
            f"crops at {electrons} electrons, and by correlation",
            *(100 * np.mean(one == wanted) for one in (labels, nearest)),
        )


def scale() -> None:
    smears = [np.random.default_rng(0).random((256, side)) for side in (2000, 8000, 32_000)]
    dense = linalg.convolution_matrix(parse_code(FLUTTER) / 26, 1949)
    compare(
        {
            "dense least squares": lambda: linalg.solve(dense.T @ dense, dense.T @ smears[0].T, assume_a="pos"),
            "`decode`": lambda: bk.coded.decode(smears[0], length=52),
        }
    )
    for smear in smears:
        took = seconds(lambda smear=smear: bk.coded.decode(smear, length=52))
        tracemalloc.start()
        bk.coded.decode(smear, length=52)
        row(str(smear.shape), f"{took:.2f}", tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()


if __name__ == "__main__":
    for part in (codes, images, scale):
        part()

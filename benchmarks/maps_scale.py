"""Measure the blur maps' time and peak memory as mosaics grow, each in a fresh process. Linux only."""

from focus_scale import measure

PROGRAM = """
import dask.array as da, napari_blurkit as bk
bk.maps.NAME(da.ones((64, 64))).compute()
start = time.perf_counter()
mosaic = da.random.default_rng(0).integers(0, 4096, {shape}, dtype="uint16", chunks={chunks})
bk.io.imwrite("map.ome.tif", bk.maps.NAME(mosaic))
"""


def main() -> None:
    print("| Map | Mosaic | Seconds | Peak MB |\n|---|---|---|---|")
    for name in ("blur_probability", "defocus_radius"):
        for side in (8192, 16384):
            seconds, megabytes = measure(PROGRAM.replace("NAME", name), (side, side), 1024)
            print(f"| {name} | {side} x {side} | {seconds:.0f} | {megabytes:.0f} |")


if __name__ == "__main__":
    main()

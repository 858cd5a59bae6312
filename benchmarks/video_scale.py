"""Measure the time and the memory of the video functions as videos grow. Linux only."""

from focus_scale import measure

LAZY = """
import dask.array as da, skimage.data, napari_blurkit as bk
start = time.perf_counter()
frames = skimage.data.camera() // 2 + da.random.default_rng(0).integers(0, 9, {shape}, dtype="uint8", chunks={chunks})
bk.io.imwrite("result.ome.tif", bk.video.CALL)
"""


def main() -> None:
    print("| Function | Frames | Seconds | Peak MB |\n|---|---|---|---|")
    for name, part in (("remove_turbulence", "image"), ("stabilize", "video")):
        for count in (100, 1000):
            code = LAZY.replace("CALL", f"{name}(frames).{part}")
            print(
                "| `{}` | {} | {:.0f} | {:.0f} |".format(name, count, *measure(code, (count, 512, 512), (1, 512, 512)))
            )


if __name__ == "__main__":
    main()

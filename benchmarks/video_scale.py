"""Time the removal of turbulence beside plain flow and averaging, and measure its memory as videos grow. Linux only."""

from focus_scale import measure
from timing import compare
from video_quality import flow_and_average

import napari_blurkit as bk

LAZY = """
import dask.array as da, skimage.data, napari_blurkit as bk
start = time.perf_counter()
frames = skimage.data.camera() // 2 + da.random.default_rng(0).integers(0, 9, {shape}, dtype="uint8", chunks={chunks})
bk.io.imwrite("result.ome.tif", bk.video.CALL)
"""


def main() -> None:
    frames = bk.simulate.turbulent(count=100).frames.values
    compare(
        {
            "flow and average": lambda: flow_and_average(frames),
            "`remove_turbulence`": lambda: bk.video.remove_turbulence(frames),
            "`lucky_image`": lambda: bk.video.lucky_image(frames),
        }
    )
    print("| Function | Frames | Seconds | Peak MB |\n|---|---|---|---|")
    for name, part in (("remove_turbulence", "image"), ("stabilize", "video")):
        for count in (100, 1000):
            code = LAZY.replace("CALL", f"{name}(frames).{part}")
            print(
                "| `{}` | {} | {:.0f} | {:.0f} |".format(name, count, *measure(code, (count, 512, 512), (1, 512, 512)))
            )


if __name__ == "__main__":
    main()

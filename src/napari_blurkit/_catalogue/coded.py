"""The entries of the Coded exposure dock."""

import pandas as pd

from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, plot_output, result_as_text, whole_result
from napari_blurkit._catalogue.psf import model_entry
from napari_blurkit._core.typing import Kernel
from napari_blurkit._plots.coded import plot_plan, plot_spectrum
from napari_blurkit._plots.psf import plot_kernel
from napari_blurkit.coded.codes import FLUTTER


def _given_code_and_length(call: Call) -> tuple[str, float | None]:
    return call.options.get("code", FLUTTER), call.options.get("length")


def _decoded_code_and_length(call: Call) -> tuple[str, float]:
    return call.options.get("code", FLUTTER), call.result.attrs["length"]


def _kernel_if_blurred(call: Call) -> Kernel | None:
    return call.result.kernel if call.result.length else None


def _result_sizes(call: Call) -> dict[str, int]:
    """Return the result's size along each of the input's axes, by letter."""
    axes = call.source("T").axes
    return dict(zip(axes, call.result.shape[-len(axes) :], strict=True))


def _grid_of_decoded_smear(call: Call) -> Grid:
    """Centre the result on the box that was drawn. Along the motion, its pixels may be smaller than the source's."""
    box = call.drawn_box()
    sizes = _result_sizes(call)
    motion_axis = "Y" if call.options.get("angle", 0) % 180 else "X"
    grid = {}
    for axis, span in (("Y", box.rows), ("X", box.cols)):
        step = 1 / call.options.get("factor", 1) if axis == motion_axis else 1
        centre = (span.start + span.stop - 1) / 2
        grid[axis] = (centre - step * (sizes[axis] - 1) / 2, step)
    return grid


def _grid_of_decoded_video(call: Call) -> Grid:
    """Spread the result evenly over the source, along every axis."""
    source_sizes = call.source("T").array.sizes
    grid = {}
    for axis, size in _result_sizes(call).items():
        step = source_sizes[axis] / size
        grid[axis] = (0.5 * step - 0.5, step)
    return grid


def _describe_decoding(call: Call) -> str:
    attrs = call.result.attrs
    return f"A blur of {attrs['length']:g} px toward {attrs['angle']:g}° was decoded."


def _tabulate_noise_gain(call: Call) -> pd.DataFrame:
    return pd.DataFrame({"noise gain (dB)": [call.result]})


def _describe_labels(call: Call) -> str:
    labels = call.result["label"]
    uncertain_count = int((call.result["votes"] < 0.5).sum())
    return f"{len(labels)} crops are of {labels.nunique()} classes. {uncertain_count} had under half of the votes."


_SPECTRUM_PLOT = plot_output(plot_spectrum, _given_code_and_length)

FIND_CODE = Entry(
    "coded.find_code",
    command="find-code",
    title="Find a code",
    outputs=(
        Output("pulses", "pulse times", Kind.TABLE),
        plot_output(plot_spectrum, lambda call: (call.result.code, call.result.length)),
    ),
    eager=True,
    verdict=result_as_text,
    takes_image=False,
)

CODED = (
    Entry(
        "coded.decode",
        command="decode",
        title="Decode a smear",
        outputs=(
            Output("image", "decoded", Kind.IMAGE, whole_result),
            plot_output(plot_spectrum, _decoded_code_and_length),
        ),
        eager=True,
        verdict=_describe_decoding,
        grid=_grid_of_decoded_smear,
    ),
    Entry(
        "coded.estimate_motion",
        command="estimate-motion",
        title="Measure a coded blur",
        outputs=(Output("kernel", "coded PSF", Kind.KERNEL), plot_output(plot_kernel, _kernel_if_blurred)),
        eager=True,
        keeps="C",
        verdict=result_as_text,
    ),
    Entry(
        "coded.plan_exposure",
        command="plan-exposure",
        title="Plan an exposure",
        outputs=(
            Output("table", "plan", Kind.TABLE),
            Output("curves", "gains by signal", Kind.TABLE),
            plot_output(plot_plan),
        ),
        eager=True,
        verdict=result_as_text,
        takes_image=False,
    ),
    FIND_CODE,
    Entry(
        "coded.noise_gain",
        command="noise-gain",
        title="Judge a code",
        outputs=(Output("gain", "noise gain", Kind.TABLE, _tabulate_noise_gain), _SPECTRUM_PLOT),
        eager=True,
        verdict=lambda call: f"Decoding adds {call.result:.2f} dB of noise.",
        takes_image=False,
    ),
    Entry(
        "coded.pulse_times",
        command="pulse-times",
        title="List a code's pulses",
        outputs=(Output("pulses", "pulse times", Kind.TABLE, whole_result), _SPECTRUM_PLOT),
        eager=True,
        verdict=lambda call: f"The code has {len(call.result)} pulses.",
        takes_image=False,
    ),
    Entry(
        "coded.decode_sweep",
        command="decode-sweep",
        title="Decode a sweep",
        outputs=(Output("image", "decoded", Kind.IMAGE, whole_result),),
    ),
    model_entry("coded.sweep_psf", command="sweep-psf", title="sweep"),
    Entry(
        "coded.decode_video",
        command="decode-video",
        title="Decode a masked video",
        outputs=(Output("video", "decoded", Kind.IMAGE, whole_result, stretched=True),),
        eager=True,
        grid=_grid_of_decoded_video,
    ),
    Entry(
        "coded.label_crops",
        command="label-crops",
        title="Label blurred crops",
        outputs=(Output("table", "labels", Kind.TABLE, whole_result),),
        eager=True,
        verdict=_describe_labels,
    ),
)

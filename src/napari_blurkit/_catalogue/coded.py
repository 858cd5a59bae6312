"""The entries of the Coded exposure dock."""

from functools import partial

import pandas as pd

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, whole_result
from napari_blurkit._catalogue.psf import model_entry
from napari_blurkit._plots import coded, psf
from napari_blurkit._plots.plot import Plot
from napari_blurkit.coded.codes import FLUTTER

_entry = partial(Entry, at_once=True)
_SPECTRUM = Output("plot", "plot", Kind.PLOT, lambda call: _spectrum(call, call.options.get("length")))


def _spectrum(call: Call, length: float | None) -> Plot:
    return Plot(coded.spectrum, (call.options.get("code", FLUTTER), length))


def _sizes(call: Call) -> tuple[dict[str, int], dict[str, int]]:
    """Return the sizes of the input and of the result, by letter."""
    source = as_input(call.image, call.options.get("axes"), "T")
    return dict(zip(source.axes, source.array.shape, strict=True)), dict(
        zip(source.axes, call.result.shape[-len(source.axes) :], strict=True)
    )


def _centred(call: Call) -> Grid:
    (sizes, own), along = _sizes(call), "Y" if call.options.get("angle", 0) % 180 else "X"
    box, grid = last_box(call.options.get("shapes"), Box.of((sizes["Y"], sizes["X"])), 1), {}
    for axis, side in (("Y", box.rows), ("X", box.cols)):
        step = 1 / call.options.get("factor", 1) if axis == along else 1
        grid[axis] = (side.start + side.stop - 1 - step * (own[axis] - 1)) / 2, step
    return grid


def _finer(call: Call) -> Grid:
    sizes, own = _sizes(call)
    return {axis: (0.5 * size / own[axis] - 0.5, size / own[axis]) for axis, size in sizes.items()}


def _about_labels(call: Call) -> str:
    labels, doubtful = call.result["label"], int((call.result["votes"] < 0.5).sum())
    return f"{len(labels)} crops are of {labels.nunique()} classes. {doubtful} had under half of the votes."


FIND_CODE = _entry(
    "coded.find_code",
    "find-code",
    "Find a code",
    (
        Output("pulses", "pulse times", Kind.TABLE),
        Output("plot", "plot", Kind.PLOT, lambda call: Plot(coded.spectrum, (call.result.code, call.result.length))),
    ),
    verdict=reports.in_words,
    takes_image=False,
)

CODED = (
    _entry(
        "coded.decode",
        "decode",
        "Decode a smear",
        (
            Output("image", "decoded", Kind.IMAGE, whole_result),
            Output("plot", "plot", Kind.PLOT, lambda call: _spectrum(call, call.result.attrs["length"])),
        ),
        verdict=lambda call: "A blur of {length:g} px toward {angle:g}° was decoded.".format(**call.result.attrs),
        grid=_centred,
    ),
    _entry(
        "coded.estimate_motion",
        "estimate-motion",
        "Measure a coded blur",
        (
            Output("kernel", "coded PSF", Kind.KERNEL),
            Output(
                "plot",
                "plot",
                Kind.PLOT,
                lambda call: Plot(psf.kernel, call.result.kernel) if call.result.length else None,
            ),
        ),
        keeps="C",
        verdict=reports.in_words,
    ),
    _entry(
        "coded.plan_exposure",
        "plan-exposure",
        "Plan an exposure",
        (
            Output("table", "plan", Kind.TABLE),
            Output("curves", "gains by signal", Kind.TABLE),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(coded.plan, call.result)),
        ),
        verdict=reports.in_words,
        takes_image=False,
    ),
    FIND_CODE,
    _entry(
        "coded.noise_gain",
        "noise-gain",
        "Judge a code",
        (
            Output("gain", "noise gain", Kind.TABLE, lambda call: pd.DataFrame({"noise gain (dB)": [call.result]})),
            _SPECTRUM,
        ),
        verdict=lambda call: f"Decoding adds {call.result:.2f} dB of noise.",
        takes_image=False,
    ),
    _entry(
        "coded.pulse_times",
        "pulse-times",
        "List a code's pulses",
        (Output("pulses", "pulse times", Kind.TABLE, whole_result), _SPECTRUM),
        verdict=lambda call: f"The code has {len(call.result)} pulses.",
        takes_image=False,
    ),
    Entry(
        "coded.decode_sweep", "decode-sweep", "Decode a sweep", (Output("image", "decoded", Kind.IMAGE, whole_result),)
    ),
    model_entry("coded.sweep_psf", "sweep-psf", "sweep"),
    _entry(
        "coded.decode_video",
        "decode-video",
        "Decode a masked video",
        (Output("video", "decoded", Kind.IMAGE, whole_result, stretched=True),),
        grid=_finer,
    ),
    _entry(
        "coded.label_crops",
        "label-crops",
        "Label blurred crops",
        (Output("table", "labels", Kind.TABLE, whole_result),),
        verdict=_about_labels,
    ),
)

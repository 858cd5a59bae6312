"""The entries of the Measure dock, whose results are numbers to be put into a table or a sentence."""

import numpy as np
import pandas as pd

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.tables import LEAST_FRAMES, place_columns, table_of
from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, plot_output, whole_result
from napari_blurkit._plots.tables import plot_measures, plot_tuning


def _describe_outliers(call: Call) -> str:
    """Say how many frames stand out."""
    table = call.result
    if "outlier" not in table:
        return ""
    frames = table["T" if "T" in table else "I"]
    if frames.nunique() < LEAST_FRAMES:
        return f"It takes {LEAST_FRAMES} frames to tell whether any stands out."
    outliers = frames[table["outlier"]]
    return f"Frames that stand out: {outliers.nunique()} of {frames.nunique()}."


def _describe_screening(call: Call) -> str:
    """Say how wide the blur is, and how many planes are out of focus."""
    table = call.result
    widths = table["blur_width (px)"].dropna()
    if widths.empty:
        return "No edge stands out of the noise: the image is empty, or far out of focus."
    if len(table) == 1:
        verdict = "Out of focus" if table["out_of_focus"].all() else "In focus"
        return f"{verdict}: the blur is {widths.max():.2f} px."
    verdict = f"Planes out of focus: {table['out_of_focus'].sum()} of {len(table)}."
    verdict += f" The blur is {widths.min():.2f} to {widths.max():.2f} px."
    if len(widths) < len(table):
        verdict += f" Planes without any edge, which count as out of focus: {len(table) - len(widths)}."
    return verdict


def _tabulate_best_planes(call: Call) -> pd.DataFrame:
    """List where each stack is sharpest."""
    source = call.source("Z")
    z_axis = stack_axis(source.axes, source.array.shape, "Z")
    other_axes = "".join(axis for axis in source.axes if axis not in f"{z_axis}YXS")
    columns = place_columns(source.array, z_axis, np.ravel(call.result))
    return table_of(source.array, other_axes, columns)


def _describe_best_planes(call: Call) -> str:
    """Say where the focus is."""
    planes = np.ravel(call.result)
    planes = planes[np.isfinite(planes)]
    if not planes.size:
        return "No slice is sharper than another."
    lowest = f"{planes.min():.2f}"
    highest = f"{planes.max():.2f}"
    where = lowest if lowest == highest else f"{lowest} to {highest}"
    verdict = f"The sharpest plane is at slice {where}, counting from 0."

    source = call.source("Z")
    z_axis = stack_axis(source.axes, source.array.shape, "Z")
    last_slice = source.array.sizes[z_axis] - 1
    if planes.min() == 0 or planes.max() == last_slice:
        verdict += " That is an end of the stack, so the focus may lie beyond it."
    return verdict


def _describe_kept_slices(call: Call) -> str:
    kept = call.result["slice"].values
    return f"Slices {kept[0]} to {kept[-1]} are in focus, counting from 0."


def _grid_of_kept_slices(call: Call) -> Grid:
    """Place the slices that were kept where they were in the stack."""
    kept = call.result["slice"]
    z_axis = str(kept.dims[0])
    return {z_axis: (int(kept[0]), 1)}


def _describe_tuning(call: Call) -> str:
    """Say which value was chosen."""
    parameter = call.result.curve.columns[-2]
    chosen = np.ravel(call.result.value)
    values = ", ".join(f"{value:.3g}" for value in chosen)
    if len(chosen) > 1:
        values += ", by channel"
    return f"The best {parameter} is {values}."


MEASURES = (
    Entry(
        "metrics.measure",
        command="measure",
        title="Measure planes",
        outputs=(Output("measures", "measures", Kind.TABLE, whole_result), plot_output(plot_measures)),
        eager=True,
        verdict=_describe_outliers,
    ),
    Entry(
        "metrics.screen_focus",
        command="screen-focus",
        title="Screen for focus",
        outputs=(Output("focus", "focus", Kind.TABLE, whole_result),),
        eager=True,
        verdict=_describe_screening,
        flag="out_of_focus",
    ),
    Entry(
        "focus.best_plane",
        command="best-plane",
        title="Find the best plane",
        outputs=(Output("planes", "best planes", Kind.TABLE, _tabulate_best_planes),),
        consumes="Z",
        eager=True,
        verdict=_describe_best_planes,
    ),
    Entry(
        "focus.keep_in_focus",
        command="keep-in-focus",
        title="Keep the planes in focus",
        outputs=(Output("image", "planes in focus", Kind.IMAGE, whole_result),),
        eager=True,
        verdict=_describe_kept_slices,
        grid=_grid_of_kept_slices,
    ),
    Entry(
        "metrics.tune_denoiser",
        command="tune-denoiser",
        title="Tune a denoiser",
        outputs=(
            Output("image", "denoised", Kind.IMAGE),
            Output("curve", "tuning curve", Kind.TABLE),
            plot_output(plot_tuning),
        ),
        eager=True,
        verdict=_describe_tuning,
    ),
)

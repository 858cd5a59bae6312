"""Results that are numbers, put into a table or a sentence."""

import numpy as np
import pandas as pd

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.tables import LEAST_FRAMES, axes_in, place_columns, table_of
from napari_blurkit._catalogue.entry import Call
from napari_blurkit._plots.plot import Plot
from napari_blurkit._plots.tables import series


def in_words(call: Call) -> str:
    """Let a result speak for itself."""
    return str(call.result)


def best_planes(call: Call) -> pd.DataFrame:
    """List where each stack is sharpest."""
    source = as_input(call.image, call.options.get("axes"), "Z")
    z = stack_axis(source.axes, source.array.shape, "Z")
    others = "".join(axis for axis in source.axes if axis not in f"{z}YXS")
    return table_of(source.array, others, place_columns(source.array, z, np.ravel(call.result)))


def about_best_planes(call: Call) -> str:
    """Say where the focus is."""
    found = np.ravel(call.result)
    if not (found := found[np.isfinite(found)]).size:
        return "No slice is sharper than another."
    source = as_input(call.image, call.options.get("axes"), "Z")
    last = source.array.sizes[stack_axis(source.axes, source.array.shape, "Z")] - 1
    where = " to ".join(dict.fromkeys(f"{at:.2f}" for at in (found.min(), found.max())))
    beyond = " That is an end of the stack, so the focus may lie beyond it." * bool(
        found.min() == 0 or found.max() == last
    )
    return f"The sharpest plane is at slice {where}, counting from 0.{beyond}"


def about_kept_slices(call: Call) -> str:
    """Say which slices were kept."""
    kept = call.result["slice"].values
    return f"Slices {kept[0]} to {kept[-1]} are in focus, counting from 0."


def about_outliers(call: Call) -> str:
    """Say how many frames stand out."""
    if "outlier" not in (table := call.result):
        return ""
    frames = table["T" if "T" in table else "I"]
    if frames.nunique() < LEAST_FRAMES:
        return f"It takes {LEAST_FRAMES} frames to tell whether any stands out."
    return f"Frames that stand out: {frames[table['outlier']].nunique()} of {frames.nunique()}."


def about_tuning(call: Call) -> str:
    """Say which value was chosen."""
    chosen = np.ravel(call.result.value)
    values = ", ".join(f"{value:.3g}" for value in chosen)
    return f"The best {call.result.curve.columns[-2]} is {values}{', by channel' * (len(chosen) > 1)}."


def about_kernel(call: Call) -> str:
    """Say how large a kernel is."""
    return f"The kernel has {' x '.join(map(str, call.result.shape))} pixels."


def widths_plot(call: Call) -> Plot:
    """Plot only the sigma of each frame, and ring those that are not to be trusted."""
    table = call.result
    shown = table[[name for name in table if name[0].isupper() or name == "sigma"]]
    return Plot(series, shown.assign(outlier=~table["reliable"]) if axes_in(table) else shown)


def about_widths(call: Call) -> str:
    """Say how the width changes."""
    sigma, doubtful = call.result["sigma"], int((~call.result["reliable"]).sum())
    doubt = f" {doubtful} of {len(sigma)} planes have a poor fit, or no edge." * bool(doubtful)
    return f"Sigma goes from {sigma.min():.3g} to {sigma.max():.3g} px.{doubt}"

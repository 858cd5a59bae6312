"""Results that are numbers, put into a table or a sentence."""

import numpy as np
import pandas as pd

from napari_blurkit._catalogue.entry import Call
from napari_blurkit._core.axes import stack_axis
from napari_blurkit._core.labelled import label
from napari_blurkit._core.tables import place_columns, table_of


def best_planes(call: Call) -> pd.DataFrame:
    """List where each stack is sharpest."""
    source = label(call.image, call.options.get("axes"), "Z")
    z = stack_axis(source.axes, source.array.shape, "Z")
    others = "".join(axis for axis in source.axes if axis not in f"{z}YXS")
    return table_of(source.array, others, place_columns(source.array, z, np.ravel(call.result)))


def about_best_planes(call: Call) -> str:
    """Say where the focus is."""
    found = np.ravel(call.result)
    if not (found := found[np.isfinite(found)]).size:
        return "No slice is sharper than another."
    if np.size(call.result) == 1:
        return f"The sharpest plane is at slice {found[0]:.2f}, counting from 0."
    return f"The sharpest planes are from slice {found.min():.2f} to {found.max():.2f}, counting from 0."


def about_kept_slices(call: Call) -> str:
    """Say which slices were kept."""
    kept = call.result["slice"].values
    return f"Slices {kept[0]} to {kept[-1]} are in focus, counting from 0."


def about_outliers(call: Call) -> str:
    """Say how many frames stand out."""
    if "outlier" not in (table := call.result):
        return ""
    frames = table["T" if "T" in table else "I"]
    return f"Frames that stand out: {frames[table['outlier']].nunique()} of {frames.nunique()}."


def about_tuning(call: Call) -> str:
    """Say which value was chosen."""
    chosen = np.ravel(call.result.value)
    values = ", ".join(f"{value:.3g}" for value in chosen)
    return f"The best {call.result.curve.columns[-2]} is {values}{', by channel' * (len(chosen) > 1)}."

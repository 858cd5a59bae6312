"""The entries of the Heights dock."""

from math import floor

import numpy as np
import pandas as pd

from napari_blurkit._catalogue.entry import Call, Entry, Kind, Output, plot_output, whole_result
from napari_blurkit._plots.topography import plot_profiles


def _figure(row: pd.Series, name: str) -> tuple[float, str]:
    """Return the value and the unit in the column that is called `name` before its unit."""
    column = next(column for column in row.index if column.startswith(f"{name} ("))
    return row[column], column.removeprefix(f"{name} (").removesuffix(")")


def _quantity(row: pd.Series, name: str) -> str:
    value, unit = _figure(row, name)
    return f"{value:,.0f} {unit}" if abs(value) >= 100 else f"{value:.3g} {unit}"


def _percent(share: float) -> str:
    """Round down, so that 100% means all."""
    return f"{floor(100 * share)}%"


def _about_the_rest(table: pd.DataFrame) -> str:
    return f" The table has all {len(table)} rows." if len(table) > 1 else ""


def _describe_profile(call: Call) -> str:
    """Describe the first line of the first map."""
    table = call.result
    distance, height = table.columns[-3:-1]
    starts = np.flatnonzero(table[distance] == 0)
    first = table.iloc[: starts[1]] if len(starts) > 1 else table
    share = first["measured"].iloc[0]
    if not share:
        return "No height was measured along line 0."
    spans = first[[distance, height]].max() - first[[distance, height]].min()
    return (
        f"Line 0 is {_quantity(spans, 'distance')} long, and its heights span {_quantity(spans, 'height')}. "
        f"{_percent(share)} of it was measured."
    )


def _describe_levelling(call: Call) -> str:
    is_whole = call.options.get("regions") is None and call.options.get("labels") is None
    fitted_to = "the whole map" if is_whole else "the regions"
    return f"The plane was fitted to {fitted_to}, of which {_percent(call.result.attrs['measured'])} was measured."


def _describe_step(call: Call) -> str:
    """Give the first step, to as many decimals as its uncertainty warrants."""
    row = call.result.iloc[0]
    step, unit = _figure(row, "step")
    uncertainty, _ = _figure(row, "uncertainty")
    shares = f"{_percent(row['measured'])} of it was measured, and {_percent(row['base_measured'])} of the base."
    if np.isnan(step):
        return f"Region {row['region']:.0f} has no step: {shares}{_about_the_rest(call.result)}"
    decimals = int(np.clip(1 - floor(np.log10(uncertainty)), 0, 6)) if uncertainty > 0 else 3
    amount = f"{abs(step):.{decimals}f} ± {uncertainty:.{decimals}f} {unit}"
    side = "above" if step >= 0 else "below"
    return f"Region {row['region']:.0f} is {amount} {side} the base. {shares}{_about_the_rest(call.result)}"


def _describe_regions(call: Call) -> str:
    """Give the figures of the first region."""
    row = call.result.iloc[0]
    verdict = f"Region {row['region']:.0f}: {_percent(row['measured'])} was measured."
    if row["measured"]:
        verdict += f" Sa is {_quantity(row, 'Sa')}, Sq {_quantity(row, 'Sq')} and Sz {_quantity(row, 'Sz')}."
    if row.filter(like="volume").notna().any():
        verdict += f" Its true area is {_quantity(row, 'true_area')}, with {_quantity(row, 'volume_above')} above the"
        verdict += f" reference and {_quantity(row, 'volume_below')} below."
    return verdict + _about_the_rest(call.result)


def _describe_mesh(call: Call) -> str:
    mesh = call.result
    size = " × ".join(f"{length:.4g}" for length in np.ptp(mesh.vertices, axis=0))
    unit = mesh.unit.replace("um", "µm")
    return f"The mesh is {size} {unit}, in {len(mesh.faces):,} triangles. {_percent(mesh.measured)} was measured."


HEIGHTS = (
    Entry(
        "topography.profile",
        command="profile",
        title="Profile along a line",
        outputs=(Output("profile", "profile", Kind.TABLE, whole_result), plot_output(plot_profiles)),
        eager=True,
        keeps="",
        verdict=_describe_profile,
    ),
    Entry(
        "topography.level",
        command="level",
        title="Level",
        outputs=(Output("levelled", "levelled", Kind.MAP, whole_result),),
        eager=True,
        verdict=_describe_levelling,
    ),
    Entry(
        "topography.step_height",
        command="step-height",
        title="Step height",
        outputs=(Output("steps", "steps", Kind.TABLE, whole_result),),
        eager=True,
        verdict=_describe_step,
    ),
    Entry(
        "topography.measure_regions",
        command="measure-regions",
        title="Roughness and volume",
        outputs=(Output("figures", "region figures", Kind.TABLE, whole_result),),
        eager=True,
        verdict=_describe_regions,
    ),
    Entry(
        "topography.area_factor",
        command="area-factor",
        title="Area factor",
        outputs=(Output("factor", "area factor", Kind.MAP, whole_result),),
        eager=True,  # One time point alone would not fit the confidence of a series.
        verdict=lambda call: "Multiply an area in the projection by the mean factor over it.",
    ),
    Entry(
        "topography.mesh",
        command="mesh",
        title="Mesh (PLY or STL)",
        outputs=(Output("mesh", "surface", Kind.MESH, whole_result),),
        eager=True,
        keeps="",
        verdict=_describe_mesh,
    ),
)

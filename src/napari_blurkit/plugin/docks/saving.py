"""A dock's Save: what to write, which files a name stands for, and asking before any is replaced."""

from html import escape
from pathlib import Path
from typing import Any

import xarray as xr
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_blurkit._catalogue.entry import Entry, Kind, Results
from napari_blurkit.io.formats import format_of, stem_of, with_tag
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.source import Source

_TITLE = "Save to file"


def is_current(outcome: Outcome, source: Source, options: dict[str, Any]) -> bool:
    """Say whether running again would give what `outcome` holds. A mask may have been painted on since."""

    def token(value: Any) -> Any:
        return value.encoding.get("fingerprint", object()) if isinstance(value, xr.DataArray) else value

    def settings(source: Source, options: dict[str, Any]) -> list[Any]:
        return [source.fingerprints, source.axes, source.picked, {name: token(options[name]) for name in options}]

    return not outcome.on_demand and settings(outcome.source, outcome.options) == settings(source, options)


def shown_results(outcome: Outcome) -> Results:
    """Return the results as they are shown, with any retouching."""
    entry = outcome.entry
    results = Results({output.field: None for output in entry.outputs} | outcome.reports | outcome.levels[0])
    results.depths = entry.depths_for(outcome.source.array, outcome.options)
    return results


def paths_for(entry: Entry, path: Path) -> dict[str, Path]:
    """Name a file for the main output, and beside it for the tables and, if the format holds floats, the maps."""
    main, *others = entry.outputs
    holds_floats = (kind := format_of(path)) is not None and kind.name in ("TIFF", "OME-Zarr")
    paths = {main.field: path}
    for output in others:
        if output.kind is Kind.TABLE:
            paths[output.field] = path.with_name(f"{stem_of(path).removesuffix('.csv')}_{output.field}.csv")
        elif output.kind.is_layer and holds_floats:
            paths[output.field] = with_tag(path, output.field)
    return paths


def ask_path(parent: QWidget, entry: Entry) -> tuple[Path, bool] | None:
    """Ask where to save, and return that with whether files may be replaced."""
    main = entry.outputs[0]
    is_table = main.kind is Kind.TABLE
    ending, kinds = (".csv", "Tables (*.csv)") if is_table else (".ome.tif", "Images (*.tif *.zarr *.png *.mp4 *.mkv)")
    chosen, _ = QFileDialog.getSaveFileName(parent, _TITLE, main.title + ending, kinds)
    if not chosen:
        return None
    has_ending = chosen.lower().endswith(".csv") if is_table else format_of(Path(chosen))
    path = Path(chosen if has_ending else chosen + ending)
    # The dialog has asked about the name that it returns, but not about the files that go beside it.
    existing = [file for file in paths_for(entry, path).values() if file.exists()]
    if unasked := ", ".join(file.name for file in existing if file != Path(chosen)):
        question = f"<p>Replace {escape(unasked)} as well?</p>"
        if QMessageBox.question(parent, _TITLE, question) != QMessageBox.StandardButton.Yes:
            return None
    return path, bool(existing)

"""A dock's Save: what to write, which files a name stands for, and asking before any is replaced."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import xarray as xr
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_blurkit._catalogue.entry import Entry, Kind, Results
from napari_blurkit.io.formats import format_of, stem_of, with_tag
from napari_blurkit.io.writing import write_all
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.layer_arguments import read_layers
from napari_blurkit.plugin.source import Source

_TITLE = "Save to file"
_ENDINGS = {Kind.TABLE: (".csv",), Kind.MESH: (".ply", ".stl")}
_FILTERS = {Kind.TABLE: "Tables (*.csv)", Kind.MESH: "Meshes (*.ply *.stl)"}


@dataclass(frozen=True, eq=False)
class Saving:
    """What one press of Save writes."""

    results: Callable[[], Results]
    """Those on screen if they still hold, with any retouching, or else new ones."""
    entry: Entry
    loses_retouching: bool = False

    @classmethod
    def of(
        cls, entry: Entry, source: Source | None, options: dict[str, Any], shown: Outcome | None, has_report: bool
    ) -> "Saving":
        """Decide, on the main thread. `shown` is the dock's last result, and `has_report` says if its plot is up."""
        if source is None:
            return cls(partial(entry.results, None, **options), entry)
        options = read_layers(entry, options, source)
        anew = partial(entry.results, source.array, **options)
        if shown is None or shown.entry is not entry:
            return cls(anew, entry)
        # A table or a kernel is saved as it is shown, whatever has been set since.
        is_report = has_report and entry.outputs[0].kind in (Kind.TABLE, Kind.KERNEL)
        if is_report or _is_current(shown, source, options):
            return cls(partial(_shown_results, shown), entry)
        return cls(anew, entry, loses_retouching=bool(shown.tools))

    def write(self, path: Path, overwrite: bool) -> list[Path]:
        """Write all the files or none, in any thread."""
        outputs = self.results().to_save(paths_for(self.entry, path))
        write_all(outputs, overwrite=overwrite)
        return [file for file, _ in outputs]

    def message(self, files: list[Path]) -> str:
        """Say what was written."""
        text = f"Saved {', '.join(file.name for file in files)}."
        return f"{text} The settings have changed, so the retouching is left out." if self.loses_retouching else text


def _is_current(outcome: Outcome, source: Source, options: dict[str, Any]) -> bool:
    """Say whether running again would give what `outcome` holds. A mask may have been painted on since."""

    def token(value: object) -> object:
        return value.encoding.get("fingerprint", object()) if isinstance(value, xr.DataArray) else value

    def settings(source: Source, options: dict[str, Any]) -> list[object]:
        return [source.fingerprints, source.axes, source.picked, {name: token(options[name]) for name in options}]

    return not outcome.on_demand and settings(outcome.source, outcome.options) == settings(source, options)


def _shown_results(outcome: Outcome) -> Results:
    entry = outcome.entry
    results = Results({output.field: None for output in entry.outputs} | outcome.reports | outcome.levels[0])
    results.source_dtypes = entry.source_dtypes_for(outcome.source.array, outcome.options)
    return results


def paths_for(entry: Entry, path: Path) -> dict[str, Path]:
    """Name a file for the main output, and beside it for the tables and, if the format holds floats, the maps."""
    main, *others = entry.outputs
    file_format = format_of(path)
    holds_floats = file_format is not None and file_format.name in ("TIFF", "OME-Zarr")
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
    ending = _ENDINGS.get(main.kind, (".ome.tif",))[0]
    kinds = _FILTERS.get(main.kind, "Images (*.tif *.zarr *.png *.jpg *.mp4 *.mkv)")
    chosen, _ = QFileDialog.getSaveFileName(parent, _TITLE, main.title + ending, kinds)
    if not chosen:
        return None
    has_ending = chosen.lower().endswith(_ENDINGS[main.kind]) if main.kind in _ENDINGS else format_of(Path(chosen))
    path = Path(chosen if has_ending else chosen + ending)
    # The dialog has asked about the name that it returns, but not about the files that go beside it.
    existing = [file for file in paths_for(entry, path).values() if file.exists()]
    if unasked := ", ".join(file.name for file in existing if file != Path(chosen)):
        question = f"<p>Replace {escape(unasked)} as well?</p>"
        if QMessageBox.question(parent, _TITLE, question) != QMessageBox.StandardButton.Yes:
            return None
    return path, bool(existing)

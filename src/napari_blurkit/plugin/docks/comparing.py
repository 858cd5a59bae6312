"""The control that compares a result with what a user would have had without it."""

from functools import partial
from typing import TYPE_CHECKING

from napari.layers import Layer

from napari_blurkit._catalogue.entry import Kind
from napari_blurkit.plugin.comparison import Baseline, Comparison, baselines_for
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.layer_updates import remove_owned
from napari_blurkit.plugin.option_widgets import Choice, wrap_tooltip

if TYPE_CHECKING:
    from napari_blurkit.plugin.docks.function import FunctionDock

RESULT = "result"
_BESIDE = "result beside "
_HELP = "See what was gained. Flip between the entries with the arrow keys or the wheel, or put two side by side."


class Comparer:
    """Lays the source over the result, or beside it, for as long as that is chosen."""

    def __init__(self, dock: "FunctionDock") -> None:
        """Start with nothing to compare."""
        self._dock = dock
        self._outcome: Outcome | None = None
        self._ready: dict[Baseline, Comparison] = {}
        self._layers: list[Layer] = []
        self._is_beside = False
        self.choice = Choice(choices=[RESULT], label="Show", tooltip=wrap_tooltip(_HELP), enabled=False)
        self.choice.changed.connect(self._on_chosen)

    def offer(self, outcome: Outcome | None) -> None:
        """Start afresh on a new result, or on none."""
        self.choice.value = RESULT
        is_image = outcome is not None and outcome.entry.outputs[0].kind is Kind.IMAGE
        self._outcome = outcome if is_image else None
        self._ready = {}
        baselines = () if self._outcome is None else baselines_for(self._outcome)
        # The result lies between the first two, so that either is one step from it.
        flips = [*baselines[1:], RESULT, *baselines[:1]]
        self.choice.offer((text, text) for text in (*flips, *(_BESIDE + baseline for baseline in baselines)))
        self.choice.enabled = bool(baselines)

    def _on_chosen(self) -> None:
        layers = self._layers
        self._layers = []
        remove_owned(self._dock.viewer, layers)
        self._fit_view(is_beside=False)
        baseline = self.choice.value.removeprefix(_BESIDE)
        if baseline == RESULT or self._outcome is None:
            return
        jobs = self._dock.jobs
        show = partial(self._show, baseline, "" if jobs.busy else jobs.message.value)
        if baseline in self._ready:
            jobs.attempt(partial(show, self._ready[baseline]))
        else:
            jobs.start("Working…", partial(Comparison.of, self._outcome, baseline), show)

    def _show(self, baseline: Baseline, message: str, comparison: Comparison) -> str:
        """Add the layers, and put back the `message` that the dock had about its result."""
        self._ready[baseline] = comparison
        if self._outcome is None or self.choice.value.removeprefix(_BESIDE) != baseline:
            return message
        viewer = self._dock.viewer
        is_beside = self.choice.value.startswith(_BESIDE)
        selection = set(viewer.layers.selection)
        self._layers = comparison.show(viewer, self._outcome.source, is_beside)
        viewer.layers.selection = selection
        self._fit_view(is_beside)
        return message

    def _fit_view(self, is_beside: bool) -> None:
        if is_beside != self._is_beside and len(self._dock.viewer.layers):
            self._dock.viewer.fit_to_view()
        self._is_beside = is_beside

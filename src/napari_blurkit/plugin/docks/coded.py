"""The Coded exposure dock."""

from typing import Any

from napari.components import ViewerModel

from napari_blurkit._catalogue.coded import CODED, FIND_CODE
from napari_blurkit.plugin.docks.function import FunctionDock


class CodedDock(FunctionDock):
    """Plans, designs and decodes exposures. All of its tasks share one code."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *CODED)
        self._codes: list[Any] = [form["code"] for form in self.tasks.forms.values() if "code" in form.values()]
        for widget in self._codes:
            widget.changed.connect(self._share)

    def on_result(self) -> None:
        """Go on with a code that has just been found."""
        super().on_result()
        if self.calculation is not None and self.calculation.entry is FIND_CODE:
            self._share(self.calculation.results.whole.code)

    def _share(self, code: str) -> None:
        for widget in self._codes:
            if widget.value != code:  # The one being typed in keeps its cursor.
                widget.value = code

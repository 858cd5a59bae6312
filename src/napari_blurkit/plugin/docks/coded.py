"""The Coded exposure dock."""

from napari.components import ViewerModel

from napari_blurkit._catalogue.coded import CODED, FIND_CODE
from napari_blurkit.plugin.docks.function import FunctionDock


class CodedDock(FunctionDock):
    """Plans, designs and decodes exposures. All of its tasks share one code."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *CODED)
        self.add_drawing("region")
        self._codes = [form.controls["code"] for form in self.tasks.forms.values() if "code" in form.controls]
        for control in self._codes:
            control.changed.connect(lambda control=control: self._share(control.value))

    def on_result(self) -> None:
        """Go on with a code that has just been found."""
        super().on_result()
        if self.calculation is not None and self.calculation.entry is FIND_CODE:
            self._share(self.calculation.results.whole.code)

    def _share(self, code: str) -> None:
        for control in self._codes:
            control.value = code

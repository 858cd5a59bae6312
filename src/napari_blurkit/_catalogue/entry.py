"""What the catalogue says about a function, and about each of its results."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Encoding
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._core.options import LIKE
from napari_blurkit._plots.plot import Plot, Rows
from napari_blurkit.io.formats import holds_no_floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Options = Mapping[str, Any]
"""The keyword arguments of a call."""
Grid = dict[str, tuple[float, float]]
"""For some axes, where a result's first pixel lies in the source, and its step, in the source's pixels."""

_GROUP_TITLES = {
    "topography": "Heights",
    "psf": "PSF",
    "metrics": "Measure",
    "maps": "Blur map",
    "coded": "Coded exposure",
}


class Kind(Enum):
    """What a result is, which decides how it is shown and saved."""

    IMAGE = auto()
    """Intensities, in the source's units."""
    HEIGHT = auto()
    """Positions along the consumed axis."""
    FRACTION = auto()
    """From 0 to 1."""
    MAP = auto()
    """Something measured at each pixel, to be seen over the source."""
    LABELS = auto()
    KERNEL = auto()
    """A PSF, which is not on the source's grid. A function may have none to give."""
    TABLE = auto()
    PLOT = auto()
    MESH = auto()

    @property
    def is_layer(self) -> bool:
        """Whether it is an array."""
        return self not in (Kind.TABLE, Kind.PLOT, Kind.MESH)


@dataclass(frozen=True)
class Call:
    """A function's input, options and result."""

    image: xr.DataArray
    options: Options
    result: Any

    def source(self, leading: str) -> InputArray:
        """Letter the input's axes as the function did. An unlabelled axis before the plane is called `leading`."""
        return as_input(self.image, self.options.get("axes"), leading)

    def drawn_box(self) -> Box:
        """Return the box around the last shape that was drawn on an image or a video, or else all of its plane."""
        sizes = self.source("T").array.sizes
        plane = Box.of((sizes["Y"], sizes["X"]))
        return last_box(self.options.get("shapes"), plane, 1)


@dataclass(frozen=True)
class Output:
    """One part of a function's result."""

    field: str
    """Its key in `Results`, and the name of its flag in the shell."""
    title: str
    kind: Kind
    pick: Callable[[Call], Any] | None = None
    """How to get it, if it is not that field of the result."""
    limits: Callable[[Options], tuple[float, float] | None] = lambda options: None
    """The ends of a map's colour bar, given the options. None leaves them to the data."""
    classes: tuple[tuple[str, str], ...] = ()
    """The name and the colour of labels 1, 2 and so on."""
    marked: str = ""
    """For a table of places in the image, the column that colours a mark at each."""
    drawn: bool = False
    """Whether a grid of kernels, or a table of traces, is drawn over the source."""
    stretched: bool = False
    """Whether an image is so much brighter or darker than its source that it needs its own contrast."""
    hidden: bool = False
    """Whether its layer starts out of sight."""
    named_by: str = ""
    """An option whose every value gets a layer of its own, with the value in its name, so that they can be compared."""
    has_own_scale: Callable[[Options], bool] = lambda options: False
    """Given the options, whether an image is a statistic that neither the source's contrast nor its dtype suits."""

    def variant(self, options: Options) -> list[str]:
        """List the words that tell this output from the same one under other options."""
        return [str(options[self.named_by])] if self.named_by else []

    @property
    def is_psf(self) -> bool:
        """Whether it is a blur, and not a filter that undoes one."""
        return self.kind is Kind.KERNEL and "PSF" in self.title


def whole_result(call: Call) -> Any:
    """Pick a result that has only one part."""
    return call.result


def result_as_text(call: Call) -> str:
    """Give the verdict of a result that can put itself into words."""
    return str(call.result)


def plot_output(
    draw: Callable[["Figure", Any], Rows | None], subject: Callable[[Call], object] = whole_result
) -> Output:
    """Describe the output in which `draw` plots what `subject` picks. If that is None, there is no plot."""

    def pick_plot(call: Call) -> Plot | None:
        picked = subject(call)
        return None if picked is None else Plot(draw, picked)

    return Output("plot", "plot", Kind.PLOT, pick_plot)


@dataclass(frozen=True)
class Entry:
    """One function. Its options, defaults and help come from its signature and docstring."""

    name: str
    """As scripts reach it from the package."""
    command: str
    title: str
    outputs: tuple[Output, ...]
    """The main one first."""
    consumes: str = ""
    """The axis that the results no longer have."""
    eager: bool = False
    """Whether it looks at all of its input when it is called, or the viewer does, so that it has no preview."""
    paired: bool = False
    """Whether each part of its input needs the same part of another image, which only a preview cuts alike."""
    keeps: str | None = None
    """If it takes only one place on the axes other than Y, X and these, the viewer gives it the one in view."""
    spans: Callable[[Options], str] = lambda options: ""
    """Given the options, the axes that it needs all of, though the results still have them."""
    verdict: Callable[[Call], str] = lambda call: ""
    """What to tell the user about a result."""
    shared_encoding: Callable[[xr.DataArray, Options], dict[str, Any]] | None = None
    """Given a whole image and the options, the `encoding` that makes a call on any part of it decide alike."""
    grid: Callable[[Call], Grid] = lambda call: {}
    """Where the images lie, if not on the source's grid."""
    flag: str = ""
    """A true-or-false column of its table. A batch lists the rows in which it is true, in a file of that name."""
    takes_image: bool = True
    """Whether it works on an image at all, and not only on numbers."""

    @property
    def function(self) -> Callable[..., Any]:
        """The function itself, imported only now."""
        function: Callable[..., Any] = resolve_name(f"napari_blurkit:{self.name}")
        return function

    @property
    def full_title(self) -> str:
        """The title after its group, for a list of all functions."""
        subpackage = self.name.split(".")[0]
        group = _GROUP_TITLES.get(subpackage, subpackage.capitalize())
        return f"{group}: {self.title}"

    @property
    def is_model(self) -> bool:
        """Whether it takes an image only for its calibration."""
        return LIKE in inspect.signature(self.function).parameters

    @property
    def runs_on_parts(self) -> bool:
        """Whether the viewer may call it on one time point or one level at a time."""
        return not (self.eager or self.paired)

    @property
    def leading(self) -> str:
        """The letter for an unlabelled axis before the plane."""
        return self.consumes or "I"

    def results(self, array: Any, /, **options: Any) -> "Results":
        """Call the function, and return its outputs by field."""
        if self.is_model:
            axes = options.pop("axes", None)  # A model has no such option, so the image must carry its labels.
            if axes:
                array = as_input(array, axes, "Z").array
            result = self.function(**options, like=array)
        elif self.takes_image:
            result = self.function(array, **options)
        else:
            result = self.function(**options)

        call = Call(array, options, result)
        results = Results()
        for output in self.outputs:
            results[output.field] = output.pick(call) if output.pick else getattr(result, output.field)
        results.whole = result
        results.describe = partial(self._describe, call)
        results.grid = self.grid(call)
        results.source_dtypes = self.source_dtypes_for(array, options)
        return results

    def _describe(self, call: Call) -> str:
        """Give the verdict, and say what the values were taken for if the function works in linear light."""
        verdict = self.verdict(call)
        if "gamma" not in inspect.signature(self.function).parameters:
            return verdict
        encoding = Encoding.of(call.image, call.options.get("gamma"))
        return f"{verdict} {encoding}".lstrip()

    def source_dtypes_for(self, array: Any, options: Options) -> dict[str, Any]:
        """Give the dtype of `array` to each output that is on its scale."""
        images = [output for output in self.outputs if output.kind is Kind.IMAGE]
        return {output.field: array.dtype for output in images if not output.has_own_scale(options)}


class Results(dict[str, Any]):
    """DataArrays, DataFrames and plots, by field."""

    whole: Any = None
    """What the function returned."""
    describe: Callable[[], str] = str
    """Makes the `verdict`, which is empty by default."""
    grid: Mapping[str, tuple[float, float]] = MappingProxyType({})
    """Where the images lie, if not on the source's grid."""
    source_dtypes: Mapping[str, Any] = MappingProxyType({})
    """The source's dtype, for each field that is in its units."""

    @cached_property
    def verdict(self) -> str:
        """What to tell the user. Ask after lazy results have been computed, which may have found it on the way."""
        return self.describe()

    def to_save(self, paths: Mapping[str, Any]) -> list[tuple[Any, Any]]:
        """Pair the path of each field with its content, as `write_all` takes them. What was not made is left out."""
        contents = []
        for field, path in paths.items():
            if path and self[field] is not None:
                contents.append((path, self._content_for_file(field, path)))
        return contents

    def _content_for_file(self, field: str, path: str | Path) -> Any:
        """Draw a plot, and round an image to its source's 8 or 16 bits for a format that holds no floats."""
        content = self[field]
        if isinstance(content, Plot):
            return content.render()
        source_dtype = self.source_dtypes.get(field)
        if source_dtype is None:
            return content
        became_float = source_dtype.kind == "u" and content.dtype.kind == "f"
        if became_float and holds_no_floats(Path(path)):
            rounded = np.nan_to_num(content.data).clip(0, np.iinfo(source_dtype).max).round()
            return content.copy(data=rounded.astype(source_dtype))
        return content

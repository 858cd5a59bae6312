"""Images too large to wait for: each part is computed when it is first looked at, and never on the main thread."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from threading import Lock
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Layer
from napari.utils.events import Event
from napari.utils.notifications import show_error

from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.progress import Monitor, monitored
from napari_blurkit._core.typing import Array

_KEPT_BYTES = 512 << 20
"""Of parts that have been looked at. More makes going back quicker."""
_LEAST_KEPT = 16
"""Enough parts to fill the screen, however large they are. With fewer, a redraw would never end."""

Images = dict[str, xr.DataArray]
Part = tuple[str, tuple[tuple[str, int], ...], tuple[tuple[str, int, int], ...]]
"""An output's field, an index on each slider axis, and a range on Y and X."""

_on_miss: ContextVar[Callable[[Callable[[], object]], None] | None] = ContextVar("on_miss", default=None)
"""Set while napari draws. It is given the work that would have had to be waited for."""


class OnDemand:
    """Runs a function on one time point or position at a time, so no graph is ever built for the whole series."""

    def __init__(
        self,
        run: Callable[[xr.DataArray], Images],
        source: xr.DataArray,
        sliders: str,
        local: bool,
        side: int,
    ) -> None:
        """Prepare to `run` on `source`, one index of the `sliders` axes at a time, and a mosaic in tiles of `side`."""
        self._run = run
        self._source = source
        self._sliders = sliders
        self._local = local
        self._side = max(side, 1)
        self._tiled = source.sizes["Y"] * source.sizes["X"] > LARGEST_PLANE
        self._kept: OrderedDict[Part, Array] = OrderedDict()
        self._latest: tuple[object, Images] | None = None
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDemand, (self._run, self._source, self._sliders, True, self._side)

    def results(self) -> Images:
        """Return lazy stand-ins for the function's results, with the slider axes first."""
        sizes = {axis: self._source.sizes[axis] for axis in self._sliders}
        results = {}
        first_place = tuple((axis, 0) for axis in self._sliders)
        chunk_sizes: dict[Hashable, int] = dict.fromkeys(self._sliders, 1)
        if self._tiled:
            chunk_sizes.update(Y=self._side, X=self._side)
        for field, one in self._lazy(first_place).items():
            dims = (*sizes, *one.dims)
            shape = (*sizes.values(), *one.shape)
            chunks = [chunk_sizes.get(axis, -1) for axis in dims]
            view = _View(self, field, "".join(map(str, dims)), len(sizes), shape, one.dtype)
            meta = np.empty((0,) * len(shape), one.dtype)
            data = da.from_array(view, chunks, f"on-demand-{uuid4().hex}", getitem=_View.chunk, meta=meta)
            results[field] = xr.DataArray(data, dims=dims, attrs=one.attrs)
        return results

    def peek(self, part: Part) -> Array | None:
        """Return a part if it is ready."""
        with suppress(KeyError):
            self._kept.move_to_end(part)
            return self._kept[part]
        return None

    def get(self, part: Part) -> Array:
        """Return a part. On an untiled plane the other outputs cost little more, and are kept too."""
        with self._lock:
            ready = self.peek(part)
            if ready is not None:
                return ready
            wanted, place, ranges = part
            lazy = self._lazy(place)
            fields = [wanted] if self._tiled else list(lazy)
            index = {axis: slice(start, stop) for axis, start, stop in ranges}
            done = compute(*(lazy[field].isel(index).data for field in fields), local=self._local)
            kept_bytes = sum(pixels.nbytes for pixels in [*done, *self._kept.copy().values()])
            while kept_bytes > _KEPT_BYTES and len(self._kept) > _LEAST_KEPT:
                kept_bytes -= self._kept.popitem(last=False)[1].nbytes
            self._kept.update({(field, place, ranges): pixels for field, pixels in zip(fields, done, strict=True)})
            return done[fields.index(wanted)]

    def _lazy(self, place: tuple[tuple[str, int], ...]) -> Images:
        if self._latest is None or self._latest[0] != place:
            self._latest = place, self._run(self._source.isel(dict(place), drop=True))
        return self._latest[1]


class _View:
    """Stands for one output in a dask graph."""

    def __init__(
        self, owner: OnDemand, field: str, axes: str, sliders: int, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._owner = owner
        self._field = field
        self._axes = axes
        self._sliders = sliders
        self.shape = shape
        self.ndim = len(shape)
        self.dtype = dtype

    def chunk(self, index: tuple[slice, ...]) -> Array:
        sides = list(zip(self._axes, index, strict=True))
        place = tuple((axis, side.start) for axis, side in sides[: self._sliders])
        ranges = tuple((axis, side.start, side.stop) for axis, side in sides if axis in "YX")
        part = (self._field, place, ranges)
        shape = [side.stop - side.start for side in index]
        on_miss = _on_miss.get()
        if on_miss and self._owner.peek(part) is None:
            on_miss(partial(self._owner.get, part))
            return np.zeros(shape, self.dtype)
        return self._owner.get(part).reshape(shape)


class Browser:
    """Lets a layer draw blanks for the parts that are not ready, and redraws it as they come in."""

    def __init__(self, viewer: ViewerModel, layer: Layer, refresh: Callable[[], object]) -> None:
        """Take over `layer`'s drawing. `refresh` redraws it, and must be safe to call from any thread."""
        self._viewer = viewer
        self._layer = layer
        self._refresh = refresh
        self._monitor = Monitor()
        self._worker = ThreadPoolExecutor(1, "blurkit-browser")
        self._draws = 0
        viewer.layers.events.removed.connect(self._on_removed)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Wrap one draw."""
        self._draws += 1
        missing: list[Callable[[], object]] = []
        token = _on_miss.set(missing.append)
        try:
            yield
        finally:
            _on_miss.reset(token)
        if missing and not self._monitor.cancelled.is_set():
            self._worker.submit(self._fetch, missing, self._draws)

    def stop(self) -> None:
        """Give up what is being computed."""
        self._monitor.cancelled.set()
        self._worker.shutdown(wait=False, cancel_futures=True)
        self._viewer.layers.events.removed.disconnect(self._on_removed)

    def _on_removed(self, event: Event) -> None:
        if event.value is self._layer:
            self.stop()

    def _fetch(self, missing: list[Callable[[], object]], draw: int) -> None:
        """Fetch one part. The redraw asks for the rest, unless the user has moved on."""
        try:
            if draw == self._draws:
                with monitored(self._monitor):
                    missing[0]()
                self._refresh()
        except CancelledError:
            pass
        except Exception as error:
            show_error(explain(error))


def keep_browsable(viewer: ViewerModel, layer: Layer) -> None:
    """Stop an on-demand layer from blocking the window.

    napari has no public hook around a draw. Where its private one is missing, or there is no Qt event loop, the
    layer still works and merely waits for each part.
    """
    try:
        from qtpy.QtCore import QCoreApplication
        from superqt.utils import ensure_main_thread
    except ImportError:
        return
    slicing = getattr(layer, "_slicing_state", None)
    hook = getattr(slicing, "dask_optimized_slicing", None)
    if hook is not None and not isinstance(hook, Browser) and QCoreApplication.instance():
        slicing.dask_optimized_slicing = Browser(viewer, layer, ensure_main_thread(lambda: layer.refresh()))

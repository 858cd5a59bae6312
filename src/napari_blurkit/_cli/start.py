"""The command's entry point. A short run is mostly imports, so they are made as cheap as they can be."""

import gc
import sys
from importlib import import_module
from typing import Any

_OPTIONAL_FOR_DASK = ("scipy", "jinja2")
"""Where it finds these, dask.array loads them for sparse chunks, FFT wrappers and notebooks. No command uses those."""


def main() -> None:
    """Run the command line."""
    # Modules live as long as the process, so searching them for garbage is wasted, while they load and at the exit.
    gc.disable()
    _import_dask_without_extras()
    from napari_blurkit._cli import app

    gc.freeze()
    gc.enable()
    try:
        app.main()
    finally:
        gc.freeze()


def _import_dask_without_extras() -> None:
    """Import dask.array while its optional packages seem to be absent, as None in `sys.modules` makes them."""
    hidden: dict[str, Any] = {name: None for name in _OPTIONAL_FOR_DASK if name not in sys.modules}
    sys.modules.update(hidden)
    import_module("dask.array")
    for name in hidden:
        del sys.modules[name]

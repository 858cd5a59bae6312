"""Keeping BLAS to one thread. Its own would spin against dask's or the viewer's, and can cost many times the work."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_lock = Lock()
_holders: list[None] = []
"""One entry for each block that is under the limit."""
_limits = ExitStack()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the limit, which is the whole process's, until the last thread that asked for it is done."""
    with _lock:
        if not _holders:
            _limits.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limits.close()


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Search the loaded libraries, which is slow. SciPy brings a BLAS of its own."""
    return ThreadpoolController().select(user_api="blas")

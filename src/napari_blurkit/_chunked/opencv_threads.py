"""Keeping OpenCV to one thread. Its own would spin against dask's, which costs optical flow a quarter more time."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

import cv2

_lock = Lock()
_holders: list[int] = []
"""For each block that is under the limit, the number of threads that OpenCV had before the first."""


@contextmanager
def serial_opencv() -> Iterator[None]:
    """Hold the limit, which is the whole process's, until the last thread that asked for it is done."""
    with _lock:
        if _holders:
            _holders.append(_holders[0])
        else:
            _holders.append(cv2.getNumThreads())
            cv2.setNumThreads(1)
    try:
        yield
    finally:
        with _lock:
            threads = _holders.pop()
            if not _holders:
                cv2.setNumThreads(threads)

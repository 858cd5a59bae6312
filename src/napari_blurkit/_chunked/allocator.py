"""Letting the C library keep freed memory for reuse.

Otherwise it returns each tile's work arrays to the system, and the next tile must wait for new pages.
"""

import ctypes
import os
import sys
from functools import cache

import numpy as np

_LARGEST_REUSED_BYTES = 31 << 20
"""Just under the largest block that glibc learns from."""
# The parameters of mallopt(3).
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@cache
def reuse_freed_memory() -> None:
    """Free one large block. From then on, glibc keeps twice that much freed memory.

    Dask starts its workers with a variable that stops glibc from learning this, so there the same limits are set.
    """
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)
    if sys.platform != "linux" or "MALLOC_TRIM_THRESHOLD_" not in os.environ or "distributed" not in sys.modules:
        return
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED_BYTES)

"""Gives freed memory back to the system, where the C library would keep it."""

import ctypes
import sys

# Only the GNU C library has it.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """A burst of frames or of fits leaves holes in the heap, which would stay resident for good."""
    if _TRIM:
        _TRIM(ctypes.c_size_t(0))

"""Numba's settings for the loops that do not depend on the network."""

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk where some folder is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that allocates nothing.

    Without a Python wrapper it compiles sooner, and without reference counts its calls cost no atomic operations.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)

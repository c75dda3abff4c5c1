"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile `function` on first use, releasing the GIL so that threads share the work."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.jit(cache=True, **options)(function))
    except RuntimeError:  # Nowhere to write a cache: the same code, compiled in every process.
        return cast(Function, numba.jit(**options)(function))

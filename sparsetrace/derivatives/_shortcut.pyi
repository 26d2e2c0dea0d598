from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsetrace.tape.compiler._kernel import Kernel

def is_plain(value: object) -> bool:
    """Whether a `Shortcut` can tell by itself that a fixed argument is unchanged."""

class Shortcut:
    """Goes from a call's arguments to a kernel, while they have the form of these ones and the fixed ones are equal.

    ``live`` has the structure of each of the kernel's arguments by its position, in the kernel's order. The arguments
    in ``apart`` must not share memory.
    ``still_holds(args, kwargs, buffer)`` vouches for the fixed arguments that are not plain. ``wrap`` makes the result
    from the kernel's flat array, and a buffer for it may also have the shape ``shape``.
    """

    def __init__(
        self,
        kernel: Kernel,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        live: dict[int, Any],
        apart: Sequence[int],
        still_holds: Callable[[tuple[Any, ...], dict[str, Any], object], bool] | None,
        wrap: Callable[[np.ndarray], Any],
        shape: tuple[int, ...],
    ) -> None: ...
    def serves(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool: ...

class Shortcuts:
    """The calls of a derivative. Each tries its shortcut, and else the subclass's method of that name after ``_``."""

    _to_derivative: Shortcut | None
    _to_value: Shortcut | None
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any: ...
    def with_value(self, /, *args: Any, **kwargs: Any) -> tuple[Any, Any]: ...
    def value(self, /, *args: Any, **kwargs: Any) -> Any: ...
    def _compiled_value(self, args: tuple[Any, ...]) -> Any: ...
    def _compiled_derivative(self, args: tuple[Any, ...]) -> Any: ...
    def fill(self, buffer: np.ndarray, /, *args: Any, **kwargs: Any) -> None: ...

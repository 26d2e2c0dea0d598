"""What editors, type checkers and ``help`` see of a derivative: the parameters of f, and a result for each format."""

from typing import TYPE_CHECKING, Any, Generic, Literal, ParamSpec, TypeVar, overload

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives._shortcut import Shortcuts
from sparsetrace.derivatives.formats import Format

P = ParamSpec("P")
"""The parameters of f."""
Csr = Literal["csr"]
Csc = Literal["csc"]
Coo = Literal["coo"]
Dense = Literal["dense", "banded"]

if TYPE_CHECKING:
    import typing_extensions  # Python's own TypeVar has no default before 3.13

    F = typing_extensions.TypeVar("F", Csr, Csc, Coo, Dense, Format, default=Csr)
else:
    F = TypeVar("F")


class InFormat(Generic[F]):
    """The format alone. Beside a ``ParamSpec``, mypy would take each format for a ``Format`` too, and not choose."""


class TypedCalls(Shortcuts, InFormat[F], Generic[P, F]):
    """The calls themselves are compiled."""

    if TYPE_CHECKING:

        @overload
        def __call__(self: InFormat[Csr], /, *args: P.args, **kwargs: P.kwargs) -> sp.csr_array: ...
        @overload
        def __call__(self: InFormat[Csc], /, *args: P.args, **kwargs: P.kwargs) -> sp.csc_array: ...
        @overload
        def __call__(self: InFormat[Coo], /, *args: P.args, **kwargs: P.kwargs) -> sp.coo_array: ...
        @overload
        def __call__(self: InFormat[Dense], /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...
        @overload
        def __call__(self: InFormat[Format], /, *args: P.args, **kwargs: P.kwargs) -> Any: ...
        def __call__(self, /, *args: Any, **kwargs: Any) -> Any: ...

        @overload
        def with_value(self: InFormat[Csr], /, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, sp.csr_array]: ...
        @overload
        def with_value(self: InFormat[Csc], /, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, sp.csc_array]: ...
        @overload
        def with_value(self: InFormat[Coo], /, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, sp.coo_array]: ...
        @overload
        def with_value(self: InFormat[Dense], /, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, np.ndarray]: ...
        @overload
        def with_value(self: InFormat[Format], /, *args: P.args, **kwargs: P.kwargs) -> tuple[Any, Any]: ...
        def with_value(self, /, *args: Any, **kwargs: Any) -> Any:
            """The value of f and the derivative, from the same run."""

        def value(self, /, *args: P.args, **kwargs: P.kwargs) -> Any:
            """The value of f alone. With ``replay=True`` it comes from the compiled tape, and f does not run."""

        def fill(self, buffer: np.ndarray, /, *args: P.args, **kwargs: P.kwargs) -> None:
            """Write the derivative's stored entries into a contiguous array, in the order of ``format``."""


class OwnDoc:
    """A class's ``__doc__``, which for an instance is what its ``_help`` says. That is written only when asked for."""

    def __init__(self, of_class: str | None) -> None:
        self._of_class = of_class

    def __get__(self, instance: Any, owner: type | None = None) -> str | None:
        return self._of_class if instance is None else instance._help()

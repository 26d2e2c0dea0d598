"""Stands for an attribute of an input that may follow from the input's numbers, in a way that is unknown."""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from functools import partialmethod
from typing import Any, NoReturn

import numpy as np

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.arguments.contents import copied
from sparsetrace.frontend.frames.stack import current_place
from sparsetrace.frontend.values.refusal import running_trace

_WRITING_METHODS = "append", "extend", "fill", "clear"
_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_OTHER_OPERATORS = "lt le eq ne gt ge neg pos abs invert getitem contains call".split()
_BUILTINS = bool, int, float, complex, round, len, iter
_WAYS_OUT = (
    WayOut("If it is computed from them, make it a property, or pass a new instance."),
    WayOut("If it is a constant, make it an argument of the constructor, or give it to f as an argument of its own."),
)

last_read: ContextVar[tuple[type, str] | None] = ContextVar("last_read", default=None)
"""A new tuple at each refusal, which so shows even if f catches it."""


class WithheldError(TracingError):
    """No other way to run f can help."""


def not_reproduced(cls: type, name: str) -> WithheldError:
    line = current_place().line
    return WithheldError(
        f"{cls.__name__}.{name} is not what the class's own code makes of the instance's numbers, so how it depends on "
        f"them is unknown.{line.quoted() if line else ''}",
        ways_out=_WAYS_OUT,
    )


class Withheld:
    """To read it is a refusal. What f writes to first is a work array or a log, and f then gets a copy of that.

    Where the class has failed to derive it, any use raises that ``failure``.
    """

    __slots__ = "_failure", "_is_released", "_name", "_owner", "_value"

    def __init__(self, owner: object, name: str, value: Any, failure: Exception | None = None) -> None:
        self._owner, self._name, self._value, self._failure, self._is_released = owner, name, value, failure, False

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._value) if self._failure is None else self._refuse()

    def _release(self) -> Any:
        if not self._is_released:
            if (copy := copied(self._value)) is self._value:
                self._refuse()
            self._value, self._is_released = copy, True
            object.__setattr__(self._owner, self._name, copy)
        return self._value

    def _refuse(self) -> NoReturn:
        if self._failure is not None:
            raise self._failure
        last_read.set(place := (type(self._owner), self._name))
        error = not_reproduced(*place)
        if (trace := running_trace.get()) is not None:
            trace.refusal = trace.refusal or error  # type: ignore[attr-defined]
        raise error

    def _read(self) -> Any:
        return self._value if self._is_released else self._refuse()

    def _apply(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return function(self._read(), *args, **kwargs)

    def _apply_reflected(self, function: Callable[[Any, Any], Any], other: Any) -> Any:
        return function(other, self._read())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._release() if name in _WRITING_METHODS else self._read(), name)

    def __setitem__(self, key: Any, item: Any) -> None:
        self._release()[key] = item

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._read(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [each._read() if type(each) is Withheld else each for each in inputs]
        if "out" in options:
            options["out"] = tuple(each._release() if type(each) is Withheld else each for each in options["out"])
        return getattr(ufunc, method)(*operands, **options)

    def __copy__(self) -> Any:
        return copied(self._value) if self._is_released else self

    def __deepcopy__(self, memo: object) -> Any:
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<{type(self._owner).__name__}.{self._name}, withheld>"


for _name in _ARITHMETIC:
    setattr(Withheld, f"__r{_name}__", partialmethod(Withheld._apply_reflected, getattr(operator, f"__{_name}__")))
for _name in *_ARITHMETIC, *(f"i{name}" for name in _ARITHMETIC), *_OTHER_OPERATORS:
    setattr(Withheld, f"__{_name}__", partialmethod(Withheld._apply, getattr(operator, f"__{_name}__")))
for _builtin in _BUILTINS:
    setattr(Withheld, f"__{_builtin.__name__}__", partialmethod(Withheld._apply, _builtin))

"""The traced array: an ndarray of cells, with an ndarray's attributes and methods."""

from __future__ import annotations

import builtins
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from sparsetrace.frontend.values._adoption import instance_of, reinterpreted, trace_of
from sparsetrace.frontend.values._values import ArrayCore, Traced, TracerScalar, as_builtin
from sparsetrace.frontend.values.kinds import DTYPES, integer_cell_dtype, kind_of, pair_dtype

# For code that asks `issubclass(type(v), Number)`.
numbers.Number.register(TracerScalar)


def same_as(function: Any) -> Callable[..., Any]:
    def method(self: TracerArray, *args: Any, **kwargs: Any) -> Any:
        return self.context.call(function, (self, *args), kwargs)

    return method


def _on_cells(name: str) -> Callable[..., Any]:
    def method(self: TracerArray, *args: Any, **kwargs: Any) -> TracerArray:
        if not self.context.running:
            self.context.refuse_stranger()
        return self.like(getattr(self.cells, name)(*self.context.plain(args), **kwargs))

    return method


class TracerArray(ArrayCore):
    """Stands in for an ndarray. Views and aliasing are those of ``cells``, and so NumPy's own."""

    __slots__ = ("__weakref__",)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # isinstance asks this, so user code sees an ndarray, while C code sees the real type.
        return np.ndarray if self.context.running and self.context.intercepting else TracerArray

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.kind == "i" and (metadata := self.cells.dtype.metadata):
            return metadata["of"]
        return DTYPES[self.kind]

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.size * self.itemsize

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(stride // self.cells.itemsize * self.itemsize for stride in self.cells.strides)

    @property
    def device(self) -> str:
        return "cpu"

    @property
    def T(self) -> TracerArray:
        return self.like(self.cells.T)

    @property
    def mT(self) -> TracerArray:
        return self.like(self.cells.mT)

    @property
    def real(self) -> TracerArray:
        return TracerArray(self.context, self.cells["real"], "f") if self.kind == "c" else self

    @real.setter
    def real(self, value: Any) -> None:
        self.real[...] = value

    @property
    def imag(self) -> TracerArray:
        if self.kind == "c":
            return TracerArray(self.context, self.cells["imag"], "f")
        zeros = np.full_like(self.cells, self.context.lift(0.0).cells, order="A")
        zeros.flags.writeable = False
        return self.like(zeros)

    @imag.setter
    def imag(self, value: Any) -> None:
        self.imag[...] = value

    @property
    def flat(self) -> Flat:
        return Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        self.flat[:] = value

    copy, diagonal, flatten, ravel = map(_on_cells, ["copy", "diagonal", "flatten", "ravel"])
    reshape, squeeze, swapaxes, transpose = map(_on_cells, ["reshape", "squeeze", "swapaxes", "transpose"])

    all, any, max, min = map(same_as, [np.all, np.any, np.max, np.min])
    sum, prod, mean, std, var = map(same_as, [np.sum, np.prod, np.mean, np.std, np.var])
    cumsum, cumprod, dot, trace = map(same_as, [np.cumsum, np.cumprod, np.dot, np.trace])
    argmax, argmin, argsort, argpartition = map(same_as, [np.argmax, np.argmin, np.argsort, np.argpartition])
    nonzero, searchsorted, take, put = map(same_as, [np.nonzero, np.searchsorted, np.take, np.put])
    choose, repeat, round = map(same_as, [np.choose, np.repeat, np.round])

    def conj(self) -> Any:
        return self.context.call(np.conjugate, (self,), {}) if self.kind == "c" else self

    conjugate = conj

    def clip(self, min: Any = None, max: Any = None, out: Any = None, **options: Any) -> Any:
        return self.context.call(np.clip, (self, min, max), {"out": out, **options})

    def compress(self, condition: Any, axis: int | None = None, out: Any = None) -> Any:
        return self.context.call(np.compress, (condition, self, axis, out), {})

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **kwargs: Any) -> None:
        self[...] = np.sort(self, *args, **kwargs)

    def partition(self, *args: Any, **kwargs: Any) -> None:
        self[...] = np.partition(self, *args, **kwargs)

    def setflags(self, *args: Any, **kwargs: Any) -> None:
        self.cells.setflags(*args, **kwargs)

    def astype(
        self, dtype: Any, order: Any = "K", casting: Any = "unsafe", subok: bool = True, copy: bool = True
    ) -> Any:
        kind = kind_of(dtype)
        if kind == "O":
            return self.__array__(object)
        if not np.can_cast(self.dtype, np.dtype(dtype), casting):
            raise TypeError(f"Cannot cast array data from {self.dtype!r} to {np.dtype(dtype)!r} as {casting!r}")
        converted = self.converted(dtype)
        if converted is self and not copy and np.asarray(self.cells, order=order) is self.cells:
            return self
        cells = np.empty_like(self.cells, converted.cells.dtype, order)
        cells[...] = converted.cells
        return converted.like(cells)

    def converted(self, dtype: Any) -> TracerArray:
        """In another type, or this very array. Integers wrap around as that type's do."""
        kind = kind_of(dtype)
        # A cell may hold -0.0, but no integer does.
        array = self.context.lift(self + 0.0 if self.kind == "i" and kind in "fc" else self, kind)
        if array.kind != "i" or array.dtype == dtype:
            return array
        limits = np.iinfo(dtype)
        span = 2.0**limits.bits
        # Indices are often int32, and hardly ever overflow. Only a derivative's tape must hold at other points too.
        is_narrow = limits.bits < (64 if self.context.order else 32)
        may_wrap = limits.min == 0 or is_narrow or (abs(self.context.values(array)) >= span / 2).any()
        whole: Any = self.context.lift(array, "f")
        if may_wrap and self.kind != "b":
            whole = self.context.lift(whole - span * np.floor((whole - limits.min + 0.5) / span))
        return array.like(whole.cells.view(integer_cell_dtype(whole.cells.dtype, np.dtype(dtype))))

    def view(self, *args: Any, **kwargs: Any) -> Any:
        return self.viewed(*args, **kwargs, parent=self, cls=np.ndarray)

    def viewed(self, dtype: Any = None, type: Any = None, *, parent: Any, cls: Any) -> Any:
        """``parent.view(dtype, type)``, where ``parent`` is a ``cls`` that holds this array."""
        if isinstance(dtype, builtins.type) and issubclass(dtype, np.ndarray | Traced):
            dtype, type = None, dtype
        array = self.like(self.cells.view()) if dtype is None else self._retyped(np.dtype(dtype))
        cls = cls if type is None else type
        return array if cls is np.ndarray or issubclass(cls, Traced) else instance_of(cls, array, parent)

    def _retyped(self, dtype: np.dtype[Any]) -> TracerArray:
        """A view in another type, which must keep each number whole."""
        cells, trace = self.cells, self.context
        if dtype == self.dtype:
            return self.like(cells.view())
        if self.kind == "f" and dtype == np.complex128:
            return TracerArray(trace, reinterpreted(cells, pair_dtype(cells.dtype)), "c")
        if self.kind == "c" and dtype.base == np.float64 and dtype.shape in ((), (2,)):
            return TracerArray(trace, reinterpreted(cells[..., None] if dtype.shape else cells, cells.dtype[0]), "f")
        if self.kind == "b" and dtype in (np.int8, np.uint8):
            return TracerArray(trace, cells.view(integer_cell_dtype(cells.dtype, dtype)), "i")
        trace.refuse(f"A traced array cannot be viewed as {dtype}")

    def item(self, *index: Any) -> Any:
        if not index and self.size != 1:
            raise ValueError("can only convert an array of size 1 to a Python scalar")
        key = index[0] if len(index) == 1 else index or 0
        return as_builtin(self[key] if isinstance(key, tuple) else self.flat[key])

    def tolist(self) -> Any:
        return (
            [part.tolist() for part in self]
            if self.ndim > 1
            else [*map(as_builtin, self)]
            if self.ndim
            else self.item()
        )

    def __iter__(self) -> Iterator[Any]:
        if not self.ndim:
            raise TypeError("iteration over a 0-d array")
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.context.call(TracerArray.__array__, (self, dtype), {})

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return self.context.call(np.ndarray.__array_wrap__, (self, array, context, return_scalar), {})

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return np

    def __getattr__(self, name: str) -> Any:
        if name in ("ctypes", "data", "tobytes", "tofile", "_as_parameter_"):
            self._refuse_memory()
        if not name.startswith("__") and hasattr(np.ndarray, name):
            self.context.refuse(f"ndarray.{name} has no tracing rule")
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    def _refuse_memory(self) -> NoReturn:
        self.context.refuse("The memory of a traced array cannot be handed out: what reads it would not be traced")


class Flat:
    """``array.flat``."""

    def __init__(self, base: TracerArray) -> None:
        self.base, self.index = base, 0

    @property
    def coords(self) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(self.index, self.base.shape))) if self.index < len(self) else ()

    def __len__(self) -> int:
        return self.base.size

    def __iter__(self) -> Flat:
        return self

    def __next__(self) -> Any:
        if self.index == len(self):
            raise StopIteration
        self.index += 1
        return self[self.index - 1]

    def __getitem__(self, key: Any) -> Any:
        if trace_of(key) is not None:
            return self.base.flatten()[key]
        return self.base.context.result(self.base.like(self.base.cells.flat[key]))

    def __setitem__(self, key: Any, value: Any) -> None:
        if trace_of(key) is None:
            self.base.cells.flat[key] = self.base.context.lift(value).converted(self.base.dtype).cells[()]
        else:
            flat = self.base.flatten()
            flat[key] = value
            self.base[...] = flat.reshape(self.base.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.base.ravel().__array__(dtype)

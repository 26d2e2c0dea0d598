"""Functions that only move data. Each is NumPy's own function on the cells, so views stay views."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.values._adoption import owner_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.buffers import strided
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.numpy.selection import is_lazy
from sparsetrace.lowerings.numpy.sources import by_source
from sparsetrace.lowerings.numpy.ufuncs import deliver

_MOVES = """
    reshape ravel transpose matrix_transpose swapaxes moveaxis rollaxis squeeze expand_dims broadcast_to copy
    flip fliplr flipud roll rot90 tile repeat delete diagonal split array_split hsplit vsplit dsplit unstack
"""
_FIRST_ARGUMENTS = ("a", "m", "x", "A", "arr", "ary", "array", "arrays", "tup")


def _split_first(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, tuple[Any, ...]]:
    if args:
        return args[0], args[1:]
    return kwargs.pop(next(name for name in _FIRST_ARGUMENTS if name in kwargs)), ()


@lowers(*find(np, _MOVES), np.lib.stride_tricks.sliding_window_view, named=True)
def _move(function: Callable[..., Any], trace: Trace, *args: Any, **kwargs: Any) -> Any:
    source, rest = _split_first(args, kwargs)
    array = trace.lift(source)
    options = kwargs and {name: trace.plain(value) for name, value in kwargs.items()}
    moved = natively(function, array.cells, *trace.plain(rest), **options)
    return type(moved)(map(array.like, moved)) if isinstance(moved, list | tuple) else array.like(moved)


@lowers(np.concatenate, np.stack, np.vstack, np.hstack, np.dstack, np.column_stack, named=True)
def join(function: Callable[..., Any], trace: Trace, *args: Any, **kwargs: Any) -> Any:
    sources, rest = _split_first(args, kwargs)
    out, dtype, _ = kwargs.pop("out", None), kwargs.pop("dtype", None), kwargs.pop("casting", None)
    arrays = trace.lift_alike(list(sources))
    joined = arrays[0].like(natively(function, [array.cells for array in arrays], *rest[:1], **kwargs))
    return deliver(trace, joined.converted(arrays[0].dtype if dtype is None else dtype), *(rest[1:] or [out]))


@lowers(np.atleast_1d, np.atleast_2d, np.atleast_3d, named=True)
def _each(function: Callable[..., Any], trace: Trace, *sources: Any) -> Any:
    results = [_same_if_unmoved(source, trace.lift(source), function) for source in sources]
    return results[0] if len(results) == 1 else tuple(results)


def _same_if_unmoved(source: Any, array: TracerArray, function: Callable[..., Any]) -> Any:
    moved = function(array.cells)
    return array if moved is array.cells else array.like(moved)


@lowers(np.shape, np.ndim, np.size, named=True)
def _layout(function: Callable[..., Any], trace: Trace, a: Any, *args: Any, **kwargs: Any) -> Any:
    if is_lazy(a) and function is not np.shape and not args and not kwargs:
        return getattr(a, function.__name__)
    return function(trace.lift(a).cells, *args, **kwargs)


@lowers(np.broadcast_arrays)
def broadcast_arrays(trace: Trace, *sources: Any, subok: bool = False) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, sources))
    return tuple(
        np.asarray(source) if np.shape(source) == shape else np.broadcast_to(source, shape) for source in sources
    )


@lowers(np.broadcast)
class Broadcast:
    """Has the layout that ``np.broadcast`` gives, and its tuples of elements."""

    def __init__(self, trace: Trace, *sources: Any) -> None:
        self._arrays = np.broadcast_arrays(*sources)
        self.shape, self.size, self.numiter = self._arrays[0].shape, self._arrays[0].size, len(sources)
        self.ndim = self.nd = len(self.shape)
        self.iters = tuple(array.flat for array in self._arrays)

    def __iter__(self) -> "Broadcast":
        return self

    def __next__(self) -> tuple[Any, ...]:
        return tuple([next(each) for each in self.iters])


@lowers(np.append)
def append(trace: Trace, arr: Any, values: Any, axis: int | None = None) -> Any:
    first, second = trace.lift_alike([arr, values])
    return first.like(np.append(first.cells, second.cells, axis)).converted(first.dtype)


@lowers(np.insert)
def insert(trace: Trace, arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    array = trace.lift(arr)
    return array.like(np.insert(array.cells, trace.plain(obj), trace.lift(values, array.kind).cells, axis))


@lowers(np.block)
def block(trace: Trace, arrays: Any) -> Any:
    def walk(nested: Any, visit: Callable[[Any], Any]) -> Any:
        return [walk(item, visit) for item in nested] if type(nested) is list else visit(nested)

    pieces: list[Any] = []
    walk(arrays, pieces.append)
    lifted = trace.lift_alike(pieces)
    remaining = iter(lifted)
    return lifted[0].like(np.block(walk(arrays, lambda _: next(remaining).cells)))


def rearranged(trace: Trace, function: Callable[..., Any], a: Any, *args: Any, **kwargs: Any) -> Any:
    """For a function that copies elements and fills the rest with zeros."""
    array = trace.lift(a)
    numbered = np.empty_like(array.cells, np.intp)
    numbered[...] = np.arange(1, array.size + 1).reshape(array.shape)
    places = function(numbered, *trace.plain(args), **kwargs)
    return array.like(np.append(trace.lift(0, array.kind).cells, array.cells)[places]).converted(array.dtype)


@lowers(np.diagflat, np.tril, np.triu, np.resize, named=True)
def _padded_with_zeros(function: Callable[..., Any], trace: Trace, *args: Any, **kwargs: Any) -> Any:
    return rearranged(trace, function, *args, **kwargs)


@lowers(np.diag)
def diag(trace: Trace, v: Any, k: int = 0) -> Any:
    array = trace.lift(v)
    return array.diagonal(k) if array.ndim == 2 else rearranged(trace, np.diag, array, k)


@lowers(np.fill_diagonal)
def fill_diagonal(trace: Trace, a: Any, val: Any, wrap: bool = False) -> None:
    turns = np.zeros(a.shape, np.intp)
    np.fill_diagonal(turns, np.arange(1, np.size(val) + 1), wrap)
    a[turns > 0] = np.ravel(val)[turns[turns > 0] - 1]


@lowers(np.pad)
def pad(trace: Trace, array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Any:
    source, widths = trace.lift(array), trace.plain(pad_width)
    if mode in ("edge", "wrap", "reflect", "symmetric") and options.get("reflect_type", "even") == "even":
        return source.like(natively(np.pad, source.cells, widths, mode, **options))
    if mode not in ("constant", "empty") or options.keys() - {"constant_values"}:
        return by_source(np.pad, trace, source, widths, mode, **options)
    fills = trace.lift(options.get("constant_values", 0), source.kind)
    return source.like(natively(np.pad, source.cells, widths, constant_values=fills.converted(source.dtype).cells))


@lowers(np.shares_memory, np.may_share_memory)
def shares_memory(trace: Trace, a: Any, b: Any, max_work: Any = None) -> bool:
    return bool(np.shares_memory(trace.lift(a).cells, trace.lift(b).cells))


@lowers(np.real)
def real(trace: Trace, val: Any) -> Any:
    return trace.result(trace.lift(val).real)


@lowers(np.imag)
def imag(trace: Trace, val: Any) -> Any:
    return trace.result(trace.lift(val).imag)


@lowers(np.lib.stride_tricks.as_strided)
def as_strided(
    trace: Trace, x: Any, shape: Any = None, strides: Any = None, subok: bool = False, writeable: bool = True
) -> Any:
    array = trace.lift(x)
    strides = array.strides if strides is None else strides
    if any(stride % array.itemsize for stride in strides) or owner_of(array.cells).dtype != array.cells.dtype:
        trace.refuse("These strides would split the numbers of a traced array")
    return strided(array, shape, [stride // array.itemsize for stride in strides], writeable)

"""Functions that read or write by indices and masks, all in terms of indexing."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open, present
from sparsetrace.lowerings.numpy.indexing import spread
from sparsetrace.lowerings.numpy.keys import Key, indices_where
from sparsetrace.lowerings.numpy.selection import Selection, full_forms, is_lazy
from sparsetrace.lowerings.numpy.ufuncs import deliver
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.rules import UNKNOWN


@lowers(np.nonzero)
def nonzero(trace: Trace, a: Any) -> Any:
    mask = trace.lift(a, "b")
    return indices_where(trace, mask) if mask.ndim and is_open(trace, mask) else np.nonzero(trace.plain(mask))


@lowers(np.flatnonzero)
def flatnonzero(trace: Trace, a: Any) -> Any:
    return nonzero(trace, trace.lift(a).ravel())[0]


@lowers(np.argwhere)
def argwhere(trace: Trace, a: Any) -> Any:
    mask = trace.lift(a, "b")
    if not (mask.ndim and is_open(trace, mask)):
        return np.argwhere(trace.plain(mask))
    return Selection(trace.lift(np.argwhere(np.ones(mask.shape))), mask.flatten(), -2)


@lowers(np.unravel_index)
def unravel_index(trace: Trace, indices: Any, shape: Any, order: Any = "C") -> Any:
    if not is_lazy(indices) and not is_open(trace, indices):
        return np.unravel_index(trace.plain(indices), shape, order)
    return tuple(axis.ravel(order)[indices] for axis in np.indices(np.atleast_1d(shape).tolist()))


@lowers(np.count_nonzero)
def count_nonzero(trace: Trace, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum((a if is_lazy(a) else trace.lift(a)) != 0, axis, keepdims=keepdims)


@lowers(np.compress)
def compress(trace: Trace, condition: Any, a: Any, axis: int | None = None, out: Any = None) -> Any:
    if np.ndim(condition) != 1:
        raise ValueError("condition must be a 1-d array")
    return take(trace, a, flatnonzero(trace, condition), axis, out)


@lowers(np.extract)
def extract(trace: Trace, condition: Any, arr: Any) -> Any:
    return take(trace, arr, flatnonzero(trace, condition))


def _in_mode(trace: Trace, indices: Any, length: int, mode: str) -> Any:
    if mode not in ("raise", "wrap", "clip"):
        raise ValueError(f"mode must be 'raise', 'wrap' or 'clip', not {mode!r}")
    if not is_lazy(indices):
        indices = trace.operand(indices)
        indices = indices.astype(np.intp) if indices.dtype == bool or not indices.size else indices
    return indices if mode == "raise" else indices % length if mode == "wrap" else np.clip(indices, 0, length - 1)


@lowers(np.take)
def take(trace: Trace, a: Any, indices: Any, axis: int | None = None, out: Any = None, mode: str = "raise") -> Any:
    array = trace.lift(a).ravel() if axis is None else trace.lift(a)
    axis = normalize_axis_index(axis or 0, array.ndim)
    indices = _in_mode(trace, indices, array.shape[axis], mode)
    key = indices if indices.ndim else np.reshape(indices, 1)
    taken = array[(*[slice(None)] * axis, key)]
    if is_lazy(taken) and out is None:
        return taken
    return deliver(trace, trace.lift(taken if indices.ndim else taken.squeeze(axis)).copy("C"), out)


@lowers(np.put)
def put(trace: Trace, a: Any, ind: Any, v: Any, mode: str = "raise") -> None:
    indices = np.ravel(_in_mode(trace, ind, a.size, mode))
    if np.size(v):
        flat = trace.lift(a).flatten()
        flat[indices] = np.resize(v, indices.size)
        a[...] = flat.reshape(a.shape)


def _along_axis(trace: Trace, shape: tuple[int, ...], indices: Any, axis: int) -> tuple[Any, ...]:
    if np.ndim(indices) != len(shape):
        raise ValueError("`indices` and `arr` must have the same number of dimensions")
    key = list(np.indices(shape, sparse=True))
    key[axis] = indices
    return tuple(key)


@lowers(np.take_along_axis)
def take_along_axis(trace: Trace, arr: Any, indices: Any, axis: int | None = -1) -> Any:
    array = trace.lift(arr).ravel() if axis is None else trace.lift(arr)
    return array[_along_axis(trace, array.shape, indices, axis or 0)]


@lowers(np.put_along_axis)
def put_along_axis(trace: Trace, arr: Any, indices: Any, values: Any, axis: int | None) -> None:
    if axis is None:
        put(trace, arr, indices, np.broadcast_to(values, indices.shape))
    else:
        arr[_along_axis(trace, arr.shape, indices, axis)] = values


@lowers(np.choose)
def choose(trace: Trace, a: Any, choices: Any, out: Any = None, mode: str = "raise") -> Any:
    index, *arms = np.broadcast_arrays(_in_mode(trace, a, len(choices), mode), *choices)
    if ((known := present(trace, index)) < 0).any() or (known >= len(arms)).any():
        raise ValueError("invalid entry in choice array")
    return deliver(trace, take_along_axis(trace, np.stack(arms), index[None], 0)[0], out)


@lowers(np.putmask)
def putmask(trace: Trace, a: Any, /, mask: Any, values: Any) -> None:
    if np.size(mask) != a.size:
        raise ValueError("putmask: mask and data must be the same size")
    if np.size(values):
        a[...] = choose_between(trace, np.reshape(mask, a.shape), np.resize(values, a.shape), a)


@lowers(np.place)
def place(trace: Trace, arr: Any, mask: Any, vals: Any) -> None:
    if np.size(mask) != arr.size:
        raise ValueError("place: mask and data must be the same size")
    mask = trace.lift(mask, "b").reshape(arr.shape)
    if not is_lazy(vals):
        vals = np.ravel(vals)
        if not vals.size:
            np.place(np.zeros(arr.shape), trace.plain(mask), [])  # NumPy's complaint, unless there is no place
            return
    if is_lazy(vals) and vals.ndim == 1 and full_forms(trace, vals, indices_where(trace, mask)[:1]) is not None:
        arr[mask] = vals
    else:
        # Each place takes the value whose turn it is.
        turns = (np.cumsum(mask).reshape(arr.shape) - 1) % len(vals)
        arr[...] = choose_between(trace, mask, np.ravel(vals)[turns], arr)


@lowers(np.select)
def select(trace: Trace, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist) or not len(condlist):
        raise ValueError("select needs as many cases as conditions, and at least one")
    if any(trace.operand(condition).dtype != bool for condition in condlist):
        raise TypeError("invalid entry in condlist: should be boolean ndarray")
    cases = list(zip(condlist, choicelist, strict=True))
    return reduce(lambda rest, case: choose_between(trace, case[0], case[1], rest), reversed(cases), default)


@lowers(np.piecewise)
def piecewise(trace: Trace, x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    array, conditions = trace.lift(x), trace.lift(condlist, "b")
    if conditions.ndim == 0 or (conditions.ndim == 1 and array.ndim):
        conditions = conditions[None]
    masks = [conditions[k, ...] for k in range(len(conditions))]
    if len(funclist) == len(masks) + 1:
        masks.append(trace.lift(~conditions.any(axis=0)))
    elif len(funclist) != len(masks):
        raise ValueError(f"with {len(masks)} condition(s), either {len(masks)} or one more functions are expected")
    result = trace.lift(np.zeros_like(array))
    source, target = (array, result) if array.ndim else (array[None], result[None])
    for mask, piece in zip(masks, funclist, strict=True):
        mask = mask if array.ndim else mask[None]
        if not callable(piece):
            target[mask] = piece
        elif is_open(trace, mask) or trace.plain(mask.any()):
            target[mask] = piece(source[mask], *args, **kwargs)
    return result


@lowers(np.bincount)
def bincount(trace: Trace, x: Any, /, weights: Any = None, minlength: int = 0) -> Any:
    terms: Any = 1 if weights is None else weights if is_lazy(weights) else trace.lift(weights, "f")
    if np.ndim(x) != 1:
        raise ValueError("bincount needs one-dimensional bins")
    if type(x) is np.ndarray and x.dtype.kind == "i" and type(terms) is TracerArray and terms.shape == x.shape:
        return trace.sums(terms, x, len(np.bincount(x, minlength=minlength)))
    if is_lazy(x) and minlength > present(trace, x.full).max() and present(trace, x.full).min() >= 0:
        length = minlength
    else:
        x = trace.lift(x)
        if weights is not None and terms.shape != x.shape:
            raise ValueError("The weights and list don't have the same length.")
        if trace.certainty(x) == UNKNOWN and not minlength:
            trace.refuse("The length of np.bincount's result depends on traced values; pass minlength", branching=True)
        length = len(np.bincount(present(trace, x), minlength=minlength))
    totals = trace.lift(np.zeros(length, np.intp if weights is None else float))
    np.add.at(totals, x, terms)
    return totals


def scatter_operands(trace: Trace, ufunc: np.ufunc, target: Any, indices: Any, operand: Any) -> tuple[Any, Any]:
    """A plain key and an operand for ``ufunc.at``. What traced indices leave open is joined into the target."""
    summed = ufunc in (np.add, np.subtract)
    key = Key(trace, indices, target.shape, lazy=summed)
    shape = np.broadcast_to(False, target.shape)[key.plain].shape
    if key.selection is not None:
        places = Selection(target, key.selection.mask, key.indexed_axis(len(shape)))
        if (forms := full_forms(trace, places, [operand])) is not None:
            return key.plain, choose_between(trace, places.where & key.inside.reshape(places.where.shape), forms[0], 0)
        key = Key(trace, indices, target.shape, lazy=False)
    if key.open_axes:
        if not summed and ufunc not in (np.maximum, np.minimum, np.fmax, np.fmin):
            return trace.plain(indices), operand
        spread(trace, target, key, np.broadcast_to(trace.lift(operand, target.kind), shape))
    return key.plain, operand

"""Rows for making, moving and reducing arrays, with their views and aliasing."""

import operator

import numpy as np

from tests.lowerings.supported.checks import Row, overflows_cancel
from tests.lowerings.supported.choices import TABLE, after, zeros
from tests.lowerings.supported.numerics import STENCIL, pairs, wide

MOVES = {
    np.reshape: [(3, 2)],
    np.ravel: ["F"],
    np.transpose: [],
    np.matrix_transpose: [],
    np.swapaxes: [0, 1],
    np.moveaxis: [0, -1],
    np.rollaxis: [1],
    np.squeeze: [],
    np.expand_dims: [1],
    np.broadcast_to: [(2, 2, 3)],
    np.copy: [],
    np.flip: [],
    np.fliplr: [],
    np.flipud: [],
    np.roll: [1, 1],
    np.rot90: [],
    np.tile: [2],
    np.repeat: [[2, 0], 0],
    np.delete: [1, 1],
    np.diagonal: [1],
    np.diag: [],
    np.diagflat: [],
    np.tril: [],
    np.triu: [1],
    np.resize: [(2, 4)],
    np.split: [2],
    np.array_split: [2, 1],
    np.hsplit: [[1]],
    np.vsplit: [2],
    np.atleast_1d: [],
    np.atleast_2d: [],
    np.atleast_3d: [],
    np.shape: [],
    np.ndim: [],
    np.size: [1],
    np.real: [],
    np.imag: [],
    np.array: [],
    np.asarray: [float],
    np.asanyarray: [],
    np.asarray_chkfinite: [],
    np.ascontiguousarray: [],
    np.asfortranarray: [],
    np.astype: [complex],
    np.zeros_like: [],
    np.ones_like: [int],
    np.full_like: [2.5],
    np.lib.stride_tricks.sliding_window_view: [2, 1],
    **({np.unstack: []} if hasattr(np, "unstack") else {}),
}
METHODS = {
    **{
        name: [] for name in "all any argmax argmin argsort conj conjugate copy cumprod cumsum diagonal flatten".split()
    },
    **{name: [] for name in "max mean min prod ravel squeeze std sum tolist trace transpose var".split()},
    "astype": [float],
    "clip": [0, 1],
    "compress": [[True, False, True]],
    "dot": [TABLE[:3]],
    "item": [4],
    "repeat": [2],
    "round": [1],
    "swapaxes": [0, 1],
    "take": [[5, 0]],
}


def fortran(x):
    return np.asfortranarray(wide(x))


def early_view(x):
    """A plain view, made before its memory came to hold traced values."""
    buffer = np.zeros(x.shape)
    view = buffer.view()
    buffer[...] = x
    return view


def writing(name, *args):
    def f(x):
        view = early_view(x)
        getattr(view, name)(*(x[0] if arg is ... else arg for arg in args))
        return view

    return f


def overlapping(x):
    tail = x[1:]
    tail *= x[:-1]
    x[:2] = x[1::-1]
    return x, tail


def through_views(x):
    y = np.empty_like(fortran(x))
    y.T[:2] = x[:2] ** 2
    y[:, 2] = x[4]
    y.ravel("K")[1] = x[5]
    y.ravel()[0] = x[3]  # a copy, in this order
    y.flat[1] = 0
    return y


def squares_cancel(x):
    z = parts(x)
    return overflows_cancel(np.c_[z.real, z.imag], np.c_[z.real, -z.imag])


def parts(x):
    z = np.zeros(3, complex)
    z.real[:] = x[:3]
    z.imag[1:] = x[4:]
    return z


def unassigned(x):
    y = np.zeros(6)
    y[...] = x
    y.real[2:] = y[:4] * 2
    return y


def moves():
    for function, args in MOVES.items():
        yield Row(function, lambda x, f=function, args=args: [f(wide(x), *args), f(x.reshape(3, 2).T, *args)])
    for function in (np.concatenate, np.stack, np.vstack, np.hstack, np.dstack, np.column_stack):
        yield Row(function, lambda x, f=function: f([x[:2], [1, 2], [x[3], 0.0], pairs(x)[1:]]))
    yield Row(np.concatenate, lambda x: [np.r_[x[0], 1, x[3:]], np.c_[x[:2], x[4:]], np.concatenate([x[:0], x[:0]])])
    yield Row(np.concatenate, after(lambda y, x: np.concatenate([x[3:], x[:3]], out=y), zeros))
    yield Row(np.dsplit, lambda x: np.dsplit(x.reshape(1, 3, 2), 2))
    yield Row(np.diag, lambda x: np.diag(x[:2], -1))
    yield Row((np.append, np.insert), lambda x: [np.append([1, 2], x[0]), np.insert(TABLE, [1, 3], x[:2])])
    yield Row(np.block, lambda x: np.block([[wide(x), np.eye(2)], [np.zeros((1, 4)), x[0]]]))
    yield Row(np.broadcast_arrays, lambda x: np.broadcast_arrays(x[:3], [[1.0], [2.0]], x[4]))
    yield Row(np.array, lambda x: [np.array([[x[0], 1], x[1:3]]), np.array(x[0]), np.array(x, ndmin=2, copy=False)])
    yield Row(np.full_like, lambda x: np.full_like(TABLE, x[0]))
    yield Row(
        (np.shares_memory, np.may_share_memory), lambda x: [np.shares_memory(x, x[1:]), np.may_share_memory(x, -x)]
    )
    yield Row((np.result_type, np.can_cast), lambda x: [np.result_type(x, 1j).kind == "c", np.can_cast(x, int)])
    yield Row(operator.getitem, lambda x: [x[::-2], x[None, ..., 1], x[[1, 1]], x[TABLE > 0], wide(x)[1], x[2, ...]])
    yield Row(np.multiply, overlapping)
    yield Row(np.asarray, lambda x: [(1 + i + 2 * j) * v for (i, j), v in np.ndenumerate(wide(x))])
    yield Row(np.empty_like, through_views)
    yield Row(operator.setitem, parts)
    yield Row(operator.setitem, lambda x: (z := parts(x)) * z, undefined=squares_cancel)
    yield Row(operator.setitem, unassigned)


def methods():
    for name, args in METHODS.items():
        yield Row(getattr(np.ndarray, name), lambda x, name=name, args=args: getattr(early_view(wide(x)), name)(*args))
    yield Row(np.ndarray.argpartition, lambda x: x[early_view(x).argpartition(0)[0]])
    yield Row(np.ndarray.nonzero, lambda x: x[early_view(np.maximum(x, 0)).nonzero()].sum(), loose="a zero is a tie")
    yield Row(np.ndarray.searchsorted, lambda x: TABLE[np.sort(TABLE[:5]).searchsorted(x)] * x)
    yield Row(np.ndarray.choose, lambda x: np.array([1, 0]).choose([x[:2], x[4:]]))
    for name, *args in [("fill", ...), ("put", [1, 2], ...), ("sort",), ("partition", 0), ("setflags", False)]:
        yield Row(getattr(np.ndarray, name), writing(name, *args), [0.83, -0.41, 1.37])


def reductions():
    for function in (np.sum, np.prod, np.mean, np.max, np.amax, np.min, np.amin, np.all, np.any):
        yield Row(function, lambda x, f=function: [f(x[:2]), f(fortran(x), 0, keepdims=True), f(x, axis=()), f(x[0])])
    for function in (np.cumsum, np.cumprod):
        yield Row(function, lambda x, f=function: [f(fortran(x), 1), f(x[:0]), f([x[0], 2, x[1]]), f(pairs(x)[:2])])
    yield Row((np.sum, np.prod), lambda x: [np.sum(x[:0]), np.prod(x[:0]), np.sum(x > 0), np.prod(pairs(x)[:2])])
    yield Row(np.sum, lambda x: [np.sum(x, where=TABLE > 0, initial=x[1]), np.sum(x**2, where=x > 0)])
    yield Row(np.mean, after(lambda y, x: np.mean(wide(x), 0, out=y[::2], where=[[True], [False]]), zeros))
    yield Row(np.diff, lambda x: [np.diff(x, 2), np.diff(wide(x), axis=0, prepend=0, append=x[0]), np.diff(x > 0)])
    yield Row(np.ufunc.reduce, lambda x: [np.subtract.reduce(wide(x), 1), np.hypot.reduce(wide(x))])
    yield Row(np.ufunc.accumulate, lambda x: [np.maximum.accumulate(x), np.multiply.accumulate(wide(x))])
    yield Row(np.ufunc.reduceat, lambda x: [np.add.reduceat(x, [0, 4, 2, 2]), np.multiply.reduceat(wide(x), [0, 2], 1)])
    yield Row(np.ufunc.outer, lambda x: [np.subtract.outer(x[:2], x[3:]), np.multiply.outer([1, 2], x[0])])
    yield Row(np.ufunc.at, after(lambda y, x: np.multiply.at(y, [0, 0, 2], x[3:])))
    yield Row(np.ufunc.at, after(lambda y, x: np.sin.at(wide(y), ([0, 0], [1, 1]))))
    yield Row(np.ufunc.at, after(lambda y, x: np.add.at(y, np.array([1, 1, 5]), x[:3]), zeros))


ROWS = [
    *moves(),
    *methods(),
    *reductions(),
    Row(np.add, lambda x: [np.add(x[:3], x[3:], out=x[1:4]), x]),
    Row(np.divide, after(lambda y, x: np.divide(x[::-1], x, out=y, where=abs(x) > 0.5), zeros)),
    Row(np.exp, lambda x: [np.exp(fortran(x)).ravel("K"), np.exp(x[:0]), np.exp(np.array(x[0]))]),
    Row(np.where, lambda x: [np.where(TABLE > 0, x, x[0]), np.where(x[0] > 0, x[1] ** 2, x[2])]),
    Row(np.where, lambda x: np.where(x > 0.1, np.sqrt(x), 0)),
    Row(np.clip, lambda x: [np.clip(x, 0, 1), np.clip(x[0], x[1], None), x.clip(max=x[3]), np.clip([0.5], x[0], 2)]),
    Row((np.round, np.around), lambda x: [np.round(x, 1), np.around(100 * x, -1), np.round(x[0])]),
    Row(np.matmul, lambda x: [STENCIL @ x[:3], x[:2] @ STENCIL, wide(x) @ x[3:], x[:0] @ x[:0], pairs(x) @ [1, 0, 2j]]),
    Row(np.matmul, lambda x: x.reshape(3, 1, 2) @ STENCIL),
    Row(np.dot, lambda x: [np.dot(x[:3], x[3:]), np.dot(x[0], x[1:3]), np.dot(STENCIL, x.reshape(2, 3, 1))]),
]

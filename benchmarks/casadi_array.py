"""Turn a NumPy workload into a vectorised CasADi MX graph, with one operation for each whole array."""

import operator

import casadi
import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

OPERATORS = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
}


def mx_graph(f, n):
    x = casadi.MX.sym("x", n)
    return x, f(CasadiArray(x, np.arange(n))).column()


def sx_loops(f, n):
    """For scalar loops, which are at home on an array of SX scalars."""
    x = casadi.SX.sym("x", n)
    return x, casadi.vcat(list(f(np.fromiter(x.nonzeros(), object, n))))


class CasadiArray(NDArrayOperatorsMixin):
    """The entries ``source[cells]``. Moving data moves only the cells, so a chain of moves costs CasADi one lookup."""

    def __init__(self, source, cells):
        self.source, self.cells, self.shape = source, np.asarray(cells), np.shape(cells)

    def column(self):
        cells = self.cells.ravel()
        whole = np.array_equal(cells, np.arange(self.source.numel()))
        return self.source if whole else self.source[cells.tolist()]

    def moved(self, function, *args, **kwargs):
        return CasadiArray(self.source, function(self.cells, *args, **kwargs))

    def __array_ufunc__(self, ufunc, method, *args, out=None):
        if ufunc is np.matmul:
            return matmul(*args)
        arrays = [lift(arg) for arg in args]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        columns = [(array.moved(np.broadcast_to, shape) if array.shape else array).column() for array in arrays]
        return filled((OPERATORS.get(ufunc) or getattr(casadi, ufunc.__name__))(*columns), shape)

    def __array_function__(self, function, types, args, kwargs):
        if function in (np.concatenate, np.stack):
            source, cells = pooled(args[0])
            return CasadiArray(source, function(cells, *args[1:], **kwargs))
        if function in (np.roll, np.ravel):
            return self.moved(function, *args[1:], **kwargs)
        return FUNCTIONS[function](*args, **kwargs)

    def __getitem__(self, key):
        return self.moved(operator.getitem, key)

    def __setitem__(self, key, other):
        self.source, (self.cells, cells) = pooled([self, other])
        self.cells[key] = cells

    def __len__(self):
        return len(self.cells)

    def reshape(self, *shape):
        return self.moved(np.ndarray.reshape, *shape)

    def ravel(self):
        return self.reshape(-1)


def filled(matrix, shape):
    return CasadiArray(casadi.vec(casadi.densify(matrix)), np.arange(matrix.numel()).reshape(shape))


def lift(array):
    return array if isinstance(array, CasadiArray) else filled(casadi.DM(np.ravel(array)), np.shape(array))


def pooled(arrays):
    """One source for several arrays, and the cells of each in it."""
    arrays = [lift(array) for array in arrays]
    sources = {id(array.source): array.source for array in arrays}
    starts = dict(zip(sources, np.cumsum([0, *(source.numel() for source in sources.values())]), strict=False))
    return casadi.vertcat(*sources.values()), [array.cells + starts[id(array.source)] for array in arrays]


def transposed(array):
    """CasADi's matrices are column-major, so the rows of an array are their columns."""
    return casadi.reshape(array.column(), array.shape[-1], -1)


def matmul(array, constant):
    product = casadi.sparsify(casadi.DM(constant.T)) @ transposed(array)
    return filled(product, array.shape[:-1] + constant.shape[1:])


def total(array, axis=0):
    array = array.moved(np.moveaxis, axis, -1)
    return filled(casadi.sum1(transposed(array)), array.shape[:-1])


def pad(array, width, mode="constant"):
    if mode != "constant":
        return array.moved(np.pad, width, mode)
    source, (_, cells) = pooled([0.0, array])
    return CasadiArray(source, np.pad(cells, width))


def cross(a, b):
    return filled(casadi.cross(transposed(a), transposed(b), 1), a.shape)


def bincount(bins, weights, length):
    incidence = sp.csc_matrix((np.ones(len(bins)), (bins, np.arange(len(bins)))), (length, len(bins)))
    return filled(casadi.DM(incidence) @ weights.column(), length)


FUNCTIONS = {np.sum: total, np.pad: pad, np.cross: cross, np.bincount: bincount}

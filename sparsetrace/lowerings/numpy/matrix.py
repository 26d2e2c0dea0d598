"""``np.matrix`` under ``intercept=False``, where no shell can work."""

from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.refusal import running_trace
from sparsetrace.lowerings.numpy.deferred import OpenView


class MatrixOfScalars(np.matrix):  # type: ignore[type-arg]
    """Its objects are traced scalars. NumPy's own code moves them, and its protocols lead to the lowerings."""

    def numbers(self) -> Any:
        """A copy, which is a plain array if none of them is traced."""
        objects = np.asarray(self)
        return objects if (trace := running_trace.get()) is None else trace.operand(objects)  # type: ignore[attr-defined]

    @property
    def A(self) -> Any:  # type: ignore[override]
        if type(model := self.numbers()) is not TracerArray:
            return model
        return OpenView(model, lambda: model.context.lift(self.numbers()), lambda new: self.__setitem__(..., new))

    A1 = property(lambda self: self.A.ravel())
    real = property(lambda self: as_matrix(self.numbers().real))  # type: ignore[assignment]
    imag = property(lambda self: as_matrix(self.numbers().imag))  # type: ignore[assignment]
    H = property(lambda self: np.conjugate(self).T)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return as_matrix(self.numbers().astype(*args, **kwargs))

    def dot(self, other: Any, out: Any = None) -> Any:  # type: ignore[override]
        return np.dot(self, other, out)

    def __mul__(self, other: Any) -> Any:
        return as_matrix(self.numbers() @ other) if hasattr(other, "tocsr") else super().__mul__(other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        targets = tuple(map(bare_numbers, out))
        results = getattr(ufunc, method)(*map(bare_numbers, inputs), **options, **({"out": targets} if out else {}))
        for given, target in zip(out, targets, strict=True):
            if type(given) is MatrixOfScalars:
                given[...] = target
        if out:
            return out[0] if len(out) == 1 else out
        return tuple(map(as_matrix, results)) if type(results) is tuple else as_matrix(results)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if (trace := running_trace.get()) is None:
            return super().__array_function__(function, types, args, kwargs)
        return trace.call(np.ndarray.__array_function__, (self, function, types, args, kwargs), {})


MATRICES = np.matrix, MatrixOfScalars


def bare_numbers(value: Any) -> Any:
    return value.numbers() if type(value) is MatrixOfScalars else value


def as_matrix(array: Any) -> Any:
    if trace_of(array) is None:
        return np.asarray(array).view(MatrixOfScalars if np.asarray(array).dtype == object else np.matrix)
    return array.context.lift(array).__array__(object).view(MatrixOfScalars)

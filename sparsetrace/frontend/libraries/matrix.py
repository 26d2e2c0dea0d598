"""The ``np.matrix`` that SciPy's sparse matrices return from ``sum`` and ``todense``, when it is traced."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

import sparsetrace.frontend.lowerings  # noqa: F401  (registers the conversions that are extended below)
from sparsetrace.frontend._values import Traced
from sparsetrace.frontend.array import TracerArray
from sparsetrace.frontend.registry import LOWERINGS
from sparsetrace.frontend.trace import Trace


def _as_array(value: Any) -> Any:
    return value.A if type(value) is TracerMatrix else value


def _on_array(operation: Any) -> Any:
    return lambda self, *others: TracerMatrix(self.context, operation(self.A, *map(_as_array, others)))


class TracerMatrix(Traced):
    """Does what leads back to an array. All else is refused, since a matrix and an array differ in so much."""

    ndim = 2

    def __init__(self, trace: Trace, array: Any) -> None:
        lifted = trace.lift(array)
        self.context, self.A = trace, lifted.like(np.atleast_2d(lifted.cells))

    @property
    def A1(self) -> TracerArray:
        return self.A.ravel()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.A.dtype

    T = property(_on_array(np.transpose))
    transpose, ravel, flatten = map(_on_array, [np.transpose, np.ravel, TracerArray.flatten])
    __add__ = __radd__ = _on_array(operator.add)
    __neg__, __sub__, __truediv__ = map(_on_array, [operator.neg, operator.sub, operator.truediv])
    __rsub__, __rtruediv__ = _on_array(lambda a, b: b - a), _on_array(lambda a, b: b / a)

    def __getitem__(self, key: Any) -> Any:
        item = self.A[key]
        return self._refuse() if np.ndim(item) else item

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") and name != "__array__":
            raise AttributeError(name)
        self._refuse()

    def __repr__(self) -> str:
        return f"<traced matrix of shape {self.shape}>"

    def _refuse(self) -> NoReturn:
        self.context.refuse("This use of a traced np.matrix has no tracing rule; pass it through np.asarray")


def _converting(lowering: Callable[..., Any], trace: Trace, *args: Any, **kwargs: Any) -> Any:
    return lowering(trace, *map(_as_array, args), **kwargs)


for _function in (np.array, np.asarray, np.ravel):
    LOWERINGS[_function] = partial(_converting, LOWERINGS[_function])

"""`make_tracers` and `to_pattern`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsetrace.by_hand.operands import ENGINES, cell_of, engine_for, scalars_in
from sparsetrace.by_hand.tracers import Tracer, tracers_of
from sparsetrace.errors import MAX_ENTRIES, entry_point
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.tracers._sets import union
from sparsetrace.tracers.engine import ScalarEngine, pair_pattern, stack


def make_tracers(x: ArrayLike, hessian: bool = False, local: bool = False) -> np.ndarray:
    """An array of tracers in the shape of `x`, each of which depends on its own flat index.

    Parameters
    ----------
    x : array_like
        The inputs. Their values matter only if `local`.
    hessian : bool
        Make `HessianTracer`s in place of `GradientTracer`s.
    local : bool
        Wrap each in a `Dual` with its value.

    Returns
    -------
    ndarray of object
        Of a subclass on which NumPy's functions need no comparisons, so that ``np.maximum`` and ``np.where`` work.

    Examples
    --------
    >>> x = make_tracers(np.ones(3))
    >>> x[0] * x[2]
    GradientTracer([0, 2])
    """
    call = Call(make_tracers, [list(x) if isinstance(x, tuple) else x])
    if [leaf.label for leaf in call.input_layout] != ["argument 0"]:
        raise TypeError(f"x must be one array of real numbers, not a nested {type(x).__name__}")
    if call.is_complex:
        raise TypeError("x is complex; pass its real and imaginary parts as real inputs")
    hessian, local = bool(hessian), bool(local)
    cells, _ = ScalarEngine(hessian, False, MAX_ENTRIES).seed(call.inputs, local, call.parameters, False)
    return tracers_of(cells.reshape(call.input_layout[0].shape), ENGINES[hessian, local], "f")


@entry_point
def to_pattern(y: Any, n: int) -> csr_array:
    """Stack tracers into a sparsity pattern.

    Parameters
    ----------
    y : tracer, number, array, or nested tuple, list or dict of those
        What the function returned. A plain number depends on nothing.
    n : int
        The number of inputs.

    Returns
    -------
    csr_array of bool
        The Jacobian pattern, with a row for each number in `y`. For Hessian tracers, the n x n union of their
        Hessian patterns.

    Examples
    --------
    >>> x = make_tracers(np.ones(3))
    >>> to_pattern(np.maximum(x[1:], x[:-1]), x.size).toarray().astype(int)
    array([[1, 1, 0],
           [0, 1, 1]])
    """
    if not isinstance(n, int | np.integer) or isinstance(n, bool):
        raise TypeError(f"n must be an integer, the number of inputs, not {n!r}")
    if n < 0:
        raise ValueError(f"n must not be negative, but it is {n}")
    items = list(scalars_in(y))
    cells = [cell_of(item) for item in items]
    if engine_for(item for item in items if isinstance(item, Tracer)).hessian:
        return pair_pattern(union(cell.hessian for cell in cells), int(n), MAX_ENTRIES)
    return stack([cell.gradient for cell in cells], int(n), MAX_ENTRIES)

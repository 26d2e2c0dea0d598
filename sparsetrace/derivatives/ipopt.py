"""The callbacks of an optimization problem, in the form that cyipopt takes."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetrace.derivatives.arguments import holds_only_floats, holds_stencil
from sparsetrace.derivatives.backend import checked_weights, real_array
from sparsetrace.derivatives.derivative import Derivative
from sparsetrace.derivatives.functions import gradient, jacobian, lagrangian_hessian
from sparsetrace.derivatives.limits import Limits
from sparsetrace.derivatives.sparsity import rows_of
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.errors import TracingError, WayOut, offering
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.patterns.matrices import PatternLike

Function = Callable[..., Any]

_GIVEN_PATTERNS = WayOut(
    "Pass patterns that hold at every point, since Ipopt reads them once, as sparsity=(jacobian, hessian)."
)


class IpoptProblem:
    """The ``problem_obj`` of a ``cyipopt.Problem``, with exact sparse first and second derivatives.

    Ipopt reads each structure once, so these are global patterns, which hold on every branch. If a nonzero ever falls
    outside them, because something that the functions read has changed, the callback raises ``ValueError``.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns one number.
    constraints : callable or None
        ``constraints(x, *args)`` returns numbers or arrays, or tuples, lists and dicts of those.
    x0 : array_like
        A point at which both can run. They always get ``x`` in this shape.
    args : tuple
        Further arguments of both functions. Arrays among them may be changed in place between solves, and the
        structures hold for any values of the floats and float arrays, other than the zeros of a matrix.
    replay : bool
        Reuse the tapes, as in `jacobian`, for the values as well as the derivatives.
    sparsity : pair of matrices, optional
        The patterns of the constraints' Jacobian and of the Lagrangian's Hessian, for functions that have no global
        pattern that can be traced. Either may be None.
    verify : bool
        Check each trace against the functions on plain numbers, as in `jacobian`.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import IpoptProblem
    >>> problem = IpoptProblem(lambda x: x @ x, lambda x: x[0] * x[1:], np.ones(3))
    >>> [indices.tolist() for indices in problem.hessianstructure()]
    [[0, 1, 1, 2, 2], [0, 0, 1, 0, 2]]
    >>> problem.hessian(np.ones(3), [3.0, 4.0], 1.0)
    array([2., 3., 2., 4., 2.])
    """

    def __init__(
        self,
        objective: Function,
        constraints: Function | None,
        x0: ArrayLike,
        *,
        args: tuple[Any, ...] = (),
        replay: bool = False,
        sparsity: "tuple[PatternLike | None, PatternLike | None]" = (None, None),
        verify: bool = True,
    ) -> None:
        constraints = _no_constraints if constraints is None else constraints
        for name, function in (("objective", objective), ("constraints", constraints)):
            if not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        if not isinstance(sparsity, tuple | list) or len(sparsity) != 2:
            raise ValueError("sparsity must be a pair: the patterns of the Jacobian and of the Hessian")
        x0 = real_array("x0", x0)
        self._shape, self._objective, self._constraints = x0.shape, objective, constraints
        self._args = args if isinstance(args, tuple) else (args,)  # as in SciPy
        self._replay = replay
        if (count := len(self._plain_outputs(objective, x0))) != 1:
            raise ValueError(f"objective must return one number, not {count}")
        self._count = len(self._plain_outputs(constraints, x0))

        both = partial(_both, objective, constraints)
        first, second = sparsity
        with offering(IpoptProblem, _GIVEN_PATTERNS):
            if first is None:
                first = _global_pattern(constraints, (x0, *self._args), 1, verify)
            if second is None:
                # Apart, the paths through the two functions add up; together they would multiply.
                curvature = partial(_global_pattern, args=(x0, *self._args), order=2, verify=verify)
                second = curvature(objective) + curvature(constraints)
        with offering(IpoptProblem):
            self._gradient = gradient(objective, replay=replay, verify=verify)
            self._jacobian = jacobian(constraints, sparsity=first, replay=replay, verify=verify)
            self._hessian = lagrangian_hessian(both, sparsity=second, replay=replay, verify=verify)
        self._jacobian_entries = _entries("Jacobian", self._jacobian.pattern, (self._count, x0.size))
        rows, columns = _entries("Hessian", self._hessian.pattern, (x0.size, x0.size))
        self._n_hessian_entries = len(rows)
        self._lower = np.flatnonzero(rows >= columns)
        self._hessian_entries = rows[self._lower], columns[self._lower]

    def objective(self, x: ArrayLike) -> float:
        """The value of the objective."""
        return float(self._outputs(self._gradient, self._objective, x)[0])

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """The gradient of the objective, flat."""
        entries = np.empty(prod(self._shape))
        with offering(IpoptProblem):
            self._gradient.fill(entries, self._shaped(x), *self._args)
        return entries

    def constraints(self, x: ArrayLike) -> np.ndarray:
        """The values of the constraints, flat."""
        return self._outputs(self._jacobian, self._constraints, x)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the values that `jacobian` returns."""
        return self._jacobian_entries[0].copy(), self._jacobian_entries[1].copy()

    def jacobian(self, x: ArrayLike) -> np.ndarray:
        """The entries of the constraints' Jacobian, zeros included."""
        entries = np.empty(len(self._jacobian_entries[0]))
        with offering(IpoptProblem):
            self._jacobian.fill(entries, self._shaped(x), *self._args)
        return entries

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the values that `hessian` returns: a lower triangle."""
        return self._hessian_entries[0].copy(), self._hessian_entries[1].copy()

    def hessian(self, x: ArrayLike, lagrange: ArrayLike, obj_factor: float) -> np.ndarray:
        """The entries of the Hessian of ``obj_factor * objective(x) + lagrange @ constraints(x)``, zeros included."""
        weights = np.concatenate([[obj_factor], checked_weights("lagrange", lagrange, self._count)])
        entries = np.empty(self._n_hessian_entries)
        with offering(IpoptProblem):
            self._hessian.fill(entries, self._shaped(x), weights, *self._args)
        return entries.take(self._lower)

    def _shaped(self, x: ArrayLike) -> np.ndarray:
        return real_array("x", x).reshape(self._shape)

    def _outputs(self, derivative: Derivative[..., Any], function: Function, x: ArrayLike) -> np.ndarray:
        if not self._replay:
            return self._plain_outputs(function, x)
        with offering(IpoptProblem):
            value = derivative.value(self._shaped(x), *self._args)
        return (
            value.ravel() if isinstance(value, np.ndarray | np.float64) else plain_outputs(value, np.dtype(float)).flat
        )

    def _plain_outputs(self, function: Function, x: ArrayLike) -> np.ndarray:
        call = Call(function, [self._shaped(x), *self._args])
        outputs = call.own_outputs(call.plain_result(call.point))
        call.require_real("Ipopt")
        return outputs.flat


def _global_pattern(f: Function, args: tuple[Any, ...], order: int, verify: bool) -> sp.csr_array:
    """For any values of the float arguments too, unless f needs those as plain numbers."""
    find = jacobian_sparsity if order == 1 else hessian_sparsity
    pattern = partial(find, f, *args, verify=verify, max_entries=Limits(None, order).max_entries)
    if floats := [k for k, arg in enumerate(args) if k and holds_only_floats(arg) and not holds_stencil(arg)]:
        with suppress(TracingError):
            return pattern(varying=floats)
    return pattern()


def _no_constraints(x: np.ndarray, *args: Any) -> np.ndarray:
    return np.empty(0)


def _both(objective: Function, constraints: Function, x: np.ndarray, *args: Any) -> tuple[Any, Any]:
    """Each gets an ``x`` of its own, since it may write to it, and the objective's value is safe from the other."""
    value = objective(x.copy(), *args)
    return value.copy() if isinstance(value, np.ndarray) else value, constraints(x, *args)


def _entries(name: str, pattern: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    if pattern.shape != shape:
        raise ValueError(f"the sparsity of the {name} must have shape {shape}, not {pattern.shape}")
    return rows_of(pattern), pattern.indices.astype(np.intp)

"""`minimize_ipopt`. cyipopt is imported only when that is called."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsetrace.derivatives.derivative import Gradient, Hessian, Jacobian, LagrangianHessian
from sparsetrace.derivatives.limits import Limits
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.errors import LimitError, SparsetraceError
from sparsetrace.extras import require
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import Bounds, as_tuple, bounds_of_pairs, real_vector, sets_a_step
from sparsetrace.solvers.minimization import minimize
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.objective import (
    ITERATIONS,
    bound,
    is_missing,
    is_well_formed,
    lacks_jacobian,
    listed,
    most_hessian_entries,
)
from sparsetrace.solvers.replay import StartOver
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.supplied import Supplied
from sparsetrace.solvers.wanted import Wanted, dense

Function = Callable[..., Any]


def _cyipopts(
    fun: Function,
    x0: Any,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Function | None = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    solver = require("cyipopt", "ipopt").minimize_ipopt
    options = dict(options) if isinstance(options, dict) else options  # it would rewrite the caller's
    return solver(fun, x0, args, kwargs, method, jac, hess, hessp, bounds, constraints, tol, callback, options)


_cyipopts.__name__ = "minimize_ipopt"


@wraps(_cyipopts, "cyipopt")
def minimize_ipopt(solve: Solve) -> Any:
    """Minimize under Ipopt, with exact sparse Jacobians and the exact sparse Hessian of the Lagrangian."""
    require("cyipopt", "ipopt")
    constraints, x0 = listed(solve["constraints"]), real_vector(solve["x0"])
    bounds = None if x0 is None else bounds_of_pairs(solve["bounds"], x0)
    options, kwargs = solve["options"] or {}, solve["kwargs"] or {}
    if x0 is None or bounds is None or not isinstance(options, dict) or not isinstance(kwargs, dict):
        return solve.run(constraints=constraints)
    if solve["method"] is not None:
        return _by_scipy(solve, constraints, kwargs)
    if sets_a_step(options):
        return solve.run(constraints=constraints)

    approximation = options.get("hessian_approximation", options.get(b"hessian_approximation"))
    problem = _Problem(solve, np.clip(x0, *bounds), bounds, approximation not in ("limited-memory", b"limited-memory"))
    objective = problem.objective(bound(solve["fun"], solve["jac"], as_tuple(solve["args"]), kwargs))
    parts = [problem.constraint(constraint) for constraint in constraints]
    # In SciPy's order: where one constraint has both kinds of rows, its inequalities come last.
    constraints = [*(part[0] for part in parts if part), *(rest for part in parts for rest in part[1:])]
    problem.add_hessians([objective, *constraints])
    return solve.run(constraints=constraints, **objective)


def _by_scipy(solve: Solve, constraints: list[Any], kwargs: dict[str, Any]) -> Any:
    """With a method, cyipopt hands the problem to SciPy."""

    def with_keywords(functions: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
        return {name: partial(f, **keywords) if callable(f) and keywords else f for name, f in functions.items()}

    functions = with_keywords({name: solve[name] for name in ("fun", "jac", "hess", "hessp")}, kwargs)
    others = {name: solve[name] for name in ("x0", "args", "method", "bounds", "tol", "callback", "options")}
    constraints = [with_keywords(c, c.get("kwargs", {})) if isinstance(c, dict) else c for c in constraints]
    return minimize(**functions, **others, constraints=constraints, replay=solve.replay)


class _Rows(NamedTuple):
    """The rows ``signs * c[indices] - offsets`` of a constraint c with two sides, which must be zero or above it."""

    type: str
    indices: np.ndarray
    signs: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray) -> list["_Rows"]:
        equal = np.flatnonzero(lower == upper)
        above, below = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (lower, upper))
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        kinds = [
            cls("eq", equal, np.ones(len(equal)), lower[equal]),
            cls("ineq", np.r_[above, below], signs, np.r_[lower[above], -upper[below]]),
        ]
        return [rows for rows in kinds if len(rows.indices)]

    def values(self, function: Function) -> Function:
        return lambda x: self.signs * np.ravel(function(x))[self.indices] - self.offsets

    def dense_jacobian(self, jac: Function) -> Function:
        return lambda x: self.signs[:, None] * np.atleast_2d(dense(jac(x)))[self.indices]

    def sparse_jacobian(self, jac: Function, first: sp.coo_array) -> Function:
        """``jac`` always gives the entries of ``first``."""
        places = sp.csr_array((np.arange(first.nnz), first.coords), first.shape)[self.indices].tocoo()
        signs = self.signs[places.row]

        def selected(x: np.ndarray) -> sp.coo_array:
            matrix = copy.copy(places)
            matrix.data = signs * jac(x).data[places.data]
            return matrix

        return selected

    def hessian(self, hess: Function, count: int) -> Function:
        return lambda x, v: hess(x, np.bincount(self.indices, self.signs * v, count))


class _Problem:
    """Ipopt reads each structure once, so they are global patterns. cyipopt wants all the Hessians or none."""

    def __init__(self, solve: Solve, x0: np.ndarray, bounds: Bounds, wants_hessians: bool) -> None:
        self._solve, self._x0, self._bounds, self._wants_hessians = solve, x0, bounds, wants_hessians
        self._hessians: dict[int, Callable[[], Function | None]] = {}  # by the address of the dict that lacks one
        self._has_dense_hessian = False

    def objective(self, function: Bound) -> dict[str, Any]:
        solve, x0 = self._solve, self._x0
        model, given = self._model(function, solve["hess"]), {"hess": solve["hess"]}
        if model.begin(x0) == 1:
            wanted = Wanted(Gradient, bounds=self._bounds, leads_away=True)
            if is_missing(solve["jac"]) and (slope := model.supply(wanted, x0)):
                given["jac"] = lambda x, /, *_, **__: slope(x)
            self._hessians[id(given)] = partial(self._hessian, model)
        if solve["jac"] is not True:
            given["fun"] = model.values()
        self._note_users(solve["hess"], function)
        return given

    def constraint(self, given: Any) -> list[Any]:
        """As dicts, which alone can be sparse and have Hessians."""
        if isinstance(given, LinearConstraint):
            return self._linear(given)
        if isinstance(given, NonlinearConstraint):
            return self._nonlinear(given)
        if not isinstance(given, dict) or not is_well_formed(given):
            return [given]
        function = bound(given["fun"], given.get("jac"), given.get("args", ()), given.get("kwargs"))
        model, constraint = self._model(function, given.get("hess")), dict(given)
        if model.begin(self._x0):
            if given.get("jac") is None and (found := self._jacobian(model)):
                constraint["jac"] = lambda x, /, *_, **__: found[0](x)
            weights = np.ones(model.start.size)
            self._hessians[id(constraint)] = partial(self._hessian, model, weights)
            self._note_users(given.get("hess"), function, weights)
        if given.get("jac") is not True:
            constraint["fun"] = model.values()
        return [constraint]

    def add_hessians(self, parts: list[Any]) -> None:
        lacking = [part for part in parts if not isinstance(part, dict) or part.get("hess") is None]
        if not self._wants_hessians or not all(id(part) in self._hessians for part in lacking):
            return
        found = []
        for part in lacking:
            if (hess := self._hessians[id(part)]()) is None:
                return
            found.append(hess)
        for part, hess in zip(lacking, found, strict=True):
            part["hess"] = _adapted(hess, 1 if part is parts[0] else 2, self._has_dense_hessian)

    def _model(self, function: Bound, hess: Any) -> Model:
        order = 2 if self._wants_hessians and not callable(hess) else 1
        return self._solve.model(function, calls=ITERATIONS, order=order)

    def _note_users(self, hess: Any, function: Bound, *weights: np.ndarray) -> None:
        if callable(hess):
            first = Bound(hess, *function.args, **function.keywords)(self._x0.copy(), *weights)
            self._has_dense_hessian |= not isinstance(first, sp.coo_array)

    def _linear(self, given: LinearConstraint) -> list[Any]:
        matrix, n = sp.coo_array(given.A, dtype=float), len(self._x0)
        if matrix.shape[1] != n:
            return [given]
        matrix.sum_duplicates()
        by_rows, nothing = matrix.tocsr(), sp.coo_array((n, n))
        parts = []
        for rows in _Rows.of(*_sides(given, matrix.shape[0])):
            constant = rows.sparse_jacobian(lambda x: matrix, matrix)(self._x0)
            parts.append({"type": rows.type, "fun": rows.values(by_rows.dot), "jac": lambda x, J=constant: J})
            self._hessians[id(parts[-1])] = lambda: lambda x, v: nothing
        return parts

    def _nonlinear(self, given: NonlinearConstraint) -> list[Any]:
        model = self._model(Bound(given.fun), given.hess)
        if not model.begin(self._x0):
            return [given]
        count = model.start.size
        found = self._jacobian(model) if lacks_jacobian(given) else None
        self._has_dense_hessian |= callable(given.hess)  # its entries need not stay the same
        hessians: list[Function | None] = [given.hess] if callable(given.hess) else []

        def hessian_of(rows: _Rows) -> Function | None:
            if not hessians:
                hessians.append(self._hessian(model, np.ones(count)))
            return None if hessians[0] is None else rows.hessian(hessians[0], count)

        parts, values = [], model.values()
        for rows in _Rows.of(*_sides(given, count)):
            part = {"type": rows.type, "fun": rows.values(values)}
            if found is not None:
                part["jac"] = rows.sparse_jacobian(*found)
            elif callable(given.jac):
                part["jac"] = rows.dense_jacobian(given.jac)
            self._hessians[id(part)] = partial(hessian_of, rows)
            parts.append(part)
        return parts

    def _jacobian(self, model: Model) -> tuple[Function, sp.coo_array] | None:
        """With its first result."""
        wanted = Wanted(Jacobian, "coo", bounds=self._bounds)
        jac = self._of_global_tape(model, wanted)
        if model.trust.is_refused:
            return None
        if jac is None or not jac.first.nnz:
            try:
                pattern = jacobian_sparsity(model.function, self._x0, max_entries=Limits(None, order=1).max_entries)
            except SparsetraceError as error:
                model.trust.refuse(error.reason)
                return None
            if not pattern.nnz:  # Ipopt rejects constraints that have no entries at all
                pattern = sp.eye_array(*pattern.shape, dtype=bool, format="csr")
            jac = model.supply(replace(wanted, structure=pattern), self._x0)
        return None if jac is None else (_within_structure(jac, model), jac.first)

    def _hessian(self, model: Model, *weights: np.ndarray) -> Function | None:
        if model.trust.is_refused:
            return None
        limit = most_hessian_entries(len(self._x0))
        wanted = Wanted(LagrangianHessian if weights else Hessian, "coo", max_entries=limit, bounds=self._bounds)
        hess = self._of_global_tape(model, wanted, *weights)
        if hess is None and model.tapes.has_guards:
            try:
                pattern = hessian_sparsity(model.function, self._x0, max_entries=limit)
            except LimitError:
                return None
            except SparsetraceError as error:
                self._solve.warn(error.reason)
                return None
            hess = model.supply(replace(wanted, structure=pattern, max_entries=None), self._x0, *weights)
        return None if hess is None else _within_structure(hess, model)

    def _of_global_tape(self, model: Model, wanted: Wanted, *weights: np.ndarray) -> Supplied | None:
        """A tape without guards holds everywhere, so its pattern is global. None for any other."""
        if model.tapes.has_guards:
            return None
        supplied = model.supply(wanted, self._x0, *weights)
        if supplied is None or supplied.has_guards:
            return None
        supplied.fix_structure()
        return supplied


def _sides(constraint: LinearConstraint | NonlinearConstraint, count: int) -> list[np.ndarray]:
    return [np.broadcast_to(np.asarray(side, float), count) for side in (constraint.lb, constraint.ub)]


def _adapted(hess: Function, count: int, is_dense: bool) -> Function:
    """It drops the arguments that are bound already."""
    return lambda *args, **_: dense(hess(*args[:count])) if is_dense else hess(*args[:count])


def _within_structure(derivative: Function, model: Model) -> Function:
    """A pattern can widen if what the function reads has changed."""

    def call(*live: np.ndarray) -> Any:
        try:
            return derivative(*live)
        except ValueError as error:
            reason = str(error)
        model.function(live[0].copy())  # if the error was its own, this raises it
        raise StartOver(reason)

    return call

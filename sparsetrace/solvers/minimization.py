"""`minimize`."""

import copy
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import BFGS, NonlinearConstraint

from sparsetrace.derivatives.derivative import Gradient, Hessian, Jacobian, LagrangianHessian
from sparsetrace.derivatives.formats import Format
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import Bounds, as_tuple, bounds_of_pairs, real_vector, sets_a_step
from sparsetrace.solvers.costs import NO_RIVAL, Rival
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
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.supplied import Supplied
from sparsetrace.solvers.wanted import Wanted, is_sparse

_WITH_GRADIENT = {"cg", "bfgs", "l-bfgs-b", "tnc", "slsqp", "trust-constr"}
_WITH_PRODUCTS = {"newton-cg", "trust-ncg", "trust-krylov"}
_WITH_DENSE_HESSIAN = {"dogleg", "trust-exact"}
_WITH_CONSTRAINTS = {"slsqp", "trust-constr", "cobyla", "cobyqa"}
_WITH_BOUNDS = {"l-bfgs-b", "tnc", "slsqp", "trust-constr"}
_LEAST_SPARSE = 100  # unknowns
_OF_SAVED_STEPS = 6e-4  # in seconds, for each derivative
_SPARSE_FACTORIZATIONS = "NormalEquation", "AugmentedSystem"


@wraps(scipy.optimize.minimize, "scipy.optimize")
def minimize(solve: Solve) -> Any:
    """Minimize a scalar function, with the exact derivatives that the method takes, those of constraints included."""
    constraints, options = listed(solve["constraints"]), solve["options"] or {}
    x0, method = real_vector(solve["x0"]), solve["method"]
    bounds = None if x0 is None else bounds_of_pairs(solve["bounds"], x0)
    if x0 is None or bounds is None or callable(method) or not isinstance(options, Mapping):
        return solve.run(constraints=constraints or ())
    if options.get("workers") is not None:  # other processes need the functions themselves
        return solve.run(constraints=constraints or ())
    if method is None:
        method = "slsqp" if constraints else "bfgs" if solve["bounds"] is None else "l-bfgs-b"
    method = str(method).lower()
    if method in _WITH_BOUNDS:
        x0 = np.clip(x0, *bounds)

    changes = _for_objective(solve, method, x0, bounds)
    if constraints and method in _WITH_CONSTRAINTS:
        supplier = _Constraints(solve, method, x0, bounds)
        constraints = [supplier.completed(constraint) for constraint in constraints]
        if method == "trust-constr" and supplier.jacobians and options.get("sparse_jacobian") is None:
            changes["options"] = {**options, "sparse_jacobian": supplier.are_sparse(options)}
    return solve.run(constraints=constraints or (), **changes)


def _for_objective(solve: Solve, method: str, x0: np.ndarray, bounds: Bounds) -> dict[str, Any]:
    needs_gradient = method in _WITH_PRODUCTS | _WITH_DENSE_HESSIAN
    wants_gradient = is_missing(solve["jac"]) and (needs_gradient or _takes_exact_slopes(solve, method))
    wants_hessian = solve["hess"] is None and solve["hessp"] is None and (needs_gradient or method == "trust-constr")
    function = bound(solve["fun"], solve["jac"], as_tuple(solve["args"]))
    model = solve.model(function, calls=ITERATIONS, order=1 + wants_hessian)
    changes: dict[str, Any] = {}
    if (wants_gradient or wants_hessian) and model.begin(x0) == 1:
        rival = NO_RIVAL if needs_gradient else _rival(method, len(x0))
        wanted = Wanted(Gradient, rival=rival, bounds=bounds, leads_away=True, is_seldom=True)
        slope = model.supply(wanted, x0) if wants_gradient else None
        if slope is not None:
            changes["jac"] = lambda x, *_: slope(x)
        if method == "newton-cg" and not wants_gradient:  # it can take differences of the user's gradient
            rival = _rival(method, len(x0))
        if wants_hessian and (slope is not None or not wants_gradient):
            changes |= _curvature(model, method, x0, bounds, rival)
    if solve["jac"] is not True:
        changes["fun"] = model.values()
    return changes


def _rival(method: str, n: int) -> Rival:
    """Updates of the Hessian take about a step for each unknown. With exact ones, trust-constr takes far fewer."""
    rival = Rival.of_optimizer(min(n + 2, ITERATIONS), n)
    return Rival(rival.times + 2, n, rival.overhead + _OF_SAVED_STEPS) if method == "trust-constr" else rival


def _takes_exact_slopes(solve: Solve, method: str) -> bool:
    return method in _WITH_GRADIENT and not sets_a_step(solve["options"] or {})


def _curvature(model: Model, method: str, x0: np.ndarray, bounds: Bounds, rival: Rival) -> dict[str, Any]:
    is_dense = method in _WITH_DENSE_HESSIAN or len(x0) < _LEAST_SPARSE
    limit = None if is_dense else most_hessian_entries(len(x0))
    hess = model.supply(Wanted(Hessian, "dense" if is_dense else "csr", rival, max_entries=limit, bounds=bounds), x0)
    if hess is None:  # these two need something, and can take differences of the gradient
        return {"hess": "2-point"} if method in ("trust-ncg", "trust-krylov") and not model.trust.is_refused else {}
    if method in ("trust-ncg", "trust-krylov") and not is_dense:
        return {"hessp": _products(hess)}
    return {"hess": lambda x, *_: hess(x)}


def _products(hess: Supplied) -> Callable[..., np.ndarray]:
    """A method asks for many at each point."""
    last: dict[bytes, sp.csr_array] = {}

    def hessp(x: np.ndarray, p: np.ndarray, *args: object) -> np.ndarray:
        if (point := x.tobytes()) not in last:
            last.clear()
            last[point] = hess(x)
        return last[point] @ p

    return hessp


def _is_default_hessian(hess: object) -> bool:
    """Of a `NonlinearConstraint`. Updates with settings of their own are the user's choice."""
    settings = attrgetter("exception_strategy", "min_curvature", "init_scale")
    return hess is None or (type(hess) is BFGS and all(map(np.array_equal, settings(hess), settings(BFGS()))))


class _Constraints:
    """Makes copies of constraints that have the derivatives that they lack."""

    def __init__(self, solve: Solve, method: str, x0: np.ndarray, bounds: Bounds) -> None:
        self._solve, self._method, self._x0, self._bounds = solve, method, x0, bounds
        self._format: Format = "csr" if method == "trust-constr" and len(x0) >= _LEAST_SPARSE else "dense"
        self._rival = _rival(method, len(x0))
        self.jacobians: list[Any] = []

    def completed(self, constraint: Any) -> Any:
        if isinstance(constraint, NonlinearConstraint) and callable(constraint.fun):
            return self._of_object(constraint)
        if not isinstance(constraint, dict) or not is_well_formed(constraint):
            return constraint
        function, args = Bound(constraint["fun"], *constraint.get("args", ())), constraint.get("args", ())
        if self._method == "trust-constr":  # only an object can have a Hessian
            upper = 0 if constraint["type"].lower() == "eq" else np.inf
            given = Bound(constraint["jac"], *args) if callable(constraint.get("jac")) else "2-point"
            return self._of_object(NonlinearConstraint(function, 0, upper, given))
        model = self._solve.model(function, calls=ITERATIONS)
        jac = self._jacobian(model) if constraint.get("jac") is None else None
        return constraint | {"fun": model.values()} | ({} if jac is None else {"jac": lambda x, *_: jac(x)})

    def are_sparse(self, options: Mapping[str, Any]) -> bool:
        """The method wants all the Jacobians in one form, and can convert them."""
        if options.get("factorization_method") is not None:
            return options["factorization_method"] in _SPARSE_FACTORIZATIONS
        return self._format == "csr" and is_sparse(sp.vstack(self.jacobians), _LEAST_SPARSE)

    def _of_object(self, given: NonlinearConstraint) -> NonlinearConstraint:
        constraint, x0 = copy.copy(given), self._x0
        lacks_hessian = self._method == "trust-constr" and _is_default_hessian(given.hess)
        model = self._solve.model(Bound(given.fun), calls=ITERATIONS, order=1 + lacks_hessian)
        if lacks_jacobian(given):
            constraint.jac = self._jacobian(model) or given.jac
        if lacks_hessian and callable(constraint.jac) and (model.start.size or model.begin(x0)):
            limit = most_hessian_entries(len(x0))
            wanted = Wanted(LagrangianHessian, self._format, self._rival, max_entries=limit, bounds=self._bounds)
            weights = np.ones(model.start.size)
            constraint.hess = model.supply(wanted, x0, weights) or given.hess
        constraint.fun = model.values()
        return constraint

    def _jacobian(self, model: Model) -> Supplied | None:
        if not _takes_exact_slopes(self._solve, self._method) or not model.begin(self._x0) or model.start.ndim > 1:
            return None
        wanted = Wanted(Jacobian, self._format, self._rival, bounds=self._bounds, leads_away=True, is_seldom=True)
        jac = model.supply(wanted, self._x0)
        self.jacobians += [] if jac is None else [jac.first]
        return jac

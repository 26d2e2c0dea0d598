"""The iterative solvers of ``scipy.sparse.linalg``. SciPy gives the value, and the equation the derivatives."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import Handover, lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import all_of, is_unknown, needs_model, refined, valued_as
from sparsetrace.lowerings.common.indices import any_index, at_this_point
from sparsetrace.lowerings.common.joins import opaque, present, uncertainty_of
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.solvers.solve import as_it_ended
from sparsetrace.lowerings.scipy.sparse import holds_traced

_LARGEST_OPERATOR = 1000  # its matrix takes a product for each column
_SINGULAR, _NEAR = 1e13, 1e-3
_STEPS = "What {} reports of its steps has no derivative"


def _may_hold_traced(value: Any) -> bool:
    return isinstance(value, linalg.LinearOperator) or holds_traced(value)


def _arguments(solver: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    return dict(signature(unhooked(solver)).bind(*args, **kwargs).arguments)


def _generic(length: int) -> np.ndarray:
    """A vector that no operator takes to zero by its structure, as a difference would a vector of ones."""
    return np.random.default_rng(0).standard_normal(length)


def _is_traced(value: Any) -> bool:
    """An operator shows that only when it is applied."""
    if isinstance(value, linalg.LinearOperator):
        value = value.matvec(_generic(value.shape[1]))
    return holds_traced(value) or trace_of(value) is not None


def _matrix(a: Any) -> sp.csr_array:
    if isinstance(a, linalg.LinearOperator):
        a = np.stack([a.matvec(unit) for unit in np.eye(a.shape[1])], 1)
    return sp.csr_array(a)


def _here(trace: Trace, value: Any) -> Any:
    """An argument of a solver, at this point."""
    if isinstance(value, linalg.LinearOperator):
        operator = value
        products = (lambda v: present(trace, operator.matvec(v))), (lambda v: present(trace, operator.rmatvec(v)))
        return linalg.LinearOperator(operator.shape, *products, dtype=operator.dtype)
    if holds_traced(value):
        value = value.tocsr()
        return type(value)((present(trace, value.data), value.indices, value.indptr), shape=value.shape)
    return value if trace_of(value) is None else present(trace, value)[()]


def _is_regular(a: Any) -> bool:
    probe = _generic(a.shape[0])
    try:
        solved = linalg.splu(sp.csc_array(a) * 1.0).solve(probe * abs(a).sum(1))
    except RuntimeError:
        return False
    return bool(np.abs(solved).max() < _SINGULAR)


def _all_that_steers(trace: Trace, given: dict[str, Any]) -> Any:
    def entries(value: Any) -> Any:
        if isinstance(value, linalg.LinearOperator):
            return value.matvec(_generic(value.shape[1]))
        return value.tocsr().data if sp.issparse(value) else value

    return all_of(trace, *(entries(value) for value in given.values() if _is_traced(value)))


def _is_near(trace: Trace, solution: Any, iterate: np.ndarray) -> bool:
    """A loose tolerance, or a matrix that the method does not suit, can leave an iterate far from the solution."""
    return bool(np.linalg.norm(trace.values(solution) - iterate) <= _NEAR * np.linalg.norm(iterate))


def _is_too_large(a: Any) -> bool:
    return isinstance(a, linalg.LinearOperator) and a.shape[1] > _LARGEST_OPERATOR


@lowers(
    *find(linalg, "bicg bicgstab cg cgs gcrotmk gmres lgmres minres qmr tfqmr"), also_for=_may_hold_traced, named=True
)
def solve(solver: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    given = _arguments(solver, args, kwargs)
    through_source = Handover(list(args), kwargs, as_it_ended)
    if not any(map(_is_traced, given.values())):
        return through_source
    b = trace.lift(given["b"]).ravel()
    if not trace.order and is_unknown(trace, pool := _all_that_steers(trace, given)):
        if given.get("callback") is not None:
            at_this_point(trace, pool, f"the callback of {name_of(solver)}")
        # An iterate depends on all this, even where the solution that it is near to does not.
        x = opaque(trace, pool, np.ones(len(b), np.result_type(given["A"].dtype, b.dtype, float)))
        return x, any_index(trace, (), uncertainty_of(trace, pool))
    if not _is_too_large(given["A"]):
        a = _matrix(given["A"])
        a = a - given["shift"] * sp.eye_array(len(b)) if "shift" in given else a
        here, steps = {name: _here(trace, value) for name, value in given.items()}, list[Any]()
        if given.get("callback") is not None:
            here["callback"] = lambda step: steps.append(np.array(step))
        found, info = solver(**here)
        if not info and _is_regular(_here(trace, a)) and _is_near(trace, model := linalg.spsolve(a, b), found):
            pool = _all_that_steers(trace, given) if steps else None
            for step in steps:
                given["callback"](trace.result(underivable(trace, pool, step, _STEPS.format(name_of(solver)))))
            return valued_as(trace, model, found), info
    if not present(trace, b, fill=1).any() and not trace.constant_zeros(b).all():
        trace.refuse(f"{name_of(solver)} takes no steps for a right-hand side of zero, so there are none to trace")
    return through_source


class _IncompleteFactors:
    """Stands in for the result of ``spilu``. It has no derivatives, which a preconditioner does not need."""

    def __init__(self, trace: Trace, matrix: Any, factor: Callable[[Any], Any]) -> None:
        self._trace, self._pool, self.shape = trace, all_of(trace, matrix.data), matrix.shape
        blank = sp.eye_array(matrix.shape[0], dtype=matrix.dtype, format="csc")
        self._factors = factor(blank if is_unknown(trace, self._pool) else _here(trace, matrix).tocsc())

    def solve(self, rhs: Any, trans: str = "N") -> Any:
        trace, reason = self._trace, "scipy.sparse.linalg.spilu has a tracing rule only as a preconditioner"
        return underivable(
            trace, self._pool + all_of(trace, rhs), self._factors.solve(present(trace, rhs), trans), reason
        )


@lowers(*find(linalg, "spilu"), also_for=holds_traced, named=True)
def spilu(function: Any, trace: Trace, A: Any, *args: Any, **kwargs: Any) -> _IncompleteFactors:
    return _IncompleteFactors(trace, _matrix(A), lambda here: function(here, *args, **kwargs))


@lowers(*find(linalg, "lsqr lsmr"), also_for=holds_traced, named=True)
def least_squares(solver: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    given, name = _arguments(solver, args, kwargs), name_of(solver)
    if given.get("x0") is not None or given.get("calc_var") or _is_too_large(given["A"]):
        trace.refuse(f"{name} has no tracing rule with x0, calc_var or a large LinearOperator")
    a, b, damping = _matrix(given["A"]), trace.lift(given["b"]).ravel(), given.get("damp", 0.0)
    (m, n), pool = a.shape, all_of(trace, a.data, b, damping)
    if is_unknown(trace, pool):
        found, *report = solver(sp.eye_array(m, n), np.ones(m))
        x = opaque(trace, pool, found.astype(np.result_type(a.dtype, b.dtype, float)))
    else:
        found, *report = solver(**{name: _here(trace, value) for name, value in given.items()})
        # The normal equations of the shorter side, which for a wide matrix give the solution of least norm.
        normal = a.conj().T @ a if m >= n else a @ a.conj().T
        normal = sp.csr_array(normal + damping**2 * sp.eye_array(min(m, n)))
        x = underivable(trace, pool, found, f"{name} has not found the one solution, so it has no derivative")
        if needs_model(trace, pool) and _is_regular(_here(trace, normal)):
            model = linalg.spsolve(normal, a.conj().T @ b) if m >= n else a.conj().T @ linalg.spsolve(normal, b)
            if _is_near(trace, model, found):
                x = valued_as(trace, model, found)

    def reported(item: Any) -> Any:
        if isinstance(item, int):
            return item + any_index(trace, (), uncertainty_of(trace, pool))
        return trace.result(underivable(trace, pool, item, _STEPS.format(name)))

    return x, *map(reported, report)


@lowers(*find(linalg, "eigsh"), also_for=holds_traced, named=True)
def eigsh(solver: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    given = _arguments(solver, args, kwargs)
    if any(isinstance(value, linalg.LinearOperator) for value in given.values()) or given["A"].dtype.kind == "c":
        trace.refuse("scipy.sparse.linalg.eigsh has no tracing rule for a LinearOperator or a complex matrix")
    a, with_vectors = _matrix(given["A"]), given.pop("return_eigenvectors", True)
    n = a.shape[0]
    mass = sp.eye_array(n, format="csr") if given.get("M") is None else _matrix(given["M"])
    pool = all_of(trace, a.data, mass.data)
    if is_unknown(trace, pool):
        values, vectors = np.ones(min(given.get("k", 6), n)), np.ones((n, min(given.get("k", 6), n)))
    else:
        here = {name: _here(trace, value) for name, value in given.items()}
        values, vectors = solver(**here)
        if not with_vectors:  # these come in an order of their own
            alone = solver(**here, return_eigenvectors=False)
            values, vectors = alone, vectors[:, np.argsort(values)[np.argsort(np.argsort(alone))]]
    if not needs_model(trace, pool):
        return (
            (opaque(trace, pool, values), opaque(trace, pool, vectors)) if with_vectors else opaque(trace, pool, values)
        )
    pairs = np.stack([_eigenpair(trace, a, mass, pool, *pair) for pair in zip(values, vectors.T, strict=True)], 1)
    return (pairs[-1], pairs[:-1]) if with_vectors else pairs[-1]


def _eigenpair(trace: Trace, a: Any, mass: Any, pool: Any, value: float, vector: np.ndarray) -> Any:
    """The vector, and then the value."""
    found, weighted = np.append(vector, value), (_here(trace, mass) @ vector)[:, None]
    shifted = _here(trace, a) - value * _here(trace, mass)
    bordered = sp.block_array([[shifted, -weighted], [weighted.T, None]], format="csc")
    if not _is_regular(bordered):
        return underivable(trace, pool, found, "Repeated eigenvalues and their vectors have no derivatives")

    def residual(pair: Any) -> Any:
        weighted = mass @ pair[:-1]
        return np.append(a @ pair[:-1] - pair[-1] * weighted, (pair[:-1] @ weighted - 1) / 2)

    return refined(trace, found, lambda pair: linalg.spsolve(bordered, residual(pair)))

"""What `minimize` and `minimize_ipopt` share: the objective, and the forms in which constraints come."""

from typing import Any

from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsetrace.frontend.arguments.bound import Bound

ITERATIONS = 15  # what even a short minimization takes


class ValueOfPair(Bound):
    """Under ``jac=True``, the function returns its value and its derivative."""

    def __call__(self, /, *live: Any) -> Any:  # type: ignore[override]
        return super().__call__(*live)[0]


def bound(function: Any, jac: Any, args: Any, kwargs: dict[str, Any] | None = None) -> Bound:
    return (ValueOfPair if jac is True else Bound)(function, *args, **kwargs or {})


def is_missing(derivative: Any) -> bool:
    return derivative is None or derivative is False


def lacks_jacobian(constraint: NonlinearConstraint) -> bool:
    return isinstance(constraint.jac, str) and constraint.jac == "2-point" and constraint.finite_diff_rel_step is None


def listed(constraints: Any) -> list[Any]:
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        return [constraints]
    return [] if constraints is None else list(constraints)


def is_well_formed(constraint: Any) -> bool:
    """Of a dict. The solver reports one that is not."""
    return callable(constraint.get("fun")) and str(constraint.get("type")).lower() in ("eq", "ineq")


def most_hessian_entries(n: int) -> int:
    """Past these, a Hessian is too dense to beat a method that needs none."""
    return 250_000 + 100 * n

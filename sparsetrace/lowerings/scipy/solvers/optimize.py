"""``scipy.optimize``. Its test functions, such as ``rosen``, are plain Python and need nothing."""

from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.lowerings.common.indices import held_at_the_point
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.solvers.callback import AnyText
from sparsetrace.lowerings.scipy.solvers.pieces import Pieces
from sparsetrace.lowerings.scipy.solvers.refused import refuse_when_called_back
from sparsetrace.lowerings.scipy.solvers.roots import Root
from sparsetrace.lowerings.scipy.solvers.solve import Report, solves

refuse_when_called_back(find(optimize, "least_squares leastsq curve_fit minimize minimize_scalar"))
refuse_when_called_back(find(optimize, "brent fmin fmin_powell fminbound golden"))
lowers(*find(optimize, "linear_sum_assignment"), named=True)(held_at_the_point)


class _ScalarRoot(Root):
    """Gives a ``RootResults``, if asked to."""

    def forms(self) -> list[Any]:
        return [0.0]

    def report(self, root: Any) -> Any:
        report = optimize.RootResults(root, self.any_count(), self.any_count(), "", self.given.get("method"))
        report.converged, report.flag = self.origin.either_way(), AnyText(self.origin)
        return report


@solves(*find(optimize, "bisect brenth brentq ridder toms748"))
class _Bracketed(_ScalarRoot):
    errors: ClassVar[tuple[type[Exception], ...]] = ValueError, RuntimeError

    def here(self, result: Any, pieces: Pieces) -> Any:
        if not self.given["full_output"]:
            return self.root(result, pieces, self.given["disp"])
        found, report = result
        report.root = self.root(found, pieces, report.converged)
        return report.root, report

    def packed(self, root: Any) -> Any:
        return (root, self.report(root)) if self.given["full_output"] else root


@solves(optimize.newton)
class _Newton(_Bracketed):
    helpers = "fprime", "fprime2"
    errors = (RuntimeError,)
    unpacks_args = True

    def forms(self) -> list[Any]:
        return [np.zeros(np.shape(self.given["x0"]))[()]]

    def here(self, result: Any, pieces: Pieces) -> Any:
        return super().here(result, pieces) if self._is_scalar() else self.root(result, pieces)

    def packed(self, root: Any) -> Any:
        return super().packed(root) if self._is_scalar() else root

    def _is_scalar(self) -> bool:
        if np.size(self.given["x0"]) > 1 and self.given["full_output"]:
            self.refuse_option("the option full_output on an array")
        return np.size(self.given["x0"]) == 1


@solves(optimize.root_scalar)
class _RootScalar(_ScalarRoot):
    helpers = "fprime", "fprime2"
    errors = (ValueError,)

    def forms(self) -> list[Any]:
        return [np.float64(0)]

    def evaluate(self, *variables: Any) -> Any:
        result = super().evaluate(*variables)
        return result[0] if any(_is_on(self.given[name]) for name in self.helpers) else result

    def here(self, result: Any, pieces: Pieces) -> Any:
        result.root = self.root(result.root, pieces, result.converged)
        return result

    def packed(self, root: Any) -> Any:
        return self.report(root)


@solves(optimize.fixed_point)
class _FixedPoint(Root):
    unpacks_args = True
    errors = (RuntimeError,)

    def forms(self) -> list[Any]:
        return [np.zeros(np.shape(self.given["x0"]))]

    def evaluate(self, *variables: Any) -> Any:
        return variables[0].copy() - self.trace.lift(super().evaluate(*variables))

    def here(self, result: Any, pieces: Pieces) -> Any:
        return self.root(result, pieces)


@solves(optimize.fsolve)
class _Fsolve(Root):
    helpers = ("fprime",)

    def forms(self) -> list[Any]:
        return [np.zeros(np.size(self.given["x0"]))]

    def here(self, result: Any, pieces: Pieces) -> Any:
        if not self.given["full_output"]:
            return self.root(result, pieces)
        found, report, status, message = result
        return self.root(found, pieces, status == 1), self.byproducts(report), status, message

    def packed(self, root: Any) -> Any:
        if not self.given["full_output"]:
            return root
        report = Report(self, fvec=self.origin.number(self.forms()[0]), nfev=self.any_count())
        return root, report, self.any_count(), AnyText(self.origin)


@solves(optimize.root)
class _SystemRoot(Root):
    helpers = "jac", "callback"
    uncovered = ("callback",)

    def forms(self) -> list[Any]:
        x0 = self.given["x0"]
        return [np.zeros(np.size(x0) if str(self.given["method"]).lower() in ("hybr", "lm") else np.shape(x0))]

    def evaluate(self, *variables: Any) -> Any:
        result = super().evaluate(*variables)
        return result[0] if _is_on(self.given["jac"]) else result

    def here(self, result: Any, pieces: Pieces) -> Any:
        result.x = self.root(result.x, pieces, result.success)
        return self.byproducts(result)

    def packed(self, root: Any) -> Any:
        return Report(
            self,
            x=root,
            fun=self.origin.number(self.forms()[0]),
            success=self.origin.either_way(),
            status=self.any_count(),
            nfev=self.any_count(),
            message=AnyText(self.origin),
        )


def _is_on(option: Any) -> bool:
    """Whether the callback gives a derivative along with its value."""
    return not callable(option) and bool(option)

"""The ``math`` and ``cmath`` modules."""

import cmath
import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsetrace.frontend.control.handlers import raise_where
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import TracerScalar, as_builtin
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.taylor import amended
from sparsetrace.lowerings.numpy.protocols import as_answer
from sparsetrace.lowerings.python.builtin import as_number
from sparsetrace.rules import RULES, UNKNOWN


def _log(value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _isclose(a: Any, b: Any, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    if rel_tol < 0 or abs_tol < 0:
        raise ValueError("tolerances must be non-negative")
    gap = abs(a - b)
    is_near = (gap <= rel_tol * np.maximum(abs(a), abs(b))) | (gap <= abs_tol)
    return (a == b) | (is_near & np.isfinite(a) & np.isfinite(b))


def _nearest_remainder(a: Any, b: Any) -> Any:
    # fmod is exact, and leaves a quotient that is small and as even or odd as it was.
    rest = np.fmod(a, 2 * b)
    turns = np.rint(rest / b)
    return np.where(turns == 0, rest, rest - turns * b)[()]


def _rect(size: Any, angle: Any) -> Any:
    trace: Any = trace_of([size, angle])
    return amended(trace, size * np.exp(1j * angle), np.vectorize(cmath.rect), size, angle)


def _complex_arc_cosine(z: Any) -> Any:
    """C leaves the sign of an infinity beside a NaN open, and ``cmath`` differs from NumPy there."""
    return amended(z.context, np.arccos(z), np.vectorize(cmath.acos), z)


def _log_gamma(value: Any) -> Any:
    """At minus infinity, SciPy's is negative and that of ``math`` is not."""
    return np.where(np.isinf(value), np.inf, _by_scipy("gammaln")(value))[()]


def _by_rule(rule: str) -> Callable[[Any], Any]:
    return lambda value: value.context.result(value.context.apply(rule, value))


def _by_scipy(name: str) -> Callable[[Any], Any]:
    def compute(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return compute


_ARCS = {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SHARED = {name: getattr(np, name) for name in "exp sqrt log10 sin cos tan sinh cosh tanh isnan isinf isfinite".split()}
_COMMON = {**_ARCS, **_SHARED, "log": _log, "isclose": _isclose}
_MATH: dict[str, Callable[..., Any]] = {
    **_COMMON,
    **{
        name: getattr(np, name)
        for name in "exp2 expm1 log2 log1p cbrt fabs fmod copysign degrees radians modf nextafter".split()
    },
    "atan2": np.arctan2,
    "pow": np.power,
    "erf": _by_rule("erf"),
    "erfc": _by_rule("erfc"),
    "gamma": _by_scipy("gamma"),
    "lgamma": _log_gamma,
    "hypot": lambda *sides: reduce(np.hypot, sides) if len(sides) > 1 else abs(sides[0]),
    "remainder": _nearest_remainder,
    "frexp": np.frexp,
    "ldexp": lambda a, exponent: np.ldexp(a, np.int64(exponent)),
}
_CMATH: dict[str, Callable[..., Any]] = {
    **_COMMON,
    "acos": _complex_arc_cosine,
    "phase": lambda z: np.arctan2(z.imag, z.real),
    "polar": lambda z: (abs(z), np.arctan2(z.imag, z.real)),
    "rect": _rect,
}


def _math(function: Any, compute: Callable[..., Any], kind: str, trace: Trace, *args: Any, **kwargs: Any) -> Any:
    numbers = [as_number(trace, arg, kind) for arg in args]
    if trace_of(numbers) is None:
        return function(*numbers, **kwargs)
    result = compute(*numbers, **kwargs)
    if type(result) is tuple:
        return tuple(map(as_builtin, result))
    # math raises where NumPy returns NaN or infinity, and the model may count on that.
    if type(result) is TracerScalar and result.kind == "f":
        if trace.engine.certainty(result.cell) == UNKNOWN or (trace.is_joining and trace.order):
            for error in _MATH_ERRORS.get(function.__name__, ()):
                failed = np.isnan if error is ValueError else np.isinf
                raise_where(trace, partial(failed, result), error("math domain or range error"))
        elif not math.isfinite(trace.engine.value(result.cell)):
            given = (a if isinstance(a, int | np.integer) else number for a, number in zip(args, numbers, strict=True))
            function(*(trace.pinned(number).item() for number in given), **kwargs)
    return as_answer(trace, result) if getattr(result, "kind", None) == "b" else as_builtin(result)


_MATH_ERRORS: dict[str, list[type[Exception]]] = {
    **{name: [ValueError] for name in ("sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh")},
    **{name: [OverflowError] for name in ("exp", "exp2", "expm1", "sinh", "cosh", "gamma")},
    "pow": [ValueError, OverflowError],
}

for _module, _functions in ((math, _MATH), (cmath, _CMATH)):
    for _name, _compute in _functions.items():
        _function, _kind = getattr(_module, _name), "f" if _module is math or _name == "rect" else "c"
        _rule = _compute.__name__.lstrip("_") if _module is math else None
        lowers(_function, rule=_rule if _rule in RULES else None)(partial(_math, _function, _compute, _kind))


@lowers(math.fsum, trigger="iterator")
def fsum(trace: Trace, terms: Any) -> Any:
    terms = trace.lift(list(terms) if isinstance(terms, Iterator) else terms, "f").ravel()
    if trace.certainty(terms) == UNKNOWN:
        return as_builtin(np.sum(terms))
    # Knuth's two-sum gives what each addition has lost. That is added back, and has no derivative.
    sums = np.cumsum(terms)
    taken = sums[1:] - sums[:-1]
    lost = trace.apply("stop_gradient", np.sum((sums[:-1] - (sums[1:] - taken)) + (terms[1:] - taken)))
    return as_builtin(sums[-1] + trace.apply("keep_if", lost, trace.apply("isfinite", lost)))


@lowers(math.dist)
def dist(trace: Trace, p: Any, q: Any) -> Any:
    return math.hypot(*(a - b for a, b in zip(p, q, strict=True)))

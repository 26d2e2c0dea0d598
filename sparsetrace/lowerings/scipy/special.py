"""``scipy.special``: by the rule table, by formulas in other functions, or by Taylor models."""

from collections.abc import Callable
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from scipy import special as sc

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import by_model, by_slopes, displacement, expansion
from sparsetrace.lowerings.common.joins import is_constant, opaque, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.common.taylor import amended, mark_poles, taylor_model, with_value
from sparsetrace.lowerings.numpy.ufuncs import by_the_table, deliver, elementwise
from sparsetrace.lowerings.scipy.special_families import COMPLEX_SLOPES, SLOPES, polygamma, spherical_slope
from sparsetrace.lowerings.scipy.special_models import BY_PARAMETERS, MODELS, QUANTILES
from sparsetrace.lowerings.scipy.special_slopes import DERIVATIVES

_Formula = Callable[..., Any]


def _real(trace: Trace, name: str, operands: Any) -> list[TracerArray]:
    arrays = [trace.lift(operand) for operand in operands]
    if any(array.kind == "c" for array in arrays):
        trace.refuse(f"scipy.special.{name} has no tracing rule for complex values")
    return [trace.lift(array, "f") for array in arrays]


def _by_derivatives(name: str, trace: Trace, *operands: Any) -> Any:
    *parameters, x = _real(trace, name, operands)
    function, (slope, bend) = getattr(sc, name), DERIVATIVES[name]
    fixed = [present(trace, parameter, fill=1) for parameter in parameters]
    if not parameters or is_constant(trace, *parameters):
        if name in ("i0e", "i1e", "ive") and (is_kink := present(trace, x, fill=1) == 0).any():
            if not trace.order:
                return opaque(trace, x, function(*fixed, present(trace, x)))  # both sides stay
            mark_poles(trace, x, is_kink)
        return taylor_model(trace, x, *(partial(part, *fixed) for part in (function, slope, bend)))
    if name in BY_PARAMETERS:
        return by_model(trace, f"scipy.special.{name}", function, BY_PARAMETERS[name], *parameters, x)
    if trace.order:
        trace.refuse(f"scipy.special.{name} has derivatives only by its last argument")
    return opaque(trace, sum(parameters, x), function(*fixed, present(trace, x, fill=1)))


def _zero_if_zero(trace: Trace, x: Any, product: Any) -> Any:
    return with_value(trace, product, np.where(x == 0, 0.0, product))


def _relative_entropy(trace: Trace, x: Any, y: Any) -> Any:
    return np.where((x < 0) | (y < 0), np.inf, _zero_if_zero(trace, x, x * (np.log(x) - np.log(y))))


def _log_beta(a: Any, b: Any) -> Any:
    return sc.gammaln(a) + sc.gammaln(b) - sc.gammaln(a + b)


def _at_the_point(trace: Trace, function: _Formula, *operands: TracerArray) -> Any:
    return function(*(present(trace, operand, fill=1) for operand in operands))


def _beta(trace: Trace, a: TracerArray, b: TracerArray) -> Any:
    return np.exp(trace.apply("displacement", _log_beta(a, b))) * _at_the_point(trace, sc.beta, a, b)


def _pseudo_huber(trace: Trace, d: Any, r: Any) -> Any:
    """The difference cancels for a small r, and the quotient's derivatives do for a large one."""
    size = np.hypot(d, r)
    return np.where(d < 0, np.inf, d * np.where(abs(r) < d, r * r / (d + size), size - d))


def _box_cox(trace: Trace, base: Any, logarithm: Any, power: TracerArray) -> Any:
    """The quotient cancels for a small power, and the other form has no slope where the base is zero."""
    exponent = power * logarithm
    is_large = abs(exponent) > 1
    return np.where(is_large, (base**power - 1) / power, logarithm * sc.exprel(np.where(is_large, 0.0, exponent)))


_FORMULAS: dict[str, _Formula] = {
    "ndtr": lambda trace, x: trace.apply("erfc", -x / sqrt(2)) / 2,
    "logit": lambda _, x: np.log(x) - np.log1p(-x),
    "log_expit": lambda _, x: -np.logaddexp(0, -x),
    "exp10": lambda _, x: 10.0**x,
    "cosm1": lambda _, x: -2 * np.sin(x / 2) ** 2,
    "xlogy": lambda trace, x, y: _zero_if_zero(trace, x, x * np.log(y)),
    "xlog1py": lambda trace, x, y: _zero_if_zero(trace, x, x * np.log1p(y)),
    "entr": lambda trace, x: -_relative_entropy(trace, x, 1.0),
    "rel_entr": _relative_entropy,
    "kl_div": lambda trace, x, y: _relative_entropy(trace, x, y) - x + y,
    "huber": lambda _, d, r: np.where(d < 0, np.inf, np.where(abs(r) <= d, r * r / 2, d * (abs(r) - d / 2))),
    "pseudo_huber": _pseudo_huber,
    "betaln": lambda trace, a, b: with_value(trace, _log_beta(a, b), _at_the_point(trace, sc.betaln, a, b)),
    "beta": _beta,
    "boxcox": lambda trace, x, power: _box_cox(trace, x, np.log(x), power),
    "boxcox1p": lambda trace, x, power: _box_cox(trace, 1 + x, np.log1p(x), power),
}


def _by_formula(name: str, trace: Trace, *operands: Any) -> Any:
    arrays = _real(trace, name, operands)
    return amended(trace, _FORMULAS[name](trace, *arrays), getattr(sc, name), *arrays)


def _scaled_bessel(name: str, trace: Trace, order: TracerArray, z: TracerArray) -> Any:
    """Holomorphic but for its scale, which is a factor of its own."""
    v, function, sign = trace.plain(order), getattr(sc, name), 1 if name == "ive" else -1

    def derivative(here: np.ndarray, n: int) -> Any:
        return sum(sign**k * sc.comb(n, k) * function(v - n + 2.0 * k, here) for k in range(n + 1)) / 2**n

    return expansion(trace, z, derivative) * np.exp(-displacement(trace, abs(z.real if name == "ive" else z.imag)))


def _or_complex(name: str, compute: _Formula, trace: Trace, *operands: TracerArray) -> Any:
    if operands[-1].kind == "c" and name == "digamma":
        return expansion(trace, operands[0], polygamma)
    if operands[-1].kind == "c" and name in ("ive", "jve", "yve"):
        return _scaled_bessel(name, trace, *operands)
    if operands[-1].kind == "c" and name in COMPLEX_SLOPES:
        return _by_slopes(name, COMPLEX_SLOPES[name], trace, *operands)
    return compute(trace, *operands)


def _by_slopes(name: str, slopes: Any, trace: Trace, *operands: Any) -> Any:
    return by_slopes(trace, f"scipy.special.{name}", getattr(sc, name), slopes, *operands)


def _by_model(name: str, trace: Trace, *operands: Any) -> Any:
    if name in QUANTILES:
        level = trace.lift(operands[-1])
        mark_poles(trace, level, np.isin(trace.values(level), (0, 1)))
    return by_model(trace, f"scipy.special.{name}", getattr(sc, name), MODELS[name], *operands)


def _register(name: str, compute: _Formula) -> None:
    for function in find(sc, name):
        if isinstance(function, np.ufunc):
            elementwise(function)(partial(_or_complex, name, compute))
        else:
            lowers(function)(lambda trace, *operands: trace.result(trace.lift(compute(trace, *operands))))


for _name in ("erf", "erfc", "expit", "cbrt", "exp2", "expm1", "log1p"):
    _register(_name, partial(by_the_table, getattr(sc, _name)))
for _name in DERIVATIVES:
    _register(_name, partial(_by_derivatives, _name))
for _name in _FORMULAS:
    _register(_name, partial(_by_formula, _name))
for _name, _slopes in SLOPES.items():
    _register(_name, partial(_by_slopes, _name, _slopes))
for _name in MODELS:
    _register(_name, partial(_by_model, _name))


@elementwise(sc.gammasgn)
def gammasgn(trace: Trace, x: TracerArray) -> Any:
    return amended(trace, np.where(x > 0, 1.0, 1 - 2 * (np.floor(x) % 2)) + 0 * np.sign(x), sc.gammasgn, x)


@lowers(*find(sc, "spherical_jn spherical_yn spherical_in spherical_kn"), named=True)
def spherical_bessel(function: Any, trace: Trace, n: Any, z: Any, derivative: bool = False) -> Any:
    n, slope = np.asarray(trace.plain(n), np.intp), partial(spherical_slope, function)
    if derivative:
        return amended(trace, slope(n, z), lambda n, z: function(n, z, True), n, z)
    return trace.result(_by_slopes(function.__name__, (None, slope), trace, n, z))


_WITH_OWN_DERIVATIVES = find(sc, "legendre_p legendre_p_all assoc_legendre_p sph_legendre_p sph_legendre_p_all")


@lowers(*find([*{type(function) for function in _WITH_OWN_DERIVATIVES}], "__call__"))
def legendre_function(trace: Trace, function: Any, /, *args: Any, diff_n: int = 0, **options: Any) -> Any:
    if function in find(sc, "sph_harm_y") and not diff_n:
        n, m, polar, azimuth = args
        return np.asarray(sc.sph_legendre_p(n, m, polar)[0] * np.exp(1j * np.multiply(m, azimuth)))
    if diff_n or function not in _WITH_OWN_DERIVATIVES:
        trace.refuse("This Legendre function of scipy.special has no tracing rule, and none has one for diff_n")
    leading, options = trace.plain(args[:-1]), {name: trace.plain(value) for name, value in options.items()}
    return expansion(trace, trace.lift(args[-1]) * 1.0, lambda z, n: function(*leading, z, diff_n=n, **options)[n])[
        None
    ]


@lowers(*find(sc, "zeta"))
def zeta(trace: Trace, x: Any, q: Any = None, out: Any = None) -> Any:
    slopes, operands = ((None,), [x]) if q is None else ((None, lambda x, q: -x * sc.zeta(x + 1, q)), [x, q])
    return deliver(trace, _by_slopes("zeta", slopes, trace, *operands), out)


@lowers(sc.lambertw)
def lambertw(trace: Trace, z: Any, k: Any = 0, tol: float = 1e-8) -> Any:
    branch = partial(sc.lambertw, k=trace.plain(k), tol=tol)
    if trace.lift(z).kind == "c":
        slopes = [lambda z: np.exp(-branch(z)) / (1 + branch(z))]
        return trace.result(by_slopes(trace, "scipy.special.lambertw", branch, slopes, z))
    (x,) = _real(trace, "lambertw", [z])

    def slope(x: np.ndarray) -> Any:
        return np.exp(-(w := branch(x))) / (1 + w)

    def bend(x: np.ndarray) -> Any:
        return -(slope(x) ** 2) * (2 + (w := branch(x))) / (1 + w)

    def part(take: _Formula) -> TracerArray:
        return taylor_model(trace, x, *(lambda x, *_, f=f: take(f(x)) for f in (branch, slope, bend)))

    return trace.result(trace.complex(part(np.real), part(np.imag)))


def _peak(trace: Trace, x: Any, axis: Any) -> Any:
    """A shift against overflow. The results do not depend on it."""
    peak = trace.apply("stop_gradient", np.max(x, axis, keepdims=True, initial=-np.inf))
    return np.where(np.isfinite(peak), peak, 0.0)


@lowers(*find(sc, "logsumexp"))
def logsumexp(
    trace: Trace, a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: bool = False
) -> Any:
    a, weights = np.broadcast_arrays(*_real(trace, "logsumexp", [a, 1.0 if b is None else b]))
    a = np.where(trace.constant_zeros(weights), -np.inf, a)
    if is_constant(trace, weights):
        peak = _peak(trace, a, axis)
        terms = np.exp(a - peak) * weights
    else:
        peak = _peak(trace, np.where(weights == 0, -np.inf, a), axis)
        terms = _zero_if_zero(trace, weights, np.exp(a - peak) * weights)
    total = np.sum(terms, axis, keepdims=keepdims)
    logarithm = np.log(abs(total) if return_sign else total) + peak.reshape(np.shape(total))
    return (logarithm, np.sign(total)) if return_sign else logarithm


@lowers(*find(sc, "softmax"))
def softmax(trace: Trace, x: Any, axis: Any = None) -> Any:
    (x,) = _real(trace, "softmax", [x])
    powers = np.exp(x - trace.apply("stop_gradient", np.max(x, axis, keepdims=True)))
    return powers / np.sum(powers, axis, keepdims=True)


@lowers(*find(sc, "log_softmax"))
def log_softmax(trace: Trace, x: Any, axis: Any = None) -> Any:
    (x,) = _real(trace, "log_softmax", [x])
    shifted = x - _peak(trace, x, axis)
    return shifted - np.log(np.sum(np.exp(shifted), axis, keepdims=True))

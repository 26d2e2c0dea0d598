"""Special functions whose slopes are other members of their families, for real and for complex arguments."""

from functools import partial
from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special as sc

from sparsetrace.lowerings.common.expansions import Formula

Slopes = tuple[Formula | None, ...]


def _lower(n: Any) -> Any:
    """The degree below, for a term that has the factor ``n != 0``."""
    return np.where(n == 0, n, n - 1)


def _jacobi(n: Any, a: Any, b: Any, x: Any) -> Any:
    return (n != 0) * (n + a + b + 1) / 2 * sc.eval_jacobi(_lower(n), a + 1, b + 1, x)


def _legendre(n: Any, x: Any) -> Any:
    return _jacobi(np.where(n < 0, -n - 1, n), 0.0, 0.0, x)


def _chebyshev_t(n: Any, x: Any) -> Any:
    return n * sc.eval_chebyu(_lower(n), x)


def _gegenbauer(n: Any, alpha: Any, x: Any) -> Any:
    return (n != 0) * 2 * alpha * sc.eval_gegenbauer(_lower(n), alpha + 1, x)


def _chebyshev_u(n: Any, x: Any) -> Any:
    return np.sign(n + 1) * _gegenbauer(np.where(n == -1, 0, abs(n + 1) - 1), 1.0, x)


def _laguerre(n: Any, alpha: Any, x: Any) -> Any:
    return -1.0 * (n != 0) * sc.eval_genlaguerre(_lower(n), alpha + 1, x)


_POLYNOMIALS: dict[str, Formula] = {
    "jacobi": _jacobi,
    "legendre": _legendre,
    "gegenbauer": _gegenbauer,
    "chebyt": _chebyshev_t,
    "chebyu": _chebyshev_u,
    "chebyc": lambda n, x: _chebyshev_t(n, x / 2),
    "chebys": lambda n, x: _chebyshev_u(n, x / 2) / 2,
    "genlaguerre": _laguerre,
    "laguerre": lambda n, x: _laguerre(n, 0.0, x),
    "hermite": lambda n, x: 2 * n * sc.eval_hermite(_lower(n), x),
    "hermitenorm": lambda n, x: n * sc.eval_hermitenorm(_lower(n), x),
    "sh_legendre": lambda n, x: 2 * _legendre(n, 2 * x - 1),
    "sh_chebyt": lambda n, x: 2 * _chebyshev_t(n, 2 * x - 1),
    "sh_chebyu": lambda n, x: 2 * _chebyshev_u(n, 2 * x - 1),
    "sh_jacobi": lambda n, p, q, x: 2 * _jacobi(n, p - q, q - 1, 2 * x - 1) / sc.binom(2 * n + p - 1, n),
}


def _cylinder(function: Formula, below: int, above: int, own: complex, v: Any, z: Any) -> Any:
    slope = (below * function(v - 1.0, z) + above * function(v + 1.0, z)) / 2
    return slope + own * function(v, z) if own else slope


def spherical_slope(function: Formula, n: Any, z: Any) -> Any:
    below, above = {"j": (1, -1), "y": (1, -1), "i": (1, 1), "k": (-1, -1)}[function.__name__[-2]]
    return (below * n * function(_lower(n), z) + above * (n + 1) * function(n + 1, z)) / (2 * n + 1)


def _struve(function: Formula, above: int, v: Any, x: Any) -> Any:
    return _cylinder(function, 1, above, 0, v, x) + (x / 2) ** v * sc.rgamma(v + 1.5) / (2 * sqrt(pi))


def _associated_legendre(m: Any, v: Any, x: Any) -> Any:
    """Order zero is a polynomial, whose slope the usual recurrence loses at the ends."""
    inside = np.where(m == 0, 0.0, x)
    general = ((v + 1 - m) * sc.lpmv(m, v + 1, inside) - (v + 1) * inside * sc.lpmv(m, v, inside)) / (inside**2 - 1)
    return np.where(m == 0, _legendre(v, x), general)


def _exponential_integral(n: Any, x: Any) -> Any:
    return np.where(n == 0, -np.exp(-x) * (1 + x) / x**2, -sc.expn(_lower(n), x))


def _airy(z: Any) -> tuple[Any, ...]:
    ai, ai_slope, bi, bi_slope = sc.airy(z)
    return ai_slope, z * ai, bi_slope, z * bi


def _parabolic_cylinder(v: Any, x: Any) -> tuple[Any, Any]:
    value, slope = sc.pbdv(v, x)
    return slope, (x * x / 4 - v - 0.5) * value


def _gaussian(z: Any) -> Any:
    return 2 / sqrt(pi) * np.exp(-z * z)


# By the last argument.
_LAST: dict[str, Formula] = {
    **{f"eval_{name}": slope for name, slope in _POLYNOMIALS.items()},
    **{name: partial(_cylinder, getattr(sc, name), 1, -1, 0) for name in ("hankel1", "hankel2")},
    "hankel1e": partial(_cylinder, sc.hankel1e, 1, -1, -1j),
    "hankel2e": partial(_cylinder, sc.hankel2e, 1, -1, 1j),
    "kn": lambda n, x: _cylinder(sc.kv, -1, -1, 0, np.trunc(n), x),
    "yn": lambda n, x: _cylinder(sc.yv, 1, -1, 0, np.trunc(n), x),
    "struve": partial(_struve, sc.struve, -1),
    "modstruve": partial(_struve, sc.modstruve, 1),
    "lpmv": _associated_legendre,
    "expn": _exponential_integral,
    "airy": _airy,
    "pbdv": _parabolic_cylinder,
    "fresnel": lambda z: (np.sin(pi / 2 * z * z), np.cos(pi / 2 * z * z)),
    "sici": lambda z: (np.sinc(z / pi), np.cos(z) / z),
    "shichi": lambda z: (sc.spherical_in(0, z), np.cosh(z) / z),
    "spence": lambda x: -1 / sc.exprel(np.log(x)),
    "hyp0f1": lambda b, z: sc.hyp0f1(b + 1, z) / b,
    "hyperu": lambda a, b, x: -a * sc.hyperu(a + 1, b + 1, x),
    "ndtri_exp": lambda y: sqrt(pi / 2) * sc.erfcx(-sc.ndtri_exp(y) / sqrt(2)),
    **{name: getattr(sc, f"{name}p") for name in ("ber", "bei", "ker", "kei")},
    "berp": lambda x: -sc.bei(x) - sc.berp(x) / x,
    "beip": lambda x: sc.ber(x) - sc.beip(x) / x,
    "kerp": lambda x: -sc.kei(x) - sc.kerp(x) / x,
    "keip": lambda x: sc.ker(x) - sc.keip(x) / x,
}

# The same, for functions whose real arguments have rules of their own.
_LAST_IF_COMPLEX: dict[str, Formula] = {
    "jv": partial(_cylinder, sc.jv, 1, -1, 0),
    "yv": partial(_cylinder, sc.yv, 1, -1, 0),
    "iv": partial(_cylinder, sc.iv, 1, 1, 0),
    "kv": partial(_cylinder, sc.kv, -1, -1, 0),
    "kve": partial(_cylinder, sc.kve, -1, -1, 1),
    "erf": _gaussian,
    "erfc": lambda z: -_gaussian(z),
    "erfi": lambda z: _gaussian(1j * z),
    "erfcx": lambda z: 2 * z * sc.erfcx(z) - 2 / sqrt(pi),
    "dawsn": lambda z: 1 - 2 * z * sc.dawsn(z),
    "ndtr": lambda z: _gaussian(z / sqrt(2)) / sqrt(8),
    "gamma": lambda z: sc.gamma(z) * sc.digamma(z),
    "loggamma": sc.digamma,
    "exp1": lambda z: -np.exp(-z) / z,
    "expi": lambda z: np.exp(z) / z,
    "expm1": np.exp,
    "log1p": lambda z: 1 / (1 + z),
    "hyp1f1": lambda a, b, z: a / b * sc.hyp1f1(a + 1, b + 1, z),
    "hyp2f1": lambda a, b, c, z: a * b / c * sc.hyp2f1(a + 1, b + 1, c + 1, z),
}


def _by_last(formulas: dict[str, Formula]) -> dict[str, Slopes]:
    return {name: (*[None] * (getattr(sc, name).nin - 1), slope) for name, slope in formulas.items()}


SLOPES: dict[str, Slopes] = _by_last(_LAST) | {
    "owens_t": (
        lambda h, a: -np.exp(-h * h / 2) * sc.erf(a * h / sqrt(2)) / sqrt(8 * pi),
        lambda h, a: np.exp(-h * h * (1 + a * a) / 2) / (2 * pi * (1 + a * a)),
    )
}
COMPLEX_SLOPES = _by_last(_LAST_IF_COMPLEX)


def polygamma(z: np.ndarray, order: int) -> Any:
    """Digamma or one of its first two derivatives, at complex numbers, for which SciPy has no polygamma."""
    if not order:
        return sc.digamma(z)
    is_left = z.real < 0.5
    right, sign = np.where(is_left, 1 - z, z), (-1) ** (order + 1)
    far, k = right + 12, np.arange(2, 18, 2)
    series = sc.bernoulli(16)[k] * (k + 1.0) ** (order - 1) * np.power.outer(far, -k - order)
    near = order * np.add.outer(right, np.arange(12)) ** (-order - 1)
    total = sign * (near.sum(-1) + far**-order + order / 2 * far ** (-order - 1) + series.sum(-1))
    cotangent = 1 / np.tan(pi * z)
    poles = pi**2 * (1 + cotangent**2) * (1 if order == 1 else -2 * pi * cotangent)
    return np.where(is_left, poles - sign * total, total)

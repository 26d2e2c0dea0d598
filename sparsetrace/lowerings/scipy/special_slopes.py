"""The first and second derivatives of special functions, on plain numbers.

The usual recurrences cancel in the tails, so there an asymptotic series is differentiated term by term.
"""

from collections.abc import Callable
from functools import partial
from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special as sc

_Formula = Callable[..., Any]

_TERMS = np.arange(30)
_GAUSSIAN_TAIL, _BESSEL_TAIL = 8.0, 25.0  # from where that many terms are exact to rounding
_DAWSON_SERIES = np.cumprod(np.append(1, _TERMS[1:] - 0.5)) / 2
_ERFCX_SERIES = (-1) ** _TERMS * _DAWSON_SERIES * 2 / sqrt(pi)


def _series(coefficients: np.ndarray, powers: np.ndarray, x: Any, order: int) -> Any:
    """A derivative of the sum of ``coefficients * x ** -powers``."""
    return np.power.outer(x, -powers - order) @ (coefficients * sc.poch(powers, order) * (-1) ** order)


def _erfcx(x: Any, order: int) -> Any:
    y = sc.erfcx(x)
    slope = 2 * x * y - 2 / sqrt(pi)
    near = slope if order == 1 else 2 * (y + x * slope)
    return np.where(x > _GAUSSIAN_TAIL, _series(_ERFCX_SERIES, 2.0 * _TERMS + 1, x, order), near)


def _dawson(x: Any, order: int) -> Any:
    y = sc.dawsn(x)
    slope = 1 - 2 * x * y
    near = slope if order == 1 else -2 * (y + x * slope)
    return np.where(abs(x) > _GAUSSIAN_TAIL, _series(_DAWSON_SERIES, 2.0 * _TERMS + 1, x, order), near)


def _log_ndtr_bend(x: Any, y: Any, slope: Any) -> Any:
    u = -x / sqrt(2)
    scaled = sc.erfcx(u)
    left = (_erfcx(u, 2) / scaled - (_erfcx(u, 1) / scaled) ** 2) / 2 - 1
    return np.where(x < 0, left, -slope * (x + slope))


def _exprel_derivative(order: int, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
    # The recurrence cancels near zero, and the series takes for ever far from it.
    series = sc.hyp1f1(order + 1, order + 2, np.clip(x, -1, 1)) / (order + 1)
    return np.where(abs(x) <= 1, series, np.where(np.isinf(previous), np.inf, (np.exp(x) - order * previous) / x))


def _bell(x: Any) -> Any:
    return np.exp(-x * x / 2) / sqrt(2 * pi)


def _gamma_density(a: Any, x: Any) -> Any:
    return np.exp(sc.xlogy(a - 1, x) - x - sc.gammaln(a))


def _student_density(df: Any, x: Any) -> Any:
    finite = np.exp(-sc.betaln(df / 2, 0.5) - (df + 1) / 2 * np.log1p(x * x / df)) / np.sqrt(df)
    return np.where(np.isinf(df), _bell(x), finite)


def _power_slope(exponent: Any, x: Any, logarithm: Any) -> Any:
    """The derivative of ``x ** exponent``, times a factor with this logarithm."""
    return np.where(exponent == 0, 0, exponent * np.exp(sc.xlogy(exponent - 1, x) + logarithm))


def _beta_bend(a: Any, b: Any, x: Any, y: Any, slope: Any) -> Any:
    scale = -sc.betaln(a, b)
    rising = _power_slope(a - 1, x, sc.xlog1py(b - 1, -x) + scale)
    return rising - _power_slope(b - 1, 1 - x, sc.xlogy(a - 1, x) + scale)


def _scaled_bessel(scaled: _Formula, side: Callable[[Any], Any], sign: int, *fixed: int) -> tuple[_Formula, _Formula]:
    """For ``exp(-sign * side(x) * x)`` times I, with ``sign`` 1, or K, with -1. The order may be ``fixed``."""

    def neighbours(v: Any, x: Any, step: int) -> Any:
        return (scaled(v - step, x) + scaled(v + step, x)) / 2

    def or_tail(near: Any, v: Any, x: Any, derivative: int) -> Any:
        ratios = -sign * (4.0 * np.expand_dims(v, -1) ** 2 - (2 * _TERMS - 1) ** 2) / (8 * np.maximum(_TERMS, 1))
        ratios[..., 0] = 1 / sqrt(2 * pi) if sign == 1 else sqrt(pi / 2)
        hankel = np.cumprod(ratios, -1) * sc.poch(_TERMS + 0.5, derivative) * (-1) ** derivative
        far = np.sum(hankel * np.power.outer(side(x) * x, -_TERMS - 0.5 - derivative), -1)
        return np.where(abs(x) > _BESSEL_TAIL + v * v, side(x) ** (v + derivative) * far, near)

    def slope(v: Any, x: Any, y: Any) -> Any:
        return or_tail(sign * (neighbours(v, x, 1) - side(x) * y), v, x, 1)

    def bend(v: Any, x: Any, y: Any, _: Any) -> Any:
        return or_tail((neighbours(v, x, 2) + 3 * y) / 2 - 2 * side(x) * neighbours(v, x, 1), v, x, 2)

    return partial(slope, *fixed), partial(bend, *fixed)


def _bessel(derivative: _Formula, *order: int) -> tuple[_Formula, _Formula]:
    return (lambda *a: derivative(*order, *a[:-1], 1)), (lambda *a: derivative(*order, *a[:-2], 2))


def _reciprocal_gamma(x: Any, order: int) -> Any:
    """Derivatives by reflection, which has no poles left of 1/2, where digamma has."""
    psi, trigamma = sc.digamma(np.maximum(x, 1 - x)), sc.polygamma(1, np.maximum(x, 1 - x))
    sine, cosine = np.sin(pi * x) / pi, np.cos(pi * x)
    if order == 1:
        return np.where(x < 0.5, sc.gamma(1 - x) * (cosine - psi * sine), -psi * sc.rgamma(x))
    left = sc.gamma(1 - x) * ((psi**2 + trigamma - pi**2) * sine - 2 * psi * cosine)
    return np.where(x < 0.5, left, (psi**2 - trigamma) * sc.rgamma(x))


# The first derivative by the last argument, from (*arguments, y), and the second, from (*arguments, y, first).
DERIVATIVES: dict[str, tuple[_Formula, _Formula]] = {
    "gamma": (lambda x, y: y * sc.digamma(x), lambda x, y, d: d * sc.digamma(x) + y * sc.polygamma(1, x)),
    "gammaln": (lambda x, y: sc.digamma(x), lambda x, y, d: sc.polygamma(1, x)),
    "loggamma": (lambda x, y: sc.digamma(x), lambda x, y, d: sc.polygamma(1, x)),
    "rgamma": (lambda x, y: _reciprocal_gamma(x, 1), lambda x, y, d: _reciprocal_gamma(x, 2)),
    "digamma": (lambda x, y: sc.polygamma(1, x), lambda x, y, d: sc.polygamma(2, x)),
    "polygamma": (lambda n, x, y: sc.polygamma(n + 1, x), lambda n, x, y, d: sc.polygamma(n + 2, x)),
    "gammainc": (
        lambda a, x, y: _gamma_density(a, x),
        lambda a, x, y, d: _power_slope(a - 1, x, -x - sc.gammaln(a)) - d,
    ),
    "betainc": (
        lambda a, b, x, y: np.exp(sc.xlogy(a - 1, x) + sc.xlog1py(b - 1, -x) - sc.betaln(a, b)),
        _beta_bend,
    ),
    "stdtr": (lambda df, x, y: _student_density(df, x), lambda df, x, y, d: -d * x * (1 + 1 / df) / (1 + x * x / df)),
    "erfcx": (lambda x, y: _erfcx(x, 1), lambda x, y, d: _erfcx(x, 2)),
    "erfi": (lambda x, y: 2 / sqrt(pi) * np.exp(x * x), lambda x, y, d: 2 * x * d),
    "dawsn": (lambda x, y: _dawson(x, 1), lambda x, y, d: _dawson(x, 2)),
    "erfinv": (lambda x, y: sqrt(pi) / 2 * np.exp(y * y), lambda x, y, d: 2 * y * d * d),
    "erfcinv": (lambda x, y: -sqrt(pi) / 2 * np.exp(y * y), lambda x, y, d: 2 * y * d * d),
    "ndtri": (lambda x, y: 1 / _bell(y), lambda x, y, d: y * d * d),
    "log_ndtr": (lambda x, y: sqrt(2 / pi) / sc.erfcx(-x / sqrt(2)), _log_ndtr_bend),
    "exprel": (lambda x, y: _exprel_derivative(1, x, y), lambda x, y, d: _exprel_derivative(2, x, d)),
    "exp1": (lambda x, y: -np.exp(-x) / x, lambda x, y, d: -d * (1 + 1 / x)),
    "expi": (lambda x, y: np.exp(x) / x, lambda x, y, d: d * (1 - 1 / x)),
    "wrightomega": (lambda x, y: y / (1 + y), lambda x, y, d: d / (1 + y) ** 2),
    "ellipk": (
        lambda m, y: pi / 8 * sc.hyp2f1(1.5, 1.5, 2, m),
        lambda m, y, d: 9 * pi / 64 * sc.hyp2f1(2.5, 2.5, 3, m),
    ),
    "ellipe": (
        lambda m, y: -pi / 8 * sc.hyp2f1(0.5, 1.5, 2, m),
        lambda m, y, d: -3 * pi / 64 * sc.hyp2f1(1.5, 2.5, 3, m),
    ),
    "hyp1f1": (
        lambda a, b, x, y: a / b * sc.hyp1f1(a + 1, b + 1, x),
        lambda a, b, x, y, d: sc.poch(a, 2) / sc.poch(b, 2) * sc.hyp1f1(a + 2, b + 2, x),
    ),
    "hyp2f1": (
        lambda a, b, c, x, y: a * b / c * sc.hyp2f1(a + 1, b + 1, c + 1, x),
        lambda a, b, c, x, y, d: sc.poch(a, 2) * sc.poch(b, 2) / sc.poch(c, 2) * sc.hyp2f1(a + 2, b + 2, c + 2, x),
    ),
    **{f"{letter}{n}": _bessel(getattr(sc, f"{letter}vp"), n) for letter in "jyik" for n in (0, 1)},
    **{f"{letter}v": _bessel(getattr(sc, f"{letter}vp")) for letter in "jyik"},
    **{f"i{n}e": _scaled_bessel(sc.ive, np.sign, 1, n) for n in (0, 1)},
    **{f"k{n}e": _scaled_bessel(sc.kve, np.ones_like, -1, n) for n in (0, 1)},
    "ive": _scaled_bessel(sc.ive, np.sign, 1),
    "kve": _scaled_bessel(sc.kve, np.ones_like, -1),
    "jve": _bessel(sc.jvp),
    "yve": _bessel(sc.yvp),
}
DERIVATIVES["gammaincc"] = (
    lambda a, x, y: -_gamma_density(a, x),
    lambda a, x, y, d: -DERIVATIVES["gammainc"][1](a, x, y, -d),
)

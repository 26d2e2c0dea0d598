"""Formulas for the common distributions of ``scipy.stats``, with ``loc`` 0 and ``scale`` 1."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import special as sc

_Formula = Callable[..., Any]


class Power(NamedTuple):
    """A factor of a density that may vanish: ``x ** exponent``, or ``(1 - x) ** exponent`` if ``complement``."""

    x: Any
    exponent: Any
    complement: bool = False


def _positive(*shapes: Any) -> list[Any]:
    return [shape > 0 for shape in shapes]


@dataclass(frozen=True)
class Family:
    """Each formula takes a point of the support, or a probability, and then the shape parameters.

    The density is ``exp(log_factor)`` times the ``powers``, unless it is given whole. ``conditions`` must hold of the
    shape parameters. ``first`` and ``last`` give the ends of the support where they decide them, and ``open`` says that
    its start lies outside it. Without a ``ppf`` or an ``isf``, a quantile solves its equation.
    """

    log_factor: _Formula
    cdf: _Formula
    sf: _Formula
    logcdf: _Formula | None = None
    logsf: _Formula | None = None
    ppf: _Formula | None = None
    isf: _Formula | None = None
    density: _Formula | None = None
    powers: Callable[..., list[Power]] = lambda *_: []
    conditions: Callable[..., list[Any]] = _positive
    first: _Formula | None = None
    last: _Formula | None = None
    open: bool = False


def _symmetric(
    log_factor: _Formula, cdf: _Formula, logcdf: _Formula | None = None, ppf: _Formula | None = None
) -> Family:
    def mirrored(formula: _Formula) -> _Formula:
        return lambda x, *shapes: formula(-x, *shapes)

    logsf = mirrored(logcdf) if logcdf else None
    return Family(log_factor, cdf, mirrored(cdf), logcdf, logsf, ppf, (lambda q: -ppf(q)) if ppf else None)


def _log_choose(n: Any, k: Any) -> Any:
    return sc.gammaln(n + 1) - sc.gammaln(k + 1) - sc.gammaln(n - k + 1)


def _normal(x: Any) -> Any:
    return -(x**2) / 2 - log(2 * pi) / 2


def _student(x: Any, df: Any) -> Any:
    finite = -sc.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x**2 / df)
    return np.where(np.isinf(df), _normal(x), finite)


def _unbent(x: Any, c: Any) -> Any:
    """``log1p(c * x) / c``, which is smooth through ``c = 0``."""
    return np.where(np.isinf(x), x, x / sc.exprel(np.log1p(c * x)))


def _bent(y: Any, c: Any) -> Any:
    """Its inverse."""
    return np.where(np.isinf(y), np.where(c == 0, y, np.expm1(c * y) / c), y * sc.exprel(c * y))


def _normal_mass(a: Any, b: Any) -> tuple[Any, Any]:
    """Between two bounds, as the logarithm of the smaller tail that holds it, and its share of that tail."""
    is_right = a > 0.75
    low, high = np.where(is_right, -b, a), np.where(is_right, -a, b)
    inner, outer = (sc.log_ndtr(np.where(np.isinf(end), 0.0, end)) for end in (low, high))
    outer = np.where(np.isinf(high), 0.0, outer)
    return outer, np.where(np.isinf(low), 1.0, -np.expm1(inner - outer))


def _truncated(low: Any, high: Any, a: Any, b: Any, logarithm: bool = False) -> Any:
    (tail, share), (whole_tail, whole_share) = _normal_mass(low, high), _normal_mass(a, b)
    return (
        tail - whole_tail + np.log(share / whole_share)
        if logarithm
        else np.exp(tail - whole_tail) * share / whole_share
    )


def _truncated_density(x: Any, a: Any, b: Any) -> Any:
    tail, share = _normal_mass(a, b)
    return _normal(x) - tail - np.log(share)


FAMILIES = {
    "truncnorm": Family(
        _truncated_density,
        lambda x, a, b: _truncated(a, x, a, b),
        lambda x, a, b: _truncated(x, b, a, b),
        lambda x, a, b: _truncated(a, x, a, b, logarithm=True),
        lambda x, a, b: _truncated(x, b, a, b, logarithm=True),
        conditions=lambda a, b: [a < b],
        first=lambda a, b: a,
        last=lambda a, b: b,
    ),
    "genextreme": Family(
        lambda x, c: -(1 - c) * _unbent(x, -c) - np.exp(-_unbent(x, -c)),
        lambda x, c: np.exp(-np.exp(-_unbent(x, -c))),
        lambda x, c: -np.expm1(-np.exp(-_unbent(x, -c))),
        logcdf=lambda x, c: -np.exp(-_unbent(x, -c)),
        ppf=lambda q, c: _bent(-np.log(-np.log(q)), -c),
        isf=lambda q, c: _bent(-np.log(-np.log1p(-q)), -c),
        conditions=lambda c: [np.isfinite(c)],
        first=lambda c: np.where(c < 0, 1 / c, -np.inf),
        last=lambda c: np.where(c > 0, 1 / c, np.inf),
    ),
    "genpareto": Family(
        lambda x, c: -(1 + c) * _unbent(x, c),
        lambda x, c: -np.expm1(-_unbent(x, c)),
        lambda x, c: np.exp(-_unbent(x, c)),
        logsf=lambda x, c: -_unbent(x, c),
        ppf=lambda q, c: _bent(-np.log1p(-q), c),
        isf=lambda q, c: _bent(-np.log(q), c),
        conditions=lambda c: [np.isfinite(c)],
        last=lambda c: np.where(c < 0, -1 / c, np.inf),
    ),
    "norm": _symmetric(_normal, sc.ndtr, sc.log_ndtr, ppf=sc.ndtri),
    "logistic": _symmetric(lambda x: sc.log_expit(x) + sc.log_expit(-x), sc.expit, sc.log_expit, ppf=sc.logit),
    "cauchy": _symmetric(lambda x: -log(pi) - np.log1p(x**2), lambda x: np.arctan2(1, -x) / pi),
    "laplace": _symmetric(
        lambda x: np.log(np.exp(-abs(x)) / 2),  # the logarithms underflow where SciPy's do
        lambda x: np.where(x < 0, np.exp(x) / 2, 1 - np.exp(-x) / 2),
        lambda x: np.where(x < 0, np.log(np.exp(x) / 2), np.log1p(-np.exp(-x) / 2)),
    ),
    "t": _symmetric(_student, lambda x, df: sc.stdtr(df, x)),
    "uniform": Family(lambda x: 0.0, lambda x: x, lambda x: 1 - x, ppf=lambda q: q, isf=lambda q: 1 - q),
    "expon": Family(
        lambda x: -x,
        lambda x: -np.expm1(-x),
        lambda x: np.exp(-x),
        logsf=lambda x: -x,
        ppf=lambda q: -np.log1p(-q),
        isf=lambda q: -np.log(q),
    ),
    "halfnorm": Family(lambda x: log(2) + _normal(x), lambda x: sc.erf(x / sqrt(2)), lambda x: 2 * sc.ndtr(-x)),
    "lognorm": Family(
        lambda x, s: _normal(np.log(x) / s) - np.log(s * x),
        lambda x, s: sc.ndtr(np.log(x) / s),
        lambda x, s: sc.ndtr(-np.log(x) / s),
        lambda x, s: sc.log_ndtr(np.log(x) / s),
        lambda x, s: sc.log_ndtr(-np.log(x) / s),
        lambda q, s: np.exp(s * sc.ndtri(q)),
        lambda q, s: np.exp(-s * sc.ndtri(q)),
        open=True,
    ),
    "gumbel_r": Family(
        lambda x: -x - np.exp(-x),
        lambda x: np.exp(-np.exp(-x)),
        lambda x: -np.expm1(-np.exp(-x)),
        logcdf=lambda x: -np.exp(-x),
    ),
    "weibull_min": Family(
        lambda x, c: np.log(c) - x**c,
        lambda x, c: -np.expm1(-(x**c)),
        lambda x, c: np.exp(-(x**c)),
        logsf=lambda x, c: -(x**c),
        powers=lambda x, c: [Power(x, c - 1)],
    ),
    "gamma": Family(
        lambda x, a: -x - sc.gammaln(a),
        lambda x, a: sc.gammainc(a, x),
        lambda x, a: sc.gammaincc(a, x),
        powers=lambda x, a: [Power(x, a - 1)],
    ),
    "chi2": Family(
        lambda x, df: -x / 2 - sc.gammaln(df / 2) - log(2),
        lambda x, df: sc.gammainc(df / 2, x / 2),
        lambda x, df: sc.gammaincc(df / 2, x / 2),
        powers=lambda x, df: [Power(x / 2, df / 2 - 1)],
    ),
    "invgamma": Family(
        lambda x, a: -(a + 1) * np.log(x) - sc.gammaln(a) - 1 / x,
        lambda x, a: sc.gammaincc(a, 1 / x),
        lambda x, a: sc.gammainc(a, 1 / x),
        open=True,
    ),
    "beta": Family(
        lambda x, a, b: -sc.betaln(a, b),
        lambda x, a, b: sc.betainc(a, b, x),
        lambda x, a, b: sc.betainc(b, a, 1 - x),
        powers=lambda x, a, b: [Power(x, a - 1), Power(x, b - 1, complement=True)],
    ),
    "poisson": Family(
        lambda k, mu: -mu - sc.gammaln(k + 1),
        lambda k, mu: sc.gammaincc(k + 1, mu),
        lambda k, mu: sc.gammainc(k + 1, mu),
        powers=lambda k, mu: [Power(mu, k)],
        conditions=lambda mu: [mu >= 0],
    ),
    "bernoulli": Family(
        lambda k, p: 0.0,
        lambda k, p: 1 - p,
        lambda k, p: p,
        powers=lambda k, p: [Power(p, k), Power(p, 1 - k, complement=True)],
        conditions=lambda p: [p >= 0, p <= 1],
    ),
    "binom": Family(
        lambda k, n, p: _log_choose(n, k),
        lambda k, n, p: sc.betainc(n - k, k + 1, 1 - p),
        lambda k, n, p: sc.betainc(k + 1, n - k, p),
        powers=lambda k, n, p: [Power(p, k), Power(p, n - k, complement=True)],
        conditions=lambda n, p: [n >= 0, n == np.floor(n), p >= 0, p <= 1],
        last=lambda n, p: n,
    ),
    "nbinom": Family(
        lambda k, n, p: _log_choose(n + k - 1, k),
        lambda k, n, p: sc.betainc(n, k + 1, p),
        lambda k, n, p: sc.betainc(k + 1, n, 1 - p),
        powers=lambda k, n, p: [Power(p, n), Power(p, k, complement=True)],
        conditions=lambda n, p: [n > 0, p > 0, p <= 1],
    ),
}

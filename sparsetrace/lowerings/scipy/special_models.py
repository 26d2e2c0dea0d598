"""Special functions as algorithms that trace, which gives their derivatives by every argument.

The series and continued fractions are those of the DLMF's sections 8.7, 8.9 and 8.17, and the elliptic integrals follow
Carlson's duplication in 19.36. Each is run for as long as the values at the point need.
"""

from collections.abc import Sequence
from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special as sc

from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import Formula, displacement
from sparsetrace.lowerings.common.implicit import refined
from sparsetrace.lowerings.scipy.special_slopes import DERIVATIVES

_DUPLICATIONS = 26
_LARGEST_SHAPE = 1e6  # beyond which the terms run out, and the model is seen to be off


def _piecewise(trace: Trace, operands: Sequence[Any], *pieces: tuple[np.ndarray, Formula]) -> Any:
    """Each element by the first formula whose mask has it."""
    result, is_left = trace.lift(np.zeros(operands[0].shape)), np.ones(operands[0].shape, bool)
    for mask, formula in pieces:
        if (chosen := mask & is_left).any():
            result[chosen] = formula(*(operand[chosen] for operand in operands))
        is_left &= ~mask
    return result


def _terms(trace: Trace, *shapes: Any) -> range:
    largest = np.nan_to_num(np.max([trace.values(shape) for shape in shapes])).clip(0, _LARGEST_SHAPE)
    return range(45 + int(10 * sqrt(largest)), 0, -1)


def _incomplete_gamma(trace: Trace, a: Any, x: Any, is_upper: bool) -> Any:
    def by_series(a: Any, x: Any) -> Any:
        total: Any = 1.0
        for k in _terms(trace, a):
            total = 1 + total * x / (a + k)
        lower = total * np.exp(a * np.log(x) - x - sc.gammaln(a + 1))
        return 1 - lower if is_upper else lower

    def by_fraction(a: Any, x: Any) -> Any:
        tail: Any = 0.0
        for k in _terms(trace, a):
            tail = k * (a - k) / (x - a + (2 * k + 1) + tail)
        upper = np.exp(a * np.log(x) - x - sc.gammaln(a)) / (x - a + 1 + tail)
        return upper if is_upper else 1 - upper

    def at_an_end(a: Any, x: Any) -> Any:
        return (sc.gammaincc if is_upper else sc.gammainc)(trace.values(a), x)

    shape, here = trace.values(a), trace.values(x)
    pieces = ((here <= 0) | np.isinf(here), at_an_end), (here < shape + 3, by_series), (here >= shape + 3, by_fraction)
    return _piecewise(trace, (a, x), *pieces)


def _incomplete_beta(trace: Trace, a: Any, b: Any, x: Any, rest: Any) -> Any:
    """``rest`` is ``1 - x``, which the caller may have to more digits."""

    def by_fraction(a: Any, b: Any, x: Any, rest: Any) -> Any:
        tail: Any = 1.0
        for k in _terms(trace, a, b):
            tail = 1 + k * (b - k) * x / ((a + (2 * k - 1)) * (a + 2 * k) * tail)
            tail = 1 - (a + (k - 1)) * (a + b + (k - 1)) * x / ((a + (2 * k - 2)) * (a + (2 * k - 1)) * tail)
        return np.exp(a * np.log(x) + b * np.log(rest) - sc.betaln(a, b)) / (a * tail)

    is_low = trace.values(x) < trace.values((a + 1) / (a + b + 2))
    return _piecewise(
        trace,
        (a, b, x, rest),
        (trace.values(x * rest) <= 0, lambda a, b, x, _: sc.betainc(trace.values(a), trace.values(b), x)),
        (is_low, by_fraction),
        (~is_low, lambda a, b, x, rest: 1 - by_fraction(b, a, rest, x)),
    )


def _student(trace: Trace, df: Any, x: Any) -> Any:
    def near_zero(df: Any, x: Any) -> Any:
        return 0.5 + x * np.exp(-sc.betaln(df / 2, 0.5)) / np.sqrt(df)

    def away(df: Any, x: Any) -> Any:
        half = trace.lift(np.full(df.shape, 0.5))
        tail = _incomplete_beta(trace, df / 2, half, df / (df + x * x), x * x / (df + x * x)) / 2
        return np.where(trace.values(x) < 0, tail, 1 - tail)

    size = abs(trace.values(x))
    fixed = np.isinf(size) | np.isinf(trace.values(df)), lambda df, x: sc.stdtr(trace.values(df), x)
    return _piecewise(trace, (df, x), fixed, (size < 1e-8, near_zero), (size >= 1e-8, away))


def _gamma_ratio(trace: Trace, value: Any, above: Sequence[Any], below: Sequence[Any]) -> Any:
    """A quotient of gamma functions with this value. Near a pole, a divisor is a factor that passes through zero."""
    logarithm, sign = sum(map(sc.gammaln, above)), np.prod([sc.gammasgn(trace.values(a)) for a in above], 0)
    factor: Any = 1.0
    has_pole = np.zeros(np.shape(value), bool)
    for term in below:
        here = trace.values(term)
        is_near = (here < 0.5) & (abs(here - np.rint(here)) < 0.01)
        logarithm = logarithm - sc.gammaln(np.where(is_near, 1.0, term))
        factor = factor * sc.rgamma(np.where(is_near, term, 1.0))
        sign, has_pole = sign * sc.gammasgn(np.where(is_near, 1.0, here)), has_pole | is_near
    scale = np.where(has_pole, sign * np.exp(trace.values(logarithm)), value)
    return (
        np.where(np.isfinite(trace.values(logarithm)), scale, np.nan) * np.exp(displacement(trace, logarithm)) * factor
    )


def _carlson(x: Any, y: Any, z: Any, with_second: bool = False) -> tuple[Any, Any]:
    """R_F, and R_D if asked, from the square roots of their arguments."""
    second: Any = 0.0
    for k in range(_DUPLICATIONS):
        xy, yz, zx = x + y, y + z, z + x
        if with_second:
            second = second + 3 * 4.0**-k / (z * yz * zx)
        x, y, z = np.sqrt(xy * zx) / 2, np.sqrt(xy * yz) / 2, np.sqrt(yz * zx) / 2
    return 3 / (x + y + z), second + 4.0**-_DUPLICATIONS * (5 / (x + y + 3 * z)) ** 3


def _carlson_g(trace: Trace, *operands: Any) -> Any:
    stacked = np.stack(operands)
    x, z, y = np.take_along_axis(stacked, np.argsort(trace.values(stacked), 0), 0)
    first, second = _carlson(np.sqrt(x), np.sqrt(y), np.sqrt(z), with_second=True)
    return (z * first - (x - z) * (y - z) * second / 3 + np.sqrt(x) * np.sqrt(y / z)) / 2


def _legendre_form(trace: Trace, angle: Any, m: Any, is_second_kind: bool) -> Any:
    turns = np.rint(trace.values(angle) / pi)
    sine, cosine = np.sin(angle - pi * turns), np.cos(angle - pi * turns)
    first, second = _carlson(cosine, np.sqrt(cosine**2 + (1 - m) * sine**2), 1.0, is_second_kind)
    whole = (sc.ellipe if is_second_kind else sc.ellipk)(np.where(turns != 0, m, 0.0))
    return sine * (first - m * sine**2 * second / 3 if is_second_kind else first) + 2 * turns * whole


def _jacobi_elliptic(trace: Trace, u: Any, m: Any) -> Any:
    *_, slope, found = sc.ellipj(trace.values(u), trace.values(m))
    angle = refined(trace, found, lambda angle: (_legendre_form(trace, angle, m, False) - u) * slope)
    return np.stack([np.sin(angle), np.cos(angle), np.sqrt(np.cos(angle) ** 2 + (1 - m) * np.sin(angle) ** 2), angle])


def _inverse(name: str, forward: str) -> Formula:
    def model(trace: Trace, *operands: Any) -> Any:
        *shapes, level = operands
        here = [trace.values(shape) for shape in shapes]
        found = getattr(sc, name)(*here, trace.values(level))
        slope = DERIVATIVES[forward][0](*here, found, None)
        return refined(trace, found, lambda x: (getattr(sc, forward)(*shapes, x) - level) / slope)

    return model


# These serve where the parameters move. By the last argument alone, a closed form is cheaper.
BY_PARAMETERS: dict[str, Formula] = {
    "gammainc": lambda trace, a, x: _incomplete_gamma(trace, a, x, is_upper=False),
    "gammaincc": lambda trace, a, x: _incomplete_gamma(trace, a, x, is_upper=True),
    "betainc": lambda trace, a, b, x: _incomplete_beta(trace, a, b, x, 1 - x),
    "stdtr": _student,
}

MODELS: dict[str, Formula] = {
    "binom": lambda trace, n, k: _gamma_ratio(trace, sc.binom(*map(trace.values, (n, k))), [n + 1], [k + 1, n - k + 1]),
    "poch": lambda trace, a, m: _gamma_ratio(trace, sc.poch(*map(trace.values, (a, m))), [a + m], [a]),
    "ellipkinc": lambda trace, angle, m: _legendre_form(trace, angle, m, is_second_kind=False),
    "ellipeinc": lambda trace, angle, m: _legendre_form(trace, angle, m, is_second_kind=True),
    "ellipj": _jacobi_elliptic,
    "ellipkm1": lambda _, p: _carlson(0.0, np.sqrt(p), 1.0)[0],
    "elliprf": lambda _, *xyz: _carlson(*map(np.sqrt, xyz))[0],
    "elliprd": lambda _, x, y, z: _carlson(np.sqrt(x), np.sqrt(y), np.sqrt(z), with_second=True)[1],
    "elliprc": lambda _, x, y: _carlson(*map(np.sqrt, (x, y, y)))[0],
    "elliprg": _carlson_g,
    "agm": lambda _, a, b: pi / (2 * _carlson(0.0, a, b)[0]),
    "gammaincinv": _inverse("gammaincinv", "gammainc"),
    "gammainccinv": _inverse("gammainccinv", "gammaincc"),
    "betaincinv": _inverse("betaincinv", "betainc"),
    "betainccinv": lambda _, a, b, q: 1 - sc.betaincinv(b, a, q),
    "stdtrit": _inverse("stdtrit", "stdtr"),
    "betaincc": lambda _, a, b, x: sc.betainc(b, a, 1 - x),
    "chdtr": lambda _, df, x: sc.gammainc(df / 2, x / 2),
    "chdtrc": lambda _, df, x: sc.gammaincc(df / 2, x / 2),
    "chdtri": lambda _, df, p: 2 * sc.gammainccinv(df / 2, p),
    "gdtr": lambda _, rate, shape, x: sc.gammainc(shape, rate * x),
    "gdtrc": lambda _, rate, shape, x: sc.gammaincc(shape, rate * x),
    "pdtr": lambda _, k, mean: sc.gammaincc(np.floor(k) + 1, mean),
    "pdtrc": lambda _, k, mean: sc.gammainc(np.floor(k) + 1, mean),
    "bdtr": lambda _, k, n, p: sc.betainc(np.floor(n) - np.floor(k), np.floor(k) + 1, 1 - p),
    "bdtrc": lambda _, k, n, p: sc.betainc(np.floor(k) + 1, np.floor(n) - np.floor(k), p),
    "fdtr": lambda _, m, n, x: sc.betainc(m / 2, n / 2, m * x / (n + m * x)),
    "fdtrc": lambda _, m, n, x: sc.betainc(n / 2, m / 2, n / (n + m * x)),
    "inv_boxcox": lambda _, y, power: np.exp(y / sc.exprel(np.log1p(power * y))),
    "inv_boxcox1p": lambda _, y, power: np.expm1(y / sc.exprel(np.log1p(power * y))),
    "powm1": lambda _, x, y: x**y - 1,
    "sindg": lambda _, x: np.sin(np.radians(x)),
    "cosdg": lambda _, x: np.cos(np.radians(x)),
    "tandg": lambda _, x: np.tan(np.radians(x)),
    "cotdg": lambda _, x: 1 / np.tan(np.radians(x)),
}

# Their slopes may be infinite at the levels 0 and 1, even where their values are not.
QUANTILES = {"gammaincinv", "gammainccinv", "betaincinv", "betainccinv", "chdtri"}

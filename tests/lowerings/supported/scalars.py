"""Rows for ufuncs, and for Python's own functions of numbers."""

import cmath
import copy
import functools
import math
import operator

import numpy as np

from sparsetrace.lowerings.numpy.complex_math import COMPLEX_RULES
from tests.lowerings.supported.checks import Row, overflows_cancel

UNARY = """
    absolute arcsinh arctan cbrt ceil conjugate cos cosh deg2rad degrees exp exp2 expm1 fabs floor frexp isfinite isinf
    isnan logical_not modf negative positive rad2deg radians reciprocal rint sign signbit sin sinh spacing square tan
    tanh trunc
"""
ON_FRACTIONS = "arccos arcsin arctanh log log10 log1p log2 sqrt"
BINARY = """
    add arctan2 copysign divide divmod equal floor_divide fmax fmin fmod greater greater_equal hypot less less_equal
    logaddexp logaddexp2 logical_and logical_or logical_xor maximum minimum multiply nextafter not_equal remainder
    subtract
"""
MATH = "asinh atan cos cosh exp isfinite isinf isnan sin sinh tan tanh"
MATH_ON_FRACTIONS = "acos asin atanh log log10 sqrt"
FRACTIONS = {"x": [0.3, 0.62], "spread": 0.25}
PAIR = [0.83, -0.41]


def named(module, names):
    return [getattr(module, name) for name in names.split()]


def of_parts(x):
    """A sum with ``1j * x`` would lose the sign of a zero, and make NaN of an infinity."""
    z = np.zeros(len(x) // 2, complex)
    z.real, z.imag = x[::2], x[1::2]
    return z


def ufuncs():
    for ufunc in named(np, UNARY):
        yield Row(ufunc, lambda x, f=ufunc: [f(x[:1]), f(x[1])], PAIR, spread=0.3)
    for ufunc in named(np, ON_FRACTIONS):
        yield Row(ufunc, lambda x, f=ufunc: [f(x[:1]), f(x[1])], **FRACTIONS)
    for ufunc in named(np, BINARY):
        yield Row(ufunc, lambda x, f=ufunc: [f(x[:1], x[1:2]), f(x[2], 0.7)], [1.83, -0.41, 0.3])
    for ufunc in (np.power, np.float_power):
        yield Row(ufunc, lambda x, f=ufunc: f(x[:1], x[1:]), **FRACTIONS)
    for ufunc in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        yield Row(ufunc, lambda x, f=ufunc: f(x > 0, x[::-1] > 0), PAIR)
    yield Row(np.invert, lambda x: ~(x > 0) * x, PAIR)
    yield Row(np.power, lambda x: x[:4] ** np.arange(4))
    yield Row(np.arccosh, lambda x: np.arccosh(x + 4), PAIR)
    yield Row(np.ldexp, lambda x: np.ldexp(x, [2, -1]), PAIR)
    yield Row(np.heaviside, lambda x: [np.heaviside(x[:1], 0.5), np.heaviside(0.0, x[1:])], PAIR)
    for ufunc in named(np, " ".join(COMPLEX_RULES)):
        yield Row(ufunc, lambda x, f=ufunc: f(*of_parts(x)[: f.nin, None]), [0.6, 0.45, -0.9, 1.2], spread=0.3)


def copies_of_early_views(x):
    work = np.zeros(len(x))
    first, second = work[:2], work[2:]
    work[:] = x
    return copy.copy(first), copy.deepcopy(second)


def is_beyond(number, x):
    """C leaves a cast to an integer undefined where the value does not fit."""
    return issubclass(number, np.integer) and not abs(x[0]) < np.iinfo(number).max


def python_functions():
    for function in named(math, f"{MATH} cbrt degrees erf erfc exp2 expm1 fabs frexp modf radians"):
        yield Row(function, lambda x, f=function: [f(x[0]), f(x[1:].sum() > 9)], PAIR)
    for function in named(math, f"{MATH_ON_FRACTIONS} gamma lgamma log1p log2"):
        yield Row(function, lambda x, f=function: [f(x[0]), f(np.array(x[1]))], **FRACTIONS)
    for function in named(math, "atan2 copysign fmod hypot isclose log nextafter pow remainder"):
        yield Row(function, lambda x, f=function: f(np.array(x[0]), x[1]), [0.7, 0.3], spread=0.2)
    for function in named(cmath, f"{MATH} {MATH_ON_FRACTIONS} acosh phase polar"):
        yield Row(function, lambda x, f=function: f(complex(x[0], x[1])), **FRACTIONS)
    yield Row(math.acosh, lambda x: math.acosh(np.array(x[0] + 4)), PAIR)
    yield Row(math.ldexp, lambda x: math.ldexp(np.array(x[0]), 3), PAIR)
    yield Row((cmath.rect, cmath.isclose), lambda x: [cmath.rect(x[0], x[1]), cmath.isclose(x[0], 1j)], PAIR)
    yield Row((math.fsum, math.dist), lambda x: [math.fsum(v * v for v in x[:2]), math.dist(x[2:4], x[4:])])
    yield Row((float, complex), lambda x: [float(x[0]), complex(x[1], x[2]), complex(x[3]), x[4].item(), x.tolist()])
    yield Row(round, lambda x: [round(x[0]) * x[1], round(x[2], 1), math.floor(x[3]) / 1, math.ceil(x[4]) / 1])
    yield Row((max, min), lambda x: [max(x[:3]), min(x[3], x[4], 0.5), abs(x[5]), pow(x[0], 2), sum(x[1:3])])
    yield Row((np.ndarray.__copy__, np.ndarray.__deepcopy__), copies_of_early_views)
    yield Row(np.lib.stride_tricks.as_strided, lambda x: np.lib.stride_tricks.as_strided(x[1:], (2, 2), (16, -8)))
    yield Row(np.broadcast, lambda x: [a * b for a, b in np.broadcast(x[:2], x[2])])
    yield Row(np.arange, lambda x: x[0] * np.arange(np.sum(x > 0)).sum(), spread=0.1, local_only="the length varies")
    yield Row(
        np.asarray,
        lambda x: np.asarray(np.matrix(x[:4].reshape(2, 2)) ** 2),
        undefined=lambda x: overflows_cancel(x[:4].reshape(2, 1, 2), x[:4].reshape(2, 2).T),
    )
    yield Row(operator.truth, lambda x: x[1] if x[:1] > 0 else x[2] ** 2, branches=True)
    yield Row(type(functools.cache(abs)), lambda x: functools.cache(lambda v: v * v)(x[0]))
    yield Row(
        np.vectorize.__call__, lambda x: np.vectorize(lambda v, w: v * v if v > 0 else w)(x[:3], x[3:]), branches=True
    )
    for number in (np.float64, np.longdouble, np.complex128, np.int64, np.int32):
        yield Row(
            number, lambda x, number=number: number(x[0]) * x[1], PAIR, undefined=functools.partial(is_beyond, number)
        )
    for number in (np.float32, np.complex64):
        yield Row(number, lambda x, number=number: number(np.sign(x[0])) * x[1], PAIR)


ROWS = [*ufuncs(), *python_functions()]

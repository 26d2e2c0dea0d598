"""Ufuncs on complex values, in terms of their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import present
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.rules import CONSTANT, UNKNOWN

_MAX_MULTIPLIED_POWER = 100


def _parts(trace: Trace, z: TracerArray) -> list[tuple[TracerArray, np.ndarray]]:
    """Each part with a mask of where it is absent: a constant zero beside a part that is not, as in ``1j``."""
    real, imag = trace.constant_zeros(z.real), trace.constant_zeros(z.imag)
    if z.kind != "c":
        return [(z, np.zeros((), bool)), (z.imag, np.ones((), bool))]
    droppable = trace.zeros != "keep"
    return [(z.real, real & ~imag & droppable), (z.imag, imag & ~real & droppable)]


def multiply(trace: Trace, z: TracerArray, w: TracerArray) -> TracerArray:
    def product(u: tuple[TracerArray, np.ndarray], v: tuple[TracerArray, np.ndarray]) -> Any:
        absent = u[1] | v[1]
        if trace.zero_parts.are_kept:
            term = trace.apply("multiply", u[0], v[0])
            return choose_between(trace, absent, trace.apply("stop_gradient", term), term) if absent.any() else term
        if absent.all():
            return np.zeros(np.broadcast_shapes(z.shape, w.shape))
        return choose_between(trace, absent, 0.0, trace.apply("multiply", u[0], v[0]))

    (a, b), (c, d) = _parts(trace, z), _parts(trace, w)
    if not trace.zero_parts.are_kept:
        z_is_pure, w_is_pure = a[1] | b[1], c[1] | d[1]
        trace.zero_parts.are_dropped |= bool(z_is_pure.any() or w_is_pure.any())
        for is_pure, parts in (z_is_pure, (c, d)), (w_is_pure, (a, b)):
            if trace.order and is_pure.any():
                trace.note_inspection()
                trace.zero_parts.factors += [part.cells.flatten() for part, absent in parts if not absent.all()]
        if b[1].all() and d[1].all() and trace.certainty(z, w) < UNKNOWN:
            return trace.complex(product(a, c), _signed_zeros(trace, z, w))
        trace.zero_parts.has_lost_signs |= bool((z_is_pure & w_is_pure).any())
    return trace.complex(product(a, c) - product(b, d), product(a, d) + product(b, c))


def note_cut(trace: Trace, z: TracerArray) -> None:
    """For a function with a branch cut along the real axis, where the sign of a zero picks the side."""
    trace.note_inspection()
    if trace.zero_parts.has_lost_signs and trace.constant_zeros(z.imag).any():
        trace.zero_parts.are_read = True


def note_test_for_nan(trace: Trace) -> None:
    trace.note_inspection()
    trace.zero_parts.are_read |= trace.zero_parts.are_dropped


def _signed_zeros(trace: Trace, z: TracerArray, w: TracerArray) -> np.ndarray:
    """The imaginary part of a product on the real axis. Its sign says on which side of a branch cut it lies."""
    u, v = (np.where(present(trace, np.signbit(factor.real)), -1.0, 1.0) for factor in (z, w))
    return u * trace.values(w.imag) + trace.values(z.imag) * v


def divide(trace: Trace, z: TracerArray, w: TracerArray) -> TracerArray:
    if w.kind != "c":
        return trace.complex(z.real / w, z.imag / w)
    # The square of the size could overflow. A part that is absent stays so.
    size = trace.lift(np.hypot(w.real, w.imag))
    real, imag = (choose_between(trace, absent, part, part / size) for part, absent in _parts(trace, w))
    return divide(trace, multiply(trace, z, trace.complex(real, -imag)), size)


def conjugate(trace: Trace, z: TracerArray) -> TracerArray:
    return trace.complex(z.real, -z.imag)


def exp(trace: Trace, z: TracerArray) -> TracerArray:
    size = np.exp(z.real)
    return trace.complex(size * np.cos(z.imag), size * np.sin(z.imag))


def log(trace: Trace, z: TracerArray) -> TracerArray:
    note_cut(trace, z)
    return trace.complex(np.log(np.hypot(z.real, z.imag)), np.arctan2(z.imag, z.real))


def log1p(trace: Trace, z: TracerArray) -> TracerArray:
    return log(trace, trace.complex(1 + z.real, z.imag))


def expm1(trace: Trace, z: TracerArray) -> TracerArray:
    x, y = z.real, z.imag
    return trace.complex(np.expm1(x) * np.cos(y) - 2 * np.sin(y / 2) ** 2, np.exp(x) * np.sin(y))


def sqrt(trace: Trace, z: TracerArray) -> TracerArray:
    note_cut(trace, z)
    x, y = z.real, z.imag
    left, side = np.signbit(x), np.copysign(1.0, y)
    larger = np.sqrt(np.hypot(x, y) / 2 + np.where(left, -x, x) / 2)
    smaller = np.where(larger == 0, y, y / (2 * larger))
    return trace.complex(np.where(left, side * smaller, larger), np.where(left, side * larger, smaller))


def power(trace: Trace, z: TracerArray, w: TracerArray) -> Any:
    exponents = trace.values(w)
    is_whole = (abs(exponents) <= _MAX_MULTIPLIED_POWER) & (exponents == np.rint(exponents.real))
    multiplied = is_whole & (trace.certainties(w) == CONSTANT)
    result = trace.lift(np.zeros(np.broadcast_shapes(z.shape, w.shape)), "c")
    if not multiplied.all():
        result[...] = _by_logarithm(trace, z, w)
    bases = np.broadcast_to(trace.lift(z, "c"), result.shape)
    for exponent in np.unique(exponents[multiplied]):
        chosen = np.broadcast_to(multiplied & (exponents == exponent), result.shape)
        result[chosen] = _whole_power(trace, bases[chosen], int(exponent.real))
    return result


def _whole_power(trace: Trace, z: Any, exponent: int) -> Any:
    result: Any = z if exponent else np.ones(z.shape)
    for _ in range(abs(exponent) - 1):
        result = multiply(trace, result, z)
    return result if exponent >= 0 else 1 / result


def _by_logarithm(trace: Trace, z: TracerArray, w: TracerArray) -> Any:
    general = np.exp(w * log(trace, z))
    if not (at_zero := present(trace, z == 0)).any():
        return general
    # At zero, a power is flat up to the order of its exponent, and has further derivatives only if that is whole.
    exponents = present(trace, w, np.nan)
    is_flat = exponents.real > (trace.order or 2)
    cases = [at_zero & (exponents == k) for k in range(3)]
    return np.select([*cases, at_zero & is_flat], [1, z, z * z, 0], general)


def tanh(trace: Trace, z: TracerArray) -> TracerArray:
    level, sine, cosine = np.tanh(z.real), np.sin(z.imag), np.cos(z.imag)
    squared_sech = 4 * trace.apply("expit", 2 * z.real) * trace.apply("expit", -2 * z.real)
    divisor = cosine**2 + (level * sine) ** 2
    return trace.complex(level / divisor, sine * cosine * squared_sech / divisor)


# The inverses follow Kahan, "Branch cuts for complex elementary functions": the sign of a zero picks the side of a cut.


def _roots(trace: Trace, z: TracerArray) -> tuple[TracerArray, TracerArray]:
    """Of ``1 - z`` and ``1 + z``."""
    return sqrt(trace, trace.complex(1 - z.real, -z.imag)), sqrt(trace, trace.complex(1 + z.real, z.imag))


def arcsin(trace: Trace, z: TracerArray) -> TracerArray:
    u, v = _roots(trace, z)
    angle = np.arctan2(z.real, u.real * v.real - u.imag * v.imag)
    return trace.complex(angle, np.arcsinh(u.real * v.imag - u.imag * v.real))


def arccos(trace: Trace, z: TracerArray) -> TracerArray:
    u, v = _roots(trace, z)
    return trace.complex(2 * np.arctan2(u.real, v.real), np.arcsinh(v.real * u.imag - v.imag * u.real))


def arccosh(trace: Trace, z: TracerArray) -> TracerArray:
    u, v = (sqrt(trace, trace.complex(z.real + shift, z.imag)) for shift in (-1, 1))
    return trace.complex(np.arcsinh(u.real * v.real + u.imag * v.imag), 2 * np.arctan2(u.imag, v.real))


def arctanh(trace: Trace, z: TracerArray) -> TracerArray:
    note_cut(trace, z)
    # The real part is odd, and the logarithm is accurate only on the right.
    side, y = np.copysign(1.0, z.real), z.imag
    x = side * z.real
    distance = np.hypot(1 - x, y)
    real = side * np.log1p(4 * x / distance / distance) / 4
    return trace.complex(real, np.arctan2(2 * y / distance, (1 - x) / distance * (1 + x) - y / distance * y) / 2)


def isnan(trace: Trace, z: TracerArray) -> Any:
    note_test_for_nan(trace)
    return np.isnan(z.real) | np.isnan(z.imag)


def _mirrored(rule: Callable[[Trace, TracerArray], TracerArray]) -> Callable[[Trace, TracerArray], TracerArray]:
    """The function ``-i f(iz)``, for an odd f: the same with the two parts exchanged."""

    def mirrored(trace: Trace, z: TracerArray) -> TracerArray:
        result = rule(trace, trace.complex(z.imag, z.real))
        return trace.complex(result.imag, result.real)

    return mirrored


def _on_parts(ufunc: np.ufunc) -> Callable[..., TracerArray]:
    return lambda trace, *zs: trace.complex(ufunc(*(z.real for z in zs)), ufunc(*(z.imag for z in zs)))


# These are NumPy's own formulas, at infinities too.
ARITHMETIC = {"add", "subtract", "negative", "positive", "rint", "multiply", "conjugate", "absolute"}

COMPLEX_RULES: dict[str, Callable[..., Any]] = {
    **{ufunc.__name__: _on_parts(ufunc) for ufunc in (np.add, np.subtract, np.negative, np.positive, np.rint)},
    **{rule.__name__: rule for rule in (multiply, divide, conjugate, exp, log, sqrt, power)},
    **{rule.__name__: rule for rule in (expm1, log1p, tanh, arcsin, arccos, arccosh, arctanh)},
    "absolute": lambda _, z: np.hypot(z.real, z.imag),
    "sign": lambda trace, z: z / choose_between(trace, z == 0, 1.0, abs(z)),
    "square": lambda _, z: z * z,
    "reciprocal": lambda _, z: 1 / z,
    "exp2": lambda _, z: np.exp(z * np.log(2)),
    "log2": lambda _, z: np.log(z) / np.log(2),
    "log10": lambda _, z: np.log(z) / np.log(10),
    "sin": lambda t, z: t.complex(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    "cos": lambda t, z: t.complex(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    "sinh": lambda t, z: t.complex(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    "cosh": lambda t, z: t.complex(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    "tan": _mirrored(tanh),
    "arcsinh": _mirrored(arcsin),
    "arctan": _mirrored(arctanh),
    "equal": lambda _, z, w: (z.real == w.real) & (z.imag == w.imag),
    "not_equal": lambda _, z, w: (z.real != w.real) | (z.imag != w.imag),
    "isnan": isnan,
    "isinf": lambda _, z: np.isinf(z.real) | np.isinf(z.imag),
    "isfinite": lambda _, z: np.isfinite(z.real) & np.isfinite(z.imag),
}

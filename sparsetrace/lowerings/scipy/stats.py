"""``scipy.stats``: the methods of a distribution, by its formulas. A frozen one calls the same methods."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special as sc
from scipy import stats

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.expansions import by_slopes, each_of
from sparsetrace.lowerings.common.implicit import is_unknown, needs_model, refined
from sparsetrace.lowerings.common.joins import is_constant, opaque, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.distributions import FAMILIES, Family, Power

# By exact type, since a subclass has formulas of its own.
_FAMILY_OF = {type(getattr(stats, name)): family for name, family in FAMILIES.items()}
# The values below the support and above it.
_TAILS = {"cdf": (0.0, 1.0), "sf": (1.0, 0.0), "logcdf": (-np.inf, 0.0), "logsf": (0.0, -np.inf)}


def _logarithm(power: Power) -> Any:
    return sc.xlog1py(power.exponent, -power.x) if power.complement else sc.xlogy(power.exponent, power.x)


def _density(family: Family, x: Any, shapes: list[Any]) -> Any:
    """By logarithms, against overflow. A power of zero stays outside them, or its slope would be lost."""
    if family.density:
        return family.density(x, *shapes)
    logarithm = family.log_factor(x, *shapes)
    factor: Any = 1.0
    for power in family.powers(x, *shapes):
        base = 1 - power.x if power.complement else power.x
        logarithm = logarithm + np.where(base == 0, 0.0, _logarithm(power))
        factor = factor * np.where(base == 0, base**power.exponent, 1.0)
    return factor * np.exp(logarithm)


def _beyond(trace: Trace, x: Any, end: Any) -> Any:
    """Whether a point is past the end of a support, which has its end unless that is infinite."""
    if is_constant(trace, end) and len(kinds := np.unique(np.isinf(trace.values(end)))) == 1:
        return x >= end if kinds[0] else x > end
    return (x > end) | (np.isinf(x) & (x == end))


def _own_family(trace: Trace, distribution: Any) -> Family:
    """By the distribution's own formulas, which are Python."""

    def own(name: str) -> Callable[..., Any]:
        formula = private.own_formula(trace, distribution, name)
        return lambda *operands: formula(*map(np.atleast_1d, np.broadcast_arrays(*operands))).reshape(_shape(operands))

    def if_defined(name: str) -> Callable[..., Any] | None:
        return own(name) if private.has_own_formula(distribution, name) else None

    def tail(name: str, sign: int) -> Callable[..., Any]:
        """SciPy often has these compiled, but by x their slope is the density."""

        def formula(x: Any, *shapes: Any) -> Any:
            is_scipys = density == "pdf" and type(distribution).__module__.startswith("scipy.stats.")
            if not is_scipys or (shapes and not is_constant(trace, *shapes)):
                return own(name)(x, *shapes)
            slopes = lambda *operands: sign * distribution.pdf(*operands), *[None] * len(shapes)
            return by_slopes(trace, f"{distribution.name}.{name}", getattr(distribution, name), slopes, x, *shapes)

        return formula

    density = "pmf" if isinstance(distribution, stats.rv_discrete) else "pdf"
    support = private.own_formula(trace, distribution, "get_support")
    return Family(
        own(f"log{density}"),
        tail("cdf", 1),
        tail("sf", -1),
        if_defined("logcdf"),
        if_defined("logsf"),
        density=own(density),
        conditions=lambda *shapes: [private.own_formula(trace, distribution, "argcheck")(*shapes)],
        first=lambda *shapes: support(*shapes)[0],
        last=lambda *shapes: support(*shapes)[1],
        open=private.has_open_support(distribution),
    )


def _shape(operands: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, operands))


def _quantile(trace: Trace, name: str, distribution: Any, family: Family, q: Any, shapes: list[Any]) -> Any:
    """SciPy's own, which solves an equation in a tail."""
    operands = np.broadcast_arrays(q, *shapes)
    tail, sign = (family.cdf, 1) if name == "ppf" else (family.sf, -1)
    pool = each_of(trace, operands)
    if is_unknown(trace, pool):
        # The formula may read traced values of its own.
        anywhere = opaque(trace, pool, np.ones(pool.shape))
        return opaque(trace, anywhere + tail(anywhere, *shapes), np.ones(pool.shape))
    here = [present(trace, operand) for operand in operands]
    found = np.asarray(trace.plain(getattr(distribution, name)(*here)))
    if not needs_model(trace, pool):
        return opaque(trace, pool, found)
    return refined(trace, found, lambda x: (tail(x, *shapes) - q) / (sign * distribution.pdf(found, *here[1:])))


def _standard(trace: Trace, name: str, distribution: Any, family: Family, x: Any, shapes: list[Any], scale: Any) -> Any:
    """A density or a tail, at any ``x`` that has been shifted and scaled."""
    first = family.first(*shapes) if family.first else distribution.a
    last = family.last(*shapes) if family.last else distribution.b
    below = _beyond(trace, -x, -first)

    def is_below(inside: Any, outside: float) -> Any:
        """An open support lacks its start. But a formula that has the right value there has the slope from inside."""
        return below | ((x == first) & (inside != outside)) if family.open else below

    # What is counted does not vary smoothly.
    point = np.floor(x) if isinstance(distribution, stats.rv_discrete) else x
    if name in _TAILS:
        formula = getattr(family, name)
        inside = formula(point, *shapes) if formula else np.log(getattr(family, name[3:])(point, *shapes))
        # At the end of a continuous support, the formula has the slope from inside.
        above = _beyond(trace, x, last) if point is x else x >= last
        return np.where(is_below(inside, _TAILS[name][0]), _TAILS[name][0], np.where(above, _TAILS[name][1], inside))
    beyond = x > last if point is x else (x > last) | (x > point)
    if not name.startswith("log"):
        density = _density(family, point, shapes)
        return np.where(is_below(density, 0.0) | beyond, 0.0, density / scale)
    logarithm = sum(map(_logarithm, family.powers(point, *shapes)), family.log_factor(point, *shapes))
    return np.where((x <= first if family.open else below) | beyond, -np.inf, logarithm - np.log(scale))


def _real(trace: Trace, value: Any) -> Any:
    array = trace.operand(value)
    if array.dtype.kind == "c":
        trace.refuse("scipy.stats has no tracing rule for complex values")
    return array.astype(float)


@lowers(
    *find(stats.rv_continuous, "pdf logpdf cdf logcdf sf logsf ppf isf"),
    *find(stats.rv_discrete, "pmf logpmf cdf logcdf sf logsf"),
    named=True,
)
def _evaluate(method: Callable[..., Any], trace: Trace, distribution: Any, *args: Any, **kwargs: Any) -> Any:
    name, family = method.__name__, _FAMILY_OF.get(type(distribution)) or _own_family(trace, distribution)
    is_quantile = name in ("ppf", "isf")
    keyword = "q" if is_quantile else "k" if isinstance(distribution, stats.rv_discrete) else "x"
    if not args and keyword not in kwargs:
        raise TypeError(f"{name}() missing 1 required positional argument: {keyword!r}")
    x = args[0] if args else kwargs.pop(keyword)
    parameters, loc, scale = private.parameter_parser(trace, distribution)(*args[1:], **kwargs)
    x, loc, scale, *shapes = (_real(trace, value) for value in (x, loc, scale, *parameters))
    with np.errstate(all="ignore"):
        conditions = [scale > 0, *family.conditions(*shapes)]
        if is_quantile:
            conditions += [x >= 0, x <= 1]
            formula = getattr(family, name)
            result = loc + scale * (
                formula(x, *shapes) if formula else _quantile(trace, name, distribution, family, x, shapes)
            )
        else:
            x = (x - loc) / scale
            conditions.append(~np.isnan(x))
            result = _standard(trace, name, distribution, family, x, shapes, scale)
        return trace.result(trace.lift(np.where(reduce(np.logical_and, conditions), result, np.nan)))

"""Calls of ufuncs: types, broadcasting, ``out=`` and ``where=``."""

from collections.abc import Callable
from functools import cache, partial
from itertools import starmap
from typing import Any, TypeVar

import numpy as np

from sparsetrace.frontend.control.handlers import check_floating_point
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import DTYPES, common_kind, kind_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import each_of, underivable
from sparsetrace.lowerings.common.joins import present, uncertainty_of
from sparsetrace.lowerings.common.layout import laid_out_as
from sparsetrace.lowerings.common.taylor import amended
from sparsetrace.lowerings.numpy.complex_math import ARITHMETIC, COMPLEX_RULES
from sparsetrace.lowerings.numpy.selection import is_lazy, lazily
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.rules import ALIASES, DAA, DBB, RULES

_F = TypeVar("_F", bound=Callable[..., Any])

_ON_BOOLEANS = {
    "add": "logical_or",
    "maximum": "logical_or",
    "multiply": "logical_and",
    "minimum": "logical_and",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}

# Known whole numbers stay as they are nearby, so their rules are kept off the jumps, where a result would be tied.
_ON_WHOLE_NUMBERS: dict[str, Callable[..., Any]] = {
    "less": lambda a, b: a < b - 0.5,
    "less_equal": lambda a, b: a < b + 0.5,
    "greater": lambda a, b: a > b + 0.5,
    "greater_equal": lambda a, b: a > b - 0.5,
    "equal": lambda a, b: abs(a - b) < 0.5,
    "not_equal": lambda a, b: abs(a - b) > 0.5,
    "floor_divide": lambda a, b: (a + np.sign(b) / 2) // b,
    "remainder": lambda a, b: a - (a + np.sign(b) / 2) // b * b,
}

_WHOLE_DIVISIONS = {np.floor_divide, np.remainder, np.fmod}  # by zero, these give zero
_SEE_SIGN_OF_ZERO = {np.signbit, np.copysign, np.arctan2, np.divide}  # a cell may hold -0.0, but no integer does


def elementwise(*ufuncs: np.ufunc) -> Callable[[_F], _F]:
    """Register how ufuncs compute: ``compute(trace, *operands)``, on ``TracerArray`` operands."""

    def register(compute: _F) -> _F:
        for ufunc in ufuncs:
            lowers(ufunc, rule=ufunc.__name__ if ufunc.__name__ in RULES else None)(partial(_call, ufunc, compute))
        return compute

    return register


def _call(
    ufunc: np.ufunc,
    compute: Callable[..., Any],
    trace: Trace,
    *args: Any,
    out: Any = None,
    where: Any = True,
    dtype: Any = None,
    casting: Any = "same_kind",
    order: Any = "K",
    subok: bool = True,
    signature: Any = None,
) -> Any:
    if len(args) < ufunc.nin:
        raise TypeError(f"{ufunc.__name__}() takes {ufunc.nin} operands")
    outs = args[ufunc.nin :] or (out if type(out) is tuple else (out,) * ufunc.nout)
    if any(map(is_lazy, args)) and ufunc.nout == 1 and where is True and (outs[0] is None or is_lazy(outs[0])):
        on_all = partial(_call, ufunc, compute, trace, dtype=dtype, casting=casting, signature=signature)
        if (selected := lazily(trace, on_all, *args[: ufunc.nin], *outs)) is not None:
            return selected if outs[0] is None else outs[0]
    for arg in args[: ufunc.nin]:
        trace.foreign.check_alignment(trace, arg)
    given = operands = [trace.lift(arg) for arg in args[: ufunc.nin]]
    types = None
    if dtype is not None or signature is not None:
        wanted = _giving(ufunc, dtype) if signature is None else signature
        types = ufunc.resolve_dtypes(_signature(trace, ufunc, args), signature=wanted, casting=casting)
        operands = [operand.converted(each) for operand, each in zip(operands, types, strict=False)]
    results = compute(trace, *operands)

    def finished(k: int, result: Any) -> Any:
        result = trace.lift(result)
        if result.kind == "i" or (result.kind == "f" and operands[0].kind in "bi"):
            result = result.converted((types or ufunc.resolve_dtypes(_signature(trace, ufunc, args)))[ufunc.nin + k])
        if outs[k] is None and result.ndim > 1:
            sources = [arg if type(arg) is np.ndarray else each.cells for arg, each in zip(args, given, strict=False)]
            result = laid_out_as(result, *sources, order=order)
        return deliver(trace, result, outs[k], where, casting)

    return finished(0, results) if ufunc.nout == 1 else tuple(starmap(finished, enumerate(results)))


def as_elementwise(ufunc: np.ufunc, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    """For a ufunc that has no rule. Each result depends on its own operands alone, which gives a pattern."""
    if all(loop.endswith("O") for loop in ufunc.types):
        trace.refuse(f"{name_of(ufunc)} has no tracing rule")  # it calls Python, which may reach anything
    return _call(ufunc, partial(_by_values, ufunc), trace, *args, **kwargs)


def _by_values(ufunc: np.ufunc, trace: Trace, *operands: TracerArray) -> Any:
    pool = each_of(trace, operands)

    def traced(values: Any) -> TracerArray:
        if values.dtype.kind in "fc":
            return underivable(trace, pool, values, f"{name_of(ufunc)} has no rule for its derivatives")
        return trace.apply("add", values, uncertainty_of(trace, pool), kind_of(values.dtype))

    with np.errstate(all="ignore"):
        found = ufunc(*(present(trace, operand, fill=1) for operand in operands))
    return traced(found) if ufunc.nout == 1 else tuple(map(traced, found))


def _signature(trace: Trace, ufunc: np.ufunc, args: Any) -> Any:
    """The types of the operands, for NumPy to promote. Python's own numbers yield to an array's type."""

    def type_of(arg: Any) -> Any:
        return arg.__class__ if arg.__class__ in (int, float, complex) else trace.operand(arg).dtype

    return *map(type_of, args[: ufunc.nin]), *[None] * ufunc.nout


def _giving(ufunc: np.ufunc, dtype: Any) -> Any:
    return *[None] * ufunc.nin, *[np.dtype(dtype)] * ufunc.nout


def deliver(trace: Trace, result: Any, out: Any = None, where: Any = True, casting: Any = "same_kind") -> Any:
    """Return a result as NumPy would: in ``out`` if that is given, and else as an array or a scalar."""
    result = trace.lift(result)
    if type(out) is tuple:
        (out,) = out
    if out is None:
        if where is not True:
            result = choose_between(trace, where, result, np.zeros((), result.dtype))
        return trace.result(result)
    if not np.can_cast(result.dtype, out.dtype, "same_kind" if casting == "safe" else casting):
        raise TypeError(f"Cannot cast the output from {result.dtype!r} to {out.dtype!r} with casting rule {casting!r}")
    if result.shape != out.shape and np.broadcast_shapes(result.shape, out.shape) != out.shape:
        raise ValueError(f"non-broadcastable output operand with shape {out.shape} doesn't match {result.shape}")
    out[...] = result if where is True else choose_between(trace, where, result, out)
    return out


@cache
def result_kind(ufunc: np.ufunc, kinds: str) -> str:
    return kind_of(ufunc.resolve_dtypes((*(DTYPES[kind] for kind in kinds), *[None] * ufunc.nout))[-1])


def rule_for(ufunc: np.ufunc, kind: str) -> str | None:
    """The row of the table that does this ufunc on operands of this kind, if there is one."""
    name = ALIASES.get(ufunc.__name__, ufunc.__name__)
    if kind == "b":
        name = _ON_BOOLEANS.get(name, name)
    return name if name in RULES and kind != "c" and not (kind == "i" and name == "reciprocal") else None


def by_the_table(ufunc: np.ufunc, trace: Trace, *operands: Any) -> Any:
    kinds = "".join([operand.kind for operand in operands])
    kind, result = common_kind(*kinds, "b"), result_kind(ufunc, kinds)
    if kind == "c" and ufunc.__name__.startswith("logical"):
        return ufunc(*(operand != 0 for operand in operands))
    if ufunc in _WHOLE_DIVISIONS and result == "i" and present(trace, by_zero := operands[1] == 0).any():
        return choose_between(trace, by_zero, 0, ufunc(operands[0], operands[1] + by_zero))
    if "i" in kinds and ufunc in _SEE_SIGN_OF_ZERO:
        operands = tuple(trace.apply("add", each, 0.0, "i") if each.kind == "i" else each for each in operands)
    if (rule := rule_for(ufunc, kind)) is not None:
        if kind in "bi" and rule in _ON_WHOLE_NUMBERS and trace.is_steady(*operands):
            whole = _ON_WHOLE_NUMBERS[rule](*(trace.lift(operand, "f") for operand in operands))
            return trace.array(trace.lift(whole).cells, result)
        computed = trace.apply(rule, operands[0], operands[1] if len(operands) > 1 else None, result)
        if trace.watching and RULES[rule].partials & (DAA | DBB):
            check_floating_point(trace, computed)
        return computed
    name = ALIASES.get(ufunc.__name__, "") if ufunc is np.float_power else ufunc.__name__
    if kind == "i" and name in ("reciprocal", "invert"):
        return -1 - operands[0].converted(np.intp) if name == "invert" else trace.lift(1 / operands[0], "i")
    if kind == "i":
        return _by_values(ufunc, trace, *operands)
    if kind != "c" or name not in COMPLEX_RULES:
        trace.refuse(f"{name_of(ufunc)} has no tracing rule for {DTYPES[kind]} values")
    computed = COMPLEX_RULES[name](trace, *operands)
    return computed if name in ARITHMETIC else amended(trace, computed, getattr(np, name), *operands)


for _name in {*RULES, *ALIASES, *_ON_BOOLEANS}:
    if isinstance(_ufunc := getattr(np, _name, None), np.ufunc):
        elementwise(_ufunc)(partial(by_the_table, _ufunc))


@elementwise(np.divmod)
def quotient_and_remainder(trace: Trace, a: TracerArray, b: TracerArray) -> Any:
    return a // b, a % b


@elementwise(np.modf)
def fraction_and_whole(trace: Trace, a: TracerArray) -> Any:
    return np.where(np.isinf(a), 0.0, trace.apply("fmod", a, 1.0)), trace.apply("trunc", a)


@elementwise(np.frexp)
def mantissa_and_exponent(trace: Trace, a: TracerArray) -> Any:
    exponent = trace.apply("binade", a, kind="i")
    return trace.apply("ldexp", a, -exponent), exponent

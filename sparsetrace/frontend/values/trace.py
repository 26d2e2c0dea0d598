"""One run of the user's function, and the kit that lowerings are written with."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from sparsetrace.errors import LimitError, WayOut
from sparsetrace.frontend.frames.stack import current_place, is_called_from_outside, source_of
from sparsetrace.frontend.values._adoption import (
    Adopted,
    bare,
    instance_of,
    is_foreign,
    is_foreign_call,
    is_shell,
    stand_in,
    trace_of,
)
from sparsetrace.frontend.values._templates import Templates
from sparsetrace.frontend.values._values import Context, Traced, TracerScalar
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.buffers import Buffers
from sparsetrace.frontend.values.engine import Branches, Cell, Engine
from sparsetrace.frontend.values.foreign import ForeignOperands
from sparsetrace.frontend.values.kinds import DTYPES, common_kind, kind_of, pair_dtype
from sparsetrace.frontend.values.refusal import name_of, refusal, running_trace
from sparsetrace.frontend.values.registry import LOWERINGS, load_lowerings
from sparsetrace.frontend.values.zero_parts import ZeroParts
from sparsetrace.rules import CONSTANT, KNOWN, OP, TIED, UNKNOWN


def as_shell(value: Any) -> Any:
    """Not for integers: code with a raw pointer would take what a shell holds for indices."""
    return instance_of(np.ndarray, value) if type(value) is TracerArray and value.kind in "fc" else value


class Trace(Context):
    """Holds the engine, the path through the branches, and the first refusal.

    ``order`` is the order of the derivatives whose values will be asked of the run: 0 for a pattern.
    Traced values pass ``isinstance`` tests for ndarray and float, so test for ``Traced`` first.
    """

    def __init__(
        self, engine: Engine, path: Branches, zeros: str = "matrix", order: int = 0, intercept: bool = True
    ) -> None:
        super().__init__(engine, intercept, TracerArray)
        self.path, self.zeros, self.order = path, zeros, order
        self.buffers, self.templates = Buffers(), Templates(minds_ties=not order)
        self.foreign = ForeignOperands()
        self.refusal: Exception | None = None
        self.has_dropped_zeros = False  # so it may have dropped a NaN, which NumPy would spread
        self.zero_parts = ZeroParts()
        self.routine_error = 0.0  # how far a library's own routine may be off, in even its smallest result
        self.underivable: dict[Cell, Exception] = {}  # the refusal, if a derivative should need one of these cells
        self.left_to_limits: set[Cell] = set()  # those of them that are no obstacle if f as a whole is smooth
        self.seeds: tuple[np.ndarray, ...] = ()  # the cells of the inputs, and those of the parameters
        self.keys: dict[Cell, Any] = {}  # the value of each cell that has been hashed
        # Only a run that is allowed to fail may give f traced values for its own searches and table entries.
        self.may_look_up, self.lookups = False, 0
        self._label_numbers = itertools.count(1)

    def __enter__(self) -> None:
        self._token = running_trace.set(self)

    def __exit__(self, *error: object) -> None:
        running_trace.reset(self._token)

    def stop(self) -> None:
        super().stop()
        self.foreign.stop()
        self.refusal = None

    @property
    def first_refusal(self) -> Exception | None:
        return self.engine.overflow or self.refusal

    def raise_caught(self) -> None:
        """Raise the first refusal, if the user's code has caught it."""
        if self.first_refusal is not None:
            raise self.first_refusal from None

    def lower(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """What ``call`` does, unless a template or the memo has the answer."""
        if not self.running:
            return self._as_keys(function, args)
        if is_foreign_call(args, kwargs):
            return LOWERINGS[is_foreign_call].compute(self, function, args, kwargs)
        return self.lower_plainly(function, args, kwargs)

    def _as_keys(self, function: Any, args: Sequence[Any]) -> Any:
        """After the run, an integer that has been a key still acts as one, so that it can be taken out of its dict."""
        keys = [arg.context.keys.get(arg.cell) if type(arg) is TracerScalar else arg for arg in args]
        if function not in (Traced.__hash__, np.equal) or any(key is None or trace_of(key) for key in keys):
            self.refuse_stranger()
        return keys[0] == keys[1] if function is np.equal else hash(keys[0])

    def lower_plainly(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """By the function's lowering, whatever the classes of the arguments."""
        lowering = LOWERINGS.get(function)
        if lowering is None:
            load_lowerings()
            lowering = LOWERINGS.get(function)
        if lowering is None:
            self.note_inspection()  # its own code may run, and may read anything
            return LOWERINGS[Traced.__array_function__].compute(self, function, args, kwargs)
        try:
            return lowering.compute(self, *args, **kwargs)
        except LimitError as error:
            self.refusal = self.refusal or error
            raise
        except TypeError as error:
            if (
                source := source_of(error)
            ) and source.code is Trace.lower_plainly.__code__:  # the arguments did not bind
                self.refuse(f"{name_of(function)} cannot be traced with these arguments ({error})")
            raise

    def in_shells(self, result: Any) -> Any:
        """With each traced array as a true ndarray, unless the caller is a lowering."""
        if type(result) in (list, tuple):
            return type(result)([as_shell(each) for each in result]) if is_called_from_outside() else result
        return as_shell(result) if type(result) is TracerArray and is_called_from_outside() else result

    def refuse(self, reason: str, *ways_out: WayOut, branching: bool = False) -> NoReturn:
        """Raise a ``TracingError`` that fails the whole run, even if the user's code catches it."""
        error = refusal(reason, current_place(), *ways_out, branching=branching)
        self.refusal = self.refusal or error
        raise error

    def refuse_if_used(self, array: TracerArray, reason: str, unless_smooth: bool = False) -> None:
        """Fail the run at its end, if the outputs then need the derivatives of these values."""
        self.note_inspection()
        for part in (array.real, array.imag) if array.kind == "c" else (array,):
            self.underivable |= dict.fromkeys(part.cells.ravel().tolist(), refusal(reason, current_place()))
            if unless_smooth:
                self.left_to_limits.update(part.cells.ravel().tolist())

    def refuse_stranger(self) -> NoReturn:
        (running_trace.get() or self).refuse(
            "A traced value from another trace was used. It is valid only during the run that made it"
        )

    # From values to cells

    def other_operand(self, value: Any) -> Any:
        """What ``operand`` gives for anything but this trace's own arrays and scalars."""
        if type(value) is Adopted:
            return self.operand(stand_in(value))
        if isinstance(value, Traced):
            if value.context is not self or not self.running:
                self.refuse_stranger()
            return self.array(value.cell, value.kind)
        if is_foreign(value) and hasattr(type(value), "__array__"):
            return self.operand(bare(value) if type(value) is np.ndarray else self.foreign.strip(self, value))
        if trace_of(value) is not None:
            return self.buffers.adopt(self, value) if isinstance(value, np.ndarray) else self._stack(value)
        array = np.asarray(value)
        if array.dtype == object:
            items = array.ravel().tolist()
            if trace_of(items) is not None:
                stacked = self._stack(items)
                return self.array(stacked.cells.reshape(array.shape), stacked.kind)
            array = np.array([complex(item) for item in items]).reshape(array.shape)
            array = array if array.imag.any() else array.real
        if kind_of(array.dtype) not in DTYPES:
            raise TypeError(f"traced values cannot be combined with values of dtype {array.dtype}")
        self.buffers.check(self, array)
        return array

    def lift_alike(self, values: Sequence[Any]) -> list[TracerArray]:
        """Lift several values to their common kind."""
        arrays = list(map(self.lift, values))
        if (kinds := {array.kind for array in arrays}) == {"f"}:
            return arrays
        kind = common_kind(*kinds, "b")
        if kind == "i" and len(types := {array.dtype for array in arrays}) > 1:
            return [array.converted(np.result_type(*types)) for array in arrays]
        return [array if array.kind == kind else self.as_kind(array, kind) for array in arrays]

    def constants(self, values: np.ndarray) -> TracerArray:
        if values.ndim > 1 and values.flags.fnc:
            return self.constants(values.T).T
        if values.dtype.kind == "c":
            return self.complex(self.constants(values.real), self.constants(values.imag))
        return self.array(self.engine.constants(values.astype(float, copy=False)), kind_of(values.dtype))

    def target(self, value: Any) -> TracerArray:
        """An array that traced values are about to be written to."""
        if isinstance(value, Traced) or is_shell(value):
            return self.lift(value)
        if not isinstance(value, np.ndarray):
            raise TypeError(f"the output must be an array, not {type(value).__name__}")
        return self.buffers.adopt(self, bare(value))

    def _stack(self, items: Sequence[Any]) -> TracerArray:
        cells = self.float_cells(items)
        if cells is not None:
            return self.array(cells, "f")
        arrays = self.lift_alike(items)
        if len({array.shape for array in arrays}) > 1:
            raise ValueError("setting an array element with a sequence: the items have different shapes")
        return self.array(np.stack([array.cells for array in arrays]), arrays[0].kind)

    def as_kind(self, array: TracerArray, kind: str) -> TracerArray:
        if kind not in DTYPES:
            self.refuse("Traced values cannot be stored as text or in a structured array")
        if kind == "b":
            return self.lift(array != 0)
        if kind == "c":
            return self.complex(array, 0.0)
        if array.kind == "c":
            return self.lift(array.real, kind)
        if kind == "i" and array.kind == "f":
            return self.apply("trunc", array, kind="i")
        return self.array(array.cells.copy("K"), kind)

    # From cells to values

    def result(self, array: TracerArray) -> Any:
        """The array, or its scalar if it is 0-d, as NumPy returns what it computes."""
        if array.cells.ndim:
            return array
        if array.kind == "c" and self.certainty(array) == CONSTANT:
            return self.values(array)[()]
        return self.scalar(array.cells.copy() if array.kind == "c" else array.cells[()], array.kind)

    def complex(self, real: Any, imag: Any) -> TracerArray:
        parts = self.lift(real).cells, self.lift(imag).cells
        cells = np.empty(np.broadcast_shapes(*(part.shape for part in parts)), pair_dtype(self.engine.cell_dtype))
        cells["real"], cells["imag"] = parts
        return TracerArray(self, cells, "c")

    # Primitives

    def apply(self, rule: str, a: Any, b: Any = None, kind: str = "f") -> TracerArray:
        """A row of the rule table, on real operands."""
        first = self.lift(a).cells
        second = first if b is None else self.lift(b).cells
        if (
            first.ndim > 1
            and first.flags.fnc
            and (second.ndim == 0 or (second.flags.fnc and second.ndim == first.ndim))
        ):
            return TracerArray(self, self.engine.apply(OP[rule], first.T, second.T).T, kind)
        return self.array(self.engine.apply(OP[rule], first, second), kind)

    def sums(self, terms: Any, segments: np.ndarray, count: int) -> TracerArray:
        """``count`` sums, where ``segments`` says which one each of the flat ``terms`` belongs to."""
        terms = self.lift(terms)
        if terms.kind == "c":
            return self.complex(self.sums(terms.real, segments, count), self.sums(terms.imag, segments, count))
        cells = terms.cells.ravel()
        if (segments[1:] < segments[:-1]).any():
            cells = cells[np.argsort(segments, kind="stable")]
        sizes = np.bincount(segments, minlength=count)
        bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])]).astype(np.int64)
        totals = np.full(count, self.engine.constant(0.0), self.engine.cell_dtype)
        totals[sizes > 0] = self.engine.fold(OP["add"], cells, bounds)
        return self.array(totals, common_kind(terms.kind, "i"))

    # What is known of the values

    def certainties(self, value: Any) -> np.ndarray:
        array = self.operand(value)
        if type(array) is not TracerArray:
            return np.full(array.shape, CONSTANT, np.uint8)
        if array.kind == "c":
            return np.asarray(np.maximum(self.certainties(array.real), self.certainties(array.imag)))
        return self.engine.certainties(array.cells)

    def certainty(self, *values: Any) -> int:
        """The least that is known of any of these: below ``UNKNOWN``, all their values are at hand."""
        least_known = CONSTANT
        for certainties in map(self.certainties, values):
            least_known = max(least_known, certainties.item() if certainties.size == 1 else certainties.max(initial=0))
        return int(least_known)

    def is_steady(self, *values: Any) -> bool:
        """Whether these are ``KNOWN``, and none is ``TIED``. That is a fact of this point, and so counts as a read."""
        certainty = self.certainty(*values)
        if certainty in (KNOWN, TIED):
            self.note_inspection()
        return certainty == KNOWN

    def values(self, value: Any) -> np.ndarray:
        """The values, unguarded: only for a choice that is right at every point, such as of constants."""
        array = self.operand(value)
        if type(array) is not TracerArray:
            return array
        if array.kind != "c":
            return self.engine.values(array.cells)
        values = np.empty(array.shape, complex)
        values.real, values.imag = self.values(array.real), self.values(array.imag)
        return values

    def constant_zeros(self, value: Any) -> np.ndarray:
        """Where ``value`` is zero whatever the arguments are."""
        array = self.operand(value)
        if type(array) is TracerArray:
            zeros = np.asarray(self.certainties(array) == CONSTANT)
            zeros[zeros] = self.values(array.like(array.cells[zeros])) == 0  # to read any others would spoil the memo
        else:
            zeros = np.asarray(array == 0)
        self.has_dropped_zeros |= bool(zeros.any())
        return zeros

    def pinned(self, value: Any) -> np.ndarray:
        """Known values, guarded so that the run is recorded again if they change. Their derivatives are not kept."""
        array = self.lift(value)
        if self.certainty(array) == UNKNOWN:
            self.refuse("A plain number is needed here, but the traced one may have any value", branching=True)
        if array.kind == "b":
            return self.outcomes(array.cells)
        for part in (array.real, array.imag) if array.kind == "c" else (array,):
            self.engine.guard(part.cells)
        return self.values(array).astype(array.dtype)

    def plain(self, value: Any) -> Any:
        """An argument with no derivative, such as an index, a mask or a shape, with nothing traced left in it."""
        if trace_of(value) is None:
            return value
        if not isinstance(value, np.ndarray | Traced):
            return (tuple if isinstance(value, tuple) else list)(self.plain(item) for item in value)
        array = self.lift(value)
        if array.kind in "fc" and self.certainty(array) != CONSTANT:
            self.refuse("A traced value would lose its dependencies by becoming a plain number")
        if array.kind == "b" and self.certainty(array) > KNOWN:
            plain = np.array([self.decide(cell) for cell in array.cells.flat], bool).reshape(array.shape)
        else:
            plain = self.pinned(array)
        return plain[()] if type(value) is TracerScalar else plain

    def decide(self, condition: Cell) -> bool:
        """Which arm to take at a branch on a boolean cell."""
        self.note_inspection()
        certainty = self.engine.certainty(condition)
        if certainty == UNKNOWN or (self.is_joining and certainty != CONSTANT and self.path.joins(condition)):
            return self.path.choose(self, condition)
        self.engine.guard(self.array(condition).cells)
        holds = self.engine.value(condition) != 0
        return self.path.at_tie(self.engine, condition, holds) if certainty == TIED else holds

    def describe(self, value: Any, spec: str) -> str:
        """Text that shows what is known, but never parses as a number: that would shed the dependency."""
        if not self.running:
            return "<traced value of a finished run>"
        array = self.lift(bare(value))
        certainty = self.certainty(array)
        if certainty == UNKNOWN or (array.ndim and certainty != CONSTANT):
            return self.label(f"array of shape {array.shape}" if array.ndim else "number")
        text = format(self.values(array).astype(DTYPES[array.kind])[()], spec)
        return text if certainty == CONSTANT else self.label(text)

    def label(self, what: str) -> str:
        """No two are alike, or a cache with text for keys would take one value for another."""
        return f"<traced {what} #{next(self._label_numbers)}>"

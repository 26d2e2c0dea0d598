"""The function that a solver is given, called on traced variables."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import Any, NoReturn

import numpy as np

from sparsetrace.frontend.arguments.structure import is_container, leaves, map_leaves
from sparsetrace.frontend.control.handlers import fail_where, is_deliberate, may_be_about_types
from sparsetrace.frontend.control.paths import Path, PathSearch
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import Traced, as_builtin
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import uncertainty_of
from sparsetrace.lowerings.scipy.solvers.dependence import Dependence
from sparsetrace.lowerings.scipy.solvers.excerpt import Excerpt, Log
from sparsetrace.lowerings.scipy.solvers.state import State, Write
from sparsetrace.rules import OP, UNKNOWN

_ROUNDS = 12
_NUMERIC = float | int | np.number | np.bool_ | np.ndarray | Traced


class ValuesUnknown(BaseException):
    """Stops a solver, whose callback has met a value that may be anything: one of ``cells``."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells


class _KnownOnly(Path):
    def choose(self, trace: Any, condition: Any) -> NoReturn:
        raise ValuesUnknown(trace.array([condition]).cells)


class Along:
    """A block in which branches follow a path. Without one, a branch on an unknown value raises ``ValuesUnknown``."""

    def __init__(self, trace: Trace, path: Path | None = None) -> None:
        assert isinstance(trace.path, Path)
        self._trace, self._path = trace, path or _KnownOnly(trace.path.search, [], trace.path.ties)

    def __enter__(self) -> None:
        self._outer, self._trace.path = self._trace.path, self._path

    def __exit__(self, *error: object) -> None:
        self._trace.path = self._outer


def in_form(form: Any, array: TracerArray) -> Any:
    """The array as an array, a NumPy scalar or a Python number, whichever ``form`` is."""
    array = array.reshape(np.shape(form))
    if isinstance(form, np.ndarray):
        return array
    return array[()] if isinstance(form, np.generic) else as_builtin(array[()])


class Origin:
    """What the numbers that a solver makes up come from. They have no derivatives, and depend on all it has seen."""

    def __init__(self, trace: Trace, seen: TracerArray, complaint: Exception) -> None:
        self._trace, self._engine = trace, trace.engine
        self.uncertainty = trace.lift(uncertainty_of(trace, seen).sum())
        self._pool = trace.apply("positive", self.uncertainty).cells.item()
        if trace.order:
            trace.underivable[self._pool] = complaint
        self.add(seen.cells)

    def add(self, cells: np.ndarray) -> None:
        if not self._trace.order and len(cells):
            (total,) = self._engine.fold(OP["add"], cells, np.array([0, len(cells)], np.int64))
            self._pool = self._engine.apply_one(OP["add"], self._pool, total)

    def lose_values(self, unknown: TracerArray) -> None:
        self.uncertainty = self._trace.lift(uncertainty_of(self._trace, unknown).sum())
        self.add(unknown.cells)

    def number(self, form: Any) -> Any:
        """A traced copy of plain numbers."""
        engine = self._engine
        if not isinstance(form, np.ndarray):
            cell = engine.apply_one(OP["opaque"], self._pool, engine.constant(form))
            return self._trace.scalar(cell, "f", not isinstance(form, np.generic))
        pool = np.array(self._pool, engine.cell_dtype)
        return self._trace.array(engine.apply(OP["opaque"], pool, engine.constants(np.asarray(form, float))))

    def either_way(self) -> Any:
        """An unknown boolean."""
        return self.number(0.0) > 0


class AnyText:
    """A text that follows unknown values, such as a solver's message. It can be shown, and a test of it is a branch."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin

    def __repr__(self) -> str:
        return "<traced text>"

    def __format__(self, spec: str) -> str:
        return format(repr(self), spec)

    def __add__(self, other: object) -> "AnyText":
        return self

    def __eq__(self, other: object) -> Any:
        return self._origin.either_way()

    __radd__ = __add__
    __ne__ = __contains__ = startswith = endswith = __eq__


class Callback:
    """``function(*variables)``, whose variables have the types and shapes of ``forms``. ``roots`` hold its state."""

    def __init__(
        self, trace: Trace, name: str, function: Callable[..., Any], forms: Sequence[Any], origin: Origin, roots: Any
    ) -> None:
        self.trace, self.name, self.origin = trace, name, origin
        self._function, self._forms, self._roots = function, forms, roots
        self._bounds = np.cumsum([0, *(prod(np.shape(form)) for form in forms)])
        self.n_variables = int(self._bounds[-1])
        self.shape: tuple[int, ...] = ()  # of the latest result
        self.writes: list[Write] = []  # of the latest call

    @cached_property
    def _state(self) -> State:
        return State(self.trace, self._roots)

    def call(self, variables: TracerArray) -> TracerArray:
        """From flat variables to flat outputs. Whatever else it does is undone."""
        state, parts = self._state, zip(self._forms, self._bounds, self._bounds[1:], strict=False)
        try:
            result = self.trace.lift(self._function(*(in_form(form, variables[a:b].copy()) for form, a, b in parts)))
            if result.kind == "c":
                self.trace.refuse(f"{self.name} cannot be traced with complex values")
            self.shape = result.shape
            return self.trace.array(result.cells.flatten())
        finally:
            self.writes = state.undo()

    def excerpt(self, point: np.ndarray) -> Excerpt:
        """The call at known values."""
        variables = self.origin.number(point)
        with Log(self.trace) as log, Along(self.trace):
            outputs = self.call(variables)
        if self.trace.certainty(outputs) == UNKNOWN:
            raise ValuesUnknown(outputs.cells)
        return Excerpt(self.trace, log, variables, outputs)

    def anywhere(self) -> Dependence:
        """Over all values of the variables and all paths. What it writes is left depending on all that it reads."""
        dependence, n_writes = Dependence(self.trace), 0
        # Each round reads what the one before has left, as the solver's later calls would, and so may write more.
        for _ in range(_ROUNDS):
            writes = self._every_path(dependence)
            for write in writes:
                for _, leaf in leaves([write.old, write.new], ""):
                    if trace_of(leaf) is not None and self.trace.lift(leaf).kind != "c":
                        self.origin.add(self.trace.lift(leaf).cells.ravel())
            for write in writes:
                write.store(map_leaves(self._overwritten, write.new, "", is_container))
            if len(writes) == n_writes:
                return dependence
            n_writes = len(writes)
            del self._state
        self.trace.refuse(f"The function given to {self.name} changes more of its state at each call", branching=True)

    def _every_path(self, dependence: Dependence) -> list[Write]:
        trace, outer = self.trace, self.trace.path
        assert isinstance(outer, Path)
        writes: list[Write] = []
        errors, has_returned = {}, False
        for forced in (search := PathSearch(outer.search.max_paths)):
            variables, path = self.origin.number(np.zeros(self.n_variables)), Path(search, forced, outer.ties)
            try:
                with Log(trace) as log, Along(trace, path):
                    outputs = self.call(variables)
                    path.check_followed(trace)
                    trace.engine.guard(trace.array(path.conditions).cells)
            except Exception as error:
                if not is_deliberate(error, path.deciding) or may_be_about_types(error):
                    raise
                errors[type(error)] = error  # outside the domain
            else:
                dependence.add(Excerpt(trace, log, variables, outputs))
                self.origin.add(outputs.cells)
                has_returned = True
            self.origin.add(log.leaves()[0])
            writes += self.writes
        for failure in errors.values():
            if not has_returned:
                raise failure
            fail_where(trace, self.origin.either_way, failure)
        return writes

    def _overwritten(self, _: str, new: Any) -> Any:
        """Stands for what a variable holds after any number of calls, along any paths."""
        if isinstance(new, str):
            return AnyText(self.origin)
        if not isinstance(new, _NUMERIC) or (value := self.trace.lift(new)).kind == "c":
            reason = f"The function given to {self.name} stores a {type(new).__name__}, which may differ at each call"
            self.trace.refuse(reason, branching=True)
        return in_form(new, self.trace.lift(self.origin.number(np.zeros(value.shape)), value.kind))

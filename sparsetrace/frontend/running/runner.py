"""Runs a call once at a time, on traced or on plain numbers, each time from the state that f started in."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsetrace.errors import TapeFullError
from sparsetrace.frontend.arguments.call import Arguments, Call
from sparsetrace.frontend.arguments.outputs import NO_OUTPUT, Outputs, plain_outputs, traced_outputs
from sparsetrace.frontend.arguments.structure import is_number
from sparsetrace.frontend.arguments.tables import is_table
from sparsetrace.frontend.control.handlers import as_on_plain_numbers
from sparsetrace.frontend.control.paths import Path
from sparsetrace.frontend.hooks.install import intercepted
from sparsetrace.frontend.regions.plan import Plan
from sparsetrace.frontend.regions.regions import Regions
from sparsetrace.frontend.running.effects import noting_effects
from sparsetrace.frontend.running.follower import Follower
from sparsetrace.frontend.running.observer import Caught, MissedArms, Observer, Unsettled
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.quiet import quietly
from sparsetrace.frontend.state.forgetting import empty_caches
from sparsetrace.frontend.state.generators import blamed_for_ending
from sparsetrace.frontend.state.keeper import Effect, Keeper
from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.values._memo import Memo
from sparsetrace.frontend.values._values import as_builtin
from sparsetrace.frontend.values.engine import Cell, Engine
from sparsetrace.frontend.values.foreign import ForeignOperands, Manner
from sparsetrace.frontend.values.kinds import DOUBLE_PRECISION, Precision
from sparsetrace.frontend.values.registry import load_lowerings
from sparsetrace.frontend.values.trace import Trace, as_shell
from sparsetrace.frontend.values.zero_parts import ZeroPartsMatter
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.graph import Graph

_NOTHING = Outputs(np.empty(0, np.int32), [], None)
_ENDLESS, _ENDLESS_FROM = 500, 10_000  # bytes of tape for each node of the longest run, with that many more nodes


def tape_budget(usual_nodes: int) -> int:
    """The bytes past which a run is taken to be endless."""
    return _ENDLESS * (usual_nodes + _ENDLESS_FROM)


@dataclass
class Outcome:
    """What f gave, or the error that it ended in, and the errors that reached its handlers on the way."""

    outputs: Outputs = _NOTHING
    error: BaseException | None = None
    caught: dict[Caught, str] = field(default_factory=dict)


@dataclass(kw_only=True)
class Run(Outcome):
    """A run on traced values. Its outputs are cells of the engine."""

    engine: Engine
    order: int
    path: Path
    foreign: ForeignOperands
    after: Arguments | None = None
    forgets: bool = False
    has_dropped_zeros: bool = False
    keeps_zero_parts: bool = False
    routine_error: float = 0.0
    underivable: dict[Cell, Exception] = field(default_factory=dict)
    left_to_limits: set[Cell] = field(default_factory=set)
    precision: float = DOUBLE_PRECISION
    may_remember: bool = False  # f can keep something from one call to the next
    keeps_traced: bool = False  # it has kept a traced value
    is_from_cache: bool = False  # which has answered with the values of another point
    tests_identity: bool = False  # its code has `type(v)` or `is True`
    is_endless: bool = False  # it was stopped for running far longer than any before it

    @property
    def is_taped(self) -> bool:
        return isinstance(self.engine, Recording)

    def values(self) -> np.ndarray:
        """Of the outputs."""
        return self.engine.values(self.outputs.flat)

    @cached_property
    def graph(self) -> Graph:
        assert isinstance(self.engine, Recording)
        return self.engine.finish(self.outputs.flat)


class Runner:
    def __init__(
        self, call: Call, options: Options, new_engine: Callable[[], Engine], manner: Manner, is_settled: bool
    ) -> None:
        self.call, self.options = call, options
        self.has_deferred = self.has_refused = self.tests_identity = self.has_too_many_paths = False
        self.plan: Plan | None = None  # for joining the branches of each cell, in runs along a path
        self._is_settled, self._longest = is_settled, 0
        self._new_engine, self._spare_engine, self._manner = new_engine, new_engine, manner
        self._keeper = Keeper(call.constants)
        load_lowerings()

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        try:
            if kind is None or kind is GeneratorExit:
                self._keeper.finish(self.plain if kind is None else None)
        finally:
            self._keeper.close()

    def settle(self) -> None:
        self._keeper.settle(partial(self._plain, None))
        self._is_settled = True

    def plain(self, point: Arguments | None = None, notes_errors: bool = False) -> Outcome:
        """Run f on plain numbers, by default the given ones."""
        effect = self._keeper.begin(partial(self._plain, point))
        outcome = self._plain(point, effect, notes_errors)
        effect.is_like_a_plain_call = point is None and outcome.error is None
        self._keeper.end()
        return outcome

    def traced(
        self,
        path: Path,
        after: Arguments | None = None,
        is_spare: bool = False,
        follower: Follower | None = None,
        forgets: bool = False,
    ) -> Run:
        """Run f along a path. A plain call at the point ``after`` comes first, and empties a cache of the last one.

        If f then ``forgets``, the caches that this call has added to are emptied too.
        """

        def run_along(path: Path, is_spare: bool, effect: Effect) -> Run:
            if after is not None:
                self._call_first(after, forgets, effect)
            if is_spare:
                with quietly():
                    return self._traced(path, self._spare_engine(), None, effect)
            engine, memo = follower.begin() if follower else (self._new_engine(), None)
            return self._traced(path, engine, None, effect, memo)

        effect = self._keeper.begin(lambda effect: run_along(path.again(), True, effect))
        run = run_along(path, is_spare, effect)
        run.after, run.forgets = after, forgets
        if run.is_taped:
            self._spare_engine = self.options.recording
        effect.is_traced = True
        effect.is_like_a_plain_call &= not (after or path.choices or path.ties.conditions or run.error)
        self._keeper.end()
        return run

    def valued(
        self,
        point: Arguments | None = None,
        is_taped: bool = False,
        after: Arguments | None = None,
        forgets: bool = False,
    ) -> Run:
        """Run f on traced values that are all known, by default the given ones. The last two are as for ``traced``.

        Elsewhere a loop such as ``while t != end`` may never finish, so a tape that gets far too long stops it.
        """
        budget = tape_budget(self._longest) if point and self._longest else math.inf
        options = replace(self.options, max_tape_bytes=min(self.options.max_tape_bytes, budget))  # type: ignore[arg-type]

        def run_once(effect: Effect) -> Run:
            if after is not None:
                self._call_first(after, forgets, effect)
            engine = options.recording() if is_taped or self._longest else self._spare_engine()
            with quietly():
                return self._traced(Path.single(), engine, point or self.call.point, effect)

        longest, effect = self._longest, self._keeper.begin(run_once)
        run = run_once(effect)
        run.is_endless = isinstance(run.error, TapeFullError) and budget < self.options.max_tape_bytes
        self._longest, effect.is_like_a_plain_call = longest, False
        self._keeper.end()
        return run

    def _call_first(self, point: Arguments, forgets: bool, effect: Effect) -> None:
        self._plain(point, effect)
        if forgets:
            empty_caches(effect.snapshot)

    def _plain(self, point: Arguments | None, effect: Effect, notes_errors: bool = False) -> Outcome:
        observer = Observer(effect.snapshot, notes_errors=notes_errors)
        try:
            with quietly():
                result = observer.run(partial(self.call.plain_result, point or self.call.point))
                return Outcome(plain_outputs(result, np.dtype(float), self.call.complex_outputs), None, observer.caught)
        except (Exception, SystemExit) as error:  # the caller decides whose it is
            return Outcome(_NOTHING, error, observer.caught)

    def _traced(
        self, path: Path, engine: Engine, known: Arguments | None, effect: Effect, memo: Memo | None = None
    ) -> Run:
        options, (inputs, parameters) = self.options, known or self.call.point
        trace = Trace(engine, path, options.zeros, options.order, options.intercept)
        trace.foreign, trace.memo = ForeignOperands(self._manner), memo
        trace.zero_parts.are_kept = options.keeps_zero_parts
        trace.gives_shells = self._manner is Manner.IN_SHELLS
        observer = Observer(effect.snapshot, trace)
        if self.plan is not None and known is None:
            observer.regions, trace.may_look_up = Regions(trace, self.plan, observer.enter), options.order > 0
        run = Run(caught=observer.caught, engine=engine, order=options.order, path=path, foreign=trace.foreign)
        observer.stops_at_opaque, precision = not self._is_settled, Precision()

        def body() -> None:
            is_valued = known is not None or options.order > 0
            cells = trace.seeds = engine.seed(inputs, is_valued or options.local, parameters, is_valued)
            # Each traced value refers to its trace, so the count tells of those left anywhere at all.
            references = sys.getrefcount(trace)
            try:
                run.outputs = self._outputs(trace, path, observer, effect.snapshot, *cells)
            finally:
                effect.snapshot.note_adopted()
            run.keeps_traced = sys.getrefcount(trace) != references
            effect.is_like_a_plain_call = not run.keeps_traced

        try:
            with trace, precision:
                intercepted(trace, body) if options.intercept else body()
            if trace.written_unseen:
                trace.refuse("Code that cannot be traced has written to a work array that holds traced values")
        except (Exception, SystemExit) as error:  # the caller decides whose it is
            is_forced = bool(path.choices or path.ties.flipped or known)
            run.error = blamed_for_ending(effect.snapshot.holders, trace.first_refusal or error, is_forced)
            self.has_refused |= trace.first_refusal is not None
        finally:
            trace.stop()
        if observer.has_stopped:
            raise Unsettled
        if observer.has_missed_arms:
            raise MissedArms
        if trace.zero_parts.are_read or trace.zero_parts.have_hidden_nan(engine):
            raise ZeroPartsMatter
        if self.plan is not None:
            self.plan.joins += trace.lookups
        run.keeps_zero_parts = options.keeps_zero_parts
        self.has_too_many_paths |= path.search.has_overflowed
        self.has_deferred |= trace.foreign.has_deferred
        self.tests_identity |= observer.tests_identity
        run.has_dropped_zeros = trace.has_dropped_zeros or options.zeros == "drop"
        run.underivable, run.left_to_limits = trace.underivable, trace.left_to_limits
        run.routine_error, run.precision = trace.routine_error, precision.coarsest
        run.may_remember, run.tests_identity = effect.snapshot.may_remember, observer.tests_identity
        self._longest = max(self._longest, engine.size if isinstance(engine, Recording) else 0)
        return run

    def _outputs(
        self,
        trace: Trace,
        path: Path,
        observer: Observer,
        snapshot: Snapshot,
        inputs: np.ndarray,
        parameters: np.ndarray,
    ) -> Outputs:
        dresses = self.call.dresses
        if dresses is not None and not trace.foreign.defers():
            dresses, trace.foreign.stripped = None, True
        make_leaf = partial(_traced_leaf, trace)
        make = partial(self.call.arguments, trace.array(inputs), trace.array(parameters), make_leaf, dresses)
        through = observer.regions.run if observer.regions else None
        run_f = partial(noting_effects, partial(self.call.result, through=through), trace, snapshot)
        if self.call.runs_constructors:  # they are the user's code too
            result = observer.run(lambda: run_f(make()))
        else:
            result = observer.run(partial(run_f, make()))
        trace.raise_caught()
        path.check_followed(trace)
        if result is None and path.choices:
            # An arm that gives up without a result is outside the domain.
            raise as_on_plain_numbers(TypeError(NO_OUTPUT.format("output")))
        return traced_outputs(result, trace, self.call.complex_outputs)


def _traced_leaf(trace: Trace, original: Any, part: Any) -> Any:
    array = trace.lift(part)
    if is_number(original):
        return trace.result(array) if isinstance(original, np.generic) else as_builtin(trace.result(array))
    copy = array.copy("F" if isinstance(original, np.ndarray) and original.flags.fnc else "C")
    return as_shell(copy) if trace.gives_shells and not is_table(original) else copy

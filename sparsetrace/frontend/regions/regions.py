"""Runs each region along its own paths, and joins them. This is what rewritten code has as ``__regions__``."""

import itertools
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import attrgetter
from types import CodeType, FunctionType
from typing import Any, NoReturn

from sparsetrace.frontend.control.handlers import is_deliberate, may_be_about_types
from sparsetrace.frontend.control.paths import Path
from sparsetrace.frontend.frames.origin import Namespace
from sparsetrace.frontend.frames.stack import may_be_caught
from sparsetrace.frontend.regions.budget import Budget
from sparsetrace.frontend.regions.calls import Calls
from sparsetrace.frontend.regions.exits import Exits
from sparsetrace.frontend.regions.joins import End, Joins, Unjoinable, slots_of
from sparsetrace.frontend.regions.journal import Changes, Journal
from sparsetrace.frontend.regions.plan import Plan
from sparsetrace.frontend.regions.rewriting import EXHAUSTED, Site
from sparsetrace.frontend.regions.slots import Slot, Variable
from sparsetrace.frontend.values.engine import Cell
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.rules import OP

_COARSE_PATHS, _FINE_PATHS = 24, 256  # of one region
_FEW_PASSES = 16  # are followed one by one
_MAX_GUARDS_ASTRAY = 1000
_NOT = OP["logical_not"]
_RESULT = attrgetter("result")


class _Search:
    """The paths of one visit to a region, depth first."""

    __slots__ = ("arms", "condition", "count", "forced", "label", "lasting", "waiting")

    def __init__(self, label: str, lasting: int) -> None:
        self.label, self.lasting = label, lasting
        self.forced: Sequence[bool] = ()
        self.arms: list[bool] = []
        self.waiting: list[list[bool]] = []
        self.condition: Cell = None  # under which these arms are taken
        self.count = 1


class Regions(Path):
    """While a region is open, this is the trace's path. Branches outside all regions are left to the run's own."""

    def __init__(self, trace: Trace, plan: Plan, enter: Callable[[CodeType, Namespace], object]) -> None:
        whole = trace.path
        assert isinstance(whole, Path)
        super().__init__(whole.search, [], whole.ties)
        self._trace, self._whole, self._plan, self._engine = trace, whole, plan, trace.engine
        self.journal = Journal(trace, self.on_lasting)
        self.calls = Calls(
            self, self.journal, plan.is_fine, enter, self._as_region, lambda: self._is_astray, self.is_instance
        )
        self._joins = Joins(trace, self.journal)
        self._search: _Search | None = None
        self._taken: list[tuple[Cell, bool]] = []  # in all open regions
        self._known = 0  # how many of those are among the facts
        self._branched: list[str] = []  # the regions that are now on one path of several
        self._lasting, self._last_effect = 0, ""  # effects that cannot be undone
        self._is_astray = False  # on an arm that the known values do not take
        self._guards_astray = 0
        self._budget = Budget(max(whole.search.max_paths, _FINE_PATHS), plan.n_inputs)
        self._private: object = None

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call f itself, which is no region."""
        vetted = self.calls.twin(function) if type(function) is FunctionType else self.calls.vet(function)
        try:
            result = vetted(*args, **kwargs)
            self._plan.joins = self._joins.count
            if not self._joins.are_copies_faithful():
                reason = "A branch chooses between arrays, lists or dicts, and one of them is changed later"
                self._trace.refuse(reason, branching=True)
            return result
        finally:
            self._thread = 0  # a twin that outlives the run acts as its original does

    # Branches

    def choose(self, trace: Any, condition: Cell) -> bool:
        search, engine = self._search, self._engine
        if search is None or threading.get_ident() != self._thread:
            return self._whole.choose(trace, condition)
        if (self._taken or self._whole.choices) and (arm := self._implied(condition)) is not None:
            return arm
        if not search.arms:
            if self._lasting != search.lasting:
                self._dissolve(search.label, self._last_effect)
            self._branched.append(search.label)
        if len(search.arms) < len(search.forced):
            arm = search.forced[len(search.arms)]
        else:
            arm = True
            search.waiting.append([*search.arms, False])
            search.count += 1
            if search.count > _COARSE_PATHS:
                self._limit(search)
        holds = condition if arm else engine.apply_one(_NOT, condition, condition)
        search.condition = self._joins.both(search.condition, holds) if search.arms else holds
        search.arms.append(arm)
        self._taken.append((condition, arm))
        if trace.order:
            self._is_astray |= not engine.value(holds)
        return arm

    def joins(self, condition: Cell) -> bool:
        # At an equality, which arm has the right derivative is settled by running f again.
        if not self._engine.tests_equality(condition):
            return bool(self._trace.order)
        self._guards_astray += self._is_astray
        if self._search is not None and self._guards_astray > _MAX_GUARDS_ASTRAY:  # a NaN may never equal anything
            self._dissolve(self._search.label, "may not end on an arm that is not taken")
        return False

    def are_same(self, first: object, second: object, expected: bool) -> bool:
        """``is``, or ``is not`` if ``expected`` is false."""
        if first is not second and self._thread and self._joins.may_stand_for(first, second):
            self._trace.refuse("`is` is asked of a value that a branch may have chosen", branching=True)
        return (first is second) is expected

    def is_instance(self, value: object, classes: Any) -> bool:
        if self._thread and self._joins.may_differ_in(value, classes):
            self._trace.refuse("`isinstance` tells apart numbers that a branch chooses between", branching=True)
        return isinstance(value, classes)

    def _implied(self, condition: Cell) -> bool | None:
        arm = self._whole.implied(self._engine, condition) if self._whole.choices else None
        if arm is None:
            for earlier, outcome in self._taken[self._known :]:  # most cells never ask
                self._facts.add(self._engine, earlier, outcome)
            self._known = len(self._taken)
            arm = self._facts.implied(self._engine, condition)
        if arm is not None and self._trace.order:  # a NaN belies what is implied
            self._rule_out(self._joins.opposite(condition) if arm else condition)
        return arm

    def _forget(self, depth: int) -> None:
        self._facts.keep(depth)
        self._known = depth

    def _rule_out(self, *conditions: Cell) -> None:
        """The tape holds only where these, and the arms taken so far, do not all hold."""
        taken = [condition if arm else self._joins.opposite(condition) for condition, arm in self._taken]
        together = reduce(self._joins.both, [*taken, *conditions])
        if self._engine.value(together):
            self._dissolve(self._branched[-1], "fails on the path that is taken")
        self._engine.guard(self._trace.array(together).cells)

    def _limit(self, search: _Search) -> None:
        if self._plan.refine():
            self._trace.refuse("A region has too many paths", branching=True)
        if search.count > _FINE_PATHS:
            self._dissolve(search.label, f"has more than {_FINE_PATHS} paths")

    def on_lasting(self, effect: str) -> None:
        """Before an effect that cannot be undone. It must not come about on a path that may not be taken."""
        if self.journal.is_open:
            self._lasting, self._last_effect = self._lasting + 1, effect
            if self._branched:
                self._dissolve(self._branched[-1], effect)

    def _dissolve(self, label: str, effect: str) -> NoReturn:
        file, line, *_ = label.rsplit(":", 3)
        reason = f'The code at line {line} of "{file}" {effect}'
        if self._trace.first_refusal is None:
            self._plan.dissolve(label, reason)
        self._trace.refuse(reason, branching=True)

    # Regions

    def _is_region(self, label: str) -> bool:
        is_ours = self._trace.path is self or self._trace.path is self._whole  # a lowering may follow paths itself
        return label not in self._plan.dissolved and threading.get_ident() == self._thread and is_ours

    def _as_region(self, function: Callable[..., Any], original: Any) -> Callable[..., Any]:
        code = getattr(getattr(original, "func", original), "__code__", None)
        label = f"{code.co_filename}:{code.co_firstlineno}:0:call" if code else f"{type(original).__name__}:0:0:call"
        return lambda *args, **kwargs: self.value(label, lambda _: function(*args, **kwargs))

    def value(self, label: str, block: Callable[[Any], Any], variables: Sequence[Slot] = ()) -> Any:
        if not self._is_region(label):
            return block(None)
        result, ends = self._follow(label, block, None, variables)
        if not ends:
            return result
        self._joins.counts = False
        try:
            self._adopt(ends, slots_of(ends), variables)
            return self._joins.results(ends)
        except Unjoinable as obstacle:
            self._dissolve(label, str(obstacle))

    def statement(self, fields: tuple[Any, ...], block: FunctionType) -> None:
        site = Site(*fields)
        self.value(site.label, block, _variables(site, block))

    def adapted(self, adapter: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """``zip`` or the like, in the head of a loop. Nothing else sees how far it gets, unless it has an iterator."""
        is_private = adapter in (enumerate, reversed, zip)
        is_private &= all(arg is self._private or not hasattr(type(arg), "__next__") for arg in args)
        items = self.calls.vet(adapter)(*args, **kwargs)
        self._private = items if is_private else None
        return items

    def loop(self, fields: tuple[Any, ...], block: FunctionType, items: Any = ...) -> object:
        """``items`` is left out for a ``while`` loop."""
        site, is_endless = Site(*fields), items is ...
        is_private = items is self._private
        passes: Any = itertools.repeat(None) if is_endless else self.journal.consuming(items)
        if not self._is_region(site.label):
            for item in passes:
                if (result := block(item)) is not None:
                    return None if result == EXHAUSTED else result
            return None
        variables, remaining = _variables(site, block), iter(passes)
        try:
            for item in remaining:
                result, ends = self._follow(site.label, block, item, variables)
                self._joins.counts = True
                if not ends:
                    if result is not None:
                        return None if result == EXHAUSTED else result
                elif not any(map(_RESULT, ends)):
                    self._adopt(ends, slots_of(ends), variables)
                elif self._trace.order:
                    raise Unjoinable("ends its loop on a traced test")
                elif remaining is passes and not is_endless and not is_private:
                    raise Unjoinable("leaves an iterator at a place that depends on traced values")
                else:
                    widens = is_endless or (site.is_uniform and type(items) is range and len(items) > _FEW_PASSES)
                    return self._leave(site, block, remaining, variables, ends, widens, is_endless)
        except Unjoinable as obstacle:
            self._dissolve(site.label, str(obstacle))
        return None

    def _leave(
        self,
        site: Site,
        block: FunctionType,
        remaining: Any,
        variables: Sequence[Slot],
        ends: list[End],
        widens: bool,
        is_endless: bool,
    ) -> object:
        """The rest of a loop, from the first pass that some path leaves."""
        write, journal = partial(self._write, variables), self.journal
        exits, can_run_out = Exits(self._joins, write, self._engine), not is_endless
        was_open, journal.is_open = journal.is_open, True
        self._branched.append(site.label)
        detour, passes = self._budget.detour, itertools.count()
        try:
            while True:
                self._joins.counts = True
                staying, slots = [end for end in ends if end.result is None], slots_of(ends)
                exits.add([end for end in ends if end.result is not None], slots)
                if not staying:
                    can_run_out = False
                    break
                if not widens:
                    self._adopt(staying, slots, variables)
                elif exits.widen(staying, slots):
                    break
                else:
                    self._budget.detour = (*detour, (site.label, next(passes)))
                if (item := next(remaining, exits)) is exits:
                    break
                if not (ends := self._follow(site.label, block, item, variables, is_tentative=True)[1]):
                    can_run_out = False
                    break
        except Unjoinable:
            raise
        except Exception as error:
            self._dissolve(site.label, f"meets {type(error).__name__}: {error}")
        finally:
            self._branched.pop()
            self._budget.detour = detour
            if not was_open:
                journal.close()
        return exits.finish(can_run_out, site.has_else, self._trace.decide)

    def _adopt(self, ends: Sequence[End], slots: Sequence[Slot], variables: Sequence[Slot]) -> None:
        for slot in slots:
            self._write(variables, slot, self._joins.at(slot, ends))

    def _write(self, variables: Sequence[Slot], slot: Slot, value: Any) -> None:
        """A region's own variables are of no concern to the journal: the region around it has its own list."""
        if self.journal.is_open and slot not in variables:
            self.journal.write(slot, value)
        else:
            slot.write(value)

    def _follow(
        self, label: str, block: Callable[[Any], Any], item: Any, variables: Sequence[Slot], is_tentative: bool = False
    ) -> tuple[Any, list[End]]:
        """Run a block along each path, and undo it. But if it has only one, that stands, and gives the result.

        A tentative block is undone even then, and may have no path that ends well.
        """
        trace, journal, taken = self._trace, self.journal, self._taken
        outer = self._search, trace.path, journal.newest, journal.is_open
        mark, depth, branched, was_astray = len(journal.entries), len(taken), len(self._branched), self._is_astray
        start = [(slot, slot.read()) for slot in variables] if variables else ()
        self._search = search = _Search(label, self._lasting)
        trace.path, trace.is_joining, journal.newest, journal.is_open = self, True, len(journal.births), True
        ends: list[End] = []
        detour = (budget := self._budget).detour
        try:
            while True:
                if not budget.allows(label):
                    trace.refuse(f"Nested branches would repeat f's work over {budget.times} times", branching=True)
                failure = result = None
                try:
                    result = block(item)
                    if not (search.arms or search.forced or is_tentative):
                        return result, ends
                except (Exception, SystemExit) as error:
                    if not (search.arms or search.forced or is_tentative):
                        raise
                    self._drop(label, failure := error)
                if len(search.arms) < len(search.forced):
                    self._dissolve(label, "takes other branches when it is run again")
                changes = self._undo(mark, start) if start else journal.undo(mark)
                if failure is None:
                    ends.append(End(search.condition if search.arms else self._engine.constant(1.0), result, changes))
                del taken[depth:], self._branched[branched:]
                if self._known > depth:
                    self._forget(depth)
                self._is_astray = was_astray
                if not search.waiting:
                    if ends or is_tentative or failure is None:
                        return None, ends
                    raise failure
                search.forced, search.arms = search.waiting.pop(), []
                budget.detour = (*detour, (label, search.count - len(search.waiting)))
        finally:
            budget.detour = detour
            if len(taken) > depth:
                del taken[depth:], self._branched[branched:]
                self._forget(min(depth, self._known))
            self._search, trace.path, journal.newest, was_open = outer
            self._is_astray, trace.is_joining = was_astray, self._search is not None
            if not was_open:
                journal.close()

    def _undo(self, mark: int, start: Sequence[tuple[Slot, Any]]) -> Changes:
        final = {slot.key: (slot, slot.read()) for slot, _ in start}
        changes = self.journal.undo(mark) | final
        for slot, value in start:
            slot.write(value)
        return changes

    def _drop(self, label: str, error: BaseException) -> None:
        """A path that ends in an error lies outside the domain, unless the error may be caught or is tracing's own."""
        if self._trace.first_refusal is not None or isinstance(error, MemoryError):
            self._trace.raise_caught()
            self._dissolve(label, "runs out of memory")
        is_unbound = type(error) is NameError and "free variable" in str(error)
        if may_be_caught(type(error)):
            self._dissolve(label, f"raises a {type(error).__name__} that may be caught outside it")
        if self._trace.order:
            self._rule_out()
        elif not is_unbound and (not is_deliberate(error) or may_be_about_types(error)):
            self._dissolve(label, f"meets {type(error).__name__}: {error}")


def _variables(site: Site, block: FunctionType) -> list[Slot]:
    cells = dict(zip(block.__code__.co_freevars, block.__closure__ or (), strict=True))
    return [Variable(cells[name]) for name in site.variables]

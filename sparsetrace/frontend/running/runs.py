"""Which runs a pattern or a derivative needs: every path, both sides of a tie, and past a cache."""

from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from sparsetrace.errors import BLACK_BOX, LOCAL_PATTERN, TracingError
from sparsetrace.frontend.arguments.call import Arguments, Call
from sparsetrace.frontend.arguments.withheld import WithheldError
from sparsetrace.frontend.control.handlers import is_deliberate
from sparsetrace.frontend.control.paths import Path, PathSearch, Ties
from sparsetrace.frontend.running.alignment import warn_of_alignment
from sparsetrace.frontend.running.check import Check
from sparsetrace.frontend.running.failures import (
    blame,
    caused_by_tracing,
    has_failed,
    require_derivable,
    require_nothing_hidden,
    runs_beside,
)
from sparsetrace.frontend.running.follower import Follower
from sparsetrace.frontend.running.joining import whole_or_joined
from sparsetrace.frontend.running.observer import MissedArms, Unsettled
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.points import SLIGHT, directions, scattered
from sparsetrace.frontend.running.recall import Recall, have_same_outputs
from sparsetrace.frontend.running.runner import Run, Runner
from sparsetrace.frontend.values.engine import Cell, Engine
from sparsetrace.frontend.values.foreign import Manner
from sparsetrace.frontend.values.zero_parts import ZeroPartsMatter
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.graph import Graph
from sparsetrace.tape.room import narrowed
from sparsetrace.tape.ties import Watch, is_clear_of_ties

_T = TypeVar("_T")
Improvement = Callable[[Runner, Run, Callable[[Run], bool] | None], Run | None]
_TIES_FLIPPED_SINGLY = 8
_PAST_ROUNDING, _PAST_THRESHOLDS = 1e-5, 4e-3  # moves away from a pole, and from its guard


def all_runs(call: Call, options: Options, new_engine: Callable[[], Engine]) -> Iterator[Run]:
    """A run for each path that the pattern has to cover."""
    return with_runner(call, options, new_engine, partial(whole_or_joined, _covering_runs))


def valued_run(
    call: Call,
    options: Options,
    is_checked: Callable[[Run], bool] | None = None,
    follower: Follower | None = None,
    improve: Improvement | None = None,
) -> Run:
    """The run at the given point, with the values of all nodes. ``options.order`` is 1 or 2.

    ``is_checked`` says whether a run's tape has the structure of an earlier one, and so needs no check. A first
    call has none. ``improve`` may give a checked run to use in place of a new one.
    """
    runs = partial(_derivative_run, is_checked, follower, improve)
    (run,) = with_runner(call, options, options.recording, runs, is_settled=is_checked is not None)
    return run


def with_runner(
    call: Call,
    options: Options,
    new_engine: Callable[[], Engine],
    runs: Callable[[Runner], Iterator[_T]],
    is_settled: bool = False,
) -> Iterator[_T]:
    manner, tried, settles, refusals = options.manner, [], False, []
    while True:
        try:
            with Runner(call, options, new_engine, manner, is_settled) as runner:
                if settles:
                    runner.settle()
                    is_settled, settles = True, False
                yield from runs(runner)
            return
        except Unsettled:
            settles = True
        except MissedArms:
            continue
        except ZeroPartsMatter:
            options = replace(options, keeps_zero_parts=True)
        except WithheldError:
            raise
        except TracingError as error:
            refusals.append(error)
            tried.append(manner)
            promising = [each for each in Manner if each not in tried and _may_help(each, runner)]
            if not promising:
                break
            manner = promising[0]
    raise refusals[0]


def _may_help(manner: Manner, runner: Runner) -> bool:
    if manner is Manner.IN_SHELLS:
        return runner.tests_identity and runner.options.intercept and not runner.has_refused
    return manner is Manner.DEFERRING or runner.has_deferred


def _covering_runs(runner: Runner) -> Iterator[Run]:
    check, options = Check(runner), runner.options
    rows, ties, recall, outside = None, 0, None, []
    beside_poles: list[Arguments] = []
    for forced in (search := PathSearch(options.max_paths)):
        run = runner.traced(Path(search, forced, Ties()))
        ties = max(ties, len(run.path.ties.conditions))
        if run.error is not None and run.path.choices and is_deliberate(run.error, run.path.deciding):
            check.raised(run, run.error)
            outside.append(run.error)
            continue
        _require_finished(runner, run)
        if rows not in (None, run.outputs.size):
            raise TracingError(
                f"f returns {rows} outputs on one branch and {run.outputs.size} on another, so it has no global "
                "pattern.",
                ways_out=[LOCAL_PATTERN, *BLACK_BOX],
            )
        rows = run.outputs.size
        recall = recall or (Recall.suspected(runner, run) if options.local else None)
        check.finished(run)
        yield run
        if options.local:
            beside_poles = beside_poles or _beside_poles(runner, run)
    check.conclude()
    warn_of_alignment(runner.call, runner)
    if rows is None:
        own = runner.plain().error
        raise caused_by_tracing(outside[0]) if own is None else own

    others: list[Callable[[], Iterator[Run]]] = [partial(_path_runs, runner, flipped) for flipped in _tie_flips(ties)]
    if recall is not None:
        others.append(partial(_path_runs, runner, (), recall.elsewhere))
    if recall is not None and recall.has_cache:
        others += [partial(_path_runs, runner, (), recall.elsewhere, forgets=True), recall.stand_ins]
    any_failed = False
    for run in (run for runs in others for run in runs()):
        if has_failed(runner, run):
            any_failed = True
        elif run.outputs.size == rows:
            yield run
    if any_failed:
        yield from (run for run in runs_beside(runner) if run.outputs.size == rows)
    for run in map(runner.valued, beside_poles):
        if not has_failed(runner, run) and run.outputs.size == rows:
            yield run


def _beside_poles(runner: Runner, run: Run) -> list[Arguments]:
    """Where a step is on a pole or within a tiny threshold, the derivative is a limit from points such as these."""
    if not run.is_taped or runner.call.varying:
        run = runner.valued(is_taped=True)
    if run.error is not None:
        return []
    graph, point = run.graph, runner.call.point
    if is_clear_of_ties(graph) or not (ties := Watch.over(graph, 2).singular(graph).ties(graph.values)):
        return []
    steps = _PAST_THRESHOLDS if (ties.thresholds >= 0).any() else _PAST_ROUNDING
    scales, ways = ties.scales(graph, point.inputs), list(islice(directions(len(point.inputs)), 2))
    moves = [steps * scales]
    if ((narrow := narrowed(graph, point.inputs, scales, ways, ties.nodes[:0])) < scales).any():
        moves.append(_PAST_ROUNDING * narrow)  # short of the next kink
    return [point._replace(inputs=point.inputs + move * way) for move in moves for way in ways]


def _require_finished(runner: Runner, run: Run) -> None:
    if run.error is not None:
        raise blame(runner, run, run.error)
    require_nothing_hidden(runner, run)


def _path_runs(
    runner: Runner, flipped: Container[int], after: Arguments | None = None, forgets: bool = False
) -> Iterator[Run]:
    for forced in (search := PathSearch(runner.options.max_paths)):
        yield runner.traced(Path(search, forced, Ties(flipped)), after, forgets=forgets)


def _tie_flips(ties: int) -> list[Container[int]]:
    if not ties:
        return []
    # The other arms may meet ties of their own. The bound keeps a loop on a tie from running for ever.
    every = range(4 * ties + _TIES_FLIPPED_SINGLY)
    return [every, *({tie} for tie in range(ties if ties <= _TIES_FLIPPED_SINGLY else 0))]


def _derivative_run(
    is_checked: Callable[[Run], bool] | None, follower: Follower | None, improve: Improvement | None, runner: Runner
) -> Iterator[Run]:
    first = run = runner.traced(Path.single(Ties(equalities_only=True)), follower=follower)
    _require_finished(runner, run)
    is_known = is_checked is not None and is_checked(run)
    if not is_known and (recall := Recall.suspected(runner, run)):
        run = recall.afresh(run)
    if flipped := _broken_nearby(run.graph, run.path.ties.conditions):
        # An exact equality, such as a cache's `x == last_x`, holds at this point alone, and a derivative is about
        # the points nearby. So take the other arm, if it gives the same values.
        nearby = runner.traced(Path.single(Ties(flipped, equalities_only=True)))
        conditions = [cell for tie, cell in enumerate(nearby.path.ties.conditions) if tie in flipped]
        if _serves_too(runner, run, nearby) and len(_broken_nearby(nearby.graph, conditions)) == len(conditions):
            # The guards must expect the arms that were taken.
            values = nearby.graph.values.copy()
            values[conditions] = values[conditions] == 0
            run, nearby.graph = nearby, replace(nearby.graph, values=values)
    require_derivable(run)
    if is_checked is None:
        warn_of_alignment(runner.call, runner)
    if improve is not None and not is_known and (better := improve(runner, run, is_checked)):
        run = better
    elif is_checked is None or not (is_known if run is first else is_checked(run)):
        Check(runner).finished(run)
    elif run.foreign.stripped or run.tests_identity or _may_branch_on_dropped_nan(run):
        Check(runner).again(run)  # the structure says nothing of what these make of other numbers
    yield run


def _may_branch_on_dropped_nan(run: Run) -> bool:
    """NumPy spreads a NaN through the zeros of a matrix, and the tape does not."""
    return run.has_dropped_zeros and len(run.graph.guards) > 0 and not np.isfinite(run.graph.values).all()


def _serves_too(runner: Runner, run: Run, other: Run) -> bool:
    """Whether another way to run f at this point gives the same outputs."""
    if has_failed(runner, other):
        list(runs_beside(runner))
        return False
    return have_same_outputs(run, other)


def _broken_nearby(graph: Graph, conditions: list[Cell]) -> set[int]:
    """The positions of the conditions that a slight move of the inputs changes, unlike ``t == 0``."""
    if not conditions:
        return set()
    n = graph.n_inputs
    point = Arguments(graph.values[:n], graph.values[n : n + graph.n_parameters])
    moved = values_at(graph, np.array(conditions, np.int32), scattered(point, SLIGHT).inputs, point.parameters)
    return set(np.flatnonzero(moved != graph.values[conditions]).tolist())

"""When the branches of each cell are joined: where whole runs would be too many, and for a tape that is replayed."""

from collections.abc import Callable, Iterator

from sparsetrace.errors import BranchError, TracingError
from sparsetrace.frontend.control.paths import Path, Ties
from sparsetrace.frontend.regions.plan import Plan
from sparsetrace.frontend.running.coverage import covering_single_paths
from sparsetrace.frontend.running.failures import hidden_failure
from sparsetrace.frontend.running.runner import Run, Runner

_FEW_GUARDS = 16


def whole_or_joined(runs: Callable[[Runner], Iterator[Run]], runner: Runner) -> Iterator[Run]:
    """Whole runs come first, since they know which arms go together even from one cell to another."""
    try:
        yield from runs(runner)
        return
    except BranchError as error:
        if runner.options.local or not runner.has_too_many_paths:
            raise
        refusal = error
    plan = runner.plan = Plan(len(runner.call.inputs))
    while True:
        revisions, runner.has_too_many_paths = plan.revisions, False
        try:
            yield from covering_single_paths(runs(runner), runner)
            return
        except TracingError as error:
            if plan.revisions == revisions and not (runner.has_too_many_paths and plan.refine()):
                obstacle = plan.obstacle if runner.has_too_many_paths else error.reason
                break
    if obstacle is None:
        raise refusal
    raise BranchError(f"{refusal.reason}\nNor can they be followed cell by cell. {obstacle}", ways_out=refusal.ways_out)


def joined_at_point(runner: Runner, plan: Plan) -> Run | None:
    """A derivative's run whose tape holds on other arms too. None if no arms can be joined."""
    runner.plan = plan
    try:
        while True:
            revisions = plan.revisions
            run = runner.traced(Path.single(Ties(equalities_only=True)), is_spare=True)
            if plan.revisions != revisions:
                continue
            if run.error is not None or hidden_failure(runner, run):
                return None
            if len(run.graph.guards) <= max(_FEW_GUARDS, 4 * plan.joins) or not plan.refine():
                return run if plan.joins else None
    finally:
        runner.plan = None

"""Tells the errors of f's own from those that tracing caused."""

from collections.abc import Iterator

from sparsetrace.errors import SparsetraceError, TracingError
from sparsetrace.frontend.control.handlers import is_deliberate, may_be_about_types
from sparsetrace.frontend.frames.stack import Place, place_of
from sparsetrace.frontend.running.points import SLIGHT, scattered
from sparsetrace.frontend.running.runner import Run, Runner
from sparsetrace.frontend.values.engine import Cell
from sparsetrace.frontend.values.refusal import refusal
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation.taint import PARTIALS, taint


def is_final(error: BaseException | None) -> bool:
    """Whether an error goes to the caller as it is."""
    return isinstance(error, SparsetraceError | MemoryError)


def caused_by_tracing(error: BaseException) -> BaseException:
    """For an error that f does not meet on plain numbers."""
    if is_final(error):
        return error
    failure = _only_when_traced(type(error), str(error), place_of(error))
    failure.__cause__ = error
    return failure


def blame(runner: Runner, run: Run, error: BaseException) -> BaseException:
    """What to raise for a run that has failed: f's own error if it has that on plain numbers too, else a refusal."""
    if is_final(error):
        return error
    own = runner.plain().error
    if type(own) is type(error) or (own is not None and is_deliberate(error) and not may_be_about_types(error)):
        return error
    if not run.path.choices:
        return caused_by_tracing(error)
    reason = f"On a path that perhaps no input takes, f meets {type(error).__name__}: {error}"
    failure = refusal(reason, place_of(error), branching=True)
    failure.__cause__ = error
    return failure


def hidden_failure(runner: Runner, run: Run) -> TracingError | None:
    """An error that f catches on traced numbers, but not on plain ones, has sent it down the wrong road."""
    on_plain = runner.plain(notes_errors=True).caught if run.caught else {}
    hidden = [error for error in run.caught if error not in on_plain]
    if hidden:
        # One that does not come again belongs to a first call, which has set up something that stays.
        again = runner.traced(run.path.again(), run.after, is_spare=True, forgets=run.forgets)
        hidden = [error for error in hidden if error in again.caught or type(again.error) is not type(run.error)]
    return _only_when_traced(hidden[0].kind, run.caught[hidden[0]], hidden[0].place) if hidden else None


def require_nothing_hidden(runner: Runner, run: Run) -> None:
    if failure := hidden_failure(runner, run):
        raise failure


def has_failed(runner: Runner, run: Run) -> bool:
    """For a run that was forced off f's own way, and so may fail. But a refusal there stands."""
    if run.error is not None and is_final(run.error):
        raise run.error
    return run.error is not None or hidden_failure(runner, run) is not None


def runs_beside(runner: Runner) -> Iterator[Run]:
    """The other side of a tie may fail at the tie itself, as ``log(x)`` does at 0. So go to where it is taken."""
    for distance in (SLIGHT, -SLIGHT):
        run = runner.valued(point := scattered(runner.call.point, distance))
        if run.error is None:
            yield run
        elif not run.is_endless and runner.plain(point).error is None:
            raise caused_by_tracing(run.error)


def require_derivable(run: Run) -> None:
    """Refuse a run whose outputs move with a value that has no derivative, such as a failed solver's."""
    if error := _refusal_for(run, [cell for cell in run.underivable if cell not in run.left_to_limits]):
        raise error


def refusal_unless_smooth(run: Run) -> Exception | None:
    """What to raise if the derivative is no limit from the points beside."""
    return _refusal_for(run, sorted(run.left_to_limits))


def uses_underivable(run: Run) -> bool:
    return _refusal_for(run, list(run.underivable)) is not None


def _refusal_for(run: Run, cells: list[Cell]) -> Exception | None:
    """That of one of these underivable cells, if the outputs move with it."""
    if not cells:
        return None
    graph, places = run.graph.spelled_out()
    partials = PARTIALS[graph.ops]
    partials[(graph.ops == OP["keep_if"]) & (graph.values[graph.second] == 0)] = 0
    label = taint(graph, places[cells], partials)[graph.outputs].max(initial=0)
    return run.underivable[cells[label - 1]] if label else None


def _only_when_traced(kind: type, message: str, place: Place) -> TracingError:
    reason = f"On traced numbers f meets an error that it does not on plain ones, {kind.__name__}: {message}"
    return refusal(reason, place)

"""Warns of code that is written for arrays, and that computes something else on a pandas table."""

import warnings

import numpy as np

from sparsetrace.frontend.arguments.call import Arguments, Call
from sparsetrace.frontend.arguments.inputs import Dresses
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.frontend.frames.callers import level_of_user
from sparsetrace.frontend.running.points import scattered
from sparsetrace.frontend.running.quiet import quietly
from sparsetrace.frontend.running.runner import Outcome, Runner

_DISTANCE = 1e-2  # far enough to tell equal inputs apart


def warn_of_alignment(call: Call, runner: Runner | None = None) -> None:
    """``x[1:] - x[:-1]`` subtracts each number of a Series from itself, and ``x[0]`` is a column of a DataFrame.

    If f runs on the bare array too, nothing tells which of the two it is meant for. A solver will give it the array.
    Without a ``runner`` f is a black box, and is just called.
    """
    if not call.tables or (dresses := call.dresses) is None:
        return
    bare = _outputs(call, runner, dresses | dict.fromkeys(call.tables, np.asarray))
    if bare is not None and (own := _outputs(call, runner, dresses)) is not None and not _agree(bare, own):
        warnings.warn(
            f"f gets {call.named(next(iter(call.tables)))} with its pandas labels, and gives other results than on the "
            "bare array, as x[1:] - x[:-1] and x.std() do. If f is meant for arrays, which is what solvers give it, "
            "pass .to_numpy(). If it is meant for pandas, say so with a use of .loc or of a label.",
            RuntimeWarning,
            stacklevel=level_of_user(),
        )


def _outputs(call: Call, runner: Runner | None, dresses: Dresses) -> np.ndarray | None:
    """None if f fails in these dresses."""
    own, tables, call.dresses = call.dresses, call.tables, dresses
    point = scattered(call.point, _DISTANCE)
    try:
        outcome = runner.plain(point) if runner else _called(call, point)
        return outcome.outputs.flat if outcome.error is None and call.dresses is dresses else None
    finally:
        call.dresses, call.tables = own, tables


def _called(call: Call, point: Arguments) -> Outcome:
    try:
        with quietly():
            return Outcome(plain_outputs(call.plain_result(point), np.dtype(float)))
    except Exception as error:
        return Outcome(error=error)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    tolerance = 1e-9 * np.nan_to_num(abs(first), posinf=0).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, tolerance, equal_nan=True)

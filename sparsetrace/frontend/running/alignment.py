"""Warns of code that is written for arrays, and that computes something else on a Series."""

import warnings
from functools import partial

import numpy as np

from sparsetrace.frontend.arguments.inputs import Dresses
from sparsetrace.frontend.arguments.tables import unlabeled
from sparsetrace.frontend.frames.callers import level_of_user
from sparsetrace.frontend.running.points import scattered
from sparsetrace.frontend.running.runner import Runner

_DISTANCE = 1e-2  # far enough to tell equal inputs apart


def warn_of_alignment(runner: Runner) -> None:
    """``x[1:] - x[:-1]`` subtracts each number of a Series from itself, but a solver will give f an array.

    A method of pandas's own, or an operand with labels, is meant. Those also differ from the array's result where all
    labels of the input are equal, so that its slices meet by position.
    """
    call = runner.call
    if not call.tables or (dresses := call.dresses) is None:
        return
    bare = _outputs(runner, dresses | dict.fromkeys(call.tables, np.asarray))
    if bare is None or (own := _outputs(runner, dresses)) is None or _agree(bare, own):
        return
    blank = _outputs(runner, dresses | {label: partial(unlabeled, dresses[label]) for label in call.tables})
    if blank is None or _agree(bare, blank):
        warnings.warn(
            f"f gets {call.named(next(iter(call.tables)))} with its pandas labels, and gives other results than on the "
            "bare array, as x[1:] - x[:-1] does when pandas aligns it. If f is meant for arrays, which is what solvers "
            "give it, pass .to_numpy().",
            RuntimeWarning,
            stacklevel=level_of_user(),
        )


def _outputs(runner: Runner, dresses: Dresses) -> np.ndarray | None:
    """None if f fails in these dresses."""
    call = runner.call
    own, tables, call.dresses = call.dresses, call.tables, dresses
    try:
        outcome = runner.plain(scattered(call.point, _DISTANCE))
        return outcome.outputs.flat if outcome.error is None and call.dresses is dresses else None
    finally:
        call.dresses, call.tables = own, tables


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    tolerance = 1e-9 * np.nan_to_num(abs(first), posinf=0).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, tolerance, equal_nan=True)

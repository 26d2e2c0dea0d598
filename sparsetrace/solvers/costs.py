"""What tracing and differences cost, so that a wrapper traces only as far as that pays.

Costs are in seconds, but are worked out from counts, so that a solve does not go another way on a busy machine. Only
the model's own call is timed. The figures need only be right to a factor of two.

All work for a derivative has a `Limit`, and is broken off where it would pass that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsetrace.frontend.running.effects import STEPS_PER_RUN
from sparsetrace.frontend.running.options import MAX_TAPE_BYTES

PER_STEP = 2e-5  # of a traced run, as `Effects` counts them
PER_NODE = 4e-7  # to record, check, sweep and compile
UNCOMPILED = 4e-4  # a call of a derivative that does not go straight to its kernel
_TO_CHECK = 5e-4  # a first tape
_TO_JOIN, _TO_JOIN_EACH = 2e-3, 1e-4  # the arms of a tape's branches
_JOININGS_PER_PATTERN = 3
_CALLS_TO_TRACE = 10  # the runs of f, traced and plain, cost as much as this many plain calls
_SHARE_TO_REPEAT = 1 / 3  # of the calls and nodes, for a tape whose structure is known
_BYTES_PER_NODE, _NODES_PER_OUTPUT = 18, 4

FOR_FREE = 3.2e-3  # exact derivatives are worth this much to a solve, even where they save nothing. Set-up adds 1 ms
SHARE_AT_RISK = 1 / 12  # of a solve's time, which may go into a tape that then proves useless

FASTEST_DERIVATIVE = 9e-5  # differences that take less are not worth beating
FASTEST_REPLAY = 6e-6  # a function that takes less gains nothing
SHORT_CALL = 1e-4
TIMED_TWICE = 2e-3  # a second such call costs little, and is timed far better than a first
_QUICK_CALL = 2e-5  # what every short call counts as
CLOCK_MARGIN = 2  # on a longer one, since the clock runs on while the machine is busy, and counts do not


def of_call(measured: float) -> float:
    """The same for all quick models, so that the clock has no say in which derivatives they get."""
    return _QUICK_CALL if measured < SHORT_CALL else measured / CLOCK_MARGIN


def of_first_tape(call: float, nodes: float, steps: int = STEPS_PER_RUN) -> float:
    return UNCOMPILED + _TO_CHECK + _CALLS_TO_TRACE * call + PER_NODE * nodes + PER_STEP * steps


def of_later_tape(call: float, nodes: float, steps: int) -> float:
    return UNCOMPILED + _SHARE_TO_REPEAT * (_CALLS_TO_TRACE * call + PER_NODE * nodes) + PER_STEP * steps


def of_joining(guards: int) -> float:
    return _TO_JOIN + _TO_JOIN_EACH * guards if guards > 1 else 0.0


def of_global_pattern(call: float, nodes: float, guards: int) -> float:
    """Every arm is followed, and checked."""
    return of_first_tape(call, nodes) + _JOININGS_PER_PATTERN * of_joining(guards)


def of_kernel(nodes: float) -> float:
    """For the values of a tape that is at hand."""
    return 2 * UNCOMPILED + _SHARE_TO_REPEAT * PER_NODE * nodes


def least_nodes(inputs: ArrayLike, outputs: ArrayLike) -> int:
    """Of a tape that is likely to be worth a try."""
    return np.size(inputs) + _NODES_PER_OUTPUT * np.size(outputs)


def tape_bytes(seconds: float) -> int:
    return int(min(max(seconds / PER_NODE * _BYTES_PER_NODE, 1), MAX_TAPE_BYTES))


class Limit(NamedTuple):
    """What a piece of work may cost if it succeeds, and how much may be ``at_risk`` in steps that could be in vain.

    A tape's nodes are no such risk: most of what they cost comes only once their number is known.
    """

    seconds: float = math.inf
    at_risk: float = math.inf


class Budget:
    """What the derivatives of one solve may still spend: `FOR_FREE`, their savings, and a share of the differences."""

    def __init__(self) -> None:
        self.seconds = FOR_FREE

    def limit(self, saving: float) -> Limit:
        """For work that saves so much if it succeeds. If not, the solve takes that much longer."""
        left = max(self.seconds, 0)
        return Limit(left + saving, left + SHARE_AT_RISK * saving)

    def pay(self, seconds: float, saving: float) -> None:
        self.seconds -= max(seconds - saving, 0)


@dataclass(frozen=True)
class Rival:
    """The differences that a solver would take: how many times can be counted on, each with so many calls of f.

    ``overhead`` is the solver's own time for each. If the wrapper can take the same differences in the middle of the
    solve, then ``least_scale`` is the size of an unknown below which their step stops shrinking.
    """

    times: float
    calls: int
    overhead: float = 0.0
    least_scale: ArrayLike | None = None

    @classmethod
    def of_optimizer(cls, times: int, calls: int, is_dense: bool = True) -> "Rival":
        """SciPy's `approx_derivative`, which is written in Python."""
        return cls(times, calls, 6e-5 + 1.5e-5 * calls, 1.0 if is_dense else None)

    @classmethod
    def of_minpack(cls, times: int, calls: int) -> "Rival":
        return cls(times, calls, least_scale=0.0)

    def seconds(self, call: float) -> float:
        """Of one derivative."""
        return self.overhead + self.calls * call


NO_RIVAL = Rival(1, 0, math.inf)
"""The method cannot do without the derivative."""

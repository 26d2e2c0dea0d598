"""What tracing costs, so that it is left out where it cannot pay. The figures need only be right to a factor of two."""

import numpy as np
from numpy.typing import ArrayLike

from sparsetrace.frontend.running.options import MAX_TAPE_BYTES

_BYTES_PER_NODE, _NODES_PER_OUTPUT = 18, 4
_SECONDS_PER_NODE = 4e-7  # to record, check, sweep and compile
_SECONDS_TO_START = 1e-3  # the same, for the shortest tape
_CALLS_TO_TRACE = 10  # the runs of f, traced and plain, cost as much as this many plain calls
_SECONDS_FOR_FREE = 2e-3  # an exact derivative is worth this much even where it saves nothing
_COLD = 2  # how many times longer the first call of f may take than the others

SHORT_CALL = 1e-4  # in seconds: a second such call costs nothing, and is timed far better than a first
FASTEST_DERIVATIVE = 3e-5  # in seconds: differences that take less cannot be beaten
FASTEST_REPLAY = 6e-6  # in seconds: a function that takes less gains nothing


def nodes_for_derivative(call_seconds: float, saved_calls: float) -> float:
    """The longest tape that is worth having, if it saves this many calls of f."""
    saved = max(saved_calls - _CALLS_TO_TRACE, 0) * call_seconds / _COLD
    return (_SECONDS_FOR_FREE + saved) / _SECONDS_PER_NODE


def nodes_for_values(call_seconds: float, saved_calls: float) -> float:
    return ((saved_calls - _CALLS_TO_TRACE) * call_seconds - _SECONDS_TO_START) / _SECONDS_PER_NODE


def least_nodes(inputs: ArrayLike, outputs: ArrayLike) -> int:
    """Of a tape that is likely to be worth a try."""
    return np.size(inputs) + _NODES_PER_OUTPUT * np.size(outputs)


def tape_bytes(nodes: float) -> int:
    return int(min(nodes * _BYTES_PER_NODE, MAX_TAPE_BYTES))

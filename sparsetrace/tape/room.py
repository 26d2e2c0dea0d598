"""How far the inputs can move before a step of f bends sharply or changes its arm.

The size of an input does not tell: ``tanh(x / 1e-8)`` has run its whole course at 1e-6.
"""

from collections.abc import Sequence

import numpy as np

from sparsetrace.rules import OP
from sparsetrace.tape.graph import Graph
from sparsetrace.tape.ties import (
    COMPARISONS,
    EXTREMES,
    ROUNDING,
    all_values,
    among,
    needed_for,
    with_constants,
)

_REACH = 1e-3  # of the samples that are to see no bend, in units of the scales
_SHRINKING = 0.1 ** np.arange(31)

# Where the operand of each bends it.
_WITHIN_ONE = among("exp exp2 expm1 expit erf erfc sin cos tan sinh cosh tanh")
_NEAR_ZERO = among("sqrt cbrt power reciprocal log log2 log10 absolute sign heaviside")
_NEAR_I = among("arctan arcsinh")
_NEAR_ONES = among("arcsin arccos arccosh arctanh")
_SOFT_EXTREMES = among("logaddexp logaddexp2")
_RADIAL = among("hypot arctan2")
_MEETING = COMPARISONS | EXTREMES
_DIVIDE, _LOG1P, _SUMS = among("divide"), among("log1p"), among("add subtract")
_WHOLE_QUOTIENTS, _AT_HALVES = among("floor_divide remainder fmod"), among("rint")
_STAIRS = _WHOLE_QUOTIENTS | _AT_HALVES | among("floor ceil trunc")
_BENDS = _WITHIN_ONE | _NEAR_ZERO | _NEAR_I | _NEAR_ONES | _SOFT_EXTREMES | _RADIAL | _MEETING | _DIVIDE | _LOG1P
_BENDS |= _STAIRS


def narrowed(
    graph: Graph, inputs: np.ndarray, scales: np.ndarray, ways: Sequence[np.ndarray], guards: np.ndarray
) -> np.ndarray:
    """The scales of the inputs, each cut to the room of the steps that it goes into.

    The moves are tried along these ``ways``. What the thresholds of the nodes ``guards`` do is stepped over.
    """
    narrow, floors = scales.copy(), guards[~COMPARISONS[graph.ops[guards]]]
    with np.errstate(all="ignore"):
        here = all_values(with_constants(graph, floors, 0), inputs)
        nodes = np.setdiff1d(np.flatnonzero(_BENDS[graph.ops] | (_SUMS[graph.ops] & np.isinf(here))), guards)
        start, room = _place_and_room(graph, nodes, here, here)
        is_cramped, last = room > 0, np.full(len(nodes), np.inf)
        for factor in _SHRINKING:
            tried = (all_values(graph, inputs + _REACH * factor * scales * way) for way in ways)
            moves = np.fmax.reduce([abs(_place_and_room(graph, nodes, moved, here)[0] - start) for moved in tried])
            is_cramped &= (moves > 0) & (moves < 0.9 * last)  # a jump is no smaller nearer by
            if factor < 1 and (fitting := is_cramped & (moves <= room)).any():
                cut = needed_for(graph, nodes[fitting])[: len(inputs)]
                narrow[cut] = factor * scales[cut]
            is_cramped, last = is_cramped & (moves > room), moves
            if not is_cramped.any():
                break
    return narrow


def _place_and_room(
    graph: Graph, nodes: np.ndarray, values: np.ndarray, here: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number that each node bends over, and how far that is from the bend. A tie has no room to keep to."""
    ops, a, second = graph.ops[nodes], values[graph.first[nodes]], graph.second[nodes]
    b = np.where(graph.ops[second] == OP["look_up"], here[second], values[second])  # a break of a curve stays in place
    place = np.select(
        [_DIVIDE[ops], _RADIAL[ops], (_MEETING | _SOFT_EXTREMES)[ops], _WHOLE_QUOTIENTS[ops], _AT_HALVES[ops]],
        [b, np.hypot(a, b), a - b, a / b, a + 0.5],
        a,
    )
    size = abs(place)
    room = np.select(
        [_WITHIN_ONE[ops], (_NEAR_I | _SOFT_EXTREMES)[ops], _NEAR_ONES[ops], _LOG1P[ops], _STAIRS[ops]],
        [1, np.maximum(size, 1), abs(size - 1), abs(place + 1), abs(place - np.rint(place))],
        size,
    )
    is_whole_power = (ops == OP["power"]) & (b == np.rint(abs(b)))
    room = np.where(is_whole_power | (room <= ROUNDING * np.maximum(abs(a), 1)), 0, room)
    # What comes down from infinity bends a sum as it meets the other term, and a curve like `expit` as it nears zero.
    a_here, b_here = here[graph.first[nodes]], here[second]
    is_sum, is_curve = _SUMS[ops], _WITHIN_ONE[ops] & np.isinf(a_here)
    share = np.where(np.isinf(a_here), b / a, a / b)
    place = np.select([is_sum, is_curve], [share, np.exp(-np.sign(a_here) * a)], place)
    return place, np.select([is_sum, is_curve], [np.isinf(a_here) != np.isinf(b_here), 1], room)

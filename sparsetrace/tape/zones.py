"""A tiny threshold around zero is either a guard, which keeps a formula from a 0/0, or a zone of the model itself.

Within a zone, such as a dead zone, the arm that is taken has the right derivative. Within a guard, that arm only stands
in for the other, which is the function that is meant.
"""

from dataclasses import replace

import numpy as np

from sparsetrace.rules import OP
from sparsetrace.tape.graph import DOT, Graph
from sparsetrace.tape.ties import (
    COMPARISONS,
    EXTREMES,
    LARGEST_THRESHOLD,
    ROUNDING,
    Watch,
    all_values,
    following,
    needed_for,
    with_constants,
    without_softening,
)

_RESIDUE, _LARGEST_RESIDUE = 0.02, 10 * ROUNDING  # the first is a share of the size outside the threshold


def are_guards(graph: Graph, bounds: Watch, outer: Graph, inputs: np.ndarray) -> np.ndarray:
    """For each of these ties with a threshold, at these inputs. ``outer`` was recorded just outside the thresholds.

    A guard's other arm is infinite or undefined here.
    """
    constants = bounds.widths(graph.values)
    # What steers an `if` has no node in common with its other arm, which is on a tape of its own.
    undefined = _undefined(outer, inputs, constants)
    shared = np.flatnonzero(needed_for(outer, _origins(outer, undefined))[: len(inputs)])
    steers = needed_for(graph, graph.guards) & following(graph, shared)

    moved = replace(graph, values=np.append(all_values(graph, outer.values[: len(inputs)]), graph.coefficients))
    undefined = _undefined(moved, inputs, constants)
    choices = np.flatnonzero(undefined & (graph.ops == OP["keep_if"]))
    shields = needed_for(graph, np.append(_origins(graph, undefined), graph.second[choices]))

    return (steers | shields)[bounds.nodes] & ~_are_wide_floors(graph, bounds, moved, inputs)


def are_tests_for_zero(graph: Graph, bounds: Watch) -> np.ndarray:
    """A comparison with a mere rounding error means ``== 0``, whatever its other arm is."""
    return COMPARISONS[graph.ops[bounds.nodes]] & (abs(bounds.widths(graph.values)) <= ROUNDING)


def _undefined(graph: Graph, inputs: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Whether each node stops being finite at these inputs, if every choice goes as it did on the tape.

    The ``constants`` of the thresholds soften no root.
    """
    recorded = graph.values[: len(graph.ops)]
    tests, extremes = np.flatnonzero(COMPARISONS[graph.ops]), np.flatnonzero(EXTREMES[graph.ops])
    fixed = with_constants(replace(graph, values=without_softening(graph, constants)), tests, recorded[tests])
    ops, first, second = fixed.ops, fixed.first, fixed.second
    chosen = np.where(recorded[first[extremes]] == recorded[extremes], first[extremes], second[extremes])
    ops[extremes], first[extremes], second[extremes] = OP["positive"], chosen, chosen
    values, divisors = all_values(fixed, inputs), second[ops == OP["divide"]]
    is_residue = abs(values[divisors]) <= np.minimum(_RESIDUE * abs(recorded[divisors]), _LARGEST_RESIDUE)
    if values[divisors[is_residue]].any():  # of a tie that rounding has left inexact
        values = all_values(with_constants(fixed, divisors[is_residue], 0), inputs)
    return np.isfinite(recorded) & ~np.isfinite(values) & needed_for(fixed, graph.outputs)


def _origins(graph: Graph, undefined: np.ndarray) -> np.ndarray:
    nodes = np.flatnonzero(undefined & (graph.ops != DOT))
    return nodes[~undefined[graph.first[nodes]] & ~undefined[graph.second[nodes]]]


def _are_wide_floors(graph: Graph, bounds: Watch, moved: Graph, inputs: np.ndarray) -> np.ndarray:
    """A floor under a square is as wide as its root: ``maximum(q * q, 1e-6)`` reshapes all of ``abs(q) < 1e-3``."""
    halfway = all_values(graph, (inputs + moved.values[: len(inputs)]) / 2)
    with np.errstate(all="ignore"):
        degrees = np.rint(np.log2(moved.values[bounds.first] / halfway[bounds.first]))
        widths = abs(graph.values[bounds.thresholds]) ** (1 / degrees)
    return EXTREMES[graph.ops[bounds.nodes]] & np.isfinite(degrees) & (degrees > 1) & (widths > 2 * LARGEST_THRESHOLD)

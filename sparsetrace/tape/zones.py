"""A tiny threshold around zero is either a guard, which keeps a formula from a 0/0, or a zone of the model itself.

Within a zone, such as a dead zone, the arm that is taken has the right derivative. Within a guard, that arm only stands
in for the other, which is the function that is meant.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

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
_SHRINKING = 4.0
_DISTANCES = 0.1 / _SHRINKING ** np.arange(22)  # rounding spoils the nearest, and curvature the farthest
_SAME_SLOPE, _NOISE = 0.01, 1e-12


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


def have_own_slopes(graph: Graph, bounds: Watch, outer: Graph, inputs: np.ndarray) -> np.ndarray:
    """For each of these ties: whether the arm within is a line in the tested number, and no tangent of the other arm.

    A stand-in is a constant or the start of a series. An arm that states another slope is a piece of the model.
    """
    beside, outer = outer.values[: len(inputs)], _as_chosen(outer)
    inner = _as_chosen(graph)
    tested = np.where(graph.ops[bounds.first] == OP["absolute"], graph.first[bounds.first], bounds.first)
    steps, operands = _steps_of_its_own(inner, outer, beside, tested)
    if not len(steps):
        return np.zeros(len(bounds), bool)
    flat = with_constants(inner, steps, all_values(inner, inputs)[steps])
    way = (beside - inputs) / abs(beside - inputs).max()
    is_line, is_tangent, last = np.zeros(len(inner.outputs), bool), np.zeros(len(inner.outputs), bool), np.nan
    with np.errstate(all="ignore"):
        for distance in _DISTANCES:
            own, level, other = (all_values(g, inputs + distance * way)[g.outputs] for g in (inner, flat, outer))
            is_line |= (abs((own - level) * _SHRINKING / last - 1) < _SAME_SLOPE) & (abs(last) > _NOISE * abs(own))
            is_tangent |= abs(other - own) < _SAME_SLOPE * abs(last := own - level)
    is_used = needed_for(inner, inner.outputs[is_line & ~is_tangent])[steps]
    return np.isin(tested, operands[is_used])


def _steps_of_its_own(
    inner: Graph, outer: Graph, beside: np.ndarray, tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps that the inner arm alone takes from a tested number, and that number for each.

    The two tapes may number their nodes differently, so those are told by their values beside the point. A step that
    both arms lead to has a constant for an operand on the inner tape only.
    """
    ours, theirs = all_values(inner, beside), all_values(outer, beside)
    shared = set()
    for node, operand, partner in _uses(outer, np.isin(theirs, ours[tested])):
        is_general = outer.ops[partner] != OP["constant"] and partner != operand
        shared.add((outer.ops[node], theirs[operand], None if is_general else theirs[node]))
    found = [
        (node, operand)
        for node, operand, _ in _uses(inner, np.isin(np.arange(len(ours)), tested))
        if shared.isdisjoint((inner.ops[node], ours[operand], value) for value in (None, ours[node]))
    ]
    steps, operands = np.array(found, np.int32).reshape(-1, 2).T
    return steps, operands


def _uses(graph: Graph, is_source: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """Each step on the way to the outputs that takes one of these nodes, with that and its other operand."""
    nodes = np.flatnonzero(needed_for(graph, graph.outputs) & (graph.ops != DOT))
    nodes = nodes[graph.first[nodes] != nodes]
    for operands, partners in permutations([graph.first[nodes], graph.second[nodes]]):
        takes = is_source[operands]
        yield from zip(nodes[takes].tolist(), operands[takes].tolist(), partners[takes].tolist(), strict=True)


def _as_chosen(graph: Graph) -> Graph:
    """With every comparison held as it went on the tape, and without the arms that were not chosen."""
    tests, choices = np.flatnonzero(COMPARISONS[graph.ops]), np.flatnonzero(graph.ops == OP["keep_if"])
    fixed = np.append(tests, choices[graph.values[graph.second[choices]] == 0])
    return with_constants(graph, fixed, graph.values[fixed])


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

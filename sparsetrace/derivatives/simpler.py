"""Tapes that have the same derivative at a point as the given one, and fewer ties there."""

from dataclasses import replace
from itertools import product

import numpy as np

from sparsetrace.frontend.running.points import directions
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.graph import DOT, Graph
from sparsetrace.tape.ties import INEQUALITIES, Watch, all_values, following, needed_for, with_constants

_DISTANCES = 1e-2, 1e-6
_LEVEL_MOVES, _LEVEL_SHARE = (1e-3, 1e-4), 0.02  # a tenth of the move gives a hundredth of the change
_ROUNDING = 8 * np.finfo(float).eps
_SEEDS = 1, 2, 3
_MODELS = OP["displacement"], OP["opaque"]  # their values on the tape stay as they are wherever the inputs move


def with_lasting_ties_fixed(graph: Graph, values: np.ndarray, ties: Watch) -> Graph | None:
    """With a constant for each operand that stays on its pole, as a point's distance from itself does. None if none.

    The chain rule gives the terms of such an operand infinite factors, which do not cancel.
    """
    here = replace(graph, values=np.append(values, graph.coefficients))
    poles, n = ties.singular(graph), graph.n_inputs
    nodes = _computed_operands(graph, poles)
    inputs, parameters, scales = values[:n], values[n : n + graph.n_parameters], poles.scales(here, values[:n])
    for way, distance in product(directions(n), _DISTANCES):
        if not len(nodes):
            return None
        moved = inputs + distance * scales * way
        found = values_at(here, nodes, moved, parameters)
        if (found != values[nodes]).any():
            noises = (values_at(here, nodes, moved, parameters, 0, _ROUNDING, seed) - found for seed in _SEEDS)
            with np.errstate(invalid="ignore"):
                nodes = nodes[abs(found - values[nodes]) <= sum(map(abs, noises))]
    return _fixed(graph, values, nodes) if len(nodes) else None


def with_level_operands_fixed(graph: Graph, values: np.ndarray, ties: Watch) -> Graph | None:
    """With a constant for each operand that leaves its pole only to second order, as a squared distance does.

    At such a true kink the slope is zero by convention. The chain rule gives infinite terms that do not cancel.
    """
    here = replace(graph, values=np.append(values, graph.coefficients))
    poles, n = ties.singular(graph), graph.n_inputs
    nodes, inputs, scales = _computed_operands(graph, poles), values[:n], poles.scales(here, values[:n])
    for way in directions(n):
        far, near = (
            abs(all_values(here, inputs + move * scales * way)[nodes] - values[nodes]) for move in _LEVEL_MOVES
        )
        nodes = nodes[near <= far * _LEVEL_SHARE]
    return _fixed(graph, values, nodes) if len(nodes) else None


def with_arms_fixed(graph: Graph, values: np.ndarray, ties: Watch) -> Graph | None:
    """With each inequality that ties held as it is here. None unless there is one, and an infinity from a pole too.

    At a true kink, the derivative is that of the arm taken. But that arm may itself need a limit, as a density does
    that is ``exp(log(x))`` from zero on.
    """
    nodes = np.unique(ties.nodes[INEQUALITIES[graph.ops[ties.nodes]] & (ties.thresholds < 0)])
    poles = ties.singular(graph).nodes
    poles = poles[np.isinf(values[poles])]
    if not len(nodes) or not len(poles):
        return None
    fixed = _fixed(graph, values, nodes)
    return fixed if _goes_into_outputs(fixed, poles) else None


def _computed_operands(graph: Graph, poles: Watch) -> np.ndarray:
    nodes = np.unique(poles.first).astype(np.int32)
    is_modeled = following(graph, np.flatnonzero(np.isin(graph.ops, _MODELS)))
    nodes = nodes[~is_modeled[nodes] & (graph.ops[nodes] != OP["constant"]) & (graph.ops[nodes] != DOT)]
    return nodes[nodes >= graph.n_inputs + graph.n_parameters]


def _goes_into_outputs(graph: Graph, nodes: np.ndarray) -> bool:
    """By way of the arms that are chosen."""
    choices = np.flatnonzero(graph.ops == OP["keep_if"])
    chosen = with_constants(graph, choices[graph.values[graph.second[choices]] == 0], 0)
    return bool(needed_for(chosen, graph.outputs)[nodes].any())


def _fixed(graph: Graph, values: np.ndarray, nodes: np.ndarray) -> Graph:
    fixed = with_constants(replace(graph, values=np.append(values, graph.coefficients)), nodes, values[nodes])
    fixed.values[graph.guards] = graph.values[graph.guards]  # they expect the arms that the run took
    return fixed

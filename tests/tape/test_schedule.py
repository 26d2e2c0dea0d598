"""Tapes of array operations, whose nodes are scheduled in batches, against second-order arithmetic node by node."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsetrace.rules import OP
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.evaluation.program import Point, Program

# name: (y, dy/da, dy/db, d2y/da2, d2y/dadb)
CALCULUS = {
    "add": lambda a, b: (a + b, 1, 1, 0, 0),
    "subtract": lambda a, b: (a - b, 1, -1, 0, 0),
    "multiply": lambda a, b: (a * b, b, a, 0, 1),
    "sin": lambda a, b: (np.sin(a), np.cos(a), 0, -np.sin(a), 0),
    "less": lambda a, b: (a < b, 0, 0, 0, 0),
}


def random_array_program(rng, directions):
    """A graph, and for each output its value, and its slope and curvature along each direction."""
    n, tape = len(directions), Recording()
    x, parameters, constants = rng.uniform(-1, 1, (3, n))
    cells = np.concatenate([*tape.seed(x, True, parameters, True), tape.constants(constants)])
    jets = np.zeros((3 * n, 3, directions.shape[1]))
    jets[:, 0], jets[:n, 1] = np.r_[x, parameters, constants][:, None], directions

    def pick(count):
        start = rng.integers(max(0, len(cells) - 4 * count) * rng.integers(2), len(cells) - count + 1)
        run = start + np.arange(count)
        return [run, run, run, run[::-1], run // 3, run[[0] * count], rng.integers(len(cells), size=count)][
            rng.integers(7)
        ]

    for name in rng.choice([*CALCULUS, "dot"], 25):
        i, j = pick(count := rng.integers(100, 300)), pick(count)
        if name == "dot":
            matrix = rng.uniform(-0.5, 0.5, (count, 4))
            made = tape.contract(cells[None, None, i[:4]], matrix[None], None, True)[0].ravel()
            new = np.tensordot(matrix, jets[i[:4]], 1)
        else:
            j = i if name == "sin" else j
            (a, da, dda), (b, db, ddb) = jets[i].swapaxes(0, 1), jets[j].swapaxes(0, 1)
            y, by_a, by_b, by_aa, by_ab = CALCULUS[name](a, b)
            curvature = by_a * dda + by_b * ddb + by_aa * da * da + 2 * by_ab * da * db
            made, new = tape.apply(OP[name], cells[i], cells[j]), np.stack([y, by_a * da + by_b * db, curvature], 1)
        cells, jets = np.append(cells, made), np.concatenate([jets, new])
    tape.guard(cells[pick(150)])
    rows = np.concatenate([pick(200) for _ in range(rng.integers(1, 6))])
    return tape.finish(cells[rows]), *jets[rows].swapaxes(0, 1)


@pytest.mark.parametrize("columns", [1, 6, 18])
def test_products_of_random_array_programs(columns):
    for seed in range(20):
        rng = np.random.default_rng([seed, columns])
        directions = rng.normal(size=(rng.integers(100, 400), columns))
        graph, values, slopes, curvatures = random_array_program(rng, directions)
        program, point = Program(graph), Point.of(graph)._replace(replayed=True)
        weights = rng.normal(size=(len(values), columns))
        outputs, forward = program.jvp(point, directions)
        reverse, second = program.vjp(point, weights)[1], program.hvp(point, directions, weights[:, 0].copy())[1]
        assert_allclose(outputs, values[:, 0], atol=1e-12)
        assert_allclose(forward, slopes, atol=1e-11)
        assert_allclose(reverse @ directions, weights.T @ slopes, atol=1e-9)
        assert_allclose((directions * second).sum(axis=0), weights[:, 0] @ curvatures, atol=1e-9)


@pytest.mark.parametrize("operand", [-1, 700, 701, 2**31 - 1])
@pytest.mark.parametrize("side", ["first", "second"])
def test_one_malformed_node_among_many_like_ones_is_refused(side, operand):
    tape = Recording()
    x, _ = tape.seed(np.ones(500), True, np.empty(0), True)
    graph = tape.finish(tape.apply(OP["multiply"], x, x))
    operands = getattr(graph, side).copy()
    operands[700] = operand
    with pytest.raises(ValueError, match="node 700 of the graph is malformed"):
        Program(dataclasses.replace(graph, **{side: operands}))

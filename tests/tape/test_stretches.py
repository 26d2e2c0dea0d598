"""Graphs whose array operations are left in outline, against NumPy and against the scalar engine."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from sparsetrace.rules import OP
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.sparsity.circuit import Links
from sparsetrace.tape.sparsity.sets import stencil_pattern

SHAPE = 6, 70
X = np.random.default_rng(0).uniform(1, 2, SHAPE)
MOVES = [
    lambda u: u,
    lambda u: np.roll(u, 1, 1),
    lambda u: np.roll(u, -3, 1),
    lambda u: np.roll(u, 1, 0),
    lambda u: u[::-1, ::-1],
    lambda u: u[2],
    lambda u: u[:, 5:6],
    lambda u: u[1, 3, ...],
    lambda u: np.hstack([u[:, ::2], u[:, 1::2]]),
    lambda u: np.pad(u[:, 2:-35], [(0, 0), (2, 35)], constant_values=1.5),
    lambda u: u.ravel().reshape(SHAPE[::-1]).T,
    lambda u: np.array([row * row[0] for row in u]),
    lambda u: np.where(np.arange(SHAPE[1]) == 40, u[0, 0], u),
    lambda u: u[:, np.arange(SHAPE[1]) ** 2 % SHAPE[1]],
]
STEPS = [np.add, np.subtract, np.multiply, np.hypot, lambda a, b: np.sin(a) / (2 + b**2)]


def random_model(seed):
    def f(x):
        rng, arrays = np.random.default_rng(seed), [x]
        for _ in range(rng.integers(1, 5)):
            a, b = (MOVES[rng.integers(len(MOVES))](arrays[rng.integers(len(arrays))]) for _ in "ab")
            arrays.append(np.broadcast_to(STEPS[rng.integers(len(STEPS))](a, b), SHAPE))
        return arrays[-1]

    return f


@pytest.mark.parametrize("seed", range(60))
def test_random_array_programs(seed):
    f = random_model(seed)
    for detect in st.jacobian_sparsity, st.hessian_sparsity:
        assert (detect(f, X) != detect(f, X, method="scalar")).nnz == 0
    assert (st.jacobian_sparsity(f, X, local=True) != st.jacobian_sparsity(f, X, local=True, method="scalar")).nnz == 0
    assert_allclose(st.jacobian(f, verify=False).with_value(X)[0], f(X), rtol=1e-13)


def differences(is_known=False):
    """The recording of ``x[1:] - x[:-1]``, and its result."""
    recording = Recording()
    x, _ = recording.seed(X.ravel(), is_known, np.empty(0), False)
    return recording, recording.apply(OP["subtract"], x[1:], x[:-1])


def test_a_stencil_and_its_values_need_only_the_outline():
    recording, cells = differences()
    graph = recording.finish(cells)
    assert stencil_pattern(Links(graph, local=False), 10_000).nnz == 2 * (X.size - 1)
    assert_array_equal(values_at(graph, graph.outputs, X.ravel(), np.empty(0)), np.diff(X.ravel()))
    assert_array_equal(values_at(graph, graph.outputs[:9], X.ravel(), np.empty(0)), np.diff(X.ravel())[:9])
    assert graph.outline.stretches
    assert "first" not in vars(graph)


@pytest.mark.parametrize("copied", [lambda graph: graph, replace, lambda graph: pickle.loads(pickle.dumps(graph))])
def test_whoever_else_reads_the_operands_gets_them_all(copied):
    recording, cells = differences()
    graph = copied(recording.finish(cells))
    assert_array_equal(graph.first[cells], np.arange(1, X.size))
    assert_array_equal(graph.second[cells], np.arange(X.size - 1))


def test_a_changed_graph_forgets_its_stretches():
    recording, cells = differences()
    graph = recording.finish(cells)
    swapped = replace(graph, first=graph.second, second=graph.first)
    assert_array_equal(values_at(swapped, graph.outputs, X.ravel(), np.empty(0)), -np.diff(X.ravel()))


def test_the_recording_reads_its_own_stretches():
    recording, cells = differences()
    assert recording.sources(cells[50]) == [51, 50]
    tests = recording.apply(OP["less"], cells[1:], cells[:-1])
    assert recording.comparison(tests[50]) == (OP["less"], cells[51], cells[50])
    first, second = (recording.apply(OP["add"], cells, cells) for _ in range(2))
    assert recording.key(first[50]) == recording.key(second[50]) != recording.key(second[51])


@pytest.mark.parametrize(("start", "step"), [(0, 1 << 27), (10, -1), (X.size, 20), (0, -(1 << 31))])
def test_evenly_spaced_cells_off_the_tape_are_refused(start, step):
    recording, cells = differences(is_known=True)
    wrong = (start + step * np.arange(65)).astype(np.int32)
    with pytest.raises(ValueError, match="not a node"):
        recording.apply(OP["add"], wrong, wrong)
    graph = recording.finish(recording.apply(OP["add"], cells, cells))
    assert_array_equal(values_at(graph, graph.outputs, X.ravel(), np.empty(0)), 2 * np.diff(X.ravel()))


def test_one_cell_of_an_array_does_not_speak_for_the_others():
    recording = Recording()
    known, unknown = recording.seed(X[0, :1], True, X[1], False)
    cells = np.concatenate([known, unknown])
    sums = recording.apply(OP["add"], cells[0, ...], cells)
    assert_array_equal(np.isnan(recording.values(sums)), np.arange(len(cells)) > 0)

"""A call of a form that has come before is copied from a template. The tape must be the one that lowering gives."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.runs import all_runs, valued_run
from sparsetrace.frontend.values._templates import Templates
from sparsetrace.tape._recording import Mark, Recording, Template
from tests.derivatives.oracles import by_complex_step
from tests.draws import DRAWS, USUAL_DRAWS
from tests.lowerings.supported import all_rows

X = np.random.default_rng(0).uniform(1, 2, 24)
M = np.array([[2.0, 0, 1], [1, 3, 0], [0, 1, 4]])
ROWS = [row for row in all_rows() if not (row.brief or row.branches or row.local_only or row.order < 1)]
BODIES = {
    "dot": lambda d: d @ d[::-1],
    "constant matrix": lambda d: M @ d + d @ M,
    "constant zeros": lambda d: np.array([[d[0], 0, 1], [0, d[1], d[2]]]) @ d,
    "cross": lambda d: np.cross(d, np.roll(d, 1) ** 2),
    "einsum": lambda d: np.einsum("i,ij,k->kj", d, M, d),
    "where": lambda d: np.where(d.real > 1.5, d**2, 0.5).sum(),
    "inverse": lambda d: np.linalg.inv(np.outer(d, d) + M),
    "sums": lambda d: np.cumsum(d) / np.asarray(d).sum(),
    "stretches": lambda d: np.exp(np.outer(np.tile(d, 4), d)).mean(axis=0),
}


class WithoutTemplates:
    hits = 0

    def __init__(self, minds_ties):
        pass

    def call(self, context, function, args, kwargs):
        return context.lower(function, args, kwargs)


def tape_of(f, x, order, kind):
    """The arrays of its graph, and how many calls were copied."""
    made, call, options = [], Call(f, (x,)), Options(order=order, verify=False)
    with patch("sparsetrace.frontend.values.trace.Templates", lambda minds_ties: keep(made, kind(minds_ties))):
        graph = (valued_run(call, options) if order else next(all_runs(call, options, options.recording))).graph
    known = np.append(graph.certainties, np.zeros(len(graph.coefficients))) < 3
    structure = graph.ops, graph.first, graph.second, graph.certainties, graph.operands, graph.outputs, graph.guards
    return [*structure, graph.values[known]], sum(each.hits for each in made)


def keep(items, item):
    items.append(item)
    return item


def assert_same_tape(f, x, order):
    with patch("numpy.empty", np.zeros):  # whatever such an array holds goes on the tape
        (copied, hits), (lowered, _) = (tape_of(f, x, order, kind) for kind in (Templates, WithoutTemplates))
    for ours, expected in zip(copied, lowered, strict=True):
        assert_array_equal(ours, expected)
    return hits


def in_a_loop(body):
    return lambda x: np.concatenate([np.ravel(body(d)) for d in x.reshape(-1, 3)])


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("name", BODIES)
def test_a_loop_copies_the_nodes_that_lowering_gives(name, order):
    assert assert_same_tape(in_a_loop(BODIES[name]), X, order) >= 6


@pytest.mark.parametrize("row", ROWS[:: 1 if DRAWS > USUAL_DRAWS else 25], ids=lambda row: row.name)
def test_so_do_the_supported_functions(row):
    for order in 0, 1:
        assert_same_tape(lambda x: [row.real(each) for each in x], np.stack([row.point] * 3), order)


@pytest.mark.parametrize("name", BODIES)
def test_later_calls_follow_a_tape_with_copies(name):
    f = in_a_loop(BODIES[name])
    jac = st.jacobian(f)
    for x in np.random.default_rng(1).uniform(1, 2, (6, 24)):
        assert_allclose(jac(x).toarray(), by_complex_step(f, x), rtol=1e-12, atol=1e-12)


def test_a_template_serves_only_calls_whose_conditions_come_out_alike():
    def f(x):
        return np.concatenate([np.compress(d > 1.5, d**2) for d in x.reshape(-1, 3)])

    alike = np.tile([1.0, 2, 1], 8)
    assert assert_same_tape(f, alike, 1) >= 6
    jac = st.jacobian(f, verify=False)
    for x in [alike] * 4 + [np.append(alike[:-3], [2, 1, 1]), alike[::-1] * X / 1.5, alike]:
        assert_array_equal(st.jacobian(f, verify=False)(x).toarray(), np.diag(2 * x)[x > 1.5])
        if (x > 1.5).sum() == 8:
            assert_array_equal(jac(x).toarray(), np.diag(2 * x)[x > 1.5])


def test_a_call_that_may_raise_is_a_branch_only_where_a_handler_waits():
    def f(x):
        *first, last = x.reshape(-1, 3)
        lengths = [np.linalg.norm(d) + d @ d for d in first]
        try:
            with np.errstate(all="raise"):
                return [*lengths, np.linalg.norm(last)]
        except FloatingPointError:
            return [*lengths, x[0]]

    assert assert_same_tape(f, X, 0) >= 5
    assert np.flatnonzero(st.jacobian_sparsity(f, X).toarray()[-1]).tolist() == [0, 21, 22, 23]


def test_a_matrix_may_change_within_a_run_and_between_runs():
    scales = np.ones(8)

    def f(x):
        return np.concatenate([(scale * M) @ d for scale, d in zip(scales, x.reshape(-1, 3), strict=True)])

    jac = st.jacobian(f, verify=False)
    for changed in [], [], [], slice(None), slice(None), [5], [0], [1], []:
        scales[changed] *= 2
        assert_array_equal(jac(X).toarray(), np.kron(np.diag(scales), M))


def test_a_matrix_that_meets_only_zeros_may_change_without_harm_to_the_next():
    full = np.full((3, 3), 9.0)
    thin = full * [1, 1, 0]

    def f(x, last):
        clamped = np.array([x[0], 0, 0, 0])[1:]
        return sum(matrix @ clamped for matrix in (full, full, thin, thin, last)) + M @ x

    jac = st.jacobian(f, verify=False)
    for last in [thin] * 5 + [full] * 2:
        assert_array_equal(jac(X[:3], last).toarray(), M)


def test_elements_may_swap_their_matrices_between_runs():
    def f(x, last):
        matrices = [M + 1] * 3 + [M + 2] * 3 + [last] * 2
        return np.concatenate([matrix @ d for matrix, d in zip(matrices, x.reshape(-1, 3), strict=True)])

    jac = st.jacobian(f, verify=False)
    for last in [M + 1] * 5 + [M + 2, M + 1]:
        assert_allclose(jac(X, last).toarray(), by_complex_step(lambda x, last=last: f(x, last), X))


def test_the_form_tells_which_cells_are_the_same_and_which_are_constant():
    def f(x):
        pairs = [[x[0], x[0]], [x[1], x[1]], [x[2], x[2]], [x[3], x[4]], [x[5], 0.0], [x[6], 1.0], [x[7], 0.0]]
        return [np.array(pair) @ np.array([x[8], x[9]]) for pair in pairs * 2]

    assert_array_equal(st.jacobian_sparsity(f, X[:10], verify=False).toarray(), by_complex_step(f, X[:10]) != 0)


def test_a_local_pattern_keeps_the_entries_of_a_tie_that_only_a_late_element_has():
    def f(x):
        return [np.max(np.array([np.floor(a) * b, 0.5])) for a, b in x.reshape(-1, 2)]

    def g(x):
        return [np.where(a > 1, b, 0.0) + np.fix(a) * b for a, b in x.reshape(-1, 2)]

    x = np.array([0.5, 2] * 4 + [1.0, 2])
    for each in f, g:
        alone = st.jacobian_sparsity(each, x[-2:], local=True).toarray()
        assert alone.any()
        assert_array_equal(st.jacobian_sparsity(each, x, local=True).toarray()[-1:, -2:], alone)


def test_a_late_element_spreads_its_nan_through_the_zero_part_of_a_factor():
    def f(x):
        return [(1j * v).real + v for v in x]

    x = np.array([1, 2, 3, 4, np.inf])
    with np.errstate(all="ignore"):
        assert_array_equal(st.jacobian(f, verify=False).with_value(x)[0], f(x))


def test_a_callback_is_called_each_time():
    factor = [1.0]
    scaled = np.vectorize(lambda v: factor[0] * v, otypes=[float])

    def f(x, start):
        results = []
        for k, v in enumerate(x):
            factor[0] = start + k
            results.append(scaled(v))
        return results

    jac = st.jacobian(f, verify=False)
    for start in 1.0, 1.0, 1.0, 1.0, 7.0:
        assert_array_equal(jac(X[:5], start).diagonal(), start + np.arange(5))


def test_a_result_is_fresh_and_a_view_stays_a_view():
    def f(x):
        rows = x.reshape(-1, 3) * 1
        for row in rows:
            np.ravel(row)[0] = np.asarray(row)[1] * row[2]
            np.roll(row, 0)[1] = 0
            np.negative(row, out=row)
        return rows.ravel()

    assert_allclose(st.jacobian(f, verify=False)(X).toarray(), by_complex_step(f, X))


def test_a_template_takes_only_nodes_of_the_tape():
    tape = Recording()
    x, _ = tape.seed(np.ones(2), True, np.empty(0), True)
    mark = Mark(tape)
    total = tape.fold(st.rules.OP["add"], x, np.array([0, 2]))
    with pytest.raises(KeyError):
        Template(tape, mark, x[:1].tobytes(), total)
    with pytest.raises(ValueError, match="not a node"):
        Template(tape, mark, x.tobytes(), total).repeat(tape, (x + 7).tobytes())


def test_a_view_of_a_work_array_in_another_type_is_no_constant():
    work = np.zeros(4, np.float32)
    doubles = work.view(float)

    def f(x):
        work[0] = x[0]
        return x * doubles

    with pytest.raises(st.TracingError, match="another type"):
        st.jacobian(f, verify=False)(np.ones(2))

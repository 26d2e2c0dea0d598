"""The numeric sweeps, against dense second-order arithmetic whose rules are written out here."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsetrace.rules import OP
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.evaluation.program import ColorSeed, OffPath, Point, Program

# name: (y, dy/da, dy/db, d2y/da2, d2y/dadb, d2y/db2)
CALCULUS = {
    "add": lambda a, b: (a + b, 1, 1, 0, 0, 0),
    "subtract": lambda a, b: (a - b, 1, -1, 0, 0, 0),
    "multiply": lambda a, b: (a * b, b, a, 0, 1, 0),
    "divide": lambda a, b: (a / b, 1 / b, -a / b**2, 0, -1 / b**2, 2 * a / b**3),
    "hypot": lambda a, b: (r := np.hypot(a, b), a / r, b / r, b * b / r**3, -a * b / r**3, a * a / r**3),
    "maximum": lambda a, b: (max(a, b), (1 + np.sign(a - b)) / 2, (1 - np.sign(a - b)) / 2, 0, 0, 0),
    "keep_if": lambda a, b: (a * (b != 0), b != 0, 0, 0, 0, 0),
    "less": lambda a, b: (float(a < b), 0, 0, 0, 0, 0),
    "square": lambda a, b: (a * a, 2 * a, 0, 2, 0, 0),
    "negative": lambda a, b: (-a, -1, 0, 0, 0, 0),
    "sin": lambda a, b: (np.sin(a), np.cos(a), 0, -np.sin(a), 0, 0),
    "stop_gradient": lambda a, b: (a, 0, 0, 0, 0, 0),
}
UNARY = {"square", "negative", "sin", "stop_gradient"}


def random_program(seed):
    """A graph, with the values, the Jacobian and the Hessians of its outputs."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    x, parameters, constants = rng.normal(size=n), rng.normal(size=2), rng.normal(size=2)
    tape = Recording()
    cells = [*np.concatenate([*tape.seed(x, True, parameters, True), tape.constants(constants)])]
    jets = [(value, np.eye(n + 4, n)[k], np.zeros((n, n))) for k, value in enumerate([*x, *parameters, *constants])]
    for name in rng.choice(list(CALCULUS), 40):
        if rng.random() < 0.15:
            picked, matrix = rng.integers(len(cells), size=3), rng.choice([0, 0.5, -0.3, 0.2], (3, 3))
            parts = [np.tensordot(matrix, [jets[k][order] for k in picked], 1) for order in range(3)]
            jets += zip(*parts, strict=True)
            cells += [*tape.contract(np.array(cells, np.int32)[None, None, picked], matrix[None], None, True)[0].flat]
        i, j = rng.integers(len(cells), size=2)
        j = i if name in UNARY else j
        (a, ga, ha), (b, gb, hb) = jets[i], jets[j]
        if max(abs(a), abs(b)) > 20 or (name in ("divide", "hypot") and abs(b) < 0.2):
            continue
        y, da, db, daa, dab, dbb = CALCULUS[name](a, b)
        curvature = daa * np.outer(ga, ga) + dab * (np.outer(ga, gb) + np.outer(gb, ga)) + dbb * np.outer(gb, gb)
        jets.append((y, da * ga + db * gb, da * ha + db * hb + curvature))
        cells.append(tape.apply_one(OP[name], cells[i], cells[j]))
    tape.guard(np.array(rng.choice(cells, 2), np.int32))
    rows = rng.integers(len(cells), size=9)
    return tape.finish(np.array(cells, np.int32)[rows]), *map(np.array, zip(*(jets[k] for k in rows), strict=True))


def record(build, x, parameters=()):
    """``build(op, x, parameters)`` returns the outputs and the guards. ``op`` takes floats for constants."""
    tape = Recording()

    def op(name, *operands):
        cells = [tape.constant(a) if isinstance(a, float) else a for a in operands]
        return tape.apply_one(OP[name], cells[0], cells[-1])

    outputs, guards = build(op, *tape.seed(np.array(x, float), True, np.array(parameters, float), True))
    tape.guard(np.array(guards, np.int32))
    return tape.finish(np.array(outputs, np.int32))


def dense_derivatives(graph):
    program, point, (m, n) = Program(graph), Point.of(graph), graph.shape
    forward, reverse = program.jvp(point, np.eye(n))[1], program.vjp(point, np.eye(m))[1]
    assert_array_equal(forward, reverse)
    return forward, program.hvp(point, np.eye(n), np.ones(m))[1]


@pytest.mark.parametrize("columns", [0, 1, 3, 4, 7, 8, 16, 37])
def test_products_of_random_programs(columns):
    for seed in range(12):
        graph, values, J, H = random_program(100 * columns + seed)
        program, point, rng = Program(graph), Point.of(graph)._replace(replayed=True), np.random.default_rng(seed)
        S, W, weights = rng.normal(size=(J.shape[1], columns)), rng.normal(size=(9, columns)), rng.normal(size=9)
        for (outputs, product), expected in (
            (program.jvp(point, S), J @ S),
            (program.vjp(point, W), W.T @ J),
            (program.hvp(point, S, weights), np.tensordot(weights, H, 1) @ S),
        ):
            assert_allclose(outputs, values, rtol=1e-13, atol=1e-14)
            assert_allclose(product, expected, rtol=0, atol=1e-13 * np.abs(expected).max(initial=1))


@pytest.mark.parametrize(("start", "stop"), [(0, 1), (0, 20), (3, 7), (2, 19)])
def test_colors_stand_for_their_seed_matrix(start, stop):
    for seed in range(10):
        graph, _, J, _ = random_program(seed)
        program, point, rng = Program(graph), Point.of(graph), np.random.default_rng(seed)
        for sweep, length in ((program.jvp, J.shape[1]), (program.vjp, J.shape[0])):
            colors = rng.integers(-1, 20, length, np.int32)
            matrix = (colors[:, None] == np.arange(start, stop)).astype(float)
            assert_array_equal(sweep(point, ColorSeed(colors, start, stop))[1], sweep(point, matrix)[1])


def test_an_infinite_derivative_stays_in_its_own_column():
    J, H = dense_derivatives(record(lambda op, x, _: ([op("add", op("sqrt", x[0]), op("square", x[1]))], []), [0, 3]))
    assert_array_equal(J, [[np.inf, 6]])
    assert_array_equal(H, [[-np.inf, 0], [0, 2]])


@pytest.mark.parametrize("n", [2, 4, 8, 16])
def test_an_arm_that_is_not_chosen_spoils_nothing(n):
    def build(op, x, _):
        dropped = op("keep_if", op("multiply", op("sqrt", x[0]), x[1]), op("greater", x[0], 0.0))
        return [op("square", op("add", dropped, x[1]))], []

    J, H = dense_derivatives(record(build, np.r_[-1, 3, np.zeros(n - 2)]))
    assert_array_equal(J, 6 * np.eye(n)[1:2])
    assert_array_equal(H, np.diag(2 * np.eye(n)[1]))


def test_partial_derivatives_by_parameters_and_constants_do_not_matter():
    J, H = dense_derivatives(
        record(lambda op, x, p: ([op("power", x[0], p[0]), op("power", x[0], 3.0)], []), [-2], [3])
    )
    assert_array_equal(J, [[12], [12]])
    assert_array_equal(H, [[-24]])


def test_guards_hold_only_on_the_recorded_path():
    def build(op, x, p):
        return [op("multiply", x[0], p[0])], [op("less", x[0], p[0]), op("sqrt", x[1])]

    graph = record(build, [1, -1], [2])
    program, at = Program(graph), lambda x, p: Point(np.array(x, float), np.array(p, float), graph.values)
    assert program.values(at([3, -5], [4])) == 12  # the second guard is NaN, as it was
    for point in at([3, -1], [2]), at([1, 1], [2]):
        for sweep in program.values, lambda p: program.vjp(p, np.eye(1)), lambda p: program.jvp(p, np.empty((2, 0))):
            with pytest.raises(OffPath):
                sweep(point)


def test_a_program_takes_its_constants_from_any_graph_that_fits():
    def scaled(factor, name="multiply", column=0):
        return record(lambda op, x, _: ([op(name, x[column], factor)], []), [1, 1])

    program = pickle.loads(pickle.dumps(Program(scaled(2.0))))
    assert program.fits(scaled(5.0))
    assert_array_equal(program.jvp(Point.of(scaled(5.0)), np.eye(2))[1], [[5, 0]])
    assert not program.fits(scaled(2.0, "add"))
    assert not program.fits(scaled(2.0, column=1))


@pytest.mark.parametrize("total_first", [True, False])
def test_a_long_sum_needs_few_slots(total_first):
    n, tape = 100_000, Recording()
    x, _ = tape.seed(np.ones(n), True, np.empty(0), True)
    total, *terms = tape.apply(OP["multiply"], x[1:], x[:-1]).tolist()
    for term in terms:
        total = tape.apply_one(OP["add"], *((total, term) if total_first else (term, total)))
    graph = tape.finish(np.array([total], np.int32))
    program = Program(graph)
    assert program.n_slots < 500
    assert_array_equal(program.vjp(Point.of(graph), np.eye(1))[1][0], np.r_[1, np.full(n - 2, 2), 1])


def test_fields_that_share_work_are_scheduled_together():
    tape = Recording()
    u, v = tape.seed(np.ones(200_000), True, np.empty(0), True)[0].reshape(2, -1)
    reaction = tape.apply(OP["multiply"], u, v)
    outputs = np.stack([tape.apply(OP["add"], u, reaction), tape.apply(OP["subtract"], v, reaction)])
    assert Program(tape.finish(outputs)).n_slots < 1000


def test_rows_that_start_from_scattered_inputs_have_their_derivatives():
    rng, tape = np.random.default_rng(0), Recording()
    values, (left, right) = rng.random(3000), rng.integers(3000, size=(2, 9000))
    x, _ = tape.seed(values, True, np.empty(0), True)
    graph = tape.finish(tape.apply(OP["multiply"], x[left], x[right]))
    seed = rng.random(3000)
    _, product = Program(graph).jvp(Point.of(graph), seed[:, None])
    assert_array_equal(product[:, 0], seed[left] * values[right] + seed[right] * values[left])


def test_an_empty_graph():
    graph = record(lambda op, x, _: ([], []), [])
    assert [part.shape for part in dense_derivatives(graph)] == [(0, 0), (0, 0)]


@pytest.mark.parametrize(
    ("field", "values"),
    [("first", [0, 1, 2]), ("second", [0, 1, -1]), ("ops", [1, 1, 250]), ("ops", [1, 1, 1]), ("outputs", [3])],
)
def test_a_malformed_graph_is_refused(field, values):
    graph = record(lambda op, x, _: ([op("add", *x)], []), [1, 2])
    with pytest.raises(ValueError, match="graph"):
        Program(dataclasses.replace(graph, **{field: np.array(values, getattr(graph, field).dtype)}))


def test_arrays_of_the_wrong_size_are_refused():
    graph = record(lambda op, x, _: ([op("add", *x)], []), [1, 2])
    program, point = Program(graph), Point.of(graph)
    with pytest.raises(ValueError, match="inputs must have length 2"):
        program.values(point._replace(inputs=np.ones(1)))
    with pytest.raises(ValueError, match="seed must have 2 rows"):
        program.jvp(point, np.eye(3))
    with pytest.raises(ValueError, match="weights must have length 1"):
        program.hvp(point, np.eye(2), np.ones(2))

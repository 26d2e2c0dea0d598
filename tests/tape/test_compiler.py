"""Kernels against the sweeps, on tapes that are built by hand."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

from sparsetrace.rules import OP, RULES
from sparsetrace.rules._lookups import number_of
from sparsetrace.tape.compiler._kernel import compile_kernel, instruction_sets, use_instruction_set
from sparsetrace.tape.compiler.compilation import RUNS_TO_REPAY, Compilation
from sparsetrace.tape.compiler.layout import MUST_BE_ZERO, Layout
from tests.tape.graphs import Builder, graphs
from tests.tape.kernels import Kernels, dense_layout

OPERATIONS = [name for name, rule in RULES.items() if rule.arity]
HARD_NUMBERS = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, np.inf, -np.inf, np.nan]
NOTHING = np.empty(0)


def assert_compiled(graph, inputs=None):
    kernels = Kernels(graph)
    assert all(kernels.compare(order, kernels.point(inputs)) for order in range(3))


@pytest.fixture(params=range(instruction_sets()))
def each_instruction_set(request):
    use_instruction_set(request.param)
    yield
    use_instruction_set(0)


@pytest.mark.parametrize("copies", [1, 19], ids=["alone", "in a tile"])
@pytest.mark.parametrize("name", [name for name in OPERATIONS if name not in ("bisect", "look_up")])
def test_every_rule(name, copies):
    point = np.random.default_rng(0).uniform(0.2, 0.8, (2, copies)) + (name == "arccosh")
    b = Builder(point.ravel())
    kernels = Kernels(b.finish(b.square(getattr(b, name)(*b.x.reshape(2, -1)[: RULES[name].arity]))))
    assert [kernels.compare(order, kernels.point()) for order in range(3)] == [True] + [name != "opaque"] * 2


@pytest.mark.parametrize("copies", [1, 9], ids=["alone", "in a tile"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_every_rule_at_kinks_and_outside_its_domain(name, copies):
    b = Builder(2 * copies)
    kernels = Kernels(b.finish(getattr(b, name)(*b.x.reshape(2, -1)[: RULES[name].arity])))
    tables = [number_of(np.array([-1.0, 0.5, 2.0]).tobytes())] if name in ("bisect", "look_up") else []
    points = [kernels.point(np.repeat(pair, copies)) for pair in product(HARD_NUMBERS, HARD_NUMBERS + tables)]
    assert sum(kernels.compare(order, point) for point in points for order in range(3)) > 10


@pytest.mark.parametrize("exponent", [-16, -2.5, -1, -0.5, 0.5, 1.5, 3, 7, 12, 17, 0.3, [3, 0.3, -1] * 4])
def test_constant_exponents(exponent):
    b = Builder(np.linspace(0.7, 1.3, 12))
    graph = b.finish(b.power(b.x, b.number(exponent)))
    assert_compiled(graph)
    kernels = Kernels(graph)
    for value, order in product(HARD_NUMBERS, range(3)):
        kernels.compare(order, kernels.point(np.full(12, value)))


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("size", [1e-200, 1, 100, 9e5, 1e12])
def test_sines_are_right_to_the_last_bits(name, size):
    x = np.random.default_rng(0).uniform(-size, size, 4000)
    x[::2] = np.rint(x[::2] / (np.pi / 2)) * (np.pi / 2)  # where the reduction cancels most
    b = Builder(x)
    kernels = Kernels(b.finish(getattr(b, name)(b.x)), orders=[0])
    assert_allclose(kernels.compiled(0, kernels.point()), getattr(np, name)(x), rtol=7e-16)


@settings(max_examples=150, deadline=None)
@given(graphs())
def test_random_graphs(graph):
    kernels = Kernels(graph)
    point = kernels.point()._replace(parameters=np.array([1.25]))
    elsewhere = point._replace(inputs=np.random.default_rng(0).uniform(1, 2, graph.n_inputs))
    for order in (order for order, kernel in kernels.kernels.items() if kernel):
        kernels.compare(order, point, 1e-8), kernels.compare(order, elsewhere, 1e-8)


def shared_coefficients(b, x):
    k, right = b.exp(x), np.roll(x, 1)
    flux = b.multiply(b.divide(b.multiply(k, np.roll(k, 1)), b.add(k, np.roll(k, 1))), b.subtract(x, right))
    return b.divide(b.subtract(flux, np.roll(flux, -1)), b.cosh(x))


def irregular_assembly(b, x):
    rng = np.random.default_rng(0)
    i, j = rng.integers(len(x), size=(2, 3 * len(x)))
    flux = b.tanh(b.subtract(x[i], b.square(x[j])))
    ends = [np.concatenate([flux[i == k], b.negative(flux[j == k]), x[k : k + 1]]) for k in range(len(x))]
    return b.sin(np.concatenate([b.sum(terms) for terms in ends]))


def recurrence(b, x):
    states = [x[0]]
    for drive in x[1:]:
        states.append(b.add(b.multiply(b.number(0.5), states[-1]), b.sin(b.multiply(states[-1], drive))))
    return np.array(states)


def linear_steps(b, x):
    for _ in range(3):
        x = b.divide(b.add(b.subtract(np.roll(x, 1), b.multiply(x, b.number(0.3))), b.number(1.0)), b.number(7.0))
    return x


def quadrature(b, x):
    """Each cell has the same three sets of constants."""
    weights = np.random.default_rng(0).random((4, 1, 3))
    terms = [b.multiply(np.roll(x, k)[:, None], b.number(weights[k])) for k in range(4)]
    return b.multiply(b.add(terms[0], terms[1]), b.subtract(terms[2], terms[3]))


SHAPES = [
    quadrature,
    shared_coefficients,
    irregular_assembly,
    recurrence,
    linear_steps,
    lambda b, x: recurrence(b, x)[-1],
    lambda b, x: b.log(b.sum(b.exp(x))),
    lambda b, x: b.sqrt(b.cumsum(b.square(x))),
    lambda b, x: b.multiply(x, b.sin(x[0])),
    lambda b, x: np.concatenate([x, x[:1], b.number([2.0]), b.floor(x)]),
    lambda b, x: x[:0],
]


@pytest.mark.parametrize("n", [1, 5, 90])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.usefixtures("each_instruction_set")
def test_shapes_of_models(shape, n):
    b = Builder(n)
    assert_compiled(b.finish(shape(b, b.x)), np.random.default_rng(1).uniform(0.2, 1, n))


def random_mesh_model(seed):
    """Gathers, scatters, scans and shared subexpressions, in an order that no one would write."""
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 20, 70])
    b = Builder(rng.uniform(0.5, 1.5, n), rng.uniform(0.5, 1.5, 2))
    arrays = [b.x]

    def operand(size):
        cells = arrays[-min(rng.geometric(0.5), len(arrays))]
        match rng.integers(8):
            case 0 | 1:
                return rng.choice(cells, size)
            case 2:
                return b.number(rng.choice([1.0, -1.0, 0.5, 0.0, rng.random()], size))
            case 3:
                return np.resize(rng.choice([*b.p, cells[0]]), size)
        return np.resize(np.roll(cells, rng.integers(2)), size)

    for _ in range(rng.integers(2, 25)):
        size = rng.choice([n, n, n, 3 * n])
        match rng.integers(12):
            case 0:
                bounds = np.unique([0, size, *rng.integers(size, size=rng.choice([2, n]))])
                cells = b.tanh(b.recording.fold(OP["add"], operand(size), bounds))
            case 1:
                cells = b.tanh(b.recording.scan(OP[rng.choice(["add", "logaddexp"])], operand(n)))
            case 2:
                cells = b.divide(operand(size), b.number(rng.uniform(1, 2, size)))
            case 3 | 4:
                cells = getattr(b, rng.choice(["sin", "negative", "arctan", "absolute"]))(operand(size))
            case _:
                name = rng.choice(["add", "subtract", "multiply", "multiply", "minimum"])
                cells = getattr(b, name)(operand(size), operand(size))
        arrays.append(cells)
    return b.finish(arrays[-1], operand(n)), rng


@pytest.mark.parametrize("seed", range(60))
def test_random_mesh_models(seed):
    graph, rng = random_mesh_model(seed)
    constants = np.flatnonzero(graph.ops == OP["constant"])
    kernels = Kernels(graph, changing=constants[rng.random(len(constants)) < rng.choice([0, 0.3])])
    point = kernels.point(rng.uniform(0.5, 1.5, graph.n_inputs))._replace(parameters=np.array([0.7, 1.2]))
    assert all(kernels.compare(order, point, 1e-10) for order, kernel in kernels.kernels.items() if kernel or not order)


@pytest.mark.parametrize("n", [2, 50])
def test_arithmetic_is_rounded_as_on_the_tape(n):
    b = Builder(1e8 + np.random.default_rng(0).random(n))
    small = b.multiply(b.multiply(b.subtract(b.x, b.number(1e8)), b.number(0.1)), b.number(3.0))
    inner = b.square(b.subtract(b.multiply(b.multiply(b.x, b.number(0.1)), b.number(3.0)), b.number(3e7)))
    graph = b.finish(linear_steps(b, small), inner, b.sum(b.subtract(b.x, np.roll(b.x, 1))))
    kernels = Kernels(graph, orders=[0])
    assert_array_equal(kernels.compiled(0, kernels.point()), graph.values[graph.outputs])


@pytest.mark.parametrize("reach", [3, 24, 25, 100])
@pytest.mark.parametrize("commonest", range(6))
@pytest.mark.usefixtures("each_instruction_set")
def test_unlike_entries_lie_side_by_side(commonest, reach):
    rng = np.random.default_rng(reach)
    b = Builder(rng.random(100))
    u, v, w = b.x[rng.integers(reach, size=(3, 200))]
    three = b.number(3.0)
    kinds = [u, b.multiply(u, three), b.divide(u, three), b.add(b.add(u, v), w), b.multiply(b.exp(u), v), u * 0 + three]
    graph = b.finish(np.choose(np.where(rng.random(200) < 0.7, commonest, rng.integers(6, size=200)), kinds))
    assert_compiled(graph)


def test_a_tie_with_a_recorded_function_stays_a_tie():
    x = np.random.default_rng(0).uniform(1, 3, 200)
    b = Builder(x)
    curve = b.exp(b.sin(b.power(b.x, b.number(3.0))))
    assert_compiled(b.finish(b.maximum(curve, b.number(b.recording.values(curve)))))


def test_an_undefined_arm_does_not_stop_the_kernel():
    b = Builder(np.linspace(-1, 1, 20))
    positive = b.greater(b.x, b.number(0.0))
    assert_compiled(b.finish(b.add(b.keep_if(b.sqrt(b.x), positive), b.keep_if(b.x, b.logical_not(positive)))))


@pytest.mark.parametrize("bad", [-1.0, 1e200, np.inf, np.nan])
@pytest.mark.parametrize("n", [1, 11])
def test_a_derivative_notices_an_output_that_is_not_finite(n, bad):
    b = Builder(n)
    kernels = Kernels(b.finish(b.add(b.log(b.x), b.multiply(b.x, b.number(1e150)))))
    assert all(kernels.compiled(order, kernels.point([1.0] * (n - 1) + [bad])) is None for order in range(3))


def test_guards_and_changing_constants_follow_the_binding():
    def record(x, rate):
        b = Builder(x)
        b.recording.guard(b.less(b.x, b.number(1.0)))
        constant = b.number(rate)
        return b.finish(b.multiply(constant, b.x)), int(constant)

    graph, constant = record([0.0, 0.5, 2.0], 3.0)
    kernel, result = compile_kernel(graph, 1, dense_layout((3, 3)), changing=[constant]), np.zeros(9)
    assert not kernel.run(result, np.zeros(3), NOTHING)
    assert not result.any()
    kernel.bind(record(np.zeros(3), 5.0)[0].values)
    assert kernel.run(result, np.zeros(3), NOTHING)
    assert_array_equal(result.reshape(3, 3), 5 * np.eye(3))
    assert compile_kernel(graph, 0, guarded=False).run(result[:3], np.zeros(3), NOTHING)


def test_entries_outside_the_layout_must_be_zero():
    b = Builder(3)
    graph = b.finish(b.multiply(b.multiply(b.x[0], b.x[1]), b.x[2]))
    layout = Layout(*(np.array(part, np.int32) for part in ([0, 2], [0, 1], [3, MUST_BE_ZERO])), 5)
    kernel, result = compile_kernel(graph, 1, layout), np.ones(5)
    assert kernel.run(result, np.array([0.0, 2, 3]), NOTHING)
    assert result.tolist() == [0, 0, 0, 6, 0]
    assert not kernel.run(result, np.array([1.0, 0, 3]), NOTHING)
    assert not kernel.run(result, np.array([1.0, 2, 0]), NOTHING)


def test_threads_share_a_kernel_and_a_run():
    x = np.random.default_rng(0).random((6, 60_000))
    b = Builder(x[0])
    b.recording.guard(b.less(b.x, b.number(1.0)))
    graph = b.finish(shared_coefficients(b, b.x))
    alone, shared = (Kernels(graph, orders=[0], workers=workers) for workers in (1, 3))
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda inputs: shared.compiled(0, shared.point(inputs)), x))
    assert_array_equal(found, [alone.compiled(0, alone.point(inputs)) for inputs in x])
    assert shared.compiled(0, shared.point(2 * x[0])) is None


def test_threads_wait_for_the_steps_that_they_need():
    x = np.random.default_rng(0).random((2, 60_000))
    b = Builder(x[0])
    graph = b.finish(b.log(b.add(shared_coefficients(b, b.x), b.number(9.0))))
    alone, shared = (Kernels(graph, orders=[0], workers=workers) for workers in (1, 2))
    expected = [alone.compiled(0, alone.point(inputs)) for inputs in x]
    for turn in range(30):  # a helper of one run may still be about during the next
        assert_array_equal(shared.compiled(0, shared.point(x[turn % 2])), expected[turn % 2])
        assert shared.compiled(0, shared.point(np.r_[x[0, 1:], 800])) is None


def test_a_graph_with_no_small_elements_is_left_to_the_sweeps():
    b = Builder(256)
    x = b.x
    for stage in range(40):
        x = b.sin(b.add(x, np.roll(x, 2 ** (stage % 8))))
    assert compile_kernel(b.finish(x), 1, dense_layout((256, 256))) is None


def test_compiling_keeps_within_the_memory_that_it_is_given():
    b = Builder(1000)
    graph = b.finish(b.sum(b.sin(b.x)))
    assert compile_kernel(graph, 1, dense_layout((1, 1000)), max_bytes=10**5) is None
    assert compile_kernel(graph, 1, dense_layout((1, 1000)), max_bytes=10**6) is not None


def test_bad_input_is_refused():
    b = Builder(2)
    graph, layout = b.finish(b.sin(b.x)), dense_layout((2, 2))
    for name, wrong in ("first", 3), ("second", -1), ("ops", 200), ("ops", OP["input"]), ("outputs", 4):
        array = getattr(graph, name).copy()
        array[-1] = wrong
        with pytest.raises(ValueError, match="graph"):
            compile_kernel(replace(graph, **{name: array}), 0)
    for wrong in dense_layout((3, 2)), layout._replace(size=3), layout._replace(positions=np.zeros(4, np.int32)):
        with pytest.raises(ValueError, match=r"pattern|position"):
            compile_kernel(graph, 1, wrong)
    with pytest.raises(ValueError, match="constants"):
        compile_kernel(graph, 0, changing=[0])
    with pytest.raises(ValueError, match="result must have length 4"):
        compile_kernel(graph, 1, layout).run(np.empty(3), np.ones(2), NOTHING)


class Calls:
    """Calls of ``rate * x + shift`` through a `Compilation`."""

    def __init__(self):
        self.compilation, self.graph, self.changing = Compilation(), self.record(1, 0), []

    def record(self, rate, shift):
        b = Builder(2)
        return b.finish(b.add(b.multiply(b.number(rate), b.x), b.number(shift)))

    def compile(self, graph, changing):
        self.changing.append(len(changing))
        return compile_kernel(graph, 0, changing=changing)

    def is_compiled(self, rate, shift):
        kernel, result = (
            self.compilation.kernel_for(self.graph, self.record(rate, shift).values, 2, self.compile),
            np.empty(2),
        )
        if kernel is not None:
            assert kernel.run(result, np.ones(2), NOTHING)
            assert result.tolist() == [rate + shift] * 2
        return kernel is not None


def test_constants_that_change_become_arguments():
    calls = Calls()
    assert [calls.is_compiled(rate, 0) for rate in range(RUNS_TO_REPAY + 1)] == [False] + [True] * RUNS_TO_REPAY
    assert [calls.is_compiled(1, shift) for shift in (1, 2, 0)] == [False, True, True]
    assert calls.changing == [1, 2]


def test_wasted_kernels_make_the_next_one_wait():
    calls = Calls()
    for _ in range(20):
        calls.graph = calls.record(1, 0)
        for _ in range(4):
            calls.is_compiled(1, 0)
    assert len(calls.changing) == 2

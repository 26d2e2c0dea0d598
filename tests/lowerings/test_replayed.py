"""Tables and small systems are recorded so that one tape holds at other points, without running f again."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate

import sparsetrace as st
from sparsetrace.frontend.running.runner import Runner
from tests.derivatives.oracles import by_complex_step
from tests.oracles import numerical_jacobian

KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 12))
HEIGHTS = np.sin(3 * KNOTS)
SURFACE = np.outer(HEIGHTS, np.cos(KNOTS[:7]))
CUBIC = interpolate.CubicSpline(KNOTS, HEIGHTS)
GRID = interpolate.RegularGridInterpolator((KNOTS, KNOTS[:7]), SURFACE, bounds_error=False, fill_value=None)


def searched(v):
    k = np.clip(np.searchsorted(KNOTS, v) - 1, 0, len(KNOTS) - 2)
    return HEIGHTS[k] + (v - KNOTS[k]) * (HEIGHTS[k + 1] - HEIGHTS[k]) / (KNOTS[k + 1] - KNOTS[k])


def evenly_spaced(v):
    k = np.floor(2 * v + 1).astype(int)
    return SURFACE[k, 2] + (2 * v + 1 - k) * (SURFACE[k + 1, 2] - SURFACE[k, 2])


CURVES = {
    "the user's search": searched,
    "the user's even table": evenly_spaced,
    "interp": lambda v: np.interp(v, KNOTS, HEIGHTS),
    "periodic interp": lambda v: np.interp(v, KNOTS, HEIGHTS, period=3.5),
    "cubic": CUBIC,
    "slope of a cubic": lambda v: CUBIC(v, 1),
    "several cubics": interpolate.CubicSpline(KNOTS, SURFACE),
    "B-spline": interpolate.make_interp_spline(KNOTS, HEIGHTS, 2),
    "smoothing spline": interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0.1),
    "grid": lambda v: GRID((v, v / 2)),
}


def traced_runs():
    return patch.object(Runner, "traced", autospec=True, side_effect=Runner.traced)


@pytest.mark.parametrize("is_looped", [False, True], ids=["at once", "in a loop"])
@pytest.mark.parametrize("name", CURVES)
def test_one_tape_holds_in_every_piece(name, is_looped):
    def f(x):
        return np.ravel([CURVES[name](v) for v in x] if is_looped else CURVES[name](x)) * x[0]

    first, *others = np.random.default_rng(1).uniform(-0.3, 3.4, (5, 6))
    default, replayed = st.jacobian(f), st.jacobian(f, replay=True)
    replayed(first)
    for x in others:
        with traced_runs() as runs:
            values, jacobian = replayed.with_value(x)
        assert not runs.called
        assert_allclose(values, f(x), atol=1e-12)
        assert_allclose(jacobian.toarray(), numerical_jacobian(f, x), rtol=1e-5, atol=1e-6)
        assert_allclose(default(x).toarray(), jacobian.toarray(), atol=1e-12)


def test_the_hessian_of_a_spline_is_scipys_own_in_every_piece():
    hess = st.hessian(lambda x: CUBIC(x).sum(), replay=True)
    for x in np.random.default_rng(2).uniform(0, 3, (30, 20)):
        assert_allclose(hess(x).diagonal(), CUBIC(x, 2), atol=1e-11)


@pytest.mark.parametrize("replay", [False, True])
def test_a_move_onto_a_knot_gives_what_a_first_call_does(replay):
    def f(x):
        return [np.interp(v, KNOTS, HEIGHTS) for v in x]

    jac = st.jacobian(f, replay=replay)
    for x in [KNOTS[1:7] + 0.01] * 4 + [np.append(KNOTS[1:6] + 0.02, KNOTS[6]), KNOTS[2:8], KNOTS[2:8] - 0.01]:
        assert_array_equal(jac(x).toarray(), st.jacobian(f)(x).toarray())


def test_a_local_pattern_has_the_slopes_on_both_sides_of_a_knot():
    def f(x):
        return np.interp(x, [0, 1, 2, 3], [0, 0, 1, 1])

    pattern = st.jacobian_sparsity(f, np.array([0.5, 1, 1.5, 2, 2.5]), local=True)
    assert pattern.diagonal().tolist() == [False, True, True, True, False]


def test_a_search_gives_the_tape_one_structure_in_every_piece():
    jac, (first, *others) = st.jacobian(searched), np.random.default_rng(5).uniform(0.5, 2.5, (4, 6))
    jac(first)
    with traced_runs() as runs:
        for x in others:
            assert_allclose(jac(x).toarray(), numerical_jacobian(searched, x), rtol=1e-5, atol=1e-6)
    assert runs.call_count == len(others)


def test_a_replayed_index_may_turn_negative_or_leave_the_table():
    def f(x):
        return HEIGHTS[np.floor(x).astype(int)] * x

    jac = st.jacobian(f, replay=True)
    for x in [1.5, 2.5], [11.5, 0.5], [-0.5, 3.5], [4.5, 5.5]:
        assert_array_equal(jac(np.array(x)).diagonal(), HEIGHTS[np.floor(x).astype(int)])
    with pytest.raises(IndexError):
        jac(np.array([12.5, 1.5]))


def test_an_entry_may_still_go_to_code_that_needs_plain_numbers():
    def f(x):
        entries = HEIGHTS[np.searchsorted(KNOTS, x)]
        return np.frombuffer(entries.tobytes()) * x

    jac = st.jacobian(f, replay=True)
    for k in range(3):
        assert_array_equal(jac(KNOTS[k : k + 3] - 0.01).diagonal(), HEIGHTS[k : k + 3])


def test_a_table_may_change_between_calls():
    heights, x = HEIGHTS.copy(), KNOTS[:-1] + 0.05
    jac = st.jacobian(lambda x: np.interp(x, KNOTS, heights))
    for change in [0] * 5 + [1, 0, 2]:
        heights += change * KNOTS**2
        assert_allclose(jac(x).diagonal(), np.diff(heights) / np.diff(KNOTS))


@pytest.mark.parametrize("name", ["interp", "cubic", "grid"])
def test_a_table_that_finds_no_room_still_gives_its_derivative(name):
    jac = st.jacobian(CURVES[name], replay=True)
    with patch("sparsetrace.lowerings.numpy.pieces.number_of", return_value=None):
        for x in np.random.default_rng(3).uniform(0, 3, (3, 5)):
            assert_allclose(jac(x).toarray(), numerical_jacobian(CURVES[name], x), rtol=1e-5, atol=1e-6)


def systems(size):
    def f(x):
        matrices = x.reshape(-1, size, size)
        return [np.linalg.solve(matrices, np.cos(matrices[..., :2])), *map(np.linalg.inv, matrices)]

    return lambda x: np.concatenate(f(x), axis=None)


@pytest.mark.parametrize("size", [2, 3, 8])
def test_one_tape_holds_whichever_rows_are_the_pivots(size):
    f, points = systems(size), np.random.default_rng(4).normal(size=(4, 3 * size**2))
    points[-1] = np.tile(np.eye(size)[::-1].ravel(), 3)
    jac = st.jacobian(f, replay=True)
    jac(points[0])
    for x in points[1:]:
        with traced_runs() as runs:
            assert_allclose(jac(x).toarray(), by_complex_step(f, x), rtol=1e-8, atol=1e-10)
        assert not runs.called


@pytest.mark.parametrize("replay", [False, True])
def test_a_late_matrix_may_be_nearly_singular_or_quite_so(replay):
    f, x = systems(2), np.tile([2.0, 1, 1, 3], 5)
    jac = st.jacobian(f, replay=replay)
    for last in 3, 4, 5, 6, 0.5 + 1e-7, 3:
        x[-1] = last
        assert_allclose(jac(x).toarray(), by_complex_step(f, x), rtol=1e-6, atol=1e-12)
    x[-1] = 0.5
    with pytest.raises(np.linalg.LinAlgError):
        jac(x)


def test_neither_a_zero_pivot_nor_a_repeated_knot_is_a_floating_point_error():
    def model(step):
        def f(x):
            try:
                with np.errstate(all="raise"):
                    return step(x)
            except np.linalg.LinAlgError:
                return 2 * x[0]
            except FloatingPointError:
                return 3 * x[0]

        return f

    singular = model(lambda x: np.linalg.inv(x.reshape(3, 3))[0, 0])
    assert st.jacobian(singular)(np.ones(9))[0, 0] == 2
    past_the_end = model(lambda x: x[0] * np.interp(x[0], [-1, 0, 0], [0, 1, 5]))
    assert st.jacobian(past_the_end)(np.ones(1))[0, 0] == 5


def test_zeros_that_vie_for_a_pivot_leave_a_local_pattern_tight():
    def f(x):
        return np.linalg.solve(x.reshape(3, 3), [1.0, 0, 0])

    x = np.eye(3)[::-1].ravel()
    assert_array_equal(st.jacobian_sparsity(f, x, local=True).toarray(), by_complex_step(f, x) != 0)


def test_falling_knots_give_what_numpy_does():
    x, table = np.array([0.5, 1.5, 3.5]), ([3, 2, 1], [5, 6, 7])
    assert_array_equal(st.jacobian(lambda x: x * np.interp(x, *table))(x).diagonal(), np.interp(x, *table))

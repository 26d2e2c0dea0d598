import importlib
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, rosen, rosen_der

from sparsetrace.detection import progress
from sparsetrace.detection.differences import FirstDifferences
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.errors import LimitError
from tests.tape.graphs import assert_pattern

MODELS = sorted(path.stem for path in (Path(__file__).parents[1] / "models").glob("[a-z]*.py"))


def probe(f, *args, **options):
    return jacobian_sparsity(f, *args, **{"method": "probe", "progress": False, **options})


def probe_hessian(f, *args, **options):
    return hessian_sparsity(f, *args, method="probe", progress=False, **options)


def band(n):
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def second_difference(x):
    return np.diff(x, 2, prepend=0, append=0)


class Counted:
    def __init__(self, f):
        self.f, self.calls = f, 0

    def __call__(self, x):
        self.calls += 1
        return self.f(x)


def test_a_long_tridiagonal_takes_few_evaluations():
    f = Counted(second_difference)
    assert (probe(f, np.ones(100_000)) != band(100_000)).nnz == 0
    assert f.calls <= 400


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([0, 1, 40]), st.sampled_from([0, 1, 32, 33, 90]), st.sampled_from([0, 1]))
def test_random_patterns_whose_terms_could_cancel(seed, m, n, start):
    matrix = np.random.default_rng(seed).choice([-1.0, 0.0, 1.0], (m, n), p=[0.02, 0.96, 0.02])
    sparse = sp.csr_array(matrix)
    assert_pattern(probe(lambda x: np.sin(sparse @ x), np.full(n, start)), matrix)


@pytest.mark.parametrize("name", MODELS)
def test_no_entry_of_a_model_is_missing(name):
    model = importlib.import_module(f"tests.models.{name}")
    x = model.x0.ravel()

    def f(point):
        return np.array(model.f(point.reshape(model.x0.shape))).ravel()

    derivatives = np.transpose([(f(x + step) - f(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])
    present = abs(derivatives) > 1e-7
    assert present.any()
    assert probe(model.f, model.x0).toarray()[present].all()


@pytest.mark.parametrize("start", [0.0, 1.0, -1.0])
@pytest.mark.parametrize("f", [np.minimum, np.maximum, lambda a, b: np.maximum(a - b, 0)])
def test_both_sides_of_a_tie_show_at_the_given_point(f, start):
    found = probe(lambda x: f(x[1:], x[:-1]), np.full(200, start), points=1)
    assert_pattern(found, np.eye(199, 200) + np.eye(199, 200, 1))


@pytest.mark.parametrize(("start", "bounds"), [(1e-3, None), (-1e-9, None), (1.0, (0.99, 2)), (1.0, (0.99, 1.02))])
def test_a_tie_shows_in_one_search_where_there_is_less_room_on_one_side(start, bounds, monkeypatch):
    monkeypatch.setattr(FirstDifferences, "confirms", lambda *_: True)
    found = probe(lambda x: np.maximum(np.diff(x), 0), np.full(200, start), points=1, bounds=bounds)
    assert_pattern(found, np.eye(199, 200) + np.eye(199, 200, 1))


@pytest.mark.parametrize("side", [np.minimum, np.maximum])
def test_second_differences_see_both_sides_of_a_kink(side):
    assert_pattern(probe_hessian(lambda x: np.sum(side(x - 1, 0) ** 2), np.ones(9), points=1), np.eye(9))


def test_inputs_of_a_tiny_scale():
    with pytest.warns(RuntimeWarning, match="cut short"):
        found = probe(lambda x: np.exp(x[1:] / 1e-12) * x[:-1], np.full(40, 1e-12))
    assert_pattern(found, np.eye(39, 40) + np.eye(39, 40, 1))


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (0, 2e19), (-1e9, 1e9)])
def test_a_wide_box_in_which_the_function_overflows(bounds):
    assert_pattern(probe(np.exp, np.ones(40), bounds=bounds), np.eye(40))


def test_a_wide_box_hides_nothing_that_shows_without_it():
    found = probe(lambda x: np.tanh(x).reshape(-1, 3).prod(axis=1), np.zeros(60), bounds=(-1e6, 1e6))
    assert_pattern(found, np.repeat(np.eye(20), 3, axis=1))


def test_second_differences_over_short_steps_are_not_trusted():
    def f(x):
        return 1e4 + np.sqrt(1 - x[0]) + x[1] * x[2]

    x = np.array([0.9999, 1, 1])
    with pytest.warns(RuntimeWarning, match="cut short") as caught:
        probe_hessian(f, x)
    assert caught[0].filename == __file__
    assert_pattern(probe_hessian(f, x, bounds=(None, [1, np.inf, np.inf])), np.eye(3)[[0, 2, 1]])
    with pytest.raises(ValueError, match="step must be at least"):
        probe_hessian(f, x, step=1e-8)


@pytest.mark.parametrize("weak", [0, 17, 39])
def test_an_input_too_weak_for_second_differences_is_named(weak):
    x = np.where(np.arange(40) == weak, 1, 1e6)
    with pytest.warns(RuntimeWarning, match=f"input {weak} changes f too little"):
        probe_hessian(lambda x: x @ x, x, points=1)
    assert_pattern(probe_hessian(lambda x: x @ x, x, gradient=lambda x: 2 * x), np.eye(40))


def test_other_points_show_what_vanishes_at_the_given_one():
    assert_pattern(probe(lambda x: x[::2] * x[1::2], np.zeros(100)), np.repeat(np.eye(50), 2, axis=1))
    assert_pattern(probe(lambda t, x: x + t * x[::-1], 0.0, np.ones(2), argnums=1, varying=0), np.ones((2, 2)))


def test_failed_checks_add_points_until_every_branch_is_seen():
    found = probe(lambda x: np.where(x[:30] > 0, x[30:60], x[60:]), np.full(90, 0.5), bounds=(-1, 1))
    assert found[:, 30:].nnz >= 58


def test_a_pattern_that_never_settles_is_reported():
    with pytest.warns(RuntimeWarning, match="misses entries") as caught:
        probe(np.sort, np.linspace(0, 1, 32), bounds=(0, 1), step=1e-6)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("bounds", [(0, 1), Bounds(0, 1), (np.zeros((2, 20)), [1] * 40)])
@pytest.mark.parametrize("find", [probe, probe_hessian])
def test_every_evaluation_is_within_the_bounds(find, bounds):
    def f(x):
        assert ((x >= 0) & (x <= 1)).all()
        return x**3

    assert_pattern(find(f, np.linspace(0, 1, 40).reshape(2, 20), bounds=bounds), np.eye(40))


@pytest.mark.parametrize("root", [np.sqrt, np.vectorize(math.sqrt)])
def test_steps_draw_back_into_the_domain(root):
    assert_pattern(probe(lambda x: root(x) + root(1 - x), np.array([0, 1e-12, 0.5, 0.9999])), np.eye(4))


def test_a_function_that_reuses_its_output_and_spoils_its_input():
    buffer, x = np.empty(50), np.ones(50)

    def f(x):
        buffer[:] = second_difference(x)
        x[:] = np.nan
        return buffer

    assert_pattern(probe(f, x), band(50))
    assert (x == 1).all()


def test_noise_is_reported():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"noisy.*output 0"):
        probe(lambda x: x + 1e-12 * rng.random(3), np.ones(3))


def test_drift_during_the_search_is_reported():
    f = Counted(lambda x: x + (f.calls > 6))
    with pytest.raises(ValueError, match="noisy"):
        probe(f, np.ones(5))


def test_values_that_are_not_finite_are_reported():
    with pytest.raises(ValueError, match="not finite at the given point: output 1 is -inf"):
        probe(np.log, np.array([1.0, 0.0]))
    with pytest.raises(ValueError, match=r"not finite close to.*bounds"):
        probe(lambda x: np.sqrt(x - 1), np.ones(2))
    assert_pattern(probe(lambda x: np.sqrt(x - 1), np.ones(2), bounds=(1, None)), np.eye(2))


@pytest.mark.parametrize("error", [KeyError("mine"), ValueError("mine")])
def test_an_error_of_the_function_reaches_the_caller(error):
    def f(x):
        if x[0] != 1:
            raise error
        return x

    with pytest.raises(type(error)) as caught:
        probe(f, np.ones(2))
    assert caught.value is error


@pytest.mark.parametrize("n", [2, 3, 50])
@pytest.mark.parametrize("gradient", [None, rosen_der])
def test_hessians(n, gradient):
    assert_pattern(probe_hessian(rosen, np.zeros(n), gradient=gradient), band(n))


def test_a_hessian_without_a_gradient_leaves_out_linear_terms_and_joins_outputs():
    found = probe_hessian(lambda x: [x[0] * x[3] + 7 * x[1], np.exp(x[2]) - x[4] / 3], np.arange(5.0))
    assert set(zip(*found.nonzero(), strict=True)) == {(0, 3), (3, 0), (2, 2)}


def test_symmetry_makes_a_dense_row_of_a_gradient_cheap():
    gradient = Counted(lambda x: np.r_[x[1:] @ x[1:], 2 * x[0] * x[1:]])
    assert probe_hessian(lambda x: x[0] * (x[1:] @ x[1:]), np.ones(5000), gradient=gradient).nnz == 3 * 4999
    assert gradient.calls < 400


def test_workers():
    with ThreadPoolExecutor(2) as pool:
        for workers in 1, 2, -1, pool.map:
            assert_pattern(probe(second_difference, np.ones(40), workers=workers), band(40))


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_progress_shows_on_long_runs_only(capsys, monkeypatch, has_tqdm):
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    for patience, option, shown in (1e9, None, False), (1e9, True, True), (0, None, True), (0, False, False):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        f = Counted(np.sin)
        probe(f, np.ones(3), progress=option)
        out, err = capsys.readouterr()
        assert not out
        assert f"{f.calls} evaluations" in err if shown else not err


@pytest.mark.parametrize("find", [probe, probe_hessian])
def test_the_limit(find):
    with pytest.raises(LimitError, match="max_entries"):
        find(lambda x: x * x.sum(), np.ones(40), max_entries=100)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (2, 3)}, ValueError, "do not contain input 0"),
        ({"bounds": (1, 1)}, ValueError, "no room"),
        ({"bounds": (np.nan, 2)}, ValueError, "no room"),
        ({"bounds": ([0, 0], 2)}, ValueError, "3 numbers"),
        ({"bounds": 1}, ValueError, "lower, upper"),
        ({"points": 0}, ValueError, "points"),
        ({"step": 0}, ValueError, "step"),
        ({"step": 1e-17}, ValueError, "rounding would hide"),
        ({"point": 2}, TypeError, "'point'. Probing takes"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": "many"}, TypeError, "workers"),
        ({"workers": 2}, TypeError, "pickled"),
        ({"gradient": np.cos}, TypeError, "Hessians only"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        probe(lambda x: x, np.ones(3), **options)


def test_bad_functions_and_points():
    with pytest.raises(ValueError, match="3 inputs, not 2"):
        probe_hessian(np.sum, np.ones(3), gradient=np.diff)
    with pytest.raises(ValueError, match="at another call"):
        probe(lambda x: x[x >= 1], np.ones(3))
    with pytest.raises(ValueError, match="point to probe must be finite"):
        probe(np.tanh, np.array([np.inf]))

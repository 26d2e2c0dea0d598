import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsetrace.detection.hierarchical import hierarchical_sparsity
from sparsetrace.errors import LimitError
from tests.tape.graphs import assert_pattern


class Callbacks:
    """The dependency functions of a known pattern, which count their calls."""

    def __init__(self, pattern):
        self.pattern, self.calls = sp.coo_array(pattern), 0

    def forward(self, words):
        return self._product(words, *self.pattern.coords, self.pattern.shape)

    def reverse(self, words):
        return self._product(words, *self.pattern.coords[::-1], self.pattern.shape[::-1])

    def _product(self, words, rows, columns, shape):
        assert (words.dtype, words.shape) == (np.uint64, shape[1:])
        self.calls += 1
        result = np.zeros(shape[0], np.uint64)
        np.bitwise_or.at(result, rows, words[columns])
        words[:] = 0  # a callback may spoil its argument
        return result

    def count(self, ways=("forward", "reverse"), **options):
        found = hierarchical_sparsity(self.pattern.shape, **{way: getattr(self, way) for way in ways}, **options)
        assert (found != self.pattern.astype(bool)).nnz == 0
        return self.calls


WAYS = [("forward",), ("reverse",), ("forward", "reverse")]
sizes = st.sampled_from([0, 1, 2, 7, 63, 64, 65, 130])
sigmas = st.sampled_from([2, 3, 8, 64, 100])


def random_pattern(seed, m, n):
    rng = np.random.default_rng(seed)
    pattern = rng.random((m, n)) < rng.choice([0, 0.002, 0.02, 0.3])
    pattern[rng.random(m) < 0.01] = pattern[:, rng.random(n) < 0.01] = True
    return pattern | np.eye(m, n, rng.integers(-3, 4), bool) & (rng.random() < 0.5)


@settings(max_examples=100)
@given(st.integers(0, 2**32), sizes, sizes, sigmas, st.sampled_from(WAYS))
def test_any_shape_and_direction(seed, m, n, sigma, ways):
    pattern = random_pattern(seed, m, n)
    callbacks = {way: getattr(Callbacks(pattern), way) for way in ways}
    assert_pattern(hierarchical_sparsity((m, n), **callbacks, sigma=sigma), pattern)


@given(st.integers(0, 2**32), sizes, sigmas, st.sampled_from(WAYS))
def test_symmetric(seed, n, sigma, ways):
    pattern = random_pattern(seed, n, n)
    callbacks = {way: getattr(Callbacks(pattern | pattern.T), way) for way in ways}
    assert_pattern(hierarchical_sparsity((n, n), **callbacks, symmetric=True, sigma=sigma), pattern | pattern.T)


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 9), sigmas, st.sampled_from(WAYS))
def test_within_blocks_of_any_size(seed, height, width, sigma, ways):
    rng = np.random.default_rng(seed)
    within = rng.random((5, 7)) < 0.3
    pattern = np.kron(within, np.ones((height, width), bool)) & (rng.random((5 * height, 7 * width)) < 0.4)
    callbacks = {way: getattr(Callbacks(pattern), way) for way in ways}
    assert_pattern(hierarchical_sparsity(pattern.shape, **callbacks, sigma=sigma, within=within), pattern)


def diagonal_blocks(n):
    return sp.kron(sp.eye_array(n // 4), np.ones((4, 4)), format="csr")


@pytest.mark.parametrize("ways", WAYS)
def test_the_papers_block_diagonal_takes_three_calls(ways):
    assert Callbacks(diagonal_blocks(16384)).count(ways) == 3


@pytest.mark.parametrize("within", [sp.eye_array(256), diagonal_blocks(16384)])
def test_within_saves_calls(within):
    assert Callbacks(diagonal_blocks(16384)).count(within=within) == 1


@pytest.mark.parametrize(("n", "sigma"), [(16384, 64), (16384, 4), (5000, 8)])
def test_a_dense_pattern_costs_little_more_than_plain_seeding(n, sigma):
    calls = []

    def dense(words):
        calls.append(None)
        return np.full(5, np.bitwise_or.reduce(words))

    assert hierarchical_sparsity((5, n), dense, sigma=sigma).nnz == 5 * n
    assert len(calls) == pytest.approx(n / 64 * sigma / (sigma - 1), abs=4)


def test_each_level_takes_the_cheaper_direction():
    dense_row = sp.vstack([np.ones((1, 20000)), sp.eye_array(20000)])
    assert Callbacks(dense_row).count() == Callbacks(dense_row.T).count() <= 8
    assert Callbacks(np.ones((3, 20000))).count() == 1


def test_symmetry_makes_an_arrow_cheap():
    arrow = sp.block_array([[np.ones((1, 1)), np.ones((1, 20000))], [np.ones((20000, 1)), sp.eye_array(20000)]])
    assert Callbacks(arrow).count(symmetric=True) <= 6


@pytest.mark.parametrize(
    ("pattern", "options"),
    [(np.eye(8, k=5), {"within": np.diag([0, 1])}), (np.ones((4, 4)), {"within": np.diag([1, 0])})],
)
def test_a_broken_promise_that_shows_is_an_error(pattern, options):
    with pytest.raises(ValueError, match="rule out"):
        Callbacks(pattern).count(**options)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_limit_is_exact(symmetric):
    Callbacks(diagonal_blocks(400)).count(symmetric=symmetric, max_entries=1600)
    with pytest.raises(LimitError, match="max_entries"):
        Callbacks(diagonal_blocks(400)).count(symmetric=symmetric, max_entries=1599)


def test_a_huge_pattern_is_refused_after_few_calls():
    calls = []

    def dense(words):
        calls.append(None)
        return np.full(10**6, np.bitwise_or.reduce(words))

    with pytest.raises(LimitError, match="max_entries"):
        hierarchical_sparsity((10**6, 10**6), dense, dense)
    assert len(calls) < 12


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shape": 4}, TypeError, "pair"),
        ({"shape": (4, 4.0)}, TypeError, "integer"),
        ({"shape": (4, -1)}, ValueError, "at least 0"),
        ({"forward": None}, ValueError, "callback"),
        ({"reverse": 3}, TypeError, "reverse must be callable"),
        ({"forward": lambda words: words[1:]}, ValueError, r"shape \(4,\)"),
        ({"forward": lambda words: words.astype(float)}, ValueError, "uint64"),
        ({"forward": lambda words: None}, ValueError, "uint64"),
        ({"forward": lambda words: ~words}, ValueError, "rule out"),
        ({"forward": lambda words: 1 / 0}, ZeroDivisionError, "division"),
        ({"sigma": 1}, ValueError, "sigma"),
        ({"shape": (4, 5), "symmetric": True}, ValueError, "square"),
        ({"within": np.eye(3)}, ValueError, "divide"),
        ({"within": np.tri(2), "symmetric": True}, ValueError, "symmetric"),
        ({"within": "blocks"}, TypeError, "within"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        hierarchical_sparsity(**{"shape": (4, 4), "forward": lambda words: words, **options})

"""Arms that do what cannot be joined are left to whole runs, and then refused."""

import linecache

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import numerical_jacobian, seen_nonzero

N = 12
X = np.linspace(-1, 1, N)
POINTS = np.random.default_rng(0).uniform(-1, 1, (40, N))


def changing_a_chosen_array(x):
    a, b = np.zeros(N), np.zeros(N)
    chosen = [a if v > 0 else b for v in x]
    for i, array in enumerate(chosen):
        array[i] = x[i]
    return a


def advancing_an_iterator(x):
    values = iter(x)
    return [next(values) if v > 0 else 0.0 for v in x]


def popping(x):
    stack = list(x)
    return [stack.pop() if v > 0 else 0.0 for v in x]


class Shifter:
    def __init__(self, values):
        self.values, self.position = values, -1

    @property
    def following(self):
        self.position += 1
        return self.values[self.position]


def a_property_with_an_effect(x):
    shifter = Shifter(x)
    return [shifter.following if v > 0 else 0.0 for v in x]


def a_generator(x):
    def cells():
        yield from x

    values = cells()
    return [sum(v for _, v in zip(range(1), values, strict=False)) if u > 0 else 0.0 for u in x]


def a_key_on_one_arm(x):
    found = {}
    for i, v in enumerate(x):
        if v > 0:
            found[i] = v
    return [found.get(i, x[i - 1]) for i in range(len(x))]


@pytest.mark.parametrize(
    "f",
    [changing_a_chosen_array, advancing_an_iterator, popping, a_property_with_an_effect, a_generator, a_key_on_one_arm],
)
def test_what_cannot_be_joined_takes_whole_runs_and_is_then_refused(f):
    assert not (seen_nonzero(f, POINTS[:, :4]) > st.jacobian_sparsity(f, X[:4]).toarray()).any()
    with pytest.raises(st.BranchError, match=r"(?s)cell by cell.*st.jacobian"):
        st.jacobian_sparsity(f, X)
    jac = st.jacobian(f, replay=True, format="dense")
    for x in POINTS[:3]:
        assert np.allclose(jac(x), numerical_jacobian(f, x))


def test_an_iterator_that_a_loop_leaves_is_not_run_out():
    def f(x):
        values = iter([*x, 0.0])
        for _, v in zip(range(N), values, strict=False):
            if v > 0:
                break
        return next(values)

    with pytest.raises(st.BranchError):
        st.jacobian_sparsity(f, X, max_paths=4)


def test_source_that_has_been_edited_is_not_used(monkeypatch):
    source, namespace = "def f(x):\n    return [x[i - 1] if x[i] > 0 else 0.0 for i in range(len(x))]\n", {}
    exec(compile(source, "<edited>", "exec"), namespace)
    monkeypatch.setitem(linecache.cache, "<edited>", (1, None, [source.replace("0.0", "x[i]")], "<edited>"))
    with pytest.raises(st.BranchError):
        st.jacobian_sparsity(namespace["f"], X)


def test_nested_paths_that_multiply_are_refused_until_max_paths_allows_them(monkeypatch):
    def folded(v, depth):
        for _ in range(bool(depth)):
            v = folded(np.sin(v), depth - 1) if v > 0 else folded(np.cos(v), depth - 1)
        return v

    monkeypatch.setattr("sparsetrace.frontend.regions.regions._FINE_PATHS", 4)  # so that it takes no minute
    f = lambda x: folded(x[0], 9)
    with pytest.raises(st.BranchError, match="repeat f's work"):
        st.jacobian_sparsity(f, X[:1], max_paths=2)
    assert st.jacobian_sparsity(f, X[:1], max_paths=16).nnz == 1

"""Compiled code that is handed a traced value refuses, and neither crashes nor hangs."""

import ctypes
import functools
import os
import random

import numpy as np
import pytest
from scipy import spatial

import sparsetrace as st
from tests.draws import DRAWS
from tests.oracles import rows

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="each trial runs in a forked process"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]
POINTS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.9, 0.8]])


@pytest.fixture(scope="module")
def sweep():
    return pytest.importorskip("tests.fuzz.sweep")


@pytest.mark.parametrize(
    "build",
    [
        type("Hull", (spatial.ConvexHull,), {}),
        type("Mesh", (spatial.Delaunay,), {}),
        type("Tree", (spatial.cKDTree,), {}),
        lambda x: spatial.HalfspaceIntersection(x, np.zeros(1)),
        lambda x: type("Hull", (spatial.ConvexHull,), {})([[x[0, 0], 0], [1, 0], [0, 1]]),
    ],
)
@pytest.mark.parametrize("trace", [st.jacobian_sparsity, lambda f, x: st.jacobian(f)(x)])
def test_compiled_code_that_counts_on_an_ndarray_is_refused(build, trace):
    with pytest.raises(st.TracingError, match=r"(?s)handed to compiled code.*test_compiled_code.py"):
        trace(lambda x: build(x) and x, POINTS)


def test_pythons_own_go_betweens_are_not_compiled_code():
    def f(x):
        (first,) = map(np.asarray, [x])
        return functools.partial(np.array, dtype=float)([first[1], *np.ascontiguousarray(*[x], **{})[:1]])

    assert rows(st.jacobian_sparsity(f, np.ones(2))) == "01 10"


def test_a_sample_of_the_public_callables(sweep):
    callables = sweep.public_callables()
    assert len(callables) > 2000
    sweep.warm_up()
    drawn = random.Random(0).sample(sorted(callables), 3 * DRAWS)
    for name in ["scipy.special.boxcox", "scipy.sparse.linalg.eigsh", *drawn]:
        assert not list(sweep.failures_of(name, callables[name]))


def test_the_sweep_notices_a_crash_and_a_hang(sweep, monkeypatch):
    def crashes(x):
        return x if type(x) in (np.ndarray, np.float64) else ctypes.CDLL(None).abort()

    def hangs(x):
        while type(x) not in (np.ndarray, np.float64):
            pass

    monkeypatch.setattr(sweep, "CPU_SECONDS", 0.5)
    assert "ends the process" in next(sweep.failures_of("crashes", crashes))
    assert "hangs" in next(sweep.failures_of("stalls", hangs))
    assert not list(sweep.failures_of("aborts anyway", lambda x: ctypes.CDLL(None).abort()))

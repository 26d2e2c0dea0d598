"""A derivative that cannot fit meets a limit, and not the end of the memory."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import sparsetrace as st
from sparsetrace.derivatives import limits

UNDER_A_CAP = """
import resource, numpy as np, scipy.sparse as sp, sparsetrace as st
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
x, square, scaled = np.ones(40_000), lambda x: x.sum() ** 2, lambda x: x * x.sum()
for case in [
    lambda: st.jacobian(scaled)(x),
    lambda: st.hessian(square)(x),
    lambda: st.hessian(square)(x[:12_000]),
    lambda: st.lagrangian_hessian(scaled)(x, x),
    lambda: st.IpoptProblem(square, None, x),
    lambda: st.IpoptProblem(square, None, x[:12_000]),
    lambda: st.IpoptProblem(np.sum, scaled, x),
    lambda: st.jacobian(scaled, backend="forward-difference")(x),
    lambda: st.jacobian(scaled, backend="forward-difference", sparsity="probe")(x),
    lambda: st.hessian(square, backend="central-difference")(x),
    lambda: st.jacobian(np.sin, format="dense")(x),
    lambda: st.jacobian(np.flip, format="banded")(x),
    lambda: st.trace(np.sin, x).jvp(x, sp.eye_array(len(x))),
    lambda: st.trace(lambda x: np.tile(x, 400_000), x[:1]).jvp(x[:1], x[None]),
]:
    try:
        case()
    except st.LimitError as error:
        print(type(error).__name__)
"""


def scaled(x):
    return x * x.sum()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
def test_huge_derivatives_are_refused_before_the_memory_runs_out():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command, root = [sys.executable, "-c", UNDER_A_CAP], Path(st.__file__).parents[1]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["LimitError"] * UNDER_A_CAP.count("lambda: "), done.stderr


@pytest.mark.parametrize(
    ("f", "options", "entries"),
    [
        (scaled, {}, 36),
        (scaled, {"backend": "central-difference"}, 36),
        (scaled, {"backend": "central-difference", "sparsity": "probe"}, 36),
        (scaled, {"sparsity": np.ones((6, 6))}, 36),
        (np.sin, {"format": "dense"}, 36),
        (np.flip, {"format": "banded"}, 66),
    ],
)
def test_max_entries_counts_what_a_result_stores(f, options, entries):
    assert st.jacobian(f, max_entries=entries, **options)(np.ones(6)).size == entries
    with pytest.raises(st.LimitError, match=f"max_entries = {entries - 1}"):
        st.jacobian(f, max_entries=entries - 1, **options)(np.ones(6))


def test_a_pattern_may_not_widen_past_the_limit():
    jac = st.jacobian(np.roll, max_entries=6)
    jac(np.ones(6), 0)
    with pytest.raises(st.LimitError):
        jac(np.ones(6), 1)
    assert (jac(np.ones(6), 0).toarray() == np.eye(6)).all()


def test_the_default_follows_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 100 * limits.BYTES_PER_ENTRY[1])
    assert st.jacobian(scaled)(np.ones(10)).nnz == 100
    with pytest.raises(st.LimitError):
        st.jacobian(scaled)(np.ones(11))
    assert st.jacobian(scaled, max_entries=121)(np.ones(11)).nnz == 121


def test_products_that_are_needed_all_at_once_must_fit(monkeypatch):
    pattern = sp.block_diag([np.ones((30, 30)), sp.eye_array(1000)], "csr")
    jac = st.jacobian(lambda x: pattern @ x, sparsity=st.color_jacobian(pattern, "column", "substitution"))
    monkeypatch.setattr(limits, "memory", lambda: 100_000)
    with pytest.raises(st.LimitError, match="forward product"):
        jac(np.ones(1030))


def test_running_out_of_memory_is_both_kinds_of_error():
    with pytest.raises(st.LimitError) as caught:
        st.jacobian(lambda x: x * np.ones(1 << 58))(1.0)
    assert isinstance(caught.value, MemoryError)


@pytest.mark.parametrize("name", ["max_entries", "max_paths"])
def test_limits_are_checked_at_once(name):
    with pytest.raises(ValueError, match=name):
        st.gradient(np.sum, **{name: 0})


def test_bands_that_may_be_too_narrow_come_with_a_warning():
    def upwind(y):
        cells = iter(range(1, 4))  # advancing it cannot be undone, so the arms are not joined
        rates = [y[k - 1] * y[next(cells)] if y[k] > 0 else y[k + 1] * y[next(cells)] for k in range(1, 4)]
        return np.array([*rates, y[3], y[4]])

    jac = st.jacobian(upwind, format="banded", max_paths=4)
    with pytest.warns(RuntimeWarning, match="(?s)bands=.*more than 4 paths") as caught:
        jac(np.ones(5))
    assert jac.bands == (0, 1) and caught[0].filename == __file__
    jac = st.jacobian(upwind, format="banded", max_paths=8)
    jac(np.ones(5))
    assert jac.bands == (0, 2)

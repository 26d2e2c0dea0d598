"""Code in which a dependency could slip away unseen: handlers, caches, aliases and tests of identity."""

import copy
import dataclasses
import math
import operator
import queue
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from scipy.interpolate import interp1d

import sparsetrace as st
from tests.oracles import flat, numerical_jacobian, pattern_in_both_engines, rows, traced_values

X = np.array([0.3, 0.7, 1.9])


def found(f, x=X, **options):
    return rows(pattern_in_both_engines(f, x, **options))


def strict_log(v):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return np.log(v)


@pytest.mark.parametrize(
    ("step", "error"),
    [
        (lambda v: 1 / max(float(v), 0.0), ZeroDivisionError),
        (lambda v: max(float(v), 0.0) ** -2, ZeroDivisionError),
        (lambda v: float(v) ** 200, OverflowError),
        (strict_log, RuntimeWarning),
        (lambda v: X[int(v)] * v, IndexError),
        (lambda v: [1.0, 2.0][int(v)] * v, IndexError),
        (lambda v: [np.sin, np.cos][int(v)](v), IndexError),
        (interp1d([0, 1], [0, 2]), ValueError),
        (lambda v: v[None][v[None] > 0].max(), ValueError),
    ],
)
def test_a_handler_is_an_arm(step, error):
    def f(x):
        try:
            return step(x[0])
        except error:
            return x[1]

    assert found(f) == "110"
    assert found(f, local=True) == "100"


def test_only_a_handler_that_could_catch_the_error_is_an_arm():
    def unrelated(x):
        try:
            return [math.log(v) / float(v) for v in x]
        except (KeyError, OSError):
            return x

    def bare_at_last(x):
        try:
            return math.log(x[0])
        except KeyError:
            return x[1]
        except:  # noqa: E722
            return x[2]

    assert found(unrelated, max_paths=1) == "100 010 001"
    assert found(bare_at_last) == "101"


FALLBACK = """
import math
import operator
def root(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return x[1]
"""


def test_handlers_that_are_hard_to_reach(tmp_path, monkeypatch):
    def importing(x):
        import late_model

        return late_model.root(x)

    (tmp_path / "late_model.py").write_text(FALLBACK)
    monkeypatch.syspath_prepend(tmp_path)
    assert rows(st.jacobian_sparsity(importing, X)) == "110"

    module, name, holder = sys.modules.pop("late_model"), "root", queue.Queue()
    holder.step = module.root
    crowd = [*([] for _ in range(6000)), module.root]
    for f in (lambda x: getattr(module, name)(x), lambda x: holder.step(x), lambda x: crowd[-1](x)):
        assert found(f) == "110"


@pytest.mark.parametrize("give_up", [sys.exit, lambda: None])
def test_an_arm_that_gives_up_is_outside_the_domain(give_up):
    assert found(lambda x: give_up() if x[0] > 9 else x[1]) == "010"


def test_an_exit_at_every_point_reaches_the_caller():
    with pytest.raises(SystemExit):
        st.jacobian_sparsity(lambda x: sys.exit(), X)


def test_an_expression_that_is_written_twice_is_one_test():
    def pieces(x):
        if abs(x[0] - 1) < 1:
            return x[1]
        if abs(x[0] - 1) >= 1:
            return 0.0
        return x[2]

    def masked(x):
        y = np.zeros(len(x))
        y[(x - 1) * x > 0] = x[(x - 1) * x > 0]
        return y

    assert found(pieces) == "010"
    assert pattern_in_both_engines(masked, np.ones(50), max_paths=1).nnz == 50


def scattered(x):
    y = np.zeros(3)
    y[np.argmax(x)] = 1
    return y[1:]


@pytest.mark.parametrize(
    "pair",
    [
        lambda x: (x[0] - 1, x[0] - 2),
        lambda x: (x[0] - x[1], x[1] - x[0]),
        lambda x: (np.argmax(x), np.argmin(x)),
        lambda x: np.searchsorted(x, [0.5, 0.6]),
        lambda x: np.sort([x[0], x[0], x[1]])[:2],
        lambda x: np.linalg.inv(np.outer(x, x[::-1]) + np.eye(3))[0, :2],
        lambda x: np.linalg.eigvalsh(np.outer(x, x))[:2],
        lambda x: np.fft.fft(np.tile(x, 200)).real[1:3],
        scattered,
    ],
)
def test_values_that_may_differ_are_not_taken_for_one(pair):
    def f(x):
        first, second = pair(x)
        return x[2] if first > 0.5 and not second > 0.5 else 0.0

    assert found(f) == "001"


def remembering(is_same):
    last = {}

    def f(x):
        if not (last and is_same(x, last["x"])):
            last.update(x=x.copy(), y=x[:2] ** 2)
        return last["y"]

    return f


@pytest.mark.parametrize("is_same", [np.allclose, np.array_equal, lambda a, b: not (a != b).any()])
@pytest.mark.parametrize("cached", [X, X + np.array([0, 0, 1])])
def test_a_cache_of_the_last_point_hides_no_derivative(is_same, cached):
    f = remembering(is_same)
    f(cached)
    assert found(f, local=True) == "100 010"
    assert np.allclose(st.jacobian(f)(X).toarray(), np.diag(2 * X)[:2])


@pytest.mark.parametrize("local", [False, True])
def test_a_cache_with_text_for_keys(local):
    def f(x):
        cache = {}
        return [cache.setdefault(str(part), part * 2) for part in (x[0], x[1], x[:1], x[2:])]

    assert found(f, np.ones(3), local=local) == "100 010 100 001"


def read_through(view, read):
    def f(x):
        work = np.zeros(4)
        early = view(work)
        work[1:] = x
        return read(early)

    return f


def written_by(write, dtype=float):
    def f(x):
        work = np.zeros(3, dtype)
        write(work, x)
        return work.real, work.imag

    return f


def objects(x):
    boxes = np.empty(3, object)
    boxes[:] = [x[0], 2.0, x[1] * x[2]]
    return boxes.astype(float), np.array(boxes, dtype=float), np.asarray(boxes, float)


def matrices(x):
    turn = np.matrix([[np.cos(x[0]), -x[1]], [x[1], 2]])
    known, column = np.matrix([[1.0, 2.0], [0.0, 3.0]]), np.asmatrix(x[1:]).T
    edited = turn.copy()
    edited[:, 0] = column
    edited *= known
    results = [
        *(turn * known, known * turn, turn * column, x[1:] * known, x[1:] * turn, known @ x[1:], known.dot(x[1:])),
        *(np.multiply(known, turn), 2 * turn, known * x[0], turn * x[0], turn**2, turn.I, turn - known, edited),
        *(turn[0], turn[:, 1], np.sum(turn, 1), turn.ravel(), np.vstack([turn, known]), np.linalg.solve(turn, column)),
    ]
    return [np.asarray(result) for result in results], [result.shape for result in results], turn[1, 0], turn.A1, turn


# np.fmax would discard the NaN that the memory of a work array holds meanwhile.
IDIOMS = {
    "windows": read_through(lambda work: sliding_window_view(work, 2), lambda view: np.fmax(view, 0)),
    "flat items": read_through(lambda work: work.flat, lambda items: [max(0, item) for item in items]),
    "flat index": read_through(lambda work: work[1:], lambda view: np.fmax(view.flat[::2], 0)),
    "copies": read_through(lambda work: work[1:], lambda view: np.fmax([copy.copy(view), copy.deepcopy(view)], 0)),
    "truth": read_through(lambda work: work[1:2], lambda view: view * (2 if view else 3)),
    "real": written_by(lambda work, x: setattr(work, "real", x), complex),
    "imag": written_by(lambda work, x: setattr(work, "imag", x), complex),
    "flat": written_by(lambda work, x: setattr(work, "flat", x)),
    "flat slice": written_by(lambda work, x: operator.setitem(work.flat, slice(1, 3), x[:2])),
    "dot bound before": np.tri(3).dot,
    "strides": lambda x: (as_strided(x[1:], (2, 2), (-8, 8)), scipy.linalg.toeplitz(x)),
    "objects": objects,
    "max of a NaN": lambda x: max(x[1], np.nan * x[0]),
    "np.matrix": matrices,
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("f", IDIOMS.values(), ids=IDIOMS)
def test_idiom(f):
    expected = numerical_jacobian(f, X)
    assert np.allclose(traced_values(f, X), flat(f(X)))
    assert np.allclose(st.jacobian(f)(X).toarray(), expected, atol=1e-6)
    assert (pattern_in_both_engines(f, X).toarray() >= (abs(expected) > 1e-6)).all()


def test_the_truth_of_an_early_view_is_a_branch():
    def f(x):
        work = np.zeros(2)
        view = work[1:]
        work[1] = max(x[0], 0)
        return x[1] if view else x[2]

    assert found(f) == "011"


def test_strides_that_leave_the_array_are_refused():
    for method in ("sets", "scalar"):
        with pytest.raises(st.TracingError, match="outside"):
            st.jacobian_sparsity(lambda x: as_strided(x, (1000,), (8,)), X, method=method)


def test_pandas_parameters():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"rate": [1.0, 2.0, 3.0]}, index=list("abc"))
    assert found(lambda x: table.rate * x + x * table["rate"]) == "100 010 001"
    assert found(lambda x: table.rate * x + table.rate[::-1] * x) == "101 010 101"
    assert found(lambda x: (x[:, None] * table).sum()) == "111"


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] if type(x[0]) in (float, np.float64) else x[1],
        lambda x: x[0] if (float(x[0]) > 0) is True else x[1],
    ],
)
def test_a_test_of_identity_that_leads_astray_is_refused(f):
    for detect in (st.jacobian_sparsity, lambda f, x: st.jacobian(f)(x)):
        with pytest.raises(st.TracingError, match="is True"):
            detect(f, X)


def test_harmless_tests_of_identity():
    def f(t, x):
        x = x if type(x) is np.ndarray else np.array(x)
        return x[0] if np.allclose(x[2], t) is True else x[1] if math.isnan(x[0]) is False else 0.0

    assert rows(st.jacobian_sparsity(f, 5.0, X, argnums=1, varying=0)) == "110"


def test_a_frozen_dataclass_costs_no_extra_run():
    @dataclasses.dataclass(frozen=True)
    class Model:
        calls: list

        def __call__(self, x):
            self.calls.append("called")
            return x

    st.jacobian_sparsity(model := Model([]), X)
    assert model.calls == ["called"]


@pytest.mark.parametrize("holder", [{"value": 0.0}, {"value": np.zeros(1)}])
def test_state_that_is_set_in_the_arms_of_a_vectorized_function_is_refused(holder):
    def element(test, first, second):
        holder["value"] += first if test > 0 else second
        return test

    with pytest.raises(st.BranchError, match="changes state"):
        st.jacobian_sparsity(lambda x: (np.vectorize(element)(*x), holder["value"])[1], X)


def test_threads_may_compute_but_not_branch():
    def mapped(step):
        def f(x):
            with ThreadPoolExecutor(2) as pool:
                return list(pool.map(step, x))

        return f

    assert found(mapped(np.sin)) == "100 010 001"
    with pytest.raises(st.BranchError, match="thread"):
        st.jacobian_sparsity(mapped(lambda v: v if v > 0 else 0.0), X)

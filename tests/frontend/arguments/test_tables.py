"""A Series or a DataFrame reaches f with its labels and its methods."""

from dataclasses import dataclass

import numpy as np
import pytest

import sparsetrace as st
from sparsetrace.testing import check_derivatives
from tests.derivatives.oracles import assert_close, by_differences

pd = pytest.importorskip("pandas")
X, LABELS = np.array([1.0, 2.0, 4.0]), ["a", "b", "c"]
OPTIONS = pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "central-difference"}], ids=str)

ON_A_SERIES = {
    "labels": lambda s: s["a"] * s.b * s.iloc[2] * len(s.name),
    "alignment": lambda s: s * s.iloc[::-1] + pd.Series({"c": 1.0, "a": 2.0, "b": 3.0}) * s,
    "its own statistics": lambda s: [s.std(), s.diff().sum()],
    "numpy": lambda s: np.exp(s) + np.linalg.solve(np.tri(3), s) + np.tri(3) @ s,
    "keywords": lambda s: (lambda a, b, c: a * b / c)(**s),
}


@OPTIONS
@pytest.mark.parametrize("name", ON_A_SERIES)
def test_a_series(name, options):
    jac = st.jacobian(f := ON_A_SERIES[name], **options)
    for labels in LABELS, LABELS, LABELS[::-1]:
        series = pd.Series(X, labels, name="state")
        expected = by_differences(lambda x, labels=labels: f(pd.Series(x, labels, name="state")), X)
        assert_close(jac(series), expected, 1e-8)
        assert (st.jacobian_sparsity(f, series).toarray() >= (abs(expected) > 1e-8)).all()
        assert series.tolist() == X.tolist()


@OPTIONS
def test_a_data_frame_has_its_columns_in_c_order(options):
    frame = pd.DataFrame({"u": [1.0, 2.0], "v": [3, 4]})
    assert_close(st.jacobian(lambda d: d["u"] * d.v, **options)(frame), [[3, 1, 0, 0], [0, 0, 4, 2]], 1e-8)


@OPTIONS
@pytest.mark.parametrize("f", [lambda x: x[-1] * x[0], lambda x: x.reshape(3, 1) ** 2, lambda x: x[:, None] * x])
def test_a_function_that_is_written_for_arrays_gets_one(f, options):
    jac = st.jacobian(f, **options)
    for _ in range(3):
        value, J = jac.with_value(pd.Series(X))
        assert_close(J, by_differences(f, X), 1e-8)
        assert_close(value, f(X))
    assert st.jacobian_sparsity(f, pd.Series(X)).nnz == J.count_nonzero()


def test_the_functions_own_errors_stand():
    def checked(s):
        if s.std() > 1.4:  # NumPy's is 1.25
            raise ValueError("too wide")
        return s

    with pytest.raises(ValueError, match="too wide"):
        st.jacobian(checked)(pd.Series(X))
    with pytest.raises(KeyError, match="'d'"):
        st.jacobian(lambda s: s["d"])(pd.Series(X, LABELS))


def test_labels_elsewhere():
    @dataclass
    class State:
        levels: object

    f, series = lambda s: s["a"] * s["c"], pd.Series(X, LABELS)
    assert st.gradient(lambda state: f(state.levels))(State(series)).tolist() == [4, 0, 1]
    assert st.trace(f, series).vjp(2 * X, [1.0]).tolist() == [8, 0, 2]
    assert [st.explain(f, series, entry=(0, label)).present for label in LABELS] == [True, False, True]
    assert st.jacobian_sparsity(lambda x, s: x[0] if s["a"] > 0 else x[1], X, series, varying=1).nnz == 2
    assert check_derivatives(f, series, max_examples=2).checked


@pytest.mark.parametrize("index", [None, LABELS])
def test_slices_that_pandas_aligns_draw_a_warning(index):
    f = lambda x: np.sum((x[1:] - x[:-1] ** 2) ** 2)
    black_boxes = st.gradient(f, backend="central-difference"), lambda x: st.jacobian_sparsity(f, x, method="probe")
    for use in st.gradient(f), lambda x: st.hessian_sparsity(f, x), *black_boxes:
        with pytest.warns(RuntimeWarning, match="to_numpy") as caught:
            use(pd.Series(np.ones(3), index))
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "f",
    [lambda x: x[0] ** 2, lambda x: x.sum() ** 2, lambda x: x * x.T[0], lambda x: [sum(x)], lambda x: x.std().sum()],
)
def test_code_that_means_something_else_on_a_data_frame_draws_a_warning(f):
    with pytest.warns(RuntimeWarning, match="to_numpy"):
        st.jacobian_sparsity(f, pd.DataFrame([[1.0, 2.0], [3.0, 5.0]]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("f", [lambda x: x**2, lambda x: x.loc[:].sum(), lambda x: np.sum(x * x, axis=1)])
def test_code_with_one_meaning_draws_none(f):
    assert st.jacobian_sparsity(f, pd.DataFrame([[1.0, 2.0], [3.0, 5.0]])).nnz == 4

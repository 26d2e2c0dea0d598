"""pandas and xarray hold traced values, and align them and skip gaps as they do plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsetrace as st
from tests.oracles import assert_traces, rows

pd = pytest.importorskip("pandas")

X = np.array([1.1, 2.3, 0.7, 1.9])
WEIGHTS = pd.Series([1.0, 2.0, 1.5, 3.0], list("abcd"))
GAPPY = pd.Series([1.0, np.nan, 1.5, 3.0])
TABLE = pd.DataFrame({"t": [0.0, 1, 2, 3], "y": [1.0, 2, np.nan, 4], "site": ["u", "v", "u", "u"]})


def with_columns(x):
    table = TABLE.copy()
    table["model"] = x[0] * np.exp(-x[1] * table.t)
    table.loc[1, "y"] = x[2]
    return ((table.model - table.y) ** 2).groupby(table.site).sum()


GLOBAL = {
    "alignment": lambda x: WEIGHTS * x + WEIGHTS[::-1] * x,
    "reindex": lambda x: (WEIGHTS * x).reindex(list("dza"), fill_value=x[1]),
    "both axes": lambda x: pd.DataFrame(x.reshape(2, 2)).reindex(index=[1, 0], columns=[1, 2]).fillna(0),
    "std": lambda x: (GAPPY * x).std(),
    "diff": lambda x: (WEIGHTS * x).diff().to_numpy()[1:],
    "diff of a table": lambda x: pd.DataFrame(x.reshape(2, 2)).diff(-1, axis=1)[0],
    "cumsum": lambda x: (GAPPY * x).cumsum().fillna(0),
    "ffill": lambda x: (GAPPY * x).ffill(),
    "from numbers": lambda x: pd.Series({"b": x[0], "a": x[1], "c": None}).mul(WEIGHTS).sum(),
    "apply": lambda x: TABLE.assign(m=x).apply(lambda row: row.m**2 * row.t, axis=1),
    "to NumPy": lambda x: np.where(WEIGHTS > 1, WEIGHTS * x, x * x) + np.concatenate([WEIGHTS * x]),
    "columns": with_columns,
}
LOCAL = {
    "dropna": lambda x: (x[0] * np.exp(-x[1] * TABLE.t) - TABLE.y).dropna(),
    "traced keys": lambda x: (WEIGHTS * x).groupby(x > 1).sum(),
    "sort": lambda x: (WEIGHTS * x).sort_values(),
    "interpolate": lambda x: (GAPPY * x).interpolate(),
}


@pytest.mark.parametrize("name", GLOBAL | LOCAL)
def test_pandas(name):
    before = TABLE.copy()
    assert_traces((GLOBAL | LOCAL)[name], X, globally=name in GLOBAL)
    assert TABLE.equals(before)


@pytest.mark.parametrize("how", ["sum", "mean", "var", "std", "max", "min", "prod"])
def test_windows_and_groups(how):
    data = pd.Series([1.0, np.nan, 1.5, 3.0, 2.0, np.nan, np.nan, 0.5])
    groups = pd.Series(["u", "u", "v", "u", None, "w", "w", "v"])

    def f(x):
        series = data * np.tile(x, 2)
        kinds = [series.groupby(groups), *([] if how == "prod" else [series.rolling(3, min_periods=2, center=True)])]
        return [getattr(kind, how)().fillna(-1.0).to_numpy() for kind in kinds]

    assert_traces(f, X)


@pytest.mark.parametrize("column", ["y", "new"])
def test_a_table_that_f_writes_to_is_left_as_it_was(column):
    table = TABLE.copy()

    def f(x):
        table[column] = x**2
        table.loc[0, "t"] = x[3]
        return table[column] * table.t

    for _ in range(2):
        assert rows(st.jacobian_sparsity(f, X)) == "1001 0100 0010 0001"
        assert_allclose(st.jacobian(f)(X).diagonal()[1:], 2 * X[1:] * [1, 2, 3])
        assert table.equals(TABLE)


def test_alignment_shows_in_the_pattern():
    assert rows(st.jacobian_sparsity(GLOBAL["alignment"], X)) == "1001 0110 0110 1001"


def test_a_gap_that_opens_between_calls_is_skipped():
    series = pd.Series([1.0, 2.0, 3.0, 4.0])
    jac = st.gradient(lambda x: (x * series).mean())
    for _ in range(3):
        jac(X)
    series[1] = np.nan
    assert_allclose(jac(X), [1 / 3, 0, 1, 4 / 3])


def test_a_compiled_routine_without_a_rule_is_refused():
    for f in (lambda x: (GAPPY * x).rolling(3).skew(), lambda x: (GAPPY * x).groupby(TABLE.site).rank()):
        with pytest.raises(st.TracingError):
            st.jacobian(f)(X)


def test_xarray():
    xr = pytest.importorskip("xarray")
    observed = xr.DataArray([2.0, np.nan, 1.0, 4.0], coords={"depth": [3, 2, 1, 0]})
    decay = xr.DataArray([1.0, 0.5], dims="time")

    def residual(x):
        profile = xr.DataArray(x, coords={"depth": [0, 1, 2, 3]})
        misfit = (np.exp(profile * decay) - observed).mean("depth")
        return misfit, (profile**2).diff("depth"), profile.interp(depth=[0.5]), profile.weighted(profile).mean()

    assert_traces(residual, X)
    assert rows(st.jacobian_sparsity(lambda x: observed * x + (observed * x)[::-1], X)) == "1000 0100 0010 0001"


def test_the_attrs_of_a_table_are_left_as_they_were():
    series = pd.Series([1.0, 2.0, 3.0, 4.0])

    def f(x):
        series.attrs["scale"] = x[0]
        return series.to_numpy() * series.attrs["scale"]

    assert st.jacobian(f)(X).toarray()[:, 0].tolist() == [1, 2, 3, 4]
    assert not series.attrs

"""``scipy.stats`` at the edges of its domains, which the table of supported functions keeps away from."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import sparsetrace as st
from tests.lowerings.supported.libraries_stats import CONTINUOUS, DISCRETE, TAILS
from tests.oracles import traced_values

POINTS = np.array([-3.0, 0.0, 0.4, 1.0, 4.0, 7.0, np.nan])


def assert_same_values(distribution, methods, shapes, last_argument):
    def f(x):
        return np.ravel([getattr(distribution, method)(POINTS[:, None], *shapes, x) for method in methods])

    x = np.array(last_argument)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(traced_values(f, x), f(x), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_values_outside_the_support_and_for_a_bad_scale(name):
    assert_same_values(getattr(stats, name), ("pdf", "logpdf", *TAILS), (*CONTINUOUS[name], 0.0), [1.0, -1.0])


@pytest.mark.parametrize("name", DISCRETE)
def test_values_between_the_counts_and_for_a_bad_rate(name):
    assert_same_values(getattr(stats, name), ("pmf", "logpmf", *TAILS), DISCRETE[name], [0.3, 1.0])
    # Past the support, SciPy's tails overlook a bad rate. Traced ones are NaN there too.
    assert_same_values(getattr(stats, name), ("pmf", "logpmf"), DISCRETE[name], [-1.0])


def test_a_mass_keeps_its_slope_where_it_vanishes():
    def f(p):
        return stats.binom.pmf([1, 2], 3, p)

    p = np.array([0.0, 1.0])
    assert st.jacobian_sparsity(f, p, local=True).nnz == 2
    np.testing.assert_allclose(st.jacobian(f)(p).diagonal(), [3, -3])


def test_an_infinite_limit_has_no_slope():
    J = st.jacobian(lambda x: stats.t.cdf([-np.inf, 0.0, np.inf], 1, x[0], x[1]))([0.0, 1.0])
    np.testing.assert_allclose(J.toarray(), [[0, 0], [-1 / np.pi, 0], [0, 0]])


@pytest.mark.parametrize("method", ["logpdf", "cdf"])
def test_t_with_infinite_degrees_of_freedom_is_normal(method):
    x = np.array([0.0, 0.7])
    for derivative in (st.gradient, lambda f: st.hessian(f, format="dense")):
        t, normal = (derivative(lambda x, d=d: getattr(d, method)(x).sum())(x) for d in (stats.t(np.inf), stats.norm))
        np.testing.assert_allclose(t, normal)


def test_replay_follows_data_passed_as_an_argument():
    jac = st.jacobian(lambda mu, k: stats.poisson.cdf(k, mu) + stats.poisson.logpmf(k, mu), replay=True)
    mu = np.array([0.5, 2.0])
    for k in (np.array([1.0, 3.0]), np.array([0.0, 5.0])):
        np.testing.assert_allclose(jac(mu, k).diagonal(), k / mu - 1 - stats.poisson.pmf(k, mu))


def test_the_mean_of_a_multivariate_normal():
    covariance, point = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([0.4, -1.0])
    slopes = st.gradient(lambda mean: stats.multivariate_normal.logpdf(point, mean, covariance))(np.zeros(2))
    np.testing.assert_allclose(slopes, np.linalg.solve(covariance, point))


def test_a_refusal_names_the_compiled_formula():
    assert st.jacobian_sparsity(lambda x: stats.ncx2.pdf(x, 3, 1.0), np.full(2, 0.5)).nnz == 2
    with pytest.raises(st.TracingError, match=r"ncx2_pdf has no rule"):
        st.jacobian(lambda x: stats.ncx2.pdf(1.0, 3, x))(np.full(2, 0.5))


IMPORTS_LATE = """
import numpy as np, sparsetrace as st
def f(x):
    shift = x[1] if x[0] > 0 else x[2]
    from scipy import stats
    return stats.poisson.logpmf(2, np.exp(shift)) + stats.norm.logpdf(x[3])
assert st.jacobian_sparsity(f, np.ones(4)).indices.tolist() == [1, 2, 3]
"""


def test_branches_within_a_library_that_f_imports_are_forgotten():
    subprocess.run([sys.executable, "-c", IMPORTS_LATE], check=True)


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [
        (stats.rayleigh.cdf, 0, 1),
        (stats.fisk(2).sf, 0, -2),
        (stats.fisk(1).pdf, -2, 6),
        (stats.rice(1).pdf, np.exp(-0.5), 0),
    ],
)
def test_the_start_of_a_support_has_the_derivatives_from_inside(function, slope, curvature):
    f, x = lambda x: function(x).sum(), np.zeros(1)
    np.testing.assert_allclose([st.gradient(f)(x)[0], st.hessian(f)(x)[0, 0]], [slope, curvature], atol=1e-5)

"""Where the zero part of a factor such as ``1j`` decides a value, by its sign or by making a NaN."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsetrace as st

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in")


def parts(z):
    return np.r_[z.real, z.imag]


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.arcsinh(x * 1j),
        lambda x: np.arctan(1j * x / 2),
        lambda x: np.sqrt(x * 1j * -1j),
        lambda x: np.log(-(1j * x) * (1j * abs(x))),
        lambda x: np.angle(x * 1j * -1j) * x,
    ],
)
def test_a_product_keeps_its_side_of_a_cut(function, replay):
    def f(x):
        return parts(function(x))

    jac = st.jacobian(f, format="dense", replay=replay)
    for x in np.array([[3.0]] * 5 + [[-3.0], [4.0]]):
        value, slopes = jac.with_value(x)
        assert_allclose(value, f(x), atol=1e-15)
        assert_allclose(slopes[:, 0], (f(x + 1e-6) - f(x - 1e-6)) / 2e-6, atol=1e-8)
    assert st.jacobian_sparsity(f, np.array([-3.0])).nnz


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("f", [lambda x: parts(1j * x), lambda x: parts(2 * (x[:1] + 1j * x[1:]))])
def test_a_zero_part_makes_nan_of_what_is_not_finite(f, bad):
    x, replayed, repeated = np.array([1, bad]), st.jacobian(f, replay=True), st.jacobian(f)
    for _ in range(5):
        replayed(np.ones(2)), repeated(np.ones(2))
    for jac in st.jacobian(f), replayed, repeated:
        assert_allclose(jac.with_value(x)[0], f(x))


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("cleaned", [np.nan_to_num, lambda z: np.where(np.isnan(z), 0, z)])
def test_a_number_with_one_part_missing_is_missing_whole(cleaned, replay):
    def f(x):
        return cleaned(x[:1] + 1j * x[1:]).real

    jac = st.jacobian(f, format="dense", replay=replay)
    for x in np.array([[2, 1]] * 5 + [[2, np.nan], [2, np.inf]]):
        value, slopes = jac.with_value(x)
        assert_allclose([value[0], *slopes[0]], [f(x)[0], f(x)[0] / 2, 0])


def test_a_function_off_its_cut_keeps_the_tight_pattern():
    pattern = st.jacobian_sparsity(lambda x: parts(np.sqrt(1j * x[:1]).real * 1j * x[1]), np.ones(2))
    assert pattern.toarray().tolist() == [[False, False], [True, True]]

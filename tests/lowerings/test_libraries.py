"""What the table of supported functions cannot show of SciPy: special points, sizes and refusals."""

import numpy as np
import pytest
from scipy import fft, interpolate, linalg, special
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import exprel

import sparsetrace as st
from tests.oracles import pattern_in_both_engines, rows, traced_values

X = np.array([0.5, 2.0, 3.0])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: linalg.schur(np.diag(x)), "schur"),
        (lambda x: special.wrightomega(1j * x).real, "complex"),
        (lambda x: fft.fht(x, 0.1, 0), "fht"),
        (lambda x: linalg.lu_factor(np.diag(x))[0].diagonal(), "lu_solve"),
        (lambda x: Rotation.from_rotvec([x, x]).mean().as_quat(), "Rotation.mean"),
        (lambda x: interpolate.CubicSpline(X, x).roots(), "roots"),
    ],
)
def test_what_has_no_rule_is_refused(f, message):
    with pytest.raises(st.TracingError, match=message):
        st.jacobian_sparsity(f, X)


def test_the_order_of_a_bessel_function_has_a_pattern_but_no_derivative():
    f = lambda x: special.jv(x[0], x[1])
    assert rows(pattern_in_both_engines(f, X)) == rows(pattern_in_both_engines(f, X, local=True)) == "110"
    with pytest.raises(st.TracingError, match="last argument"):
        st.jacobian(f)(X)


def test_an_infinite_slope_spoils_neither_the_value_nor_other_entries():
    f, x = lambda x: (special.gammainc(0.5, x[0]) + 2) * x[1], np.array([0.0, 3.0])
    assert traced_values(f, x) == 6
    np.testing.assert_array_equal(st.gradient(f)(x), [np.inf, 2])


def test_a_slope_of_zero_drops_out_locally_but_not_after_a_jump():
    assert rows(pattern_in_both_engines(special.j0, np.array([0.0, 1.0]), local=True)) == "00 01"
    f = lambda x: special.j0(x[0] + np.floor(x[1]))
    assert rows(pattern_in_both_engines(f, np.zeros(2), local=True)) == "10"


def test_both_pieces_stay_at_a_knot():
    line = interpolate.make_interp_spline([0, 1, 2, 3], [0, 1, 1, 1], k=1)
    ramp = interpolate.PPoly([[1.0, 0.0], [0.0, 1.0]], [0, 1, 3])
    for spline in (line, ramp):
        assert rows(pattern_in_both_engines(spline, np.array([1.0]), local=True)) == "1"


def test_a_known_point_out_of_bounds_raises_as_in_scipy():
    with pytest.raises(ValueError, match="range"):
        st.jacobian(interpolate.interp1d([0, 1], [0, 1]))(X)


def test_a_long_transform_needs_only_a_short_tape():
    n = 1031  # a prime
    f, x = lambda x: np.fft.fft(x)[5].real, np.ones(n)
    assert st.jacobian_sparsity(f, x, max_tape_bytes=1 << 19).nnz == n
    np.testing.assert_allclose(st.gradient(f)(x), np.cos(2 * np.pi * 5 * np.arange(n) / n), atol=1e-12)


def test_waves_of_one_transform_branch_apart():
    def f(x):
        waves = np.fft.fft(np.resize(x, 32)).real
        return x[0] if waves[1] > 0 and waves[2] < 0 else x[1]

    assert rows(pattern_in_both_engines(f, X)) == "110"


def test_the_exponential_of_a_long_chain_reaches_its_end():
    f = lambda x: linalg.expm(np.eye(24, k=1) * x[0])[0, -1]
    assert st.jacobian_sparsity(f, [0.1], local=True).nnz == 1


def test_rotation_derivatives_at_the_identity_are_the_generators():
    f, v = lambda w: Rotation.from_rotvec(w).apply(X)[0], X
    np.testing.assert_allclose(st.gradient(f)(np.zeros(3)), [0, v[2], -v[1]])
    # The second-order term is w x (w x v) / 2.
    expected = (np.outer([1, 0, 0], v) + np.outer(v, [1, 0, 0])) / 2 - v[0] * np.eye(3)
    np.testing.assert_allclose(st.hessian(f)(np.zeros(3)).toarray(), expected)


@pytest.mark.parametrize("sequence", ["xyz", "ZYX", "zxz", "YXY"])
@pytest.mark.parametrize("middle", [0, np.pi / 2, -np.pi / 2, np.pi])
@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_euler_angles_in_a_gimbal_lock(sequence, middle):
    f, x = lambda x: np.cos(Rotation.from_euler(sequence, x).as_euler(sequence) + 1), np.array([0.3, middle, -0.8])
    np.testing.assert_allclose(traced_values(f, x), f(x), atol=1e-7)


def test_a_left_handed_matrix_is_no_rotation():
    def f(x):
        return Rotation.from_matrix(np.diag(x)).as_quat()

    jacobian, left_handed = st.jacobian(f, replay=True), np.array([1.0, 1.0, -1.0])
    jacobian(np.ones(3))
    try:
        f(left_handed)
    except ValueError:
        with pytest.raises(ValueError, match="determinant"):
            jacobian(left_handed)
    else:
        pytest.skip("this SciPy takes any matrix")


@pytest.mark.parametrize("x", [-1e18, -30.0, -1.5, 0.0, 1e-9, 0.9, 1.1, 40.0])
def test_the_derivatives_of_exprel_are_moments(x):
    top = min(1, 50 / abs(x)) if x < 0 else 1
    moments = [quad(lambda t, k=k: t**k * np.exp(x * t), 0, top, epsabs=0)[0] for k in (1, 2)]
    f, point = lambda v: exprel(v[0]), np.array([x])
    assert np.allclose([st.gradient(f)(point)[0], st.hessian(f)(point)[0, 0]], moments, 1e-10, 0)


def test_the_slope_of_exprel_overflows_without_a_long_series():
    with np.errstate(all="ignore"):
        assert st.jacobian(exprel)(np.array([1e18, np.inf])).diagonal().tolist() == [np.inf, np.inf]

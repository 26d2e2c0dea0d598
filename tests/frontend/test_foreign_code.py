"""Code that was written elsewhere, against its authors' own derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize

import sparsetrace as st
from tests.oracles import numerical_jacobian, pattern_in_both_engines


def test_rosen():
    x = np.random.default_rng(0).uniform(-2, 2, 30)
    np.testing.assert_allclose(st.gradient(optimize.rosen)(x), optimize.rosen_der(x), rtol=1e-12)
    np.testing.assert_allclose(st.hessian(optimize.rosen)(x).toarray(), optimize.rosen_hess(x), rtol=1e-12)
    np.testing.assert_allclose(st.jacobian(optimize.rosen_der)(x).toarray(), optimize.rosen_hess(x), rtol=1e-12)
    pattern = pattern_in_both_engines(optimize.rosen, x, hessian=True)
    np.testing.assert_array_equal(pattern.toarray(), optimize.rosen_hess(x) != 0)


@pytest.fixture(scope="module")
def power():
    return pytest.importorskip("pypower.api")


@pytest.mark.parametrize("builds_admittances", [False, True])
def test_power_flow_mismatch(power, builds_admittances):
    case = power.ext2int(power.case300())
    base, bus, branch = case["baseMVA"], case["bus"], case["branch"]
    fixed, Sbus = power.makeYbus(base, bus, branch)[0], power.makeSbus(base, bus, case["gen"])

    def mismatch(x):
        Ybus = power.makeYbus(base, bus, branch)[0] if builds_admittances else fixed
        V = x[300:] * np.exp(1j * x[:300])
        mis = V * np.conj(Ybus * V) - Sbus
        return np.r_[mis.real, mis.imag]

    x = np.r_[np.deg2rad(bus[:, 8]), bus[:, 7]] + np.random.default_rng(0).uniform(-0.01, 0.01, 600)
    by_size, by_angle = power.dSbus_dV(fixed, x[300:] * np.exp(1j * x[:300]))
    expected = sp.bmat([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]]).toarray()
    np.testing.assert_array_equal(pattern_in_both_engines(mismatch, x).toarray(), expected != 0)
    np.testing.assert_allclose(st.jacobian(mismatch)(x).toarray(), expected, rtol=1e-10, atol=1e-10)


def test_admittances_by_the_line_parameters(power):
    case = power.ext2int(power.case9())
    voltages = np.exp(1j * np.linspace(0, 0.3, 9))

    def currents(reactances):
        branch = case["branch"].copy()
        branch[:, 3] = reactances
        return (power.makeYbus(case["baseMVA"], case["bus"], branch)[0] * voltages).real

    x = case["branch"][:, 3]
    np.testing.assert_allclose(st.jacobian(currents)(x).toarray(), numerical_jacobian(currents, x), atol=1e-6)
    ends = case["branch"][:, :2, None] == np.arange(9)
    np.testing.assert_array_equal(st.jacobian_sparsity(currents, x).toarray(), ends.any(axis=1).T)

"""AC power flow by Newton's method. The mismatch is written with complex numbers and a sparse admittance matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import sparsetrace as st


def make_grid(n_buses):
    """A made-up ring with shortcuts, in per-unit values. Bus 0 is the slack, and every fifth bus is a generator."""
    rng = np.random.default_rng(0)
    buses = np.arange(n_buses)
    starts = np.concatenate([buses, buses[::2]])
    ends = (starts + np.concatenate([np.ones(n_buses, int), rng.integers(2, n_buses - 1, len(buses[::2]))])) % n_buses
    identity = sp.eye_array(n_buses, format="csr")
    incidence = identity[starts] - identity[ends]
    lines = 1 / (rng.uniform(0.005, 0.02, len(starts)) + 1j * rng.uniform(0.03, 0.1, len(starts)))
    admittance = (incidence.T @ sp.diags_array(lines) @ incidence).tocsr()

    loads = np.flatnonzero(buses % 5)
    injection = np.zeros(n_buses, complex)
    injection[loads] = -rng.uniform(0.1, 0.4, len(loads)) * (1 + 0.3j)
    injection[::5] = -injection.real.sum() / len(buses[::5])
    return admittance, injection, loads


def voltages(x, n_buses, loads):
    """The unknowns are the angles of all buses but the slack, and then the magnitudes at the loads."""
    angle, magnitude = np.zeros(n_buses), np.full(n_buses, 1.02)
    angle[1:], magnitude[loads] = x[: n_buses - 1], x[n_buses - 1 :]
    return magnitude * np.exp(1j * angle)


def mismatch(x, admittance, injection, loads):
    voltage = voltages(x, len(injection), loads)
    excess = voltage * np.conj(admittance @ voltage) - injection
    return np.concatenate([excess.real[1:], excess.imag[loads]])


def main(n_buses=300):
    admittance, injection, loads = make_grid(n_buses)
    x = np.concatenate([np.zeros(n_buses - 1), np.ones(len(loads))])

    jac = st.jacobian(mismatch, format="csc")
    for iteration in range(10):
        residual, J = jac.with_value(x, admittance, injection, loads)
        print(f"iteration {iteration}: largest mismatch {np.abs(residual).max():.1e}")
        if np.abs(residual).max() < 1e-10:
            print(jac)
            return voltages(x, n_buses, loads), iteration
        x -= spsolve(J, residual)
    raise RuntimeError("Newton's method did not converge")


if __name__ == "__main__":
    main()

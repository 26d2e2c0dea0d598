"""From an ordinary NumPy right-hand side to a fast stiff solve: the 2-D Brusselator with 8,192 unknowns."""

import time

import numpy as np
from scipy.integrate import solve_ivp

import sparsetrace as st


def laplacian(w):
    return np.roll(w, 1, 0) + np.roll(w, -1, 0) + np.roll(w, 1, 1) + np.roll(w, -1, 1) - 4 * w


def brusselator(t, state, side):
    u, v = state.reshape(2, side, side)
    rate = np.zeros((2, side, side))
    rate[0] = 1 + u**2 * v - 4.4 * u + 0.1 * side**2 * laplacian(u)
    rate[1] = 3.4 * u - u**2 * v + 0.1 * side**2 * laplacian(v)
    return rate.ravel()


def timed(label, function):
    start = time.perf_counter()
    result = function()
    print(f"{label:<44}{time.perf_counter() - start:8.3f} s")
    return result


def main(side=64):
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    start = np.concatenate([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5], axis=None)

    def solve(**jacobian):
        return solve_ivp(brusselator, (0, 1), start, method="BDF", args=(side,), **jacobian)

    pattern = timed(
        "detect the pattern", lambda: st.jacobian_sparsity(brusselator, 0, start, side, argnums=1, varying=0)
    )
    coloring = timed("color it", lambda: st.color_jacobian(pattern, partition="column"))
    by_differences = timed("solve with jac_sparsity=pattern", lambda: solve(jac_sparsity=pattern))
    exact = timed("solve with jac=st.jacobian(...)", lambda: solve(jac=st.jacobian(brusselator, argnums=1)))

    print(f"\n{start.size:,} unknowns, {pattern.nnz:,} entries, {coloring.ncolors} colors\n\n{coloring}\n")
    print(f"The two solutions differ by at most {np.abs(exact.y[:, -1] - by_differences.y[:, -1]).max():.1e}.")
    return coloring, by_differences, exact


if __name__ == "__main__":
    main()

"""One changed import makes a stiff solve faster: the 2-D Brusselator in scalar loops, with 512 unknowns."""

import time

import numpy as np
import scipy.integrate

import sparsetrace as st
from sparsetrace.solvers import solve_ivp  # in place of scipy.integrate's


def brusselator(t, state, side):
    u, v = state.reshape(2, side, side)
    rate, diffusion = np.zeros((2, side, side)), 0.002 * side**2
    for i in range(side):
        for j in range(side):
            up, down, left, right = i - 1, (i + 1) % side, j - 1, (j + 1) % side
            reaction = u[i, j] ** 2 * v[i, j]
            spread_u = u[up, j] + u[down, j] + u[i, left] + u[i, right] - 4 * u[i, j]
            spread_v = v[up, j] + v[down, j] + v[i, left] + v[i, right] - 4 * v[i, j]
            rate[0, i, j] = 1 + reaction - 4.4 * u[i, j] + diffusion * spread_u
            rate[1, i, j] = 3.4 * u[i, j] - reaction + diffusion * spread_v
    return rate.ravel()


def timed(label, function):
    start = time.perf_counter()
    result = function()
    print(f"{label:<44}{time.perf_counter() - start:8.3f} s")
    return result


def main(side=16):
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    start = np.concatenate([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5], axis=None)

    def solve(solver, **options):
        return solver(brusselator, (0, 5), start, method="BDF", args=(side,), rtol=1e-5, **options)

    pattern = timed(
        "detect the pattern", lambda: st.jacobian_sparsity(brusselator, 0, start, side, argnums=1, varying=0)
    )
    coloring = timed("color it", lambda: st.color_jacobian(pattern, partition="column"))
    print(f"\n{start.size:,} unknowns, {pattern.nnz:,} entries, {coloring.ncolors} colors\n\n{coloring}\n")

    plain = timed("scipy.integrate.solve_ivp", lambda: solve(scipy.integrate.solve_ivp))
    timed("the same, with jac_sparsity=pattern", lambda: solve(scipy.integrate.solve_ivp, jac_sparsity=pattern))
    ours = timed("sparsetrace.solvers.solve_ivp", lambda: solve(solve_ivp))
    print(f"\nThe first and the last solution differ by at most {np.abs(ours.y[:, -1] - plain.y[:, -1]).max():.1e}.")
    return coloring, plain, ours


if __name__ == "__main__":
    main()

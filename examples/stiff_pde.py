"""A stiff reaction-diffusion equation, integrated by BDF with an exact sparse Jacobian.

The model is the Brusselator on a periodic square, with a source that switches on partway.
"""

import numpy as np
from scipy.integrate import solve_ivp

import sparsetrace as st


def laplacian(w):
    return np.roll(w, 1, 0) + np.roll(w, -1, 0) + np.roll(w, 1, 1) + np.roll(w, -1, 1) - 4 * w


def rhs(t, y, diffusion, side):
    u, v = y.reshape(2, side, side)
    reaction = u * u * v
    du = 1 + reaction - 4.4 * u + diffusion * side**2 * laplacian(u)
    dv = 3.4 * u - reaction + diffusion * side**2 * laplacian(v)
    if t > 1:
        du[: side // 4, : side // 4] += 5
    return np.concatenate([du.ravel(), dv.ravel()])


def main(side=16):
    wave = np.sin(np.linspace(0, np.pi, side))
    y0 = np.concatenate([np.tile(1 + wave, side), np.repeat(1 + 2 * wave, side)])

    jac = st.jacobian(rhs, argnums=1)
    solution = solve_ivp(rhs, (0, 2), y0, method="BDF", jac=jac, args=(0.5, side), rtol=1e-5, atol=1e-8)

    print(jac)
    print(f"{len(solution.t) - 1} steps and {solution.njev} Jacobians")
    return solution


if __name__ == "__main__":
    main()

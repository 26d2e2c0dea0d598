"""Functions to measure on. ``xp`` is NumPy, or ``jax.numpy`` for the peers that need it."""

import numpy as np


def brusselator_start(side):
    """A state for the periodic ``side`` x ``side`` Brusselator, with its two fields stacked."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    return np.concatenate([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5], axis=None) + 0.1


def brusselator(state, xp=np):
    side = round((state.shape[0] / 2) ** 0.5)
    u, v = state.reshape(2, side, side)

    def laplacian(w):
        return xp.roll(w, 1, 0) + xp.roll(w, -1, 0) + xp.roll(w, 1, 1) + xp.roll(w, -1, 1) - 4 * w

    diffusion, reaction = 0.002 * side**2, u * u * v
    du = 1 + reaction - 4.4 * u + diffusion * laplacian(u)
    dv = 3.4 * u - reaction + diffusion * laplacian(v)
    return xp.concatenate([du.ravel(), dv.ravel()])


def brusselator_loops(state):
    side = round((state.shape[0] / 2) ** 0.5)
    u, v = state.reshape(2, side, side)
    rate = np.zeros((2, side, side))
    diffusion = 0.002 * side**2
    for i in range(side):
        for j in range(side):
            up, down, left, right = i - 1, (i + 1) % side, j - 1, (j + 1) % side
            reaction = u[i, j] * u[i, j] * v[i, j]
            spread_u = u[up, j] + u[down, j] + u[i, left] + u[i, right] - 4 * u[i, j]
            spread_v = v[up, j] + v[down, j] + v[i, left] + v[i, right] - 4 * v[i, j]
            rate[0, i, j] = 1 + reaction - 4.4 * u[i, j] + diffusion * spread_u
            rate[1, i, j] = 3.4 * u[i, j] - reaction + diffusion * spread_v
    return rate.ravel()


def brusselator_casadi(state):
    """The same function of a CasADi column. Its reshape is column-major, so each field is a transposed grid."""
    import casadi

    side = round((state.shape[0] / 2) ** 0.5)
    u, v = (casadi.reshape(field, side, side) for field in casadi.vertsplit(state, side * side))

    def laplacian(w):
        rows = casadi.vertcat(w[-1, :], w[:-1, :]) + casadi.vertcat(w[1:, :], w[0, :])
        return rows + casadi.horzcat(w[:, -1], w[:, :-1]) + casadi.horzcat(w[:, 1:], w[:, 0]) - 4 * w

    diffusion, reaction = 0.002 * side**2, u * u * v
    du = 1 + reaction - 4.4 * u + diffusion * laplacian(u)
    dv = 3.4 * u - reaction + diffusion * laplacian(v)
    return casadi.vertcat(casadi.vec(du), casadi.vec(dv))


def rosenbrock(x, total=np.sum):
    return total(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def stencil_loop(x):
    out = np.zeros(len(x))
    for i in range(1, len(x) - 1):
        out[i] = x[i - 1] - 2 * x[i] + x[i + 1] + x[i] * x[i]
    return out


def chain_sum(x):
    s = 0.0
    for i in range(len(x) - 1):
        s += x[i] * x[i + 1]
    return s

"""Optimal control by multiple shooting, under Ipopt: steer a Van der Pol oscillator to rest. Needs cyipopt."""

import cyipopt
import numpy as np

import sparsetrace as st

INTERVALS, DURATION, SUBSTEPS = 40, 10.0, 4
START = np.array([0.0, 1.0])


def dynamics(state, control):
    velocity, position = state
    return np.stack([(1 - position**2) * velocity - position + control, velocity])


def shoot(state, control):
    """Runge-Kutta steps across one interval. The columns of ``state`` go through all the intervals at once."""
    h = DURATION / INTERVALS / SUBSTEPS
    for _ in range(SUBSTEPS):
        k1 = dynamics(state, control)
        k2 = dynamics(state + h / 2 * k1, control)
        k3 = dynamics(state + h / 2 * k2, control)
        k4 = dynamics(state + h * k3, control)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return state


def unpack(x):
    return x[:-INTERVALS].reshape(2, INTERVALS + 1), x[-INTERVALS:]


def objective(x):
    return DURATION / INTERVALS * (x @ x)


def constraints(x):
    states, controls = unpack(x)
    gaps = shoot(states[:, :-1], controls) - states[:, 1:]
    return states[:, 0] - START, gaps, states[:, -1]


def main():
    x0 = np.zeros(3 * INTERVALS + 2)
    callbacks = st.IpoptProblem(objective, constraints, x0, replay=True)
    zeros = np.zeros_like(callbacks.constraints(x0))
    limits = np.concatenate([np.full(2 * INTERVALS + 2, np.inf), np.full(INTERVALS, 0.75)])

    problem = cyipopt.Problem(len(x0), len(zeros), callbacks, lb=-limits, ub=limits, cl=zeros, cu=zeros)
    problem.add_option("print_level", 0)
    x, info = problem.solve(x0)

    print(info["status_msg"].decode())
    print(f"cost {info['obj_val']:.4f}, with {len(callbacks.hessianstructure()[0])} entries in the Hessian's triangle")
    return unpack(x)


if __name__ == "__main__":
    main()

"""Catch two faults in hand-written sparsity patterns. Needs the ``testing`` extra."""

import numpy as np
import scipy.sparse as sp

from sparsetrace.testing import check_sparsity

N = 12


def advection(u):
    """Upwind differences: each cell is fed by the one before it."""
    inflow = np.concatenate([[1.0], u[:-1]])
    return inflow**2 - u**2


def tanks(level):
    """A row of draining tanks. When the first overflows, it spills into the last."""
    rate = -0.1 * level
    if level[0] > 3.0:
        rate[-1] += level[0] - 3.0
    return rate


def complaint(f, pattern):
    try:
        check_sparsity(f, np.ones(N), pattern=pattern)
    except AssertionError as error:
        return error
    raise RuntimeError("the fault was not found")


def main():
    print("An offset of the wrong sign:")
    print(complaint(advection, sp.eye_array(N) + sp.eye_array(N, k=1)))

    print("\nA pattern that is right at the given point, where no tank overflows:")
    print(complaint(tanks, sp.eye_array(N)))

    print("\nThe detected pattern:")
    print(check_sparsity(tanks, np.ones(N), max_examples=50))


if __name__ == "__main__":
    main()

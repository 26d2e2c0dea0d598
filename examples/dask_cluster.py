"""Finite differences of a costly black box, with the colors spread over a cluster. Needs dask[distributed]."""

import numpy as np
import scipy.sparse as sp
from dask.distributed import Client, LocalCluster

import sparsetrace as st

SWEEPS = 3


def simulate(x):
    """Stands for compiled code that cannot be traced. Each sweep reaches one neighbor further."""
    for _ in range(SWEEPS):
        x = np.tanh(np.convolve(x, [0.25, 0.5, 0.25], "same"))
    return x


def main(n=200):
    x = np.linspace(-1, 1, n)
    pattern = sp.diags_array([1.0] * (2 * SWEEPS + 1), offsets=range(-SWEEPS, SWEEPS + 1), shape=(n, n))

    # For a real cluster, give Client the address of its scheduler.
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        jac = st.jacobian(simulate, backend="central-difference", sparsity=pattern, workers=client.get_executor().map)
        J = jac(x)

    print(jac)
    return x, J


if __name__ == "__main__":
    main()

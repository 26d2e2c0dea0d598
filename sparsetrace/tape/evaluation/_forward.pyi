import numpy as np

from sparsetrace.tape.graph import Graph

def values_at(
    graph: Graph,
    nodes: np.ndarray | None,
    inputs: np.ndarray,
    parameters: np.ndarray,
    constant_jitter: float = ...,
    jitter: float = ...,
    seed: int = ...,
) -> np.ndarray:
    """The values of some nodes, or with None of all, at these arguments, whether or not the guards hold there.

    Each constant, and each other node, can be given a random relative error of at most its jitter. With seed 0
    all get that much, as the errors of a long sum of like terms do.
    """

import numpy as np

from sparsetrace.tape.graph import Graph

def scheduled(graph: Graph) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """The steps, the lists of slots that the dots read, and the sizes of what a sweep needs."""

import numpy as np

from sparsetrace.tape.graph import Graph

def may_tie(graph: Graph, at_zero: np.ndarray, at_one: np.ndarray, when_equal: np.ndarray, slack: float) -> bool:
    """Whether, at the graph's values, a node has an operand at zero, one at plus or minus one, or two that are equal.

    Each table says for which operations that counts. The first includes the others. A constant does not count.
    An operand is at zero if it is within ``slack`` of it.
    """

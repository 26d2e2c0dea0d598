"""The methods that find a pattern on a finished tape, and the choice among them."""

from scipy.sparse import csr_array

from sparsetrace.tape.graph import Graph
from sparsetrace.tape.sets import hessian_sets, jacobian_sets


def graph_pattern(graph: Graph, *, hessian: bool, local: bool, method: str, max_entries: int) -> csr_array:
    return (hessian_sets if hessian else jacobian_sets)(graph, local=local, max_entries=max_entries)

"""A finished tape."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape._dots import DOT, count_terms, spell_out

__all__ = ["DOT", "Graph"]


@dataclass(frozen=True, eq=False)
class Graph:
    """One run of a function, as flat read-only arrays with an entry for each node.

    Node ``k`` is ``ops[k]`` applied to the earlier nodes ``first[k]`` and ``second[k]``. A unary node
    names its operand twice, and a leaf names itself. The inputs come first, in column order, and then
    the parameters: arguments that may vary, but get no column. Constants lie anywhere after them.

    A *dot*, whose operation is ``DOT``, is one row of a product with a constant matrix: a sum of coefficients times
    earlier nodes. Its list of operands starts at ``operands[first[k]]``, with its length, and its coefficients start at
    ``coefficients[second[k]]``. Consecutive dots may share a list, and are then a *block*. Any may share coefficients.
    """

    ops: NDArray[np.uint8]
    first: NDArray[np.int32]
    second: NDArray[np.int32]
    certainties: NDArray[np.uint8]
    values: NDArray[np.float64]
    """Meaningless where the certainty is ``UNKNOWN``. The coefficients follow the nodes, as further constants."""
    n_inputs: int
    n_parameters: int
    outputs: NDArray[np.int32]
    """The node of each row. Any node may appear, any number of times."""
    guards: NDArray[np.int32]
    """Nodes whose values steered the run. The graph holds at another point only if they are the same there."""
    operands: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    stretches: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    """The start and the stop, in turn, of some ranges of nodes along which ``first`` and ``second`` are evenly spaced.

    Array operations leave these, and a pass that knows of them need not read each node's operands.
    """
    n_terms: int = field(init=False)
    """Of all the dots. Counting them checks them, so kernels need not."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_terms", count_terms(self))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.n_inputs

    @property
    def coefficients(self) -> NDArray[np.float64]:
        return self.values[len(self.ops) :]

    def renewed(self) -> "Graph":
        """The same memory in new objects, since its values have been overwritten."""
        graph = object.__new__(Graph)
        vars(graph).update(vars(self), values=self.values[:])
        return graph

    def spelled_out(self) -> tuple["Graph", NDArray[np.int32]]:
        """The same graph with products and sums for its dots, and the node there of each of these ``values``."""
        arrays, places = spell_out(self)
        outputs, guards = places[self.outputs], places[self.guards]
        return Graph(
            **arrays, n_inputs=self.n_inputs, n_parameters=self.n_parameters, outputs=outputs, guards=guards
        ), places

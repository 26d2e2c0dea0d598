"""What is left of a tape when only dependence matters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape._circuit import wire
from sparsetrace.tape.graph import Graph


@dataclass(frozen=True, eq=False)
class Circuit:
    """A network of OR gates. Entry (i, j) is in its pattern if a path leads from input j to output i.

    Wires below ``n_inputs`` are the inputs, and wire ``n_inputs + k`` joins the two earlier wires ``gates[k]``.
    """

    n_inputs: int
    gates: NDArray[np.int32]
    outputs: NDArray[np.int32]
    """The wire of each row, or -1 for an empty row."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.n_inputs


def circuit_of(graph: Graph, *, hessian: bool, local: bool) -> Circuit:
    """The circuit whose pattern is that of a graph's Jacobian or Hessian.

    A Hessian is the Jacobian of the gradient, so its circuit goes on past the outputs, back along the
    tape as reverse-mode differentiation would. Every sweep thus serves both orders.
    """
    return Circuit(graph.n_inputs, *wire(graph, hessian, local))
